import type { FastifyRequest } from 'fastify';
import { type Duration, toDelay, toMilliseconds } from '../base/duration.js';
import { boolean, callback, list, readOptions, text } from '../base/options.js';
import { readTags } from '../store/index.js';

/** The `cache` of a route's `config`. */
export interface RouteCacheOptions {
  /** The store's `ttl` by default. */
  ttl?: Duration;
  /** Names for `invalidateTags`. */
  tags?: readonly string[] | ((request: FastifyRequest) => readonly string[]);
  /** Request headers that the reply depends on, beside those in its own `Vary`. */
  vary?: string | readonly string[];
  /** Takes the place of the path and query in the key. */
  key?: (request: FastifyRequest) => string;
  /** Also caches for requests with `Authorization` or cookies. Say in `key` or `vary` who may share a reply. */
  credentials?: boolean;
  /** How long other requests wait for a handler before one of them takes over. The store's `loadTimeout` by default. */
  loadTimeout?: Duration;
  /** The name of the store. `fastify.memcached` by default. */
  store?: string;
}

/** `RouteCacheOptions`, checked. */
export interface RouteCache extends Omit<RouteCacheOptions, 'vary'> {
  /** In lower case. */
  vary: string[];
}

const CHECKS = {
  ttl: toMilliseconds,
  tags: (value: unknown, name: string) => (typeof value === 'function' ? value : readTags(value, name)),
  vary: (value: unknown, name: string) =>
    headerNames(typeof value === 'string' ? value : list(value, name).map((header) => text(header, `Each of ${name}`))),
  key: callback,
  credentials: boolean,
  loadTimeout: toDelay,
  store: text,
};

export function readRouteCache(options: unknown, route: string): RouteCache {
  return {
    vary: [],
    ...readOptions(options === true ? {} : options, CHECKS, `config.cache of ${route}`),
  } as RouteCache;
}

/** The names in a comma-separated header, in lower case. */
export function headerNames(header: unknown): string[] {
  return String(header ?? '')
    .toLowerCase()
    .split(/[\s,]+/)
    .filter(Boolean);
}
