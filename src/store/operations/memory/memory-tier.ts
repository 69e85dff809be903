// Invariant: this process's changes are seen at once, and another process's within `maxAge`.
//
// No process tells another of a change. A value is simply served for `maxAge` at most, counted from before its read
// was sent, because the change may have come at any moment after that:
//
//     process A                                process B
//     0 ms      sends the read
//     1 ms                                     deletes the key
//     2 ms      remembers the value
//     500 ms    a hit, so it reads again in the background: a miss, and forgets the value
//     1000 ms   it would have been forgotten now, even with the server down
import { performance } from 'node:perf_hooks';
import { LRUCache } from 'lru-cache';
import type { Body, Prepared, ValueCodec } from '../../../values/index.js';
import { allStampsOf } from '../../format/entry.js';
import type { MemorySettings } from '../../options/store-options.js';
import { Call } from '../../ring/call.js';
import { RecentChanges } from './recent-changes.js';

export interface MemoryMetrics {
  /** Reads that it answered. They count among the store's `hits` too. */
  hits: number;
  /** Reads that it passed on to a server. */
  misses: number;
  entries: number;
  /** About how much memory they take. */
  bytes: number;
}

/** What the tier needs of an entry. A value that was loaded in an outage has no `id`. */
interface Source {
  id?: number;
  freshUntil: number;
  stamps: readonly { key: string }[];
  dependencies: readonly { key: string }[];
}

/** One value in memory. Times other than `freshUntil` are those of `performance.now()`. */
export interface Remembered {
  prepared: Prepared;
  entryId: number | undefined;
  freshUntil: number;
  readAt: number;
  tagKeys: readonly string[];
  /** The stamps of its tags and of its dependencies. */
  stampKeys: readonly string[];
  /** The latest invalidation that it is known to have survived. */
  checkedUpTo: number;
  isRevalidating: boolean;
}

/** A stamp that every invalidation changes. A value whose dependencies are not known depends on this one instead. */
export const ANY_STAMP = '*';

/** What an entry takes beside its key and its value. */
const ENTRY_BYTES = 256;

export class MemoryTier {
  readonly #maxAge: number;
  readonly #copies: boolean;
  readonly #codec: ValueCodec;
  readonly #revalidate: (call: Call) => void;
  readonly #entries: LRUCache<string, Remembered>;
  readonly #writes: RecentChanges;
  readonly #invalidations: RecentChanges;
  #hits = 0;
  #misses = 0;

  /** `revalidate` reads a key from its server, which ends in `confirm`, `remember` or `forget`. */
  constructor({ maxSize, maxAge, copy }: MemorySettings, codec: ValueCodec, revalidate: (call: Call) => void) {
    this.#maxAge = maxAge;
    this.#copies = copy;
    this.#codec = codec;
    this.#revalidate = revalidate;
    this.#entries = new LRUCache({ maxSize });
    this.#writes = new RecentChanges(maxAge);
    this.#invalidations = new RecentChanges(maxAge);
  }

  get metrics(): MemoryMetrics {
    const { size: entries, calculatedSize: bytes } = this.#entries;
    return { hits: this.#hits, misses: this.#misses, entries, bytes };
  }

  /** What is remembered for the key, if that may still be served, and none of its stamps is barred. */
  recall(call: Call, isBarred?: (stampKey: string) => boolean): Remembered | undefined {
    const remembered = this.#entries.get(call.serverKey);
    const age = remembered ? performance.now() - remembered.readAt : Infinity;
    const isValid = remembered && age < this.#maxAge && this.#isValid(call, remembered);
    if (!isValid || (isBarred && remembered.stampKeys.some(isBarred))) {
      this.#misses++;
      return undefined;
    }
    // Halfway through, there is time enough to read a key in steady use again before its callers would have to wait.
    if (age > this.#maxAge / 2 && !remembered.isRevalidating) {
      remembered.isRevalidating = true;
      const { space, name, producer, batch } = call;
      this.#revalidate(
        Object.assign(new Call(space, name), { tagKeys: remembered.tagKeys, usesMemory: true, producer, batch }),
      );
    }
    this.#hits++;
    return remembered;
  }

  valueOf({ prepared }: Remembered): unknown {
    return this.#copies ? prepared.copy() : prepared.shared();
  }

  /** The value, if the tier holds the very entry that a read has found. It then need not be decoded again. */
  confirm({ serverKey }: Call, entry: Source, readAt: number): unknown {
    const remembered = this.#entries.get(serverKey);
    if (!remembered || remembered.entryId !== entry.id) return undefined;
    if (readAt > remembered.readAt) {
      remembered.readAt = readAt;
      remembered.isRevalidating = false;
    }
    return this.valueOf(remembered);
  }

  /** Remembers a value that was just loaded. If its call skips the tier, the tier's older value must still go. */
  onLoad(call: Call, entry: Source, body: Body, beganAt: number): unknown {
    return call.usesMemory ? this.remember(call, entry, body, beganAt) : this.onWrite(call.serverKey);
  }

  /** `readAt` is a time before the value was read or loaded. With `copy: false`, this gives the object to share. */
  remember(call: Call, entry: Source, body: Body, readAt: number): unknown {
    const { serverKey } = call;
    if ((this.#entries.peek(serverKey)?.readAt ?? -Infinity) > readAt) return undefined;
    if (this.#writes.hasChangedSince(serverKey, readAt)) return void this.#entries.delete(serverKey);
    const prepared = this.#codec.prepare(body);
    if (!prepared) return void this.#entries.delete(serverKey);
    const tagKeys = entry.stamps.map((stamp) => stamp.key);
    const stampKeys = entry.dependencies.length === 0 ? tagKeys : allStampsOf(entry).map((stamp) => stamp.key);
    const remembered: Remembered = {
      prepared,
      entryId: entry.id,
      freshUntil: entry.freshUntil,
      readAt,
      tagKeys,
      stampKeys,
      checkedUpTo: -Infinity,
      isRevalidating: false,
    };
    const keyBytes = stampKeys.reduce((sum, key) => sum + 2 * key.length, 2 * serverKey.length);
    this.#entries.set(serverKey, remembered, { size: ENTRY_BYTES + keyBytes + prepared.size });
    return this.#copies ? undefined : prepared.shared();
  }

  /** For a read that began at `readAt` and found no value. */
  forget(serverKey: string, readAt: number): void {
    if ((this.#entries.peek(serverKey)?.readAt ?? Infinity) <= readAt) this.#entries.delete(serverKey);
  }

  /** Reads that are under way may bring the old value, so the write is noted as well. */
  onWrite(serverKey: string): void {
    this.#entries.delete(serverKey);
    this.#writes.add(serverKey);
  }

  /** Entries are checked when they are next used, so this costs the same however many there are. */
  onInvalidation(stampKeys: readonly string[]): void {
    for (const stampKey of [...stampKeys, ANY_STAMP]) this.#invalidations.add(stampKey);
  }

  clear(): void {
    this.#entries.clear();
  }

  #isValid({ space }: Call, remembered: Remembered): boolean {
    const { freshUntil, readAt, stampKeys } = remembered;
    if (freshUntil !== Infinity && Date.now() >= freshUntil) return false;
    const invalidations = this.#invalidations;
    if (invalidations.latestAt <= remembered.checkedUpTo) return true;
    if (invalidations.hasChangedSince(space.stampKey, readAt)) return false;
    for (const stampKey of stampKeys) if (invalidations.hasChangedSince(stampKey, readAt)) return false;
    remembered.checkedUpTo = invalidations.latestAt;
    return true;
  }
}
