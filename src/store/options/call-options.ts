import { type Duration, toDelay, toMilliseconds, toSpan } from '../../base/duration.js';
import { invalid } from '../../base/errors.js';
import { isObject } from '../../base/kind.js';
import { boolean, type Check, callback, list, oneOf, readOptions, texts } from '../../base/options.js';
import { warnOnceFor } from '../../base/warnings.js';
import { MAX_TAGS } from '../format/entry.js';
import { CACHED_METHOD } from '../monitoring/observer.js';

/** `'value'` keeps a value's types. `'json'` takes what `JSON.stringify` makes of it, for live ORM objects. */
export type AsOption = 'value' | 'json';

export interface GetOptions {
  /** With `false`, the call skips the store's memory tier and asks the server. */
  memory?: boolean;
}

export interface SetOptions {
  /** The store's `ttl` by default. 0 is no expiry; a negative one is already expired. */
  ttl?: Duration;
  /** Names for `invalidateTags`. */
  tags?: readonly string[];
  /** For this long after its TTL, `getOrSet` returns the old value at once and refreshes it in the background. */
  staleWhileRevalidate?: Duration;
  /** For this long after its TTL, `getOrSet` returns the old value if the loader fails. */
  staleIfError?: Duration;
  /** Shortens the TTL by a random share of it, up to this one (0 to 1). The store's `jitter` by default. */
  jitter?: number;
  /** With `'json'`, the value's JSON form is cached, and a miss returns that form too. The store's `as` by default. */
  as?: AsOption;
}

export interface LoadOptions<T = unknown> extends Omit<SetOptions, 'ttl'>, GetOptions {
  /** As for `set`, or a function of the loaded value. A negative one turns caching off. */
  ttl?: Duration | ((value: T) => Duration | undefined);
  /** A value for which this is true is returned, but not cached. */
  unless?: (value: T) => boolean;
  /** Tags that only the loaded value shows, such as the ids in a list. */
  resultTags?: (value: T) => readonly string[];
  /** The tables that the loader reads. A write to one of them evicts the value. See `watchPostgres`. */
  tables?: readonly string[];
  /** Whether all that evicts a cached call in the loader evicts this value too. True for decorators, and with `tables`. */
  inherit?: boolean;
  /** How long a call waits for the loads of others before it loads for itself. The store's `loadTimeout` by default. */
  loadTimeout?: Duration;
  /** After this long, the caller gets a value within `staleIfError` if there is one. The load goes on, and is stored. */
  softTimeout?: Duration;
  /** After this long, the caller gets such a value or else `LOAD_TIMEOUT`, and the loader's `signal` is aborted. */
  hardTimeout?: Duration;
  /** While a stale value covers for a failed load, the loader runs at most this often. */
  retryAfter?: Duration;
}

export interface LoadManyOptions<T = unknown> extends Omit<LoadOptions<T>, 'tags'> {
  /** Names for `invalidateTags`: the same for all keys, or a function of the key. */
  tags?: readonly string[] | ((key: string) => readonly string[]);
}

/** What a loader is called with, if the call has a `hardTimeout`. */
export interface LoadContext {
  signal: AbortSignal;
}

/** What a store gives to calls that say nothing. */
export interface Defaults {
  ttl: number;
  jitter: number;
  loadTimeout: number;
  as: AsOption;
}

type OfValue = (value: unknown) => unknown;

/** A call's options, checked and complete. Times are milliseconds, and 0 is none. */
export interface CallSettings extends Defaults {
  tags: readonly string[];
  tables: readonly string[];
  staleWhileRevalidate: number;
  staleIfError: number;
  softTimeout: number;
  hardTimeout: number;
  retryAfter: number;
  memory: boolean;
  inherit: boolean;
  keepsStale: boolean;
  /** The decorated method or the cached route that makes the call. */
  method: string | undefined;
  ttlOf: OfValue | undefined;
  unless: OfValue | undefined;
  resultTags: OfValue | undefined;
}

type NumberOption =
  'staleWhileRevalidate' | 'staleIfError' | 'jitter' | 'loadTimeout' | 'softTimeout' | 'hardTimeout' | 'retryAfter';

/** On a call's options, if its loader's `undefined` does not say that the value is gone. Both builds agree on it. */
export const KEEPS_STALE: unique symbol = Symbol.for('memcached-ring.keepsStale');

export const NO_TAGS: readonly string[] = [];

const ZERO_TTL =
  'A ttl function returned 0, which keeps the value for ever. Return -1 to leave it uncached, or Infinity to keep it.';

const SET_CHECKS = {
  ttl: toMilliseconds,
  tags: readEntryTags,
  staleWhileRevalidate: toSpan,
  staleIfError: toSpan,
  jitter: readJitter,
  as: oneOf<AsOption>(['value', 'json']),
};

export const LOAD_CHECKS: Record<NumberOption, Check<number>> & {
  ttl: Check<number | OfValue>;
  tags: Check<readonly string[]>;
  as: Check<AsOption>;
  unless: Check<OfValue>;
  resultTags: Check<OfValue>;
  memory: Check<boolean>;
  inherit: Check<boolean>;
  tables: Check<readonly string[]>;
} = {
  ...SET_CHECKS,
  ttl: (value: unknown, name: string) =>
    typeof value === 'function' ? callback(value, name) : toMilliseconds(value, name),
  unless: callback,
  resultTags: callback,
  loadTimeout: toDelay,
  softTimeout: toDelay,
  hardTimeout: toDelay,
  retryAfter: toSpan,
  memory: boolean,
  inherit: boolean,
  tables: readTables,
};

/** Reads a TTL or the options of `set`. */
export function readSetOptions(options: unknown, defaults: Defaults, owner: string): CallSettings {
  return complete(readOptions(asOptions(options), SET_CHECKS, owner), defaults);
}

/** Reads a TTL or the options of `getOrSet`. */
export function readLoadOptions(options: unknown, defaults: Defaults, owner: string): CallSettings {
  const settings = complete(readOptions(asOptions(options), LOAD_CHECKS, owner), defaults, methodIn(options));
  settings.keepsStale = isObject(options) && KEEPS_STALE in options;
  return settings;
}

export function methodIn(options: unknown): string | undefined {
  return (options as { [CACHED_METHOD]?: string } | undefined)?.[CACHED_METHOD];
}

export function readTags(value: unknown, name: string): readonly string[] {
  for (const tag of list(value, name)) if (typeof tag !== 'string') throw invalid('Each tag', 'a string', tag);
  const tags = value as string[];
  return tags.length < 2 ? [...tags] : [...new Set(tags)];
}

export function readEntryTags(value: unknown, name: string): readonly string[] {
  return checkTagCount(readTags(value, name));
}

export function checkTagCount(tags: readonly string[]): readonly string[] {
  if (tags.length > MAX_TAGS) throw invalid('The number of tags on an entry', `at most ${MAX_TAGS}`, tags.length);
  return tags;
}

function readTables(value: unknown, name: string): readonly string[] {
  const tables = texts(value, name);
  if (tables.length === 0 || tables.length > MAX_TAGS) throw invalid(name, `a list of 1 to ${MAX_TAGS} names`, value);
  return tables;
}

export function readJitter(value: unknown, name: string): number {
  if (typeof value !== 'number' || !(value >= 0 && value <= 1)) throw invalid(name, 'a share from 0 to 1', value);
  return value;
}

function asOptions(options: unknown): unknown {
  return typeof options === 'object' ? (options ?? undefined) : { ttl: options };
}

function complete(
  given: Partial<Omit<CallSettings, 'ttl'>> & { ttl?: number | OfValue },
  defaults: Defaults,
  method?: string,
): CallSettings {
  return {
    method,
    ttl: typeof given.ttl === 'number' ? given.ttl : defaults.ttl,
    ttlOf: typeof given.ttl === 'function' ? warningOfZero(given.ttl, defaults, method) : undefined,
    unless: given.unless,
    resultTags: given.resultTags,
    as: given.as ?? defaults.as,
    tags: given.tags ?? NO_TAGS,
    staleWhileRevalidate: given.staleWhileRevalidate ?? 0,
    staleIfError: given.staleIfError ?? 0,
    jitter: given.jitter ?? defaults.jitter,
    loadTimeout: given.loadTimeout ?? defaults.loadTimeout,
    softTimeout: given.softTimeout ?? 0,
    hardTimeout: given.hardTimeout ?? 0,
    retryAfter: given.retryAfter ?? 0,
    memory: given.memory ?? true,
    keepsStale: false,
    inherit: given.inherit ?? given.tables !== undefined,
    tables: given.tables ?? NO_TAGS,
  };
}

/** A computed 0 is mostly meant as "no time left", but has always meant "no expiry". */
function warningOfZero(ttlOf: OfValue, store: object, method: string | undefined): OfValue {
  return (value) => {
    const ttl = ttlOf(value);
    if (ttl === 0) warnOnceFor(method, store, 'ttl of 0', ZERO_TTL);
    return ttl === Infinity ? 0 : ttl;
  };
}
