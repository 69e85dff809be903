import type { Keyv } from 'keyv';
import { callback } from '../base/options.js';
import { handleOf, isStore, logEvents, type MemcachedStore, memcachedRing } from '../store/index.js';
import type { App } from './app.js';
import { CacheAdapter } from './cache-adapter.js';
import { StoreKeyv, toCacheManagerTier } from './keyv-versions.js';
import { logger } from './logger.js';
import { type GivenOptions, storeIn, tiersOf, timesOf } from './module-options.js';

const reporters = new WeakMap<MemcachedStore, (error: Error) => void>();

/** Readies our stores among the options for this app, and gives the first. It is the module's store. */
export async function openStores(options: GivenOptions, app: App): Promise<MemcachedStore | null> {
  const tiers = tiersOf(options);
  const stores = tiers.map(storeIn).filter((store) => store !== undefined);
  if (stores.length > 0) timesOf(options);
  // A Keyv of the application's own has already given its store a namespace.
  for (const store of tiers.filter(isStore)) handleOf(store).claimNamespace(options.namespace);
  // `register({ store })` gives one store to every app that is made from its module, so an earlier app may have closed it.
  await Promise.all(stores.map((store) => app.hold(store)));
  return stores[0] ?? null;
}

/** The options in the form that Nest's own module reads. `inUse` is the module's store, or what a test put in its place. */
export async function toStockOptions(options: GivenOptions, app: App, inUse: unknown): Promise<object> {
  const { store: _, stores: __, watch, ...rest } = options;
  const given = tiersOf(options);
  if (given.length === 0 && !inUse) {
    logger.warn(
      'CacheModule has no store, so it caches in memory. For memcached, give it { store: memcachedRing(…) }.',
    );
    return rest;
  }
  const times = inUse ? timesOf(options) : {};
  const { namespace, ttl } = { ...options, ...times };
  const moduleStore = given.map(storeIn).find(Boolean);

  async function prepare(tier: unknown): Promise<unknown> {
    const store = storeIn(tier);
    if (!store) return tier;
    const release = await app.hold(store);
    if (store === moduleStore && store !== inUse) return keyvForOverride(inUse, namespace, release);
    return logged(store, tier === store ? new StoreKeyv(new CacheAdapter(store, release), namespace) : (tier as Keyv));
  }

  const tiers = given.length > 0 ? await Promise.all(given.map(prepare)) : [keyvForOverride(inUse, namespace)];
  if (watch !== undefined && isStore(inUse)) {
    app.watchStops.push(callback(callback(watch, 'watch')(inUse), 'The result of watch'));
  }
  return { ...rest, ...times, stores: tiers.map((tier) => toCacheManagerTier(tier, { ttl, namespace })) };
}

/**
 * A store that a test supplies is the test's to close, so closing the app releases only the store that it replaced.
 * A mock cannot serve cache-manager, and the real store must stay untouched, so with a mock nothing is cached.
 */
function keyvForOverride(
  override: unknown,
  namespace: string | undefined,
  release = async (): Promise<void> => {},
): Keyv {
  const store = isStore(override) ? override : memcachedRing({ enabled: false });
  return logged(store, new StoreKeyv(new CacheAdapter(store, release), namespace));
}

/** Keyv turns a refused write into an `error` event, and cache-manager does not listen, so it would go unnoticed. */
function logged(store: MemcachedStore, keyv: Keyv): Keyv {
  if (!reporters.has(store)) {
    const log = logEvents(store, { error: (message) => logger.error(message), info: (message) => logger.log(message) });
    reporters.set(store, log.report);
  }
  // A Keyv of the application's own may come here once for each app.
  keyv.off('error', reporters.get(store)!);
  keyv.on('error', reporters.get(store)!);
  return keyv;
}
