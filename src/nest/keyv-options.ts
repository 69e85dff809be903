import type { CacheManagerOptions } from '@nestjs/cache-manager';
import { Logger } from '@nestjs/common';
import { createCache } from 'cache-manager';
import { Keyv } from 'keyv';
import { invalid, MemcachedError } from '../base/errors.js';
import { logEvents } from '../store/log.js';
import { isStore, type Store } from '../store/store.js';

/** The options as the application wrote them. */
export type GivenOptions = Omit<CacheManagerOptions, 'stores'> & { store?: unknown; stores?: unknown };

/** Leaves values to the store's codec, in Keyv 5's words and in Keyv 6's. JSON would flatten instances and lose dates. */
const UNSERIALISED = { serialize: undefined, serialization: false };

const logger = new Logger('MemcachedRing');

/** The first of our stores among the options, bare or inside a Keyv. */
export function ringStoreIn(options: GivenOptions): Store | undefined {
  return tiersOf(options).map(unwrap).find(Boolean);
}

/** The options in the form that Nest's own module reads. */
export async function toStockOptions(options: GivenOptions): Promise<object> {
  const { store: _, stores: __, ...rest } = options;
  const tiers = tiersOf(options);
  if (tiers.length === 0) return rest;
  if (tiers.some(isStore)) await refuseMisreadingKeyv();
  const stores = tiers.map((tier) => {
    const store = unwrap(tier);
    if (!store) return tier;
    const log = logEvents(store, { error: (message) => logger.error(message), info: (message) => logger.log(message) });
    const keyv = tier === store ? new Keyv({ store, namespace: options.namespace, ...UNSERIALISED }) : (tier as Keyv);
    // Keyv turns a refused value into an event, which nothing else listens to.
    keyv.on('error', log.report);
    return keyv;
  });
  return { ...rest, stores };
}

function tiersOf({ store, stores }: GivenOptions): unknown[] {
  if (store === undefined) return [stores ?? []].flat();
  if (stores !== undefined) {
    throw new MemcachedError(
      'INVALID_ARGUMENT',
      'CacheModule takes store or stores, not both. List them all in stores.',
    );
  }
  if (typeof (store as Partial<Store> | null)?.get !== 'function')
    throw invalid('store', 'a store, such as memcachedRing()', store);
  return [store];
}

/** Keyv 6 puts a bridge between itself and the store. */
function unwrap(tier: unknown): Store | undefined {
  const inner = (tier as { store?: { store?: unknown } } | undefined)?.store;
  return [tier, inner, inner?.store].find(isStore);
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
