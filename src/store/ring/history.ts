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
//
// A process's list stands in one of three ways to that record:
//
//     start, or resize ──▶ unrecorded ── its first change, or the record has it on top ──▶ recorded
//                           │     ▲                                                        │    ▲
//         it starts on the  │     │ the roll-out's time is up,        another list turns   │    │ the others
//         list that a warm  │     │ and it makes a change             up on top            │    │ come back
//         window is leaving ▼     │                                                        ▼    │
//                          ──────────────────────────── behind ────────────────────────────────────
//
// Recording a list on top of another loses the keys that the two place differently. So a process that is behind
// records nothing: it is taken to be one that a roll-out has yet to reach, and goes on as before.
import { performance } from 'node:perf_hooks';
import { fingerprintOf } from '../../client/membership.js';
import { type EntryStamp, isFromFirstList } from '../format/entry.js';
import { coldMarkKey, namespaceStampKeyOf } from '../format/keyspace.js';
import { type ListRecord, listIdOf, mergeLists, numbersOf, type ServerList } from '../format/server-lists.js';
import type { Ownership, Shard } from '../shard/index.js';
import { findChanged } from './dependencies.js';
import type { Histories } from './histories.js';
import { type Answer, RecordCopies } from './record-copies.js';

/** `until` is when the roll-out's time is up, by `performance.now()`. */
type Standing = { name: 'unrecorded' } | { name: 'recorded' } | { name: 'behind'; until: number };

/** A roll-out has this long to reach a process, or else its warm window. */
const ROLL_OUT = 5000;

/** The server lists of one namespace and those inside it. */
export class History implements Ownership {
  /** All that the servers have told, newest first. */
  known: ListRecord[] = [];
  readonly #key: string;
  readonly #ring: Histories;
  /** If a server has evicted the record, the highest list number that it still knew. */
  #lost = 0;
  /** The lists up to this process's own, which is first. */
  #lists!: ListRecord[];
  #standing!: Standing;
  #copies!: RecordCopies;

  constructor(key: string, ring: Histories) {
    this.#key = key;
    this.#ring = ring;
    this.#takeUp();
  }

  get listNumber(): number {
    // A process that is behind may write to the owners under the newest list too, and its entries must count there. On
    // its own owners, they count with either number.
    if (this.#standing.name === 'behind') return this.known[0]!.number;
    return this.#lists.length > 1 ? this.#lists[0]!.number : 0;
  }

  get takenUpAt(): number {
    return this.#lists[0]!.since;
  }

  get isRecorded(): boolean {
    return this.#standing.name !== 'unrecorded';
  }

  /** The newest list on the servers, if that is not this process's own. */
  get rival(): ListRecord | undefined {
    const [newest] = this.known;
    return newest?.servers.length && listIdOf(newest) !== listIdOf(this.#ring.list) ? newest : undefined;
  }

  /** The last change of lists, if it was a warm one, and this process is on either side of it. */
  get warmChange(): { to: ListRecord; from: ListRecord; isBehind: boolean } | undefined {
    const [to, from] = this.known;
    const isBehind = this.#standing.name === 'behind';
    const isOnEither = isBehind ? from?.number === this.#lists[0]!.number : this.isRecorded;
    return to?.warmFor && from && isOnEither ? { to, from, isBehind } : undefined;
  }

  hasOwned(shard: Shard, serverKey: string, listNumber: number, writtenAt: number): boolean {
    const lists = this.#lists;
    if (lists.length === 1) return true;
    const byTime = listNumber || isFromFirstList(writtenAt) ? undefined : lists.find(({ since }) => since < writtenAt);
    const writtenUnder = byTime?.number ?? listNumber;
    for (let at = 1; at < lists.length && lists[at]!.number >= writtenUnder; at++) {
      if (this.#ring.ownerUnder(lists[at]!, serverKey) !== shard.name) return false;
    }
    return true;
  }

  /** Whether there has been no other list since that one. */
  isLatest(listNumber: number): boolean {
    return (this.#lists[1]?.number ?? -1) < listNumber;
  }

  findChanged(shard: Shard, dependencies: readonly EntryStamp[]): Promise<EntryStamp | undefined> {
    return findChanged(this.#ring.router, shard, dependencies);
  }

  check(shard: Shard, now: number): Promise<void> | undefined {
    return this.#copies.ask(shard, now);
  }

  record(shard: Shard, departed?: readonly Shard[]): Promise<void> | undefined {
    // The roll-out has not reached this process in its time, so two lists are here to stay. Each side may have missed
    // the other's changes, and recording our list again makes the entries in doubt into misses.
    if (this.#standing.name === 'behind' && performance.now() > this.#standing.until) {
      if (this.rival) this.#ring.warnOfRival(this.#key, this.rival);
      this.#takeUp();
    }
    const copies = this.#copies;
    // If the list changes meanwhile, the change will be made under the new one.
    return copies.write(shard, departed)?.then(() => (copies === this.#copies ? undefined : this.record(shard)));
  }

  /**
   * Takes up the new list, and records it at once for the sake of processes of releases that record none.
   * `returned` names the servers that are now on a machine which had left, or had another name.
   */
  onResized(departed: readonly Shard[], returned: readonly string[]): void {
    const own = this.#lists[0]!;
    const used = this.isRecorded || this.#copies.isWriting ? [own] : [];
    this.known = mergeLists([...this.known, ...used, ...(returned.length > 0 ? [{ ...own, away: returned }] : [])]);
    this.#takeUp();
    void this.record(this.#ring.shards[0]!, departed);
  }

  learn({ lists, isFirst, numberBefore = 0, isInRollOut }: Answer): void {
    const [before, standing] = [numbersOf(this.#past()), this.#standing];
    this.known = mergeLists([...this.known, ...lists]);
    this.#lost = Math.max(this.#lost, numberBefore);
    const past = this.#past();
    const withOwn = onTop(this.#ring.list, past);
    const behind: Standing = { name: 'behind', until: performance.now() + Math.max(ROLL_OUT, past[0]?.warmFor ?? 0) };
    if (withOwn === this.known) this.#stand({ name: 'recorded' }, withOwn);
    else if (standing.name === 'behind' && (!isFirst || numbersOf(past) === before)) return;
    else if (isInRollOut && this.coldMarkKeyIfLeft(past)) this.#stand(behind, past.slice(1));
    // A server's first answer may tell of a list that came and went before this process took up its own.
    else if (standing.name === 'unrecorded' || isFirst) this.#stand({ name: 'unrecorded' }, withOwn);
    else this.#stand(behind, this.#lists);
  }

  /** Adds this process's list to `known`, if it may. True if it did so now. */
  addOwnList(): boolean {
    if (this.isRecorded || this.#ring.isVisitor) return false;
    this.known = this.#lists;
    this.#stand({ name: 'recorded' }, this.known);
    return true;
  }

  /** The key of the cold mark, if this process's list is the one that the newest of these keeps warm. */
  coldMarkKeyIfLeft([newest, before]: readonly ListRecord[]): string | undefined {
    if (!newest?.warmFor || !before || listIdOf(before) !== listIdOf(this.#ring.list)) return undefined;
    // A process that comes from the newest list is rolling it back.
    if (fingerprintOf(newest.servers) === this.#ring.cameFrom) return undefined;
    return coldMarkKey(namespaceStampKeyOf(this.#key), fingerprintOf(before.servers));
  }

  /** Starts afresh with the current list, as a new process would. */
  #takeUp(): void {
    this.#stand({ name: 'unrecorded' }, onTop(this.#ring.list, this.known));
    this.#copies?.retire();
    this.#copies = new RecordCopies(this.#key, this.#ring, this);
  }

  #stand(standing: Standing, lists: ListRecord[]): void {
    this.#standing = standing;
    this.#lists = lists;
  }

  /**
   * All that is known. A record that the servers lost stands as a list without servers, which makes older entries
   * misses.
   */
  #past(): ListRecord[] {
    const isLost = this.#lost > (this.known[0]?.number ?? 0);
    return isLost ? [{ number: this.#lost, since: 0, servers: [] }, ...this.known] : this.known;
  }
}

/** The lists with this one as the newest. They are returned as they are if it is the newest already. */
function onTop(list: ServerList, lists: ListRecord[]): ListRecord[] {
  const [newest, next] = lists;
  if (newest && listIdOf(newest) === listIdOf(list) && newest.number !== next?.number) return lists;
  // If all copies of the record were lost, entries still carry its numbers. Counting from the present time gets past
  // them.
  const number = newest ? newest.number + 1 : Math.max(1, Math.floor(Date.now() / 1000));
  return [{ ...list, number, since: Date.now() }, ...lists];
}
