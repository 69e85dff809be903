import type { MemcachedStore } from '../keyv/memcached-store.js';

/** How Keyv hands a value to its adapter, and wants it back. */
interface Envelope {
  value: unknown;
  expires?: number;
}

/**
 * The store as one app's `Cache` sees it. Keyv's envelope stays out of the entry, which has its own deadline,
 * so `Cache`, the decorators and the store all read what the others wrote.
 */
export class CacheAdapter {
  readonly store: MemcachedStore;
  /** Keyv assigns this. That it exists tells Keyv 6 to leave namespaces to the store. */
  namespace: string | undefined = undefined;
  readonly #app: object;
  #relay: ((error: Error) => void) | undefined;

  constructor(store: MemcachedStore, app: object, namespace: string | undefined) {
    this.store = store;
    this.#app = app;
    store.serveApp(app, namespace);
  }

  async get(key: string): Promise<Envelope | undefined> {
    const { value, freshUntil } = await this.store.getWithDeadline(key);
    if (value === undefined) return undefined;
    return { value, expires: freshUntil === Infinity ? undefined : freshUntil };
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

  /** Keyv listens once, for `error`. Its listener is wrapped, or the store would count this app twice. */
  on(_event: 'error', listener: (error: Error) => void): void {
    this.#relay = (error) => listener(error);
    this.store.on('error', this.#relay);
  }

  async disconnect(): Promise<void> {
    await this.store.releaseApp(this.#app);
    if (this.#relay) this.store.off('error', this.#relay);
  }
}
