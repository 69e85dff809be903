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
import type { Activity } from '../../base/activity.js';
import { untilAnswered } from '../../base/time-limit.js';
import { isFromFirstList } from '../format/entry.js';
import {
  isListNumber,
  type ListRecord,
  listIdOf,
  mergeLists,
  parseLists,
  type ServerList,
  spellLists,
} from '../format/server-lists.js';
import type { Ownership, Shard } from '../shard/index.js';

/** What a history needs of the ring as it is now. */
export interface CurrentRing {
  readonly list: ServerList;
  readonly shards: readonly Shard[];
  /** Goes up whenever the list changes or a server comes back. */
  readonly changes: number;
  /** The writes of histories that are in progress. */
  readonly writes: Activity;
  /** The name of the key's server under a past list. */
  ownerUnder(list: ListRecord, serverKey: string): string | undefined;
  reportDamage(key: string): void;
}

/** One turn of asking the servers, or of writing to them. */
interface Round {
  at: number;
  /** The ring's, at that time. */
  changes: number;
  /** It is unset once the round is over. */
  done?: Promise<void>;
}

const NO_ROUND: Round = { at: 0, changes: -1 };
/** A process that stays on its list learns within this time what others have recorded. */
const REFRESH_EVERY = 2000;
/** A newer list is taken for a roll-out that has yet to reach this process for this long, or for its warm window. */
const ROLL_OUT = 5000;

/** The server lists of one namespace and those inside it. Times are those of `performance.now()`. */
export class History implements Ownership {
  readonly #key: string;
  readonly #ring: CurrentRing;
  /** All that the servers have told. */
  #known: ListRecord[] = [];
  /** The lists up to this process's own, which is first. */
  #lists: ListRecord[];
  /** The highest number that a server still had from a record which it has lost. */
  #lost = 0;
  /** Its own list is `'new'` until it is among `#known`, and `'used'` once it has been recorded for a change. */
  #state: 'new' | 'known' | 'used' = 'new';
  /** Since when a newer list than its own has been known. */
  #overtakenAt = Infinity;
  /** For each shard that has answered since this process took up its list, whether its copy is complete. */
  #answers = new WeakMap<Shard, boolean>();
  #asked: Round = NO_ROUND;
  #written: Round = NO_ROUND;
  /** Whether `#asked` is the first round since a change of the ring, which all calls wait for. */
  #isAskingForAll = false;

  constructor(key: string, ring: CurrentRing) {
    this.#key = key;
    this.#ring = ring;
    this.#lists = onTop(ring.list, []);
  }

  get listNumber(): number {
    return this.#lists.length > 1 ? this.#lists[0]!.number : 0;
  }

  hasOwned(name: string, serverKey: string, listNumber: number, writtenAt: number): boolean {
    const lists = this.#lists;
    if (lists.length === 1) return true;
    const byTime = listNumber || isFromFirstList(writtenAt) ? undefined : lists.find(({ since }) => since < writtenAt);
    const writtenUnder = byTime?.number ?? listNumber;
    for (let at = 1; at < lists.length && lists[at]!.number >= writtenUnder; at++) {
      if (this.#ring.ownerUnder(lists[at]!, serverKey) !== name) return false;
    }
    return true;
  }

  check(shard: Shard, now: number): Promise<void> | undefined {
    const { changes } = this.#ring;
    const last = this.#asked;
    const isHeard = this.#answers.has(shard);
    const isDue = now - last.at >= REFRESH_EVERY || !(isHeard || !shard.node.isUp);
    if (changes !== last.changes || (isDue && !last.done)) {
      // One server is enough to keep up, and nobody waits for it. Only one that has never answered may surprise.
      if (isHeard) this.#ask(shard).catch(() => {});
      this.#isAskingForAll = changes !== last.changes;
      const asking = this.#toEach(
        (each) => !this.#answers.has(each),
        (each) => this.#ask(each),
      );
      this.#asked = roundOf(now, changes, asking);
    }
    return this.#isAskingForAll || !isHeard ? this.#asked.done : undefined;
  }

  record(shard: Shard, departed: readonly Shard[] = []): Promise<void> | undefined {
    const now = performance.now();
    // That list was a canary's or a straggler's. Ours is still in use, so its entries may have missed our changes.
    if (now - this.#overtakenAt > Math.max(ROLL_OUT, this.#known[0]?.warmFor ?? 0)) this.#takeUp();
    const asking = this.check(shard, now);
    const { changes } = this.#ring;
    const last = this.#written;
    if (changes !== last.changes || (now - last.at >= REFRESH_EVERY && !last.done)) {
      this.#ring.writes.begin();
      this.#written = roundOf(
        now,
        changes,
        this.#writeEverywhere(asking, departed).finally(() => this.#ring.writes.end()),
      );
    }
    return this.#written.done ?? asking;
  }

  /**
   * Takes up the new list, and records it at once for the sake of processes of releases that record none.
   * `returned` names the servers that are now on a machine which had left, or had another name.
   */
  onResized(departed: readonly Shard[], returned: readonly string[]): void {
    const own = this.#lists[0]!;
    const used = this.#state !== 'new' || this.#written.done ? [own] : [];
    this.#known = mergeLists([...this.#known, ...used, ...(returned.length > 0 ? [{ ...own, away: returned }] : [])]);
    this.#takeUp();
    void this.record(this.#ring.shards[0]!, departed);
  }

  /** Starts afresh with the current list, as a new process would. */
  #takeUp(): void {
    this.#lists = onTop(this.#ring.list, this.#known);
    this.#state = 'new';
    this.#overtakenAt = Infinity;
    this.#answers = new WeakMap();
    this.#asked = this.#written = NO_ROUND;
  }

  async #writeEverywhere(asking: Promise<void> | undefined, departed: readonly Shard[]): Promise<void> {
    const answers = this.#answers;
    await asking;
    if (answers !== this.#answers) return this.record(this.#ring.shards[0]!);
    const isNew = this.#state === 'new';
    if (isNew) this.#known = this.#lists;
    for (const shard of isNew ? this.#ring.shards : []) if (answers.has(shard)) answers.set(shard, false);
    this.#state = 'used';
    await this.#toEach(
      (shard) => !answers.get(shard),
      (shard) => this.#write(shard),
      departed,
    );
    // If no server took it, the very next change tries again.
    if (!this.#ring.shards.some((shard) => answers.get(shard))) this.#written.at = -Infinity;
  }

  /** Sends something to each shard that is up and needs it. `undefined` if none does. */
  #toEach(
    isNeeded: (shard: Shard) => boolean,
    send: (shard: Shard) => Promise<void>,
    others: readonly Shard[] = [],
  ): Promise<void> | undefined {
    const all = [...this.#ring.shards, ...others];
    const answers = all.filter((shard) => isNeeded(shard) && shard.node.isUp).map(send);
    const settled = all.filter((shard) => !isNeeded(shard)).map(() => Promise.resolve());
    return answers.length > 0 ? untilAnswered([...settled, ...answers], all.length) : undefined;
  }

  /**
   * The record is as large as many entries, and may be evicted among them. A far smaller item holds the number of the
   * last list before the newest. If only that is left, no entry up to that number can be trusted.
   */
  async #ask(shard: Shard): Promise<void> {
    const answers = this.#answers;
    const isFirst = !answers.has(shard);
    const [text, before] = await Promise.all([shard.readNote(this.#key), isFirst && shard.readNote(`${this.#key}:n`)]);
    if (isListNumber(Number(before))) this.#lost = Math.max(this.#lost, Number(before));
    answers.set(shard, this.#learn(shard, text) === undefined);
  }

  async #write(shard: Shard): Promise<void> {
    const answers = this.#answers;
    const before = this.#known[1]?.number;
    const [isWritten] = await Promise.all([
      shard.rewriteNote(this.#key, (text) => this.#learn(shard, text)),
      before && shard.writeNote(`${this.#key}:n`, String(before)),
    ]);
    answers.set(shard, isWritten);
  }

  /** Gives the text that the server should have in place of this one, if any. */
  #learn(shard: Shard, text: string | undefined): string | undefined {
    let told: ListRecord[] = [];
    try {
      told = parseLists(text, shard.name);
    } catch {
      this.#ring.reportDamage(this.#key);
    }
    this.#known = mergeLists([...this.#known, ...told]);
    const isLost = this.#lost > (this.#known[0]?.number ?? 0);
    const lists = onTop(
      this.#ring.list,
      isLost ? [{ number: this.#lost, since: 0, servers: [] }, ...this.#known] : this.#known,
    );
    // A newer list that turns up later is that of a roll-out which has not reached this process yet.
    if (lists !== this.#known && this.#state !== 'new' && this.#answers.has(shard)) {
      this.#overtakenAt = Math.min(this.#overtakenAt, performance.now());
    } else {
      this.#lists = lists;
      this.#overtakenAt = Infinity;
      if (this.#state === 'used') this.#known = lists;
      else this.#state = lists === this.#known ? 'known' : 'new';
    }
    const summaryOf = (records: ListRecord[]): string => records.map(({ number }) => number).join();
    return summaryOf(told) === summaryOf(this.#known) ? undefined : spellLists(this.#known, shard.name);
  }
}

/** The lists with this one as the newest. They are returned as they are if it is the newest already. */
function onTop(list: ServerList, lists: ListRecord[]): ListRecord[] {
  const [newest, next] = lists;
  if (newest && listIdOf(newest) === listIdOf(list) && newest.number !== next?.number) return lists;
  // If all copies were lost, entries still have their numbers. Starting from the time gets past those.
  const number = newest ? newest.number + 1 : Math.max(1, Math.floor(Date.now() / 1000));
  return [{ ...list, number, since: Date.now() }, ...lists];
}

function roundOf(at: number, changes: number, work: Promise<void> | undefined): Round {
  const round: Round = { at, changes, done: work?.then(() => (round.done = undefined)) };
  return round;
}
