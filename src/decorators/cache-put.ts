import { MemcachedError } from '../base/errors.js';
import { callback, list, readOptions, text } from '../base/options.js';
import { type LoadOptions, readTags } from '../store/index.js';
import { findStore, storesPending } from './binding.js';
import { CachedMethod } from './cached-method.js';
import { methodDecorator } from './decorate.js';
import { COMMON_CHECKS, ENTRY_CHECKS } from './options.js';
import type { CacheDecorator, CommonOptions, Eventually, OfCall, OtherMethod, ResultOf, Unknown } from './types.js';

export type CachePutOptions<This = Unknown, Args extends unknown[] = Unknown[], Result = Unknown> = CommonOptions<
  This,
  Args
> &
  Omit<LoadOptions<Result>, 'tags'> &
  ({ /** The store's key. */ key: string | OfCall<This, Args, string> } | OtherMethod<This, Args>);

const CHECKS = { ...COMMON_CHECKS, ...ENTRY_CHECKS, method: text, args: callback };

/** Always runs the method, and caches its result: under `key`, or as the result of another `method` for `args`. */
export function CachePut<
  This = Unknown,
  Args extends unknown[] = Unknown[],
  Returned extends Eventually<unknown> = Unknown,
>(options: NoInfer<CachePutOptions<This, Args, ResultOf<Returned>>>): CacheDecorator<This, Args, Returned> {
  const {
    store: storeOption,
    when,
    key,
    tags,
    method: member,
    args: argsOf,
    ...own
  } = readOptions(options, CHECKS, '@CachePut');
  if (!key === !member || !member !== !argsOf) {
    throw new MemcachedError(
      'INVALID_ARGUMENT',
      '@CachePut must know which entry to write. Give it key, or method and args.',
    );
  }
  return methodDecorator('@CachePut', (name) => ({
    when,
    async advice(instance, args, run) {
      const pending = !storeOption && storesPending(instance);
      if (pending) await pending;
      const other = member ? CachedMethod.named(instance, member)[0] : undefined;
      const store = other && !storeOption ? other.storeFor(instance) : findStore(storeOption, instance, name);
      const otherArgs = [...list(argsOf?.apply(instance, args) ?? [], 'args')];
      const entryKey = other ? other.keyFor(store, instance, otherArgs) : text(key!.apply(instance, args), 'key');
      const inherited = other?.optionsFor(instance, otherArgs);
      const allTags = [
        ...(inherited?.tags ?? readerTags(instance)),
        ...readTags(tags?.apply(instance, args) ?? [], 'tags'),
      ];
      const result = await run();
      await store.put(entryKey, result, { ...inherited, ...own, tags: allTags });
      return result;
    },
  }));
}

/** Any method of the class that chooses its own keys may serve the entry, so evicting all of its entries must reach it. */
function readerTags(instance: object): string[] {
  return CachedMethod.allOf(instance).flatMap((method) => (method.choosesKeys ? [method.tagFor(instance)] : []));
}
