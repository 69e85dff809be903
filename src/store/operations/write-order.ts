// Invariant: the calls on one key take effect in the order in which they were made, awaited or not.
//
// A socket keeps commands in order, but a write may first wait for its stamps or its compression, or be sent again.
// So a read waits for the writes before it, and a write that a later one has overtaken is not sent at all.
import type { EntryKey } from '../shard/location.js';

/** The writes of one key that are in progress. */
interface KeyState {
  writes: Set<PendingWrite>;
  latest: PendingWrite;
  lastSent: PendingWrite | undefined;
  /** What the latest read is waiting for. */
  readWaitsFor: Promise<unknown> | undefined;
}

/** One `set` or `delete`, which may take several round trips. */
export class PendingWrite {
  readonly key: EntryKey;
  /** Its place in the order of calls. */
  readonly number: number;
  /** Resolves when the write has ended, with whether the servers took it. */
  readonly done: Promise<boolean>;
  /** An earlier read waits for this. The write must wait too, or that read would see it. */
  readonly waitsFor: Promise<unknown> | undefined;
  /** Set when a later `clear()` or tag invalidation covers it. It may then only delete. */
  isInvalidated = false;
  finish!: (succeeded: boolean) => void;

  constructor(key: EntryKey, number: number, waitsFor: Promise<unknown> | undefined) {
    this.key = key;
    this.number = number;
    this.waitsFor = waitsFor;
    this.done = new Promise((resolve) => {
      this.finish = resolve;
    });
  }
}

export class WriteOrder {
  readonly #keys = new Map<string, KeyState>();
  #begun = 0;

  begin(key: EntryKey): PendingWrite {
    const state = this.#keys.get(key.serverKey);
    const write = new PendingWrite(key, ++this.#begun, state?.readWaitsFor);
    if (state) {
      state.writes.add(write);
      state.latest = write;
    } else {
      const writes = new Set([write]);
      this.#keys.set(key.serverKey, { writes, latest: write, lastSent: undefined, readWaitsFor: undefined });
    }
    return write;
  }

  /** Call this right before sending. If a later write has been sent, it is returned, and this one must not be sent. */
  takeTurn(write: PendingWrite): PendingWrite | undefined {
    const state = this.#keys.get(write.key.serverKey)!;
    if (state.lastSent && state.lastSent.number > write.number) return state.lastSent;
    state.lastSent = write;
    return undefined;
  }

  end(write: PendingWrite, succeeded: boolean): void {
    const { writes } = this.#keys.get(write.key.serverKey)!;
    writes.delete(write);
    if (writes.size === 0) this.#keys.delete(write.key.serverKey);
    write.finish(succeeded);
  }

  /** Call this when a read begins. It returns what the read must wait for, if anything. */
  beforeRead(serverKey: string): Promise<unknown> | undefined {
    const state = this.#keys.size === 0 ? undefined : this.#keys.get(serverKey);
    if (state) state.readWaitsFor = state.latest.done;
    return state?.readWaitsFor;
  }

  invalidateWhere(isAffected: (key: EntryKey) => boolean): void {
    for (const { writes } of this.#keys.values()) {
      for (const write of writes) write.isInvalidated ||= isAffected(write.key);
    }
  }
}
