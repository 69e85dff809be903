import type { MemcachedError } from '../../base/errors.js';

const MOST_KEYS = 10_000;

/** What one node must forget before it may serve this process again. */
export class Journal {
  readonly #remove: (key: string, cover: string) => Promise<unknown>;
  /** Each key to delete, with the stamp whose deletion would cover it. */
  #missed = new Map<string, string>();
  /** The ids of writes that we gave up on, which may yet arrive, with their namespace's stamp. */
  readonly #disowned = new Map<number, string>();
  /** The size at which `#missed` is folded into its stamps. */
  #foldAt = MOST_KEYS;
  #replaying: Promise<MemcachedError | undefined> | undefined;

  constructor(remove: (key: string, cover: string) => Promise<unknown>) {
    this.#remove = remove;
  }

  get size(): number {
    return this.#missed.size;
  }

  /** Notes that `key`, of the namespace with the stamp `cover`, may hold old data. */
  add(key: string, cover: string): void {
    if (this.#missed.has(cover)) return;
    this.#missed.set(key, cover);
    if (this.#missed.size <= this.#foldAt) return;
    this.#missed = new Map(Array.from(this.#missed.values(), (stamp) => [stamp, stamp]));
    this.#foldAt = this.#missed.size + MOST_KEYS;
  }

  /** Deleting the key is no help against a write that is still on its way, so it is known by its id. */
  disown(id: number, cover: string): void {
    this.#disowned.set(id, cover);
    if (this.#disowned.size <= MOST_KEYS) return;
    for (const stamp of this.#disowned.values()) this.add(stamp, stamp);
    this.#disowned.clear();
  }

  isDisowned(id: number): boolean {
    return this.#disowned.size > 0 && this.#disowned.has(id);
  }

  /** Deletes all that has been noted so far. `undefined` if nothing is owed; else resolves with a failure, if any. */
  replay(): Promise<MemcachedError | undefined> | undefined {
    if (this.#missed.size === 0) return this.#replaying;
    const missed = this.#missed;
    this.#missed = new Map();
    this.#foldAt = MOST_KEYS;
    const deletions = Array.from(missed, ([key, cover]) => this.#replayOne(key, cover));
    const replaying = Promise.all([this.#replaying, ...deletions]).then((failures) => {
      if (this.#replaying === replaying) this.#replaying = undefined;
      return failures.find(Boolean);
    });
    this.#replaying = replaying;
    return replaying;
  }

  async #replayOne(key: string, cover: string): Promise<MemcachedError | undefined> {
    try {
      await this.#remove(key, cover);
      return undefined;
    } catch (error) {
      this.add(key, cover);
      return error as MemcachedError;
    }
  }
}
