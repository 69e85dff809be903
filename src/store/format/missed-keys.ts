import { isColdMarkKey, namespaceStampKeyOf, STAND_IN_STAMP } from './keyspace.js';

const MOST_KEYS = 10_000;

/** Server keys that may hold old data. Too many of them can be folded into the stamps of their namespaces. */
export class MissedKeys {
  #keys = new Set<string>();
  #foldAbove = MOST_KEYS;

  get size(): number {
    return this.#keys.size;
  }

  [Symbol.iterator](): Iterator<string> {
    return this.#keys.values();
  }

  has(key: string): boolean {
    return this.#keys.has(key);
  }

  add(key: string): void {
    if (!this.#keys.has(foldedKeyOf(key))) this.#keys.add(key);
  }

  delete(key: string): boolean {
    if (this.#keys.size <= 1) this.#foldAbove = MOST_KEYS;
    return this.#keys.delete(key);
  }

  /** Deleting a namespace's stamp invalidates all of its entries on that server, changed or not. */
  fold(): void {
    this.#keys = new Set(Array.from(this.#keys, foldedKeyOf));
    this.#foldAbove = this.#keys.size + MOST_KEYS;
  }

  foldIfFull(): void {
    if (this.#keys.size > this.#foldAbove) this.fold();
  }
}

function foldedKeyOf(key: string): string {
  return key === STAND_IN_STAMP || isColdMarkKey(key) ? key : namespaceStampKeyOf(key);
}
