import type { CacheManagerOptions } from '@nestjs/cache-manager';
import { Logger } from '@nestjs/common';
import { createCache } from 'cache-manager';
import { Keyv } from 'keyv';
import { invalid, MemcachedError } from '../base/errors.js';
import { isStore, logEvents, type MemcachedStore } from '../store/index.js';
import { holdForApp } from './app-lifetime.js';
import { CacheAdapter } from './cache-adapter.js';

/** The options as the application wrote them. */
export type GivenOptions = Omit<CacheManagerOptions, 'stores'> & { store?: unknown; stores?: unknown };

/** Leaves keys and values to the store, in Keyv 5's words and in Keyv 6's. JSON would flatten instances and lose dates. */
const AS_THEY_ARE = { useKeyPrefix: false, serialize: undefined, serialization: false };

const reporters = new WeakMap<MemcachedStore, (error: Error) => void>();
const logger = new Logger('MemcachedRing');

/** The first of our stores among the options, bare or inside a Keyv. */
export function ringStoreIn(options: GivenOptions): MemcachedStore | undefined {
  return tiersOf(options).map(unwrap).find(Boolean);
}

/** The options in the form that Nest's own module reads. */
export async function toStockOptions(options: GivenOptions, app: object): Promise<object> {
  const { store: _, stores: __, ...rest } = options;
  const tiers = tiersOf(options);
  const misplaced = ['servers', 'discovery', 'client'].find((name) => name in options);
  if (misplaced) {
    const message = `CacheModule has no option ${misplaced}. Give it to the store: { store: memcachedRing({ ${misplaced} }) }.`;
    throw new MemcachedError('INVALID_ARGUMENT', message);
  }
  if (tiers.length === 0) {
    logger.warn(
      'CacheModule has no store, so it caches in memory. For memcached, give it { store: memcachedRing(…) }.',
    );
    return rest;
  }
  if (tiers.some(isStore)) await refuseMisreadingKeyv();
  return { ...rest, stores: await Promise.all(tiers.map((tier) => prepare(tier, app, options.namespace))) };
}

async function prepare(tier: unknown, app: object, namespace: string | undefined): Promise<unknown> {
  const store = unwrap(tier);
  if (!store) return tier;
  // `register({ store })` gives one store to every app that is made from its module, as a test suite makes many.
  if (tier === store) store.claimNamespace(namespace);
  const release = await holdForApp(store, app);
  const keyv =
    tier === store ? new Keyv({ store: new CacheAdapter(store, release), namespace, ...AS_THEY_ARE }) : (tier as Keyv);
  // Keyv turns a refused value into an event, which nothing else listens to.
  const report = reporterOf(store);
  keyv.off('error', report);
  keyv.on('error', report);
  return keyv;
}

function reporterOf(store: MemcachedStore): (error: Error) => void {
  if (!reporters.has(store)) {
    const log = logEvents(store, { error: (message) => logger.error(message), info: (message) => logger.log(message) });
    reporters.set(store, log.report);
  }
  return reporters.get(store)!;
}

function tiersOf({ store, stores }: GivenOptions): unknown[] {
  if (store === undefined) return [stores ?? []].flat();
  if (stores !== undefined) {
    throw new MemcachedError(
      'INVALID_ARGUMENT',
      'CacheModule takes store or stores, not both. List them all in stores.',
    );
  }
  if (typeof (store as Partial<MemcachedStore> | null)?.get !== 'function')
    throw invalid('store', 'a store, such as memcachedRing()', store);
  return [store];
}

/** Keyv 6 puts a bridge between itself and the store. */
function unwrap(tier: unknown): MemcachedStore | undefined {
  const inner = (tier as { store?: { store?: unknown } } | undefined)?.store;
  return [tier, inner, inner?.store].find(isStore) as MemcachedStore | undefined;
}

/** Judges by behaviour, so that a cache-manager that has learnt Keyv 6 is let through. */
async function refuseMisreadingKeyv(): Promise<void> {
  const cache = createCache({ stores: [new Keyv()] });
  await cache.set('probe', { value: 1 });
  if (typeof (await cache.wrap('probe', async (): Promise<unknown> => undefined)) === 'object') return;
  throw new MemcachedError(
    'INVALID_ARGUMENT',
    'The installed cache-manager misreads the entries of the installed Keyv (6 or later): wrap() would return ' +
      'wrong values. Install Keyv 5: npm install keyv@5.',
  );
}
