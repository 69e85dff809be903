import type { EntryKey } from './location.js';

/** The writes to one key that are in progress. */
interface KeyState {
  writes: Set<PendingWrite>;
  latest: PendingWrite;
  lastSent: PendingWrite | undefined;
}

/** One `set` or `delete`, which may take several trips. */
export class PendingWrite {
  readonly key: EntryKey;
  /** Resolves when the write has ended, with whether the servers took it. */
  readonly done: Promise<boolean>;
  /** Set when a later `clear()` or tag invalidation covers it. It may then only delete. */
  isInvalidated = false;
  finish!: (succeeded: boolean) => void;
  readonly number: number;

  constructor(key: EntryKey, number: number) {
    this.key = key;
    this.number = number;
    this.done = new Promise((resolve) => {
      this.finish = resolve;
    });
  }
}

/** Keeps the calls on a key in call order, though a write may wait for stamps or compression, or be redone. */
export class WriteOrder {
  readonly #keys = new Map<string, KeyState>();
  #begun = 0;

  begin(key: EntryKey): PendingWrite {
    const write = new PendingWrite(key, ++this.#begun);
    const state = this.#keys.get(key.serverKey) ?? { writes: new Set(), latest: write, lastSent: undefined };
    state.writes.add(write);
    state.latest = write;
    this.#keys.set(key.serverKey, state);
    return write;
  }

  /** Call this right before sending. If a later write has been sent, it is returned, and this one must not be. */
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

  /** What a read of the key must wait for, if anything. */
  pending(key: string): Promise<unknown> | undefined {
    return this.#keys.size === 0 ? undefined : this.#keys.get(key)?.latest.done;
  }

  invalidateWhere(isCovered: (key: EntryKey) => boolean): void {
    for (const { writes } of this.#keys.values()) {
      for (const write of writes) write.isInvalidated ||= isCovered(write.key);
    }
  }
}
