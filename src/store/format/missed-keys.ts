import { isColdMarkKey, namespaceStampKeyOf, STAND_IN_STAMP, tableOf } from './keyspace.js';

const MOST_KEYS = 10_000;
/** Folding goes a little further than it must, or the next key would start it again. */
const KEYS_AFTER_FOLDING = 9000;

/**
 * Server keys that may hold old data. Those of a namespace can be folded into its stamp. Deleting that invalidates
 * all of the namespace's entries on the server, changed or not, so the namespaces with the most keys go first.
 */
export class MissedKeys {
  size = 0;
  /** By the key that they fold into. */
  readonly #groups = new Map<string, Set<string>>();

  constructor(keys: Iterable<string> = []) {
    for (const key of keys) this.add(key);
  }

  *[Symbol.iterator](): Iterator<string> {
    for (const keys of this.#groups.values()) yield* keys;
  }

  has(key: string): boolean {
    return this.#groups.get(foldedKeyOf(key))?.has(key) ?? false;
  }

  /** Whether the key is listed, or the stamp of its namespace. */
  covers(key: string): boolean {
    return this.has(key) || this.has(foldedKeyOf(key));
  }

  add(key: string): void {
    const folded = foldedKeyOf(key);
    const keys = this.#groups.get(folded) ?? new Set();
    if (keys.has(folded) || keys.has(key)) return;
    this.#groups.set(folded, keys.add(key));
    this.size++;
  }

  delete(key: string): boolean {
    const keys = this.#groups.get(foldedKeyOf(key));
    if (!keys?.delete(key)) return false;
    if (keys.size === 0) this.#groups.delete(foldedKeyOf(key));
    this.size--;
    return true;
  }

  /**
   * Folds if there are too many keys. A namespace's first key is not counted, since its stamp would only take its
   * place.
   */
  foldIfFull(): void {
    const excess = this.size - this.#groups.size;
    if (excess >= MOST_KEYS) this.#fold(excess - KEYS_AFTER_FOLDING, (keys) => keys.length);
  }

  /** Folds until the keys take at most this many bytes, or there is nothing left to fold. */
  foldToFit(mostBytes: number): void {
    const bytesOf = (keys: string[]): number => Buffer.byteLength(keys.join()) + 1;
    this.#fold(bytesOf([...this]) - mostBytes, bytesOf);
  }

  #fold(toSave: number, measure: (keys: string[]) => number): void {
    if (toSave <= 0) return;
    const savings = Array.from(this.#groups, ([folded, keys]) => ({
      folded,
      saving: measure([...keys]) - measure([folded]),
    }));
    let saved = 0;
    for (const { folded, saving } of savings.sort((one, other) => other.saving - one.saving)) {
      if (saved >= toSave || saving <= 0) break;
      saved += saving;
      this.size -= this.#groups.get(folded)!.size - 1;
      this.#groups.set(folded, new Set([folded]));
    }
  }
}

/** A table's stamp reaches further than that of its namespace, so it is never folded. */
function foldedKeyOf(key: string): string {
  return key === STAND_IN_STAMP || isColdMarkKey(key) || tableOf(key) !== undefined ? key : namespaceStampKeyOf(key);
}
