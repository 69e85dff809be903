import type { FastifyInstance, FastifyRequest, RouteOptions } from 'fastify';
import { MemcachedError, show } from '../base/errors.js';
import { text } from '../base/options.js';
import { CACHED_METHOD, handleOf, KEEPS_STALE, type MemcachedStore } from '../store/index.js';
import { Exchange } from './handler-run.js';
import { hasRoutes } from './internals.js';
import type { Page } from './page.js';
import { PageLookup, type PageOptions } from './page-lookup.js';
import { type RouteCache, readRouteCache } from './route-options.js';
import { addSendHooks } from './send-hooks.js';
import { isCachedMethod, mayUseCache, noteFailure } from './sharing.js';

/** On the config of each route that this plugin has seen declared. */
const PREPARED = Symbol('memcached-ring.prepared');

/** Caches the routes that have `config.cache`. It wraps their handlers, so the hooks around them also run on a hit. */
export function enableRouteCache(fastify: FastifyInstance): void {
  fastify.addHook('onRoute', prepareRoute);
  if (hasRoutes(fastify)) warnOfEarlierRoutes(fastify);
}

/** Fastify shows a plugin only the routes that come after it. Those before it are first seen when they get a request. */
function warnOfEarlierRoutes(fastify: FastifyInstance): void {
  const warnedOf = new Set<string | undefined>();
  fastify.addHook('onRequest', (request, _reply, done) => {
    const { config, url } = request.routeOptions;
    if (config?.cache && !(PREPARED in config) && !warnedOf.has(url)) {
      warnedOf.add(url);
      request.log.warn(
        `${url} is not cached: it was declared before memcachedPlugin had loaded. Await the register call.`,
      );
    }
    done();
  });
}

function prepareRoute(this: FastifyInstance, route: RouteOptions): void {
  if (!route.config?.cache) return;
  const { handler, method, url } = route;
  const cache = readRouteCache(route.config.cache, url);
  if (![method].flat().some(isCachedMethod)) {
    throw new MemcachedError('INVALID_ARGUMENT', `${method} ${url} cannot be cached. Only GET and HEAD can.`);
  }
  const store = storeOf(this, cache);
  route.config = { ...route.config, [PREPARED]: true } as RouteOptions['config'];
  if (!addSendHooks(this, route, cache.vary)) {
    this.log.warn(
      `${url} is not cached: memcachedPlugin does not know Fastify ${this.version}. Update memcached-ring.`,
    );
    return;
  }
  const keyOf = keyMaker(route, cache);
  const name = `${method} ${url}`;
  const optionsOf = optionsMaker(store, cache, name);
  route.onError = [noteFailure, route.onError ?? []].flat();
  route.handler = function (request, reply): unknown {
    if (!mayUseCache(request, cache)) {
      handleOf(store).uncached({ method: name, reason: 'request' });
      return handler.call(this, request, reply);
    }
    const key = keyOf(request);
    const options = optionsOf(request);
    const callHandler = (given: typeof reply): unknown => handler.call(this, request, given);
    return new Promise(
      (answer) => void new PageLookup(store, cache, new Exchange(reply, callHandler, answer)).serve(key, options),
    );
  };
}

function storeOf(fastify: FastifyInstance, { store: name, url }: RouteCache): MemcachedStore {
  const store: MemcachedStore | undefined = name === undefined ? fastify.memcached : fastify.memcachedStores[name];
  if (store) return store;
  const how = name === undefined ? 'without a name' : `with the name ${show(name)}`;
  throw new MemcachedError('INVALID_ARGUMENT', `${url} has no store. Register memcachedPlugin ${how} first.`);
}

/** A key ends in the JSON array of host, constraints and place. Pages are stored under it, so its form is fixed. */
function keyMaker({ constraints = {} }: RouteOptions, { key, url }: RouteCache): (request: FastifyRequest) => string {
  const fixedPart = JSON.stringify(key ? [constraints, url] : [constraints]).slice(1, -1);
  return (request) => {
    const host = JSON.stringify(request.host);
    const place = JSON.stringify(key ? text(key(request), 'The key of a route') : request.url);
    return `route:${request.method}:${request.protocol}:[${host},${fixedPart},${place}]`;
  };
}

function optionsMaker(
  store: MemcachedStore,
  cache: RouteCache,
  name: string,
): (request: FastifyRequest) => PageOptions {
  const { tags, ttl = (page: Page | undefined) => ttlOf(page, handleOf(store).settings.givenTtl ?? 0) } = cache;
  const options: PageOptions = { ...cache.loading, ttl, as: 'value', [CACHED_METHOD]: name, [KEEPS_STALE]: true };
  if (typeof tags === 'function') return (request) => ({ ...options, tags: tags(request) });
  if (tags) options.tags = tags;
  // The store checks a frozen object only once.
  Object.freeze(options);
  return () => options;
}

/** For a route without a `ttl`: the store's, or what is left of the reply's own freshness if that is less. */
function ttlOf(page: Page | undefined, storeTtl: number): number {
  if (!page?.freshness) return storeTtl || Infinity;
  // To a store, 0 is no expiry.
  return Math.min(Math.max(1, page.freshness.until - Date.now()), storeTtl || Infinity);
}
