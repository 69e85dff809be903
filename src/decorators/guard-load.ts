import { handleOf, type MemcachedStore } from '../store/index.js';
import type { CachedMethod, Slot } from './cached-method.js';
import { KeyChanged, reportUncached } from './uncached.js';

/** A call, and the slot that it had at its lookup. */
export interface CachedCall {
  args: unknown[];
  slot: Slot;
}

/**
 * Runs the load of some calls, and throws `KeyChanged` if its result would go under the keys of others. A load starts
 * after the lookup, or in the background, and by then the caller may have changed an argument. A method may read its
 * scope at any time, so that must still be the same at the end.
 */
export function guardLoad<T>(
  method: CachedMethod,
  store: MemcachedStore,
  instance: object,
  calls: readonly CachedCall[],
  load: () => Promise<T>,
): Promise<T> {
  const hasKey = ({ args, slot }: CachedCall): boolean => method.peekKey(store, instance, args) === slot.key;
  const hasVariant = ({ args, slot }: CachedCall): boolean =>
    method.variants.peek(handleOf(store), instance, args) === slot.variant;
  const refuse = (): never => {
    const name = method.nameFor(instance);
    const changed = new KeyChanged(name);
    reportUncached(store, name, changed);
    throw changed;
  };
  if (!calls.every(hasKey)) refuse();
  if (calls[0]!.slot.variant === '') return load();
  return load().then((result) => (calls.every(hasVariant) ? result : refuse()));
}
