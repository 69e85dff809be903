// Invariant: an entry counts only if its server has owned the key under every list since the entry was written.
//
// A key can move to another server, be changed there, and move back to where its old entry still lies:
//
//     list 7 [a, b, c]    the key is written on a, with the number 7
//     list 8 [a, b, d]    the key belongs to d, and is deleted there
//     list 9 [a, b, e]    the key belongs to a again. List 8 put it elsewhere, so an entry up to number 8 is a miss.
//
// The process that reads may have seen none of this, so every server keeps the lists. A process records its own
// before its first change. The lists are numbered, so no clock decides what came first.
import { performance } from 'node:perf_hooks';
import { untilAnswered } from '../../base/time-limit.js';
import type { Server } from '../../placement/servers.js';
import { type ListRecord, listIdOf, mergeLists, parseLists, spellLists } from '../format/server-lists.js';
import type { Ownership, Shard } from '../shard/index.js';

/** What a history needs of the ring as it is now. */
export interface CurrentList {
  readonly servers: readonly Server[];
  readonly shards: readonly Shard[];
  /** Goes up whenever the list changes or a server comes back. */
  readonly changes: number;
  /** The name of the key's server under a past list. */
  ownerUnder(list: ListRecord, serverKey: string): string | undefined;
  reportDamage(key: string): void;
}

/** A process that stays on its list learns within this time that others have left it and come back. */
const REFRESH_EVERY = 2000;

/** The server lists of one namespace and those inside it. */
export class History implements Ownership {
  readonly #key: string;
  readonly #current: CurrentList;
  /** All that the servers have told. */
  #known: ListRecord[] = [];
  /** The lists up to this process's own, which is first. It differs from `#known` if others have moved on. */
  #lists: ListRecord[];
  #isRecorded = false;
  /** The shards that have answered since this process took up its list. */
  #heard = new WeakSet<Shard>();
  #changesSeen = -1;
  #askedAt = 0;
  #asking: Promise<void> | undefined;
  #recording: Promise<void> | undefined;

  constructor(key: string, current: CurrentList) {
    this.#key = key;
    this.#current = current;
    this.#lists = onTop(current.servers, []);
  }

  get listNumber(): number {
    return this.#lists[0]!.number;
  }

  hasOwned(name: string, serverKey: string, listNumber: number, writtenAt: number): boolean {
    const lists = this.#lists;
    const writtenUnder = listNumber || (lists.find(({ since }) => since < writtenAt)?.number ?? 0);
    for (let at = 1; at < lists.length && lists[at]!.number >= writtenUnder; at++) {
      if (this.#current.ownerUnder(lists[at]!, serverKey) !== name) return false;
    }
    return true;
  }

  check(shard: Shard, now: number): Promise<void> | undefined {
    const { changes } = this.#current;
    if (changes === this.#changesSeen && now - this.#askedAt < REFRESH_EVERY) return this.#asking;
    this.#askedAt = now;
    // One server is enough to keep up, and nobody waits for it. Only a server that has never answered may surprise.
    if (this.#heard.has(shard)) this.#ask(shard).catch(() => {});
    const { shards } = this.#current;
    const unheard = shards.filter((each) => !this.#heard.has(each) && each.node.isUp);
    const isChanged = changes !== this.#changesSeen;
    this.#changesSeen = changes;
    const answers = unheard.map((each) => this.#ask(each));
    if (answers.length === 0) return this.#asking;
    const asking = untilAnswered(answers, shards.filter((each) => !this.#heard.has(each)).length).then(() => {
      if (this.#asking === asking) this.#asking = undefined;
    });
    if (isChanged || unheard.includes(shard)) this.#asking = asking;
    return this.#asking;
  }

  record(shard: Shard, departed: readonly Shard[] = []): Promise<void> | undefined {
    const asking = this.check(shard, performance.now());
    if (this.#isRecorded || this.#recording) return this.#recording ?? asking;
    const heard = this.#heard;
    this.#recording = (async () => {
      await asking;
      if (heard !== this.#heard) return this.record(shard);
      const isKnown = this.#known[0] === this.#lists[0];
      this.#known = this.#lists;
      this.#isRecorded = true;
      const shards = isKnown ? [] : this.#current.shards.filter((each) => heard.has(each));
      await untilAnswered([...shards, ...departed].map((each) => this.#write(each)));
      if (heard === this.#heard) this.#recording = undefined;
    })();
    return this.#recording;
  }

  /**
   * Takes up the new list, and records it at once for the sake of processes of releases that record none.
   * `returned` names the servers that are now on a machine which had left, or had another name.
   */
  onResized(departed: readonly Shard[], returned: readonly string[]): void {
    const [own] = this.#lists;
    const away = returned.length > 0 ? [{ ...own!, away: returned }] : [];
    this.#known = mergeLists([...this.#known, ...this.#lists, ...away]);
    this.#lists = onTop(this.#current.servers, this.#known);
    this.#heard = new WeakSet();
    this.#isRecorded = false;
    this.#recording = undefined;
    void this.record(this.#current.shards[0]!, departed);
  }

  /** A server whose copy is behind, as after a restart, gets a new one. */
  async #ask(shard: Shard): Promise<void> {
    const heard = this.#heard;
    const text = await shard.readNote(this.#key);
    const isBehind = this.#learn(shard, text, !heard.has(shard)) !== undefined;
    heard.add(shard);
    if (isBehind && this.#isRecorded) this.#write(shard).catch(() => {});
  }

  #write(shard: Shard): Promise<unknown> {
    return shard.rewriteNote(this.#key, (text) => this.#learn(shard, text, false));
  }

  /** Gives the text that the server should have in place of this one, if any. */
  #learn({ name }: Shard, text: string | undefined, isFirstAnswer: boolean): string | undefined {
    const { servers } = this.#current;
    let told: ListRecord[] = [];
    try {
      told = parseLists(text, name);
    } catch {
      this.#current.reportDamage(this.#key);
    }
    this.#known = mergeLists([...this.#known, ...told]);
    const lists = onTop(servers, this.#known);
    // A newer list that turns up later is that of a roll-out which has not reached this process yet.
    if (lists === this.#known || !this.#isRecorded || isFirstAnswer) this.#lists = lists;
    if (this.#isRecorded && isFirstAnswer) this.#known = lists;
    const summaryOf = (records: ListRecord[]): string => records.map(({ number }) => number).join();
    return summaryOf(told) === summaryOf(this.#known) ? undefined : spellLists(this.#known, name);
  }
}

/** The lists with this one as the newest. They are returned as they are if it is the newest already. */
function onTop(servers: readonly Server[], lists: ListRecord[]): ListRecord[] {
  const [newest, next] = lists;
  if (newest && listIdOf(newest) === listIdOf({ servers }) && newest.number !== next?.number) return lists;
  // If all copies were lost, entries still have their numbers. Starting from the time gets past those.
  const number = newest ? newest.number + 1 : Math.max(1, Math.floor(Date.now() / 1000));
  return [{ number, since: Date.now(), servers }, ...lists];
}
