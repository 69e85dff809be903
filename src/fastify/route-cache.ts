import type { FastifyInstance, FastifyReply, FastifyRequest, onSendHookHandler, RouteOptions } from 'fastify';
import { MemcachedError, show } from '../base/errors.js';
import { text } from '../base/options.js';
import type { Store } from '../store/store.js';
import { capture, fingerprint, type Headers, isShareable, isUnchanged, type Page, suits } from './page.js';
import { type RouteCache, readRouteCache } from './route-options.js';

/** What the `onSend` hooks must do for a request. */
type Errand =
  | { kind: 'replay'; body: Buffer | null }
  | { kind: 'capture'; before: Headers; page?: Page; finish(page: Page | undefined): void };

const CACHED_METHODS = ['GET', 'HEAD'];
const CREDENTIAL_HEADERS = ['authorization', 'cookie'];
/** On the config of each route that is set up for caching. */
const PREPARED = Symbol('memcached-ring.prepared');

const errands = new WeakMap<FastifyRequest, Errand>();

/** Caches the routes that have `config.cache`. It wraps their handlers, so every hook before them also runs on a hit. */
export function enableRouteCache(fastify: FastifyInstance): void {
  const missed = new Set<string | undefined>();
  fastify.addHook('onRoute', prepareRoute);
  fastify.addHook('onSend', (request, reply, payload, done) => {
    const errand = errands.get(request);
    if (errand?.kind === 'capture') errand.page = capture(reply, payload, errand.before);
    if (errand?.kind === 'replay') {
      errands.delete(request);
      // The hooks before this one had their turn when the page was captured.
      return done(null, errand.body ?? payload);
    }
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
  const store: Store | undefined = cache.store === undefined ? this.memcached : this.memcachedStores[cache.store];
  if (!store) {
    const how = cache.store === undefined ? 'without a name' : `with the name ${show(cache.store)}`;
    throw new MemcachedError('INVALID_ARGUMENT', `${route.url} has no store. Register memcachedPlugin ${how} first.`);
  }
  const { handler, url, constraints = {} } = route;
  route.config = { ...route.config, [PREPARED]: true } as RouteOptions['config'];
  route.onSend = [route.onSend ?? [], finishCapture].flat();
  route.handler = function (request, reply): unknown {
    const runHandler = (): unknown => handler.call(this, request, reply);
    if (!mayShare(request, cache)) return runHandler();
    const place = cache.key ? [url, text(cache.key(request), 'The key of a route')] : [request.url];
    const key = `route:${request.method}:${request.protocol}:${JSON.stringify([request.host, constraints, ...place])}`;
    return new Promise((answer, fail) => void serve(store, cache, key, reply, runHandler, answer).catch(fail));
  };
}

function mayShare({ method, headers }: FastifyRequest, { credentials, vary }: RouteCache): boolean {
  if (!CACHED_METHODS.includes(method) || headers.range !== undefined) return false;
  return credentials || CREDENTIAL_HEADERS.every((name) => headers[name] === undefined || vary.includes(name));
}

/** Gives `answer` what the route's handler is to return. */
async function serve(
  store: Store,
  cache: RouteCache,
  key: string,
  reply: FastifyReply,
  runHandler: () => unknown,
  answer: (result: unknown) => void,
): Promise<void> {
  const { request } = reply;
  const { ttl, loadTimeout } = cache;
  const tags = typeof cache.tags === 'function' ? cache.tags(request) : cache.tags;
  let handled = false;
  const handle = async (): Promise<unknown> => {
    handled = true;
    if (cache.vary.length > 0) announceVary(reply, cache.vary);
    reply.header('x-cache', 'MISS');
    // A handler that returns nothing sends by itself, and the reply is a thenable that waits for that.
    const result = runHandler();
    return result === undefined ? reply : result;
  };
  const load = (): Promise<Page | undefined> =>
    new Promise((finish) => {
      errands.set(request, { kind: 'capture', before: reply.getHeaders(), finish });
      // A hijacked reply passes no hook.
      const finishIfSent = (): void => void (reply.sent && finish(undefined));
      reply.raw.once('close', finishIfSent);
      const result = handle();
      result.then(finishIfSent, () => finish(undefined));
      answer(result);
    });
  // A page that varies by other headers than the key does sends this request on to a key that covers them.
  for (let vary = cache.vary; ; ) {
    const page = await store.getOrSet(`${key}#${fingerprint(request, vary)}`, load, { ttl, tags, loadTimeout });
    if (handled) return;
    if (!page) return answer(handle());
    if (suits(page, request)) return answer(replay(page, reply));
    vary = [...new Set([...vary, ...Object.keys(page.variant)])];
  }
}

function announceVary(reply: FastifyReply, names: string[]): void {
  reply.header('vary', [reply.getHeader('vary') ?? [], names].flat().join(', '));
}

function replay(page: Page, reply: FastifyReply): FastifyReply {
  const age = Math.max(0, Math.floor((Date.now() - page.storedAt) / 1000));
  reply.headers({ ...page.headers, 'x-cache': 'HIT', age });
  if (isUnchanged(page, reply.request)) return reply.code(304).send();
  errands.set(reply.request, { kind: 'replay', body: page.body });
  return reply.code(page.status).send(page.body ?? undefined);
}

/** The route's last hook. Cookies are mostly set by hooks, so only now is it known whether the page may be shared. */
const finishCapture: onSendHookHandler = (request, reply, _payload, done) => {
  const errand = errands.get(request);
  if (errand?.kind === 'capture') errand.finish(isShareable(reply) ? errand.page : undefined);
  done();
};
