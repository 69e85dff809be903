import { type Duration, toDelay, toMilliseconds, toSpan } from '../base/duration.js';
import { invalid } from '../base/errors.js';
import { type Check, callback, list, oneOf, readOptions } from '../base/options.js';
import type { Lifetime } from './format/entry.js';
import { MAX_TAGS } from './format/entry.js';

/** `'value'` keeps a value's types. `'json'` takes what `JSON.stringify` makes of it, for live ORM objects. */
export type ValueForm = 'value' | 'json';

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
  as?: ValueForm;
}

export interface LoadOptions<T = unknown> extends Omit<SetOptions, 'ttl'> {
  /** As for `set`, or a function of the loaded value. A negative one turns caching off. */
  ttl?: Duration | ((value: T) => Duration | undefined);
  /** A value for which this is true is returned, but not cached. */
  unless?: (value: T) => boolean;
  /** How long others wait for a load before one of them takes over. The store's `loadTimeout` by default. */
  loadTimeout?: Duration;
}

/** What a store gives to calls that say nothing. */
export interface Defaults {
  ttl: number;
  jitter: number;
  loadTimeout: number;
  as: ValueForm;
}

/** A call's options, checked and complete. */
export interface CallSettings extends Defaults {
  tags: readonly string[];
  staleWhileRevalidate: number;
  staleIfError: number;
  ttlOf?: (value: unknown) => unknown;
  unless?: (value: unknown) => unknown;
}

export const NO_TAGS: readonly string[] = [];
const SET_CHECKS = {
  ttl: toMilliseconds,
  tags: readEntryTags,
  staleWhileRevalidate: toSpan,
  staleIfError: toSpan,
  jitter: readJitter,
  as: oneOf<ValueForm>(['value', 'json']),
};
export const LOAD_CHECKS: {
  ttl: Check<number | CallSettings['ttlOf']>;
  tags: Check<readonly string[]>;
  unless: Check<CallSettings['unless']>;
  as: Check<ValueForm>;
} & Record<'staleWhileRevalidate' | 'staleIfError' | 'jitter' | 'loadTimeout', Check<number>> = {
  ...SET_CHECKS,
  ttl: (value: unknown, name: string) =>
    typeof value === 'function' ? callback(value, name) : toMilliseconds(value, name),
  unless: callback,
  loadTimeout: toDelay,
};

/** Reads a TTL or the options of `set`. */
export function readSetOptions(options: unknown, defaults: Defaults, owner: string): CallSettings {
  return complete(readOptions(asOptions(options), SET_CHECKS, owner), defaults);
}

/** Reads a TTL or the options of `getOrSet`. */
export function readLoadOptions(options: unknown, defaults: Defaults, owner: string): CallSettings {
  return complete(readOptions(asOptions(options), LOAD_CHECKS, owner), defaults);
}

export function readTags(value: unknown, name: string): readonly string[] {
  for (const tag of list(value, name)) if (typeof tag !== 'string') throw invalid('Each tag', 'a string', tag);
  const tags = value as string[];
  return tags.length < 2 ? [...tags] : [...new Set(tags)];
}

export function readJitter(value: unknown, name: string): number {
  if (typeof value !== 'number' || !(value >= 0 && value <= 1)) throw invalid(name, 'a share from 0 to 1', value);
  return value;
}

/** How long `value` is to live from now, or `undefined` if it is not to be cached. */
export function lifetimeOf(value: unknown, settings: CallSettings): Lifetime | undefined {
  if (value === undefined || settings.unless?.(value)) return undefined;
  const ttl = toMilliseconds(settings.ttlOf?.(value) ?? settings.ttl, 'ttl');
  if (ttl < 0) return undefined;
  const freshUntil = ttl === 0 ? Infinity : Date.now() + Math.ceil(ttl * (1 - settings.jitter * Math.random()));
  return { freshUntil, keepUntil: freshUntil + Math.max(settings.staleWhileRevalidate, settings.staleIfError) };
}

function asOptions(options: unknown): unknown {
  return typeof options === 'object' ? (options ?? undefined) : { ttl: options };
}

function readEntryTags(value: unknown, name: string): readonly string[] {
  const tags = readTags(value, name);
  if (tags.length > MAX_TAGS) throw invalid('The number of tags on an entry', `at most ${MAX_TAGS}`, tags.length);
  return tags;
}

function complete(
  given: Partial<Omit<CallSettings, 'ttl'>> & { ttl?: number | CallSettings['ttlOf'] },
  defaults: Defaults,
): CallSettings {
  return {
    ttl: typeof given.ttl === 'number' ? given.ttl : defaults.ttl,
    ttlOf: typeof given.ttl === 'function' ? given.ttl : undefined,
    unless: given.unless,
    as: given.as ?? defaults.as,
    tags: given.tags ?? NO_TAGS,
    staleWhileRevalidate: given.staleWhileRevalidate ?? 0,
    staleIfError: given.staleIfError ?? 0,
    jitter: given.jitter ?? defaults.jitter,
    loadTimeout: given.loadTimeout ?? defaults.loadTimeout,
  };
}
