import type { MemcachedStore } from '../store/index.js';

/** How Keyv hands a value to its adapter, and wants it back. */
interface Envelope {
  value: unknown;
  expires?: number;
}

/**
 * The store as one app's `Cache` sees it. Keyv wraps each value in an envelope with its expiry. An entry has an expiry
 * of its own, so only the value is stored, and `Cache`, the decorators and the store all read what the others wrote.
 */
export class CacheAdapter {
  readonly store: MemcachedStore;
  /** Keyv assigns this. Without the field, Keyv 6 would put the namespace in front of each key itself. */
  namespace: string | undefined = undefined;
  readonly #release: () => Promise<void>;
  #relay: ((error: Error) => void) | undefined;

  constructor(store: MemcachedStore, release: () => Promise<void>) {
    this.store = store;
    this.#release = release;
  }

  get(key: string): Promise<Envelope | undefined> {
    return this.store.get(key, { raw: true });
  }

  getMany(keys: string[]): Promise<(Envelope | undefined)[]> {
    return Promise.all(keys.map((key) => this.get(key)));
  }

  has(key: string): Promise<boolean> {
    return this.store.has(key);
  }

  hasMany(keys: string[]): Promise<boolean[]> {
    return this.store.hasMany(keys);
  }

  set(key: string, { value }: Envelope, ttl?: number): Promise<boolean> {
    return this.store.set(key, value, ttl);
  }

  setMany(entries: { key: string; value: Envelope; ttl?: number }[]): Promise<boolean[]> {
    return this.store.setMany(entries.map(({ key, value: { value }, ttl }) => ({ key, value, ttl })));
  }

  delete(key: string): Promise<boolean> {
    return this.store.delete(key);
  }

  deleteMany(keys: string[]): Promise<boolean> {
    return this.store.deleteMany(keys);
  }

  async clear(): Promise<void> {
    await this.store.clear();
  }

  /** Keyv listens once, for `error`. Each adapter adds a function of its own, so that it removes only that one. */
  on(_event: 'error', listener: (error: Error) => void): void {
    this.#relay = (error) => listener(error);
    this.store.on('error', this.#relay);
  }

  async disconnect(): Promise<void> {
    await this.#release();
    if (this.#relay) this.store.off('error', this.#relay);
  }
}
