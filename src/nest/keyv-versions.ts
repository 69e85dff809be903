// What differs between Keyv 5 and Keyv 6 for cache-manager, and makes both behave as Keyv 5 does.
// Keyv 4 has no named export, and must load far enough for `CacheModule` to say that it is too old.
import Keyv from 'keyv';
import { handleOf } from '../store/index.js';
import type { CacheAdapter } from './cache-adapter.js';
import { readTime } from './module-options.js';

/** Leaves keys and values to the store, in Keyv 5's words and in Keyv 6's. JSON would flatten instances and lose dates. */
const AS_THEY_ARE = { useKeyPrefix: false, serialize: undefined, serialization: false };

interface Write {
  key: string;
  value: unknown;
  ttl?: number;
}

/**
 * The Keyv around our store. Keyv 6 takes a TTL that is negative or text for none, and would keep the entry for ever.
 * Such a write goes past Keyv to the store.
 */
export class StoreKeyv extends Keyv {
  readonly #adapter: CacheAdapter;

  constructor(adapter: CacheAdapter, namespace: string | undefined) {
    super({ store: adapter, namespace, ...AS_THEY_ARE });
    this.#adapter = adapter;
    // Before 5.2, Keyv always serializes, and always puts its namespace before a key.
    if (!('useKeyPrefix' in this) && Object.hasOwn(this, 'opts')) {
      Object.assign(this, { opts: { ...(this as Keyv).opts, serialize: asItIs }, _getKeyPrefix: asItIs });
    }
    // Keyv 5 offers this only for the databases that it knows, and Keyv 6 ends it without a throw when it fails.
    this.iterator = () => handleOf(adapter.store).listEntries('');
  }

  override async set(key: string, value: unknown, ttl?: number): Promise<boolean> {
    const { store } = this.#adapter;
    // Keyv awaits before it passes the value on, and by then the caller may have changed it.
    if (isPlain(ttl)) return super.set(key, handleOf(store).copyOf(key, value), ttl);
    try {
      return await store.set(key, value, readTime(ttl, 'ttl') || undefined);
    } catch (error) {
      this.emit('error', error);
      // The caller meant to replace the old value, so it must not be served any more.
      await this.delete(key);
      return false;
    }
  }

  override setMany(writes: Write[]): Promise<boolean[]> {
    const handle = handleOf(this.#adapter.store);
    const copy = (write: Write): Write => ({ ...write, value: handle.copyOf(write.key, write.value) });
    if (writes.every(({ ttl }) => isPlain(ttl))) return super.setMany(writes.map(copy));
    return Promise.all(writes.map(({ key, value, ttl }) => this.set(key, value, ttl)));
  }
}

/**
 * A tier in the form that cache-manager reads correctly. Nest would wrap a bare adapter in the installed Keyv itself,
 * but too late for us to mend that Keyv.
 */
export function toCacheManagerTier(tier: unknown, options: { ttl?: number; namespace?: string }): unknown {
  if (typeof tier !== 'object' || tier === null || 'primary' in tier) return tier;
  const keyv = 'hooks' in tier && 'stats' in tier ? (tier as Keyv) : new Keyv({ store: tier, ...options });
  // Only Keyv 5 has `opts`. Without it, @nestjs/cache-manager 3 takes a Keyv for an adapter and wraps it again.
  if (Object.hasOwn(keyv, 'opts') || typeof keyv.getRaw !== 'function') return keyv;
  const get: (key: string) => unknown = keyv.get.bind(keyv);
  return Object.assign(keyv, {
    opts: {},
    // `wrap` and `ttl` ask for the entry with its expiry in a way that Keyv 6 ignores, and then misread the bare value.
    get: (key: string, asked?: { raw?: boolean }): unknown => (asked?.raw ? keyv.getRaw(key) : get(key)),
  });
}

function isPlain(ttl: number | undefined): boolean {
  return ttl === undefined || ttl === null || (Number.isFinite(ttl) && ttl >= 0);
}

function asItIs(given: unknown): unknown {
  return given;
}
