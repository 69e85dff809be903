import { MemcachedError } from '../base/errors.js';
import { callback, list, readOptions, text } from '../base/options.js';
import type { LoadOptions, MemcachedStore } from '../store/index.js';
import type { Entry } from './cached-method.js';
import { methodDecorator } from './decorate.js';
import { findStore, storesPending } from './injection/find-store.js';
import { COMMON_CHECKS, ENTRY_CHECKS, tagsOfCall } from './options.js';
import { cachedMethodsNamed, cachedMethodsOf } from './registry.js';
import type {
  CacheDecorator,
  CallCallback,
  CallOfCachedMethod,
  CommonOptions,
  PromiseOrObservable,
  ResultOf,
  Untyped,
} from './types.js';
import { isRefusal, warnOfRefusal } from './uncached.js';

export type CachePutOptions<This = Untyped, Args extends unknown[] = Untyped[], Result = Untyped> = CommonOptions<
  This,
  Args
> &
  Omit<LoadOptions<Result>, 'tags'> &
  ({ /** The store's key. */ key: string | CallCallback<This, Args, string> } | CallOfCachedMethod<This, Args>);

/** A write that has been worked out, but not yet made. */
interface Put {
  store: MemcachedStore;
  /** Absent if the call's arguments make no key. */
  entry: Entry | undefined;
  /** The entries of calls whose arguments have the same fields in another class. The write makes them outdated. */
  outdated?: { keys: string[]; tags: string[] };
}

const CHECKS = { ...COMMON_CHECKS, ...ENTRY_CHECKS, method: text, args: callback };

/**
 * Always runs the method, and caches its result: under `key`, or as the result of another `method` for `args`.
 *
 * @example
 * ```ts
 * class Users {
 *   @CachePut({ method: 'find', args: (id) => [id] })
 *   async rename(id: number, name: string) {
 *     return db.renameUser(id, name);
 *   }
 * }
 * ```
 */
export function CachePut<
  This = Untyped,
  Args extends unknown[] = Untyped[],
  Returned extends PromiseOrObservable<unknown> = Untyped,
>(options: NoInfer<CachePutOptions<This, Args, ResultOf<Returned>>>): CacheDecorator<This, Args, Returned> {
  const checked = readOptions(options, CHECKS, '@CachePut');
  const { store: storeOption, when, key, tags, method: readerName, args: argsOf, ...ownOptions } = checked;
  if (!key === !readerName || !readerName !== !argsOf) {
    const message = '@CachePut must know which entry to write. Give it key, or method and args.';
    throw new MemcachedError('INVALID_ARGUMENT', message);
  }

  function planByKey(instance: object, args: unknown[], member: string): Put | undefined {
    const store = findStore(storeOption, instance, member);
    if (!store) return undefined;
    // Any method of the class with a `key` of its own may serve this entry, so `evictAll` of that method must reach it.
    const readers = cachedMethodsOf(instance).filter((method) => method.hasKeyOption);
    const options = { tags: readers.map((method) => method.tagFor(instance)) };
    return { store, entry: { key: text(key!.apply(instance, args), 'key'), options } };
  }

  function planByMethod(instance: object, args: unknown[], member: string): Put | undefined {
    const [reader] = cachedMethodsNamed(instance, readerName!);
    const store = storeOption ? findStore(storeOption, instance, member) : reader.storeFor(instance);
    if (!store) return undefined;
    const readerArgs = [...list(argsOf!.apply(instance, args), 'args')];
    const entry = reader.entryFor(store, instance, readerArgs);
    const { keys, tags } = reader.evictionFor(store, instance, readerArgs);
    return { store, entry, outdated: { keys: keys.filter((each) => each !== entry?.key), tags } };
  }

  return methodDecorator('@CachePut', (member) => ({
    when,
    async intercept(instance, args, body) {
      const pending = !storeOption && storesPending(instance);
      if (pending) await pending;
      // A mistake in the options must show before the method changes anything, or the old entry would outlive the change.
      const put = (key ? planByKey : planByMethod)(instance, args, member);
      const ownTags = put ? tagsOfCall(tags, instance, args) : [];
      const result = await body.run(instance, args);
      try {
        if (put) await write(put, result, { ...ownOptions, tags: ownTags });
      } catch (error) {
        if (!isRefusal(error)) throw error;
        warnOfRefusal(checked, member, error);
      }
      return result;
    },
  }));
}

/** The decorator's `own` options replace those of the reading method, but the tags of both apply. */
async function write({ store, entry, outdated }: Put, result: unknown, own: Entry['options']): Promise<void> {
  // This comes first, because the new entry may carry one of these tags.
  if (outdated && outdated.keys.length + outdated.tags.length > 0) {
    await Promise.all([store.deleteMany(outdated.keys), store.invalidateTags(outdated.tags)]);
  }
  if (!entry) return;
  const { options } = entry;
  const [inherited, added] = [options.resultTags, own.resultTags];
  const resultTags =
    inherited && added ? (value: unknown) => [inherited(value), added(value)].flat() : (added ?? inherited);
  await store.put(entry.key, result, { ...options, ...own, tags: [...options.tags, ...own.tags], resultTags });
}
