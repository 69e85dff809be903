import type { CacheManagerOptions } from '@nestjs/cache-manager';
import { toMilliseconds } from '../base/duration.js';
import { invalid, MemcachedError } from '../base/errors.js';
import { isStore, type MemcachedStore } from '../store/index.js';

/** The options as the application wrote them. */
export type GivenOptions = Omit<CacheManagerOptions, 'stores'> & { store?: unknown; stores?: unknown; watch?: unknown };

/** The caches that the options list, from the first that is asked to the last. */
export function tiersOf(options: GivenOptions): unknown[] {
  const { store, stores } = options;
  const misplaced = ['servers', 'discovery', 'client'].find((name) => name in options);
  if (misplaced) {
    const message = `CacheModule has no option ${misplaced}. Give it to the store: { store: memcachedRing({ ${misplaced} }) }.`;
    throw new MemcachedError('INVALID_ARGUMENT', message);
  }
  if (store === undefined) return [stores ?? []].flat();
  if (stores !== undefined) {
    const message = 'CacheModule takes store or stores, not both. List them all in stores.';
    throw new MemcachedError('INVALID_ARGUMENT', message);
  }
  if (typeof (store as Partial<MemcachedStore> | null)?.get !== 'function')
    throw invalid('store', 'a store, such as memcachedRing()', store);
  return [store];
}

/** Our store in a tier, whether bare or inside a Keyv. Keyv 6 puts a bridge between itself and the store. */
export function storeIn(tier: unknown): MemcachedStore | undefined {
  const inner = (tier as { store?: { store?: unknown } } | undefined)?.store;
  return [tier, inner, inner?.store].find(isStore);
}

/** The module's times as numbers. A bad one would make every write fail, so it stops the app from starting instead. */
export function timesOf(options: GivenOptions): { ttl?: number; refreshThreshold?: number } {
  const given = (['ttl', 'refreshThreshold'] as const).filter((name) => (options[name] ?? null) !== null);
  return Object.fromEntries(given.map((name) => [name, readTime(options[name], `The ${name} of CacheModule`)]));
}

/** Reads a duration. Digits alone count as milliseconds, because that is how an environment variable gives them. */
export function readTime(time: unknown, name: string): number {
  return toMilliseconds(typeof time === 'string' && /^-?\d+(\.\d+)?$/.test(time) ? Number(time) : time, name);
}
