import { handleOf, type MemcachedStore } from '../store/index.js';
import type { CachedMethod, Entry } from './cached-method.js';
import { KeyChanged, reportUncached } from './uncached.js';

/** A call, and the entry that it had at its lookup. */
export interface CachedCall {
  args: unknown[];
  entry: Entry;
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
  const hasKey = ({ args, entry }: CachedCall): boolean => method.peekKey(store, instance, args) === entry.key;
  const hasVariant = ({ args, entry }: CachedCall): boolean =>
    method.variants.peek(handleOf(store), instance, args) === entry.variant;
  const refuse = (): never => {
    const name = method.nameFor(instance);
    const changed = new KeyChanged(name);
    reportUncached(store, name, changed);
    throw changed;
  };
  if (!calls.every(hasKey)) refuse();
  if (calls[0]!.entry.variant === '') return load();
  return load().then((result) => (calls.every(hasVariant) ? result : refuse()));
}
