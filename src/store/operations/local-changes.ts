// Invariant: this process's calls on one key take effect in the order in which they were made, awaited or not.
//
// A socket keeps commands in order, but a write may first wait for its stamps or its compression, or be sent again.
// So a read waits for the writes before it, and a write that a later one has overtaken is not sent at all.
// The loads in flight and the memory tier hear of each change here too.
import type { Call } from '../ring/call.js';
import type { Turn } from '../shard/index.js';
import type { Flights } from './load/flights.js';
import type { MemoryTier } from './memory/memory-tier.js';
import { StampIndex } from './stamp-index.js';

/** The writes of one key that are in progress. */
class KeyWrites {
  readonly all: Set<PendingWrite> = new Set();
  latest: PendingWrite | undefined;
  lastSent: PendingWrite | undefined;
  /** What the latest read is waiting for. */
  readWaitsFor: Promise<unknown> | undefined;
}

/** One `set` or `delete`, which may take several round trips. */
export class PendingWrite implements Turn {
  readonly call: Call;
  /** Resolves when the write has ended, with whether the servers took it. */
  readonly done: Promise<boolean>;
  /**
   * The promise that an earlier read of the key is waiting for. This write waits for it too, or it would overtake that
   * read.
   */
  readonly waitsFor: Promise<unknown> | undefined;
  isInvalidated = false;
  finish!: (succeeded: boolean) => void;
  readonly #number: number;
  readonly #writes: KeyWrites;

  constructor(call: Call, writes: KeyWrites) {
    this.call = call;
    this.waitsFor = writes.readWaitsFor;
    this.done = new Promise((resolve) => {
      this.finish = resolve;
    });
    this.#number = writes.latest ? writes.latest.#number + 1 : 0;
    this.#writes = writes;
    writes.all.add(this);
    writes.latest = this;
  }

  take(): Promise<boolean> | undefined {
    const { lastSent } = this.#writes;
    if (lastSent && lastSent.#number > this.#number) return lastSent.done;
    this.#writes.lastSent = this;
    return undefined;
  }
}

export class LocalChanges {
  readonly #keys = new Map<string, KeyWrites>();
  readonly #writes = new StampIndex<PendingWrite>();
  /** The latest invalidation of each stamp, while it is in progress. */
  readonly #invalidations = new Map<string, Promise<unknown>>();
  readonly #flights: Flights;
  readonly #memory: MemoryTier | undefined;

  constructor(flights: Flights, memory: MemoryTier | undefined) {
    this.#flights = flights;
    this.#memory = memory;
  }

  /** Call this when a read begins. It returns what the read must wait for, if anything. */
  beforeRead(serverKey: string): Promise<unknown> | undefined {
    const writes = this.#keys.size === 0 ? undefined : this.#keys.get(serverKey);
    if (writes) writes.readWaitsFor = writes.latest!.done;
    return writes?.readWaitsFor;
  }

  beginWrite(call: Call): PendingWrite {
    const { serverKey } = call;
    this.#memory?.onWrite(serverKey);
    this.#flights.invalidate(serverKey);
    if (!this.#keys.has(serverKey)) this.#keys.set(serverKey, new KeyWrites());
    const write = new PendingWrite(call, this.#keys.get(serverKey)!);
    this.#writes.add(write);
    return write;
  }

  endWrite(write: PendingWrite, succeeded: boolean): void {
    const { serverKey } = write.call;
    // A load may have stored its value, and had it remembered, while this write waited for its turn.
    this.#memory?.onWrite(serverKey);
    const { all } = this.#keys.get(serverKey)!;
    if (all.delete(write) && all.size === 0) this.#keys.delete(serverKey);
    this.#writes.delete(write);
    write.finish(succeeded);
  }

  /** Runs the deletion of these stamps. */
  async invalidating<T>(stampKeys: readonly string[], deleteStamps: () => Promise<T>): Promise<T> {
    for (const write of this.#writes.take(stampKeys)) write.isInvalidated = true;
    this.#flights.invalidateStamps(stampKeys);
    this.#memory?.onInvalidation(stampKeys);
    const deleting = deleteStamps();
    for (const stampKey of stampKeys) this.#invalidations.set(stampKey, deleting);
    try {
      return await deleting;
    } finally {
      for (const key of stampKeys) if (this.#invalidations.get(key) === deleting) this.#invalidations.delete(key);
      // A read in the meantime may have come to a server before our delete did.
      this.#memory?.onInvalidation(stampKeys);
    }
  }

  /** Resolves when the invalidations of these tags that are in progress have ended. `undefined` if there is none. */
  untilInvalidated(tagKeys: readonly string[]): Promise<unknown> | undefined {
    const running = tagKeys.flatMap((tagKey) => this.#invalidations.get(tagKey) ?? []);
    return running.length > 0 ? Promise.allSettled(running) : undefined;
  }
}
