import type { FastifyRequest } from 'fastify';
import { type Duration, toMilliseconds } from '../base/duration.js';
import { boolean, callback, list, readOptions, text } from '../base/options.js';
import { LOAD_CHECKS, type LoadOptions, readTags } from '../store/index.js';
import { headerNames } from './headers.js';

/**
 * The `cache` of a route's `config`.
 * @example app.get('/top', { config: { cache: { ttl: '1m', tags: ['products'] } } }, () => db.topProducts());
 */
export interface RouteCacheOptions {
  /** By default the store's `ttl`, or the reply's own `s-maxage`, `max-age` or `Expires` if that is shorter. */
  ttl?: Duration;
  /** Names for `invalidateTags`. */
  tags?: readonly string[] | ((request: FastifyRequest) => readonly string[]);
  /** The tables that the handler reads. A write to one of them evicts the page. See `watchPostgres`. */
  tables?: readonly string[];
  /** Request headers that the reply depends on, beside those in its own `Vary`. */
  vary?: string | readonly string[];
  /** Takes the place of the path and query in the key. */
  key?: (request: FastifyRequest) => string;
  /** Also caches for requests with `Authorization` or cookies. Say in `key` or `vary` who may share a reply. */
  credentials?: boolean;
  /** How long other requests wait for a handler before one of them takes over. The store's `loadTimeout` by default. */
  loadTimeout?: Duration;
  /** For this long after its TTL, the old page is sent at once, and the handler runs in the background. */
  staleWhileRevalidate?: Duration;
  /** For this long after its TTL, the old page is sent in place of a status of 500 or above. */
  staleIfError?: Duration;
  /** After this long, a page within `staleIfError` is sent if there is one. The handler goes on, and its page is stored. */
  softTimeout?: Duration;
  /** After this long, such a page is sent or else a 503, and `request.signal` is aborted. */
  hardTimeout?: Duration;
  /** While an old page covers for a handler that fails, the handler runs at most this often. */
  retryAfter?: Duration;
  /** With `false`, the route skips the store's memory tier. */
  memory?: boolean;
  /** The name of the store. `fastify.memcached` by default. */
  store?: string;
}

/** `RouteCacheOptions`, checked. */
export interface RouteCache extends Pick<RouteCacheOptions, 'ttl' | 'tags' | 'key' | 'credentials' | 'store'> {
  /** The route's pattern. */
  url: string;
  /** In lower case. */
  vary: string[];
  /** The options that go to `getOrSet` as they are. */
  loading: LoadOptions;
  servesStale: boolean;
  /** Whether a client may be answered while the handler still runs. */
  mayDetach: boolean;
}

const CHECKS = {
  ttl: toMilliseconds,
  tags: (value: unknown, name: string) => (typeof value === 'function' ? value : readTags(value, name)),
  vary: (value: unknown, name: string) =>
    headerNames(typeof value === 'string' ? value : list(value, name).map((header) => text(header, `Each of ${name}`))),
  key: callback,
  credentials: boolean,
  store: text,
  loadTimeout: LOAD_CHECKS.loadTimeout,
  staleWhileRevalidate: LOAD_CHECKS.staleWhileRevalidate,
  staleIfError: LOAD_CHECKS.staleIfError,
  softTimeout: LOAD_CHECKS.softTimeout,
  hardTimeout: LOAD_CHECKS.hardTimeout,
  retryAfter: LOAD_CHECKS.retryAfter,
  memory: LOAD_CHECKS.memory,
  tables: LOAD_CHECKS.tables,
};

export function readRouteCache(options: unknown, url: string): RouteCache {
  const checked = readOptions(options === true ? {} : options, CHECKS, `config.cache of ${url}`);
  const { ttl, tags, vary = [], key, credentials, store, ...loading } = checked;
  const servesStale = Boolean(loading.staleWhileRevalidate || loading.staleIfError);
  const mayDetach = Boolean(loading.staleWhileRevalidate || loading.softTimeout || loading.hardTimeout);
  return { url, ttl, tags, vary, key, credentials, store, loading, servesStale, mayDetach } as RouteCache;
}
