import { type Check, callback, text } from '../base/options.js';
import { LOAD_CHECKS, readStore, readTags } from '../store/index.js';
import { resultIn } from './observable.js';
import type { Unknown } from './types.js';

/** An option as a function of the call, whether it was given as one or as a constant. */
export type PerCall<T> = (this: object, ...args: unknown[]) => T;

function perCall<T>(check: Check<T>): Check<PerCall<T>> {
  return (value, name) => {
    if (typeof value === 'function') return value as PerCall<T>;
    const constant = check(value, name);
    return () => constant;
  };
}

/** A callback on the method's result gets the last emission of an Observable. */
function ofResult(check: Check<unknown>): Check<Unknown> {
  return (value, name) => {
    const checked = check(value, name);
    return typeof checked === 'function' ? (cached: unknown): unknown => checked(resultIn(cached)) : checked;
  };
}

export const COMMON_CHECKS: {
  store: Check<unknown>;
  when: Check<PerCall<unknown>>;
  key: Check<PerCall<unknown>>;
  tags: Check<PerCall<readonly string[]>>;
} = {
  store: (value, name) => (typeof value === 'function' ? value : readStore(value, name)),
  when: callback,
  key: perCall(text),
  tags: perCall(readTags),
};

const { tags: _, ...STORE_CHECKS } = LOAD_CHECKS;

/** The options that go on to the store. They are the store's own list, so that a new one needs no change here. */
export const ENTRY_CHECKS: Record<Exclude<keyof typeof LOAD_CHECKS, 'tags'>, Check<Unknown>> = {
  ...STORE_CHECKS,
  ttl: ofResult(LOAD_CHECKS.ttl),
  unless: ofResult(LOAD_CHECKS.unless),
};
