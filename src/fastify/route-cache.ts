import type { FastifyInstance, FastifyReply, FastifyRequest, RouteOptions } from 'fastify';
import { MemcachedError, show } from '../base/errors.js';
import { text } from '../base/options.js';
import type { MemcachedStore } from '../store/index.js';
import { capture, noteFailure } from './capture.js';
import { addFirstHook } from './first-hook.js';
import { fingerprint, type Page, replay } from './page.js';
import { type RouteCache, readRouteCache } from './route-options.js';

/** One request to a cached route. */
interface Exchange {
  reply: FastifyReply;
  runHandler(): unknown;
  /** Gives Fastify what the route's handler is to return. */
  answer(result: unknown): void;
}

const CACHED_METHODS = ['GET', 'HEAD'];
const CREDENTIAL_HEADERS = ['authorization', 'cookie'];
/** On the config of each route that this plugin has seen declared. */
const PREPARED = Symbol('memcached-ring.prepared');

/** Caches the routes that have `config.cache`. It wraps their handlers, so the hooks around them also run on a hit. */
export function enableRouteCache(fastify: FastifyInstance): void {
  const missed = new Set<string | undefined>();
  fastify.addHook('onRoute', prepareRoute);
  fastify.addHook('onRequest', (request, _reply, done) => {
    const { config, url } = request.routeOptions;
    if (config?.cache && !(PREPARED in config) && !missed.has(url)) {
      missed.add(url);
      request.log.warn(
        `${url} is not cached: it was declared before memcachedPlugin had loaded. Await the register call.`,
      );
    }
    done();
  });
}

function prepareRoute(this: FastifyInstance, route: RouteOptions): void {
  if (!route.config?.cache) return;
  const cache = readRouteCache(route.config.cache, route.url);
  if (![route.method].flat().some((method) => CACHED_METHODS.includes(method))) {
    throw new MemcachedError(
      'INVALID_ARGUMENT',
      `${route.method} ${route.url} cannot be cached. Only GET and HEAD can.`,
    );
  }
  const store: MemcachedStore | undefined =
    cache.store === undefined ? this.memcached : this.memcachedStores[cache.store];
  if (!store) {
    const how = cache.store === undefined ? 'without a name' : `with the name ${show(cache.store)}`;
    throw new MemcachedError('INVALID_ARGUMENT', `${route.url} has no store. Register memcachedPlugin ${how} first.`);
  }
  const { handler, url, constraints = {} } = route;
  route.config = { ...route.config, [PREPARED]: true } as RouteOptions['config'];
  if (!addFirstHook(this)) {
    this.log.warn(
      `${url} is not cached: memcachedPlugin does not know Fastify ${this.version}. Update memcached-ring.`,
    );
    return;
  }
  route.onError = [noteFailure, route.onError ?? []].flat();
  route.handler = function (request, reply): unknown {
    const runHandler = (): unknown => handler.call(this, request, reply);
    if (!mayShare(request, cache)) return runHandler();
    const place = cache.key ? [url, text(cache.key(request), 'The key of a route')] : [request.url];
    const key = `route:${request.method}:${request.protocol}:${JSON.stringify([request.host, constraints, ...place])}`;
    return new Promise((answer, fail) => void serve(store, cache, key, { reply, runHandler, answer }).catch(fail));
  };
}

function mayShare({ method, headers }: FastifyRequest, { credentials, vary }: RouteCache): boolean {
  if (!CACHED_METHODS.includes(method) || headers.range !== undefined) return false;
  return credentials || CREDENTIAL_HEADERS.every((name) => headers[name] === undefined || vary.includes(name));
}

async function serve(store: MemcachedStore, cache: RouteCache, key: string, exchange: Exchange): Promise<void> {
  const { reply, answer } = exchange;
  const { request } = reply;
  const { ttl, loadTimeout } = cache;
  const tags = typeof cache.tags === 'function' ? cache.tags(request) : cache.tags;
  let handled = false;
  const load = (): Promise<Page | undefined> | undefined => {
    // A request may have met its handlerTimeout while it waited.
    if (reply.sent) return undefined;
    handled = true;
    return capture(reply, () => handle(exchange, cache.vary));
  };
  // A page that varies by other headers than the key does sends this request on to a key that covers them.
  for (let vary = cache.vary; ; ) {
    const page = await store.getOrSet(`${key}#${fingerprint(request.headers, vary)}`, load, { ttl, tags, loadTimeout });
    if (handled) return;
    if (reply.sent) return answer(undefined);
    if (!page) return void (await handle(exchange, cache.vary));
    const uncovered = Object.keys(page.variant).filter((name) => !vary.includes(name));
    if (uncovered.every((name) => page.variant[name] === fingerprint(request.headers, [name])))
      return answer(replay(page, reply));
    vary = [...vary, ...uncovered];
  }
}

/** Lets the handler answer, and settles as it does. */
async function handle({ reply, runHandler, answer }: Exchange, vary: string[]): Promise<unknown> {
  if (vary.length > 0) reply.header('vary', [reply.getHeader('vary') ?? [], vary].flat().join(', '));
  reply.header('x-cache', 'MISS');
  let result: unknown;
  try {
    result = runHandler();
  } catch (error) {
    result = Promise.reject(error);
  }
  // A handler that returns nothing sends by itself, and the reply is a thenable that waits for that.
  const answered = Promise.resolve(result === undefined ? reply : result);
  answer(answered);
  return result === undefined || result === reply ? undefined : answered;
}
