import { type Check, callback, text } from '../base/options.js';
import { LOAD_CHECKS, readStore, readTags, readVersion } from '../store/index.js';
import type { StoreOption } from './injection/find-store.js';
import { readScope, type ScopeOption } from './keys/variants.js';
import { resultIn } from './results/recording.js';
import type { PerCall, Untyped } from './types.js';

export const COMMON_CHECKS: {
  store: Check<StoreOption>;
  when: Check<PerCall<unknown>>;
  key: Check<PerCall<unknown>>;
  tags: Check<readonly string[] | PerCall<unknown>>;
} = {
  store: (value, name) => (typeof value === 'function' ? callback(value, name) : readStore(value, name)),
  when: callback,
  key(value, name) {
    if (typeof value === 'function') return callback(value, name);
    const key = text(value, name);
    return () => key;
  },
  tags: (value, name) => (typeof value === 'function' ? callback(value, name) : readTags(value, name)),
};

export const VARIANT_CHECKS: { scope: Check<ScopeOption>; version: Check<string | number> } = {
  scope: readScope,
  version: readVersion,
};

/** The options that go on to the store. They come from the store's own list, so a new one needs no change here. */
export const ENTRY_CHECKS = Object.fromEntries(
  Object.entries<Check<unknown>>(LOAD_CHECKS)
    .filter(([name]) => name !== 'tags')
    .map(([name, check]) => [name, seeingResults(check)]),
) as Record<Exclude<keyof typeof LOAD_CHECKS, 'tags'>, Check<Untyped>>;

/** The option `tags` for one call. */
export function tagsOfCall(
  tags: readonly string[] | PerCall<unknown> | undefined,
  instance: object,
  args: unknown[],
): readonly string[] {
  return typeof tags === 'function' ? readTags(tags.apply(instance, args), 'tags') : (tags ?? []);
}

/** The option `when`, which also tells `skip` of each call that it keeps out of the cache. */
export function counting(when: PerCall<unknown> | undefined, skip: (instance: object) => void): typeof when {
  return (
    when &&
    function (...args) {
      const applies = when.apply(this, args);
      if (!applies) skip(this);
      return applies;
    }
  );
}

/** The store gives its callbacks the cached value. For an Observable that is a recording, so they get its last emission. */
function seeingResults(check: Check<unknown>): Check<unknown> {
  return (value, name) => {
    const checked = check(value, name);
    return typeof checked === 'function' ? (cached: unknown): unknown => checked(resultIn(cached)) : checked;
  };
}
