// What a call's options make of the value that it has loaded: how long it lives, and which tags it brings.
import { toMilliseconds } from '../../base/duration.js';
import type { Lifetime } from '../format/entry.js';
import { type CallSettings, NO_TAGS, readTags } from './call-options.js';

/** The tags that `resultTags` gives for a value. */
export function resultTagsOf(value: unknown, { resultTags }: CallSettings): readonly string[] {
  return resultTags && value !== undefined ? readTags(resultTags(value), 'The result of resultTags') : NO_TAGS;
}

/** Why a call's options keep a value out of the cache. */
export type Skip = 'undefined' | 'unless' | 'negative-ttl';

/** How long `value` is to live from now, or else why it is not to be cached. */
export function lifetimeOf(value: unknown, settings: CallSettings): Lifetime | Skip {
  if (value === undefined) return 'undefined';
  if (settings.unless?.(value)) return 'unless';
  const ttl = toMilliseconds(settings.ttlOf?.(value) ?? settings.ttl, 'ttl');
  if (ttl < 0) return 'negative-ttl';
  const freshUntil = ttl === 0 ? Infinity : Date.now() + Math.ceil(ttl * (1 - settings.jitter * Math.random()));
  return { freshUntil, keepUntil: freshUntil + staleLifeOf(settings) };
}

/** How long an entry is kept beyond its TTL. */
export function staleLifeOf({ staleWhileRevalidate, staleIfError }: CallSettings): number {
  return Math.max(staleWhileRevalidate, staleIfError);
}
