import { performance } from 'node:perf_hooks';

const MOST_KEYS = 100_000;

/** When this process last changed each key or deleted each stamp, for as long as a value from before could be served. */
export class RecentChanges {
  /** The time of the latest change. Times are those of `performance.now()`. */
  latestAt: number = -Infinity;
  readonly #keepFor: number;
  // Each map covers at least `keepFor`, so dropping the older one forgets nothing that still matters.
  #current = new Map<string, number>();
  #older = new Map<string, number>();
  #currentSince = 0;
  /** If there are too many keys, we forget them, and take everything to have changed at that time. */
  #forgottenUntil = -Infinity;

  constructor(keepFor: number) {
    this.#keepFor = keepFor;
  }

  add(key: string): void {
    const now = performance.now();
    const isFull = this.#current.size >= MOST_KEYS;
    if (isFull) this.#forgottenUntil = now;
    if (isFull || now - this.#currentSince >= this.#keepFor) {
      this.#older = isFull ? new Map() : this.#current;
      this.#current = new Map();
      this.#currentSince = now;
    }
    this.#current.set(key, now);
    this.latestAt = now;
  }

  hasChangedSince(key: string, time: number): boolean {
    return (this.#current.get(key) ?? this.#older.get(key) ?? this.#forgottenUntil) >= time;
  }
}
