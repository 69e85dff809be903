import type { Slot } from '../fleet/fleet.js';

/** The changes to one key that are in progress. */
interface KeyState {
  changes: Set<Change>;
  latest: Change;
  lastSent: Change | undefined;
}

/** One `set` or `delete`, which may take several trips. */
export class Change {
  readonly slot: Slot;
  /** Resolves when the change has ended, with whether the servers took it. */
  readonly done: Promise<boolean>;
  /** Set when a later `clear()` or tag invalidation covers it. It may then only delete. */
  voided = false;
  finish!: (succeeded: boolean) => void;
  readonly number: number;

  constructor(slot: Slot, number: number) {
    this.slot = slot;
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

  begin(slot: Slot): Change {
    const change = new Change(slot, ++this.#begun);
    const state = this.#keys.get(slot.key) ?? { changes: new Set(), latest: change, lastSent: undefined };
    state.changes.add(change);
    state.latest = change;
    this.#keys.set(slot.key, state);
    return change;
  }

  /** Call this right before sending. If a later change has been sent, it is returned, and this one must not be. */
  overtaker(change: Change): Change | undefined {
    const state = this.#keys.get(change.slot.key)!;
    if (state.lastSent && state.lastSent.number > change.number) return state.lastSent;
    state.lastSent = change;
    return undefined;
  }

  end(change: Change, succeeded: boolean): void {
    const { changes } = this.#keys.get(change.slot.key)!;
    changes.delete(change);
    if (changes.size === 0) this.#keys.delete(change.slot.key);
    change.finish(succeeded);
  }

  /** What a read of the key must wait for, if anything. */
  pending(key: string): Promise<unknown> | undefined {
    return this.#keys.size === 0 ? undefined : this.#keys.get(key)?.latest.done;
  }

  voidWhere(isCovered: (slot: Slot) => boolean): void {
    for (const { changes } of this.#keys.values()) {
      for (const change of changes) change.voided ||= isCovered(change.slot);
    }
  }
}
