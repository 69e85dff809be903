import type { FastifyInstance, FastifyPluginAsync } from 'fastify';
import fastifyPlugin from 'fastify-plugin';
import { MemcachedError, show } from '../base/errors.js';
import { boolean, readOptions, text } from '../base/options.js';
import type { StoreOptions } from '../store/index.js';
import { handleOf, logEvents, type MemcachedStore, memcachedRing, readStore } from '../store/index.js';
import { enableRouteCache } from './route-cache.js';
import type { RouteCacheOptions } from './route-options.js';

export interface MemcachedPluginOptions extends StoreOptions {
  /** A store to use, in place of the options of `memcachedRing`. */
  store?: MemcachedStore;
  /** Closes that store with the app. A store that the plugin made is always closed. */
  closeStore?: boolean;
  /** Registers the store as `fastify.memcachedStores[name]`, and not as `fastify.memcached`. */
  name?: string;
}

declare module 'fastify' {
  interface FastifyInstance {
    /** The store that was registered without a name. */
    memcached: MemcachedStore;
    /** The stores that were registered with a name. */
    memcachedStores: Record<string, MemcachedStore>;
  }

  interface FastifyContextConfig {
    /** Caches the route's replies. */
    cache?: RouteCacheOptions | boolean;
  }
}

/** Options that Fastify reads itself, and passes on too. */
const REGISTER_OPTIONS = ['prefix', 'logLevel', 'logSerializers'];
const OWN_CHECKS = { store: readStore, closeStore: boolean, name: text };

async function register(fastify: FastifyInstance, options: MemcachedPluginOptions): Promise<void> {
  const { store: given, closeStore, name, ...rest } = options;
  readOptions({ store: given, closeStore, name }, OWN_CHECKS, 'memcachedPlugin');
  const storeOptions = Object.entries(rest).filter(
    ([option, value]) => !REGISTER_OPTIONS.includes(option) && value !== undefined,
  );
  if (given && storeOptions[0]) {
    const message = `memcachedPlugin takes store or ${storeOptions[0][0]}, not both. Give that option to memcachedRing().`;
    throw new MemcachedError('INVALID_ARGUMENT', message);
  }
  refuseRepeat(fastify, name);
  const store = given ?? memcachedRing(Object.fromEntries(storeOptions));
  const log = logEvents(store, {
    error: (message, error) => fastify.log.error({ err: error }, message),
    info: (message) => fastify.log.info(message),
  });
  fastify.log.info(handleOf(store).describe());
  fastify.addHook('onClose', async () => {
    if (!given || closeStore) await store.close();
    log.stop();
  });
  if (!fastify.hasDecorator('memcachedStores')) enableRouteCache(fastify);
  // A child context would otherwise add its stores to its parent's object, so each gets one that inherits from that.
  if (!Object.hasOwn(fastify, 'memcachedStores'))
    fastify.decorate('memcachedStores', Object.create(fastify.memcachedStores ?? null));
  if (name === undefined) fastify.decorate('memcached', store);
  else fastify.memcachedStores[name] = store;
}

function refuseRepeat(fastify: FastifyInstance, name: string | undefined): void {
  const isTaken =
    name === undefined
      ? Object.hasOwn(fastify, 'memcached')
      : Object.hasOwn(fastify, 'memcachedStores') && Object.hasOwn(fastify.memcachedStores, name);
  if (!isTaken) return;
  const how = name === undefined ? 'without a name' : `as ${show(name)}`;
  throw new MemcachedError(
    'INVALID_ARGUMENT',
    `memcachedPlugin is already registered ${how}. Give this one another name.`,
  );
}

/**
 * Adds `fastify.memcached` and route caching. It opens no socket, so the app boots while memcached is down.
 * @example await app.register(memcachedPlugin, { servers: 'cache-a, cache-b', namespace: 'shop' });
 */
export const memcachedPlugin: FastifyPluginAsync<MemcachedPluginOptions> = fastifyPlugin(register, {
  name: 'memcached-ring',
  fastify: '>=5',
});
