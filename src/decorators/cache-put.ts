import { MemcachedError } from '../base/errors.js';
import { callback, list, readOptions, text } from '../base/options.js';
import { type AdapterHandle, CACHED_METHOD, DEPENDENCIES, type LoadOptions, type Targets } from '../store/index.js';
import type { EntryOptions } from './bound-method.js';
import { fullNameOf } from './class-of.js';
import { methodDecorator } from './decorate.js';
import { findStore, storesPending } from './injection/find-store.js';
import { type Address, addressOf, targetsOf } from './keys/call-keys.js';
import { Variants } from './keys/variants.js';
import { COMMON_CHECKS, ENTRY_CHECKS, tagsOfCall, VARIANT_CHECKS } from './options.js';
import { cachedMethodsNamed, cachedMethodsOf } from './registry.js';
import type {
  CacheDecorator,
  CallCallback,
  CallOfCachedMethod,
  CommonOptions,
  PromiseOrObservable,
  ResultOf,
  Untyped,
  VariantOptions,
} from './types.js';
import { KeyChanged, reportRefusal, reportUncached, Uncacheable } from './uncached.js';

export type CachePutOptions<This = Untyped, Args extends unknown[] = Untyped[], Result = Untyped> = CommonOptions<
  This,
  Args
> &
  Omit<LoadOptions<Result>, 'tags'> &
  (
    | ({ /** The store's key. */ key: string | CallCallback<This, Args, string> } & VariantOptions<This, Args>)
    | CallOfCachedMethod<This, Args>
  );

/** A write that has been worked out, but not yet made. */
interface Put {
  handle: AdapterHandle;
  /** Every entry of the call, in all scopes and versions. The write makes them outdated. */
  outdated: Targets;
  /** The caller's variant at this moment, if it has a scope. */
  peekVariant(): string | undefined;
  /** Gives `undefined` if the call can have no entry. */
  addressIn(variant: string): Address | undefined;
  /** Those of the methods that read the entry. */
  options: EntryOptions;
}

const CHECKS = { ...COMMON_CHECKS, ...ENTRY_CHECKS, ...VARIANT_CHECKS, method: text, args: callback };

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
  const { store: storeOption, when, key, tags, method: readerName, args: argsOf, scope, version, ...own } = checked;
  if (!key === !readerName || !readerName !== !argsOf) {
    const message = '@CachePut must know which entry to write. Give it key, or method and args.';
    throw new MemcachedError('INVALID_ARGUMENT', message);
  }
  if (readerName && (scope !== undefined || version !== undefined)) {
    const message = `@CachePut writes in the scope and the version of ${readerName}. Give these to its @Cacheable.`;
    throw new MemcachedError('INVALID_ARGUMENT', message);
  }
  const variants = new Variants(scope, version);

  function planByKey(instance: object, args: unknown[], member: string): Put | undefined {
    const handle = findStore(storeOption, instance, member);
    if (!handle) return undefined;
    const canonicalKey = text(key!.apply(instance, args), 'key');
    // Any method of the class with a `key` of its own may serve this entry, so `evictAll` of that method must reach it.
    const readers = cachedMethodsOf(instance).filter((method) => method.options.key);
    return {
      handle,
      outdated: targetsOf([canonicalKey]),
      peekVariant: () => variants.peek(handle, instance, args),
      addressIn: (variant) => addressOf(canonicalKey, variant),
      options: { tags: readers.map((method) => method.on(instance).tag) },
    };
  }

  function planByMethod(instance: object, args: unknown[], member: string): Put | undefined {
    const [declared] = cachedMethodsNamed(instance, readerName!);
    const handle = storeOption ? findStore(storeOption, instance, member) : declared.storeFor(instance);
    if (!handle) return undefined;
    const reader = declared.on(instance);
    const readerArgs = [...list(argsOf!.apply(instance, args), 'args')];
    return {
      handle,
      outdated: reader.targetsFor(handle, instance, readerArgs),
      peekVariant: () => declared.variants.peek(handle, instance, readerArgs),
      addressIn: () => reader.addressFor(handle, instance, readerArgs),
      options: reader.options,
    };
  }

  return methodDecorator('@CachePut', (member) => ({
    when,
    async intercept(instance, args, body) {
      const pending = !storeOption && storesPending(instance);
      if (pending) await pending;
      // A mistake in the options must show before the method changes anything, or the old entry would outlive the change.
      const put = (key ? planByKey : planByMethod)(instance, args, member);
      if (!put) return body.run(instance, args);
      const name = fullNameOf(instance, member);
      const ownTags = tagsOfCall(tags, instance, args);
      let address = addressToWrite(put, name);
      const fills = (own.inherit ?? put.options.inherit ?? true) ? address?.key : undefined;
      const written = put.handle.runWriting(put.outdated, () => body.run(instance, args), fills);
      const result = await written.result;
      const ownOptions = { ...own, tags: ownTags, [DEPENDENCIES]: written.dependencies };
      if (address && address.variant !== put.peekVariant()) {
        reportUncached(put.handle, name, new KeyChanged(name));
        address = undefined;
      }
      const change = address
        ? replace(put, address, result, ownOptions, name)
        : put.handle.evict(put.outdated.keys, put.outdated.tags);
      await change.catch((error: unknown) => reportRefusal(put.handle, name, member, error));
      return result;
    },
  }));
}

/** Without an address, the put only evicts. */
function addressToWrite({ handle, peekVariant, addressIn }: Put, method: string): Address | undefined {
  // This is asked before the method runs. If the transaction ends first, the result may still have been rolled back.
  if (handle.isInTransaction()) {
    handle.uncached({ method, reason: 'transaction' });
    return undefined;
  }
  const variant = peekVariant();
  if (variant !== undefined) return addressIn(variant);
  const message =
    `${method} was called without a usable scope, so it evicts and stores nothing. ` +
    'Call it where the scope is known, or use @CacheEvict.';
  reportUncached(handle, method, new Uncacheable('no-scope', message));
  return undefined;
}

/** The decorator's `own` options replace those of the reading method, but the tags of both apply. */
async function replace(
  { handle, outdated, options }: Put,
  address: Address,
  result: unknown,
  own: EntryOptions,
  name: string,
): Promise<void> {
  const tags = [...options.tags, ...address.tags, ...own.tags];
  const [inherited, added] = [options.resultTags, own.resultTags];
  const resultTags =
    inherited && added ? (value: unknown) => [inherited(value), added(value)].flat() : (added ?? inherited);
  const settings = { [CACHED_METHOD]: name, ...options, ...own, tags, resultTags };
  const { store } = handle;
  const otherKeys = outdated.keys.filter((key) => key !== address.key);
  const { key } = address;
  // All start in this tick. The store keeps them in order, and lets any later change win over them.
  // An entry that has the call's tag must be written after that is invalidated. Any other must be written before.
  if (address.hasCallTag) {
    await Promise.all([
      handle.evict(otherKeys, []),
      store.invalidateTags(outdated.tags),
      store.put(key, result, settings),
    ]);
  } else {
    const done = store.put(key, result, settings);
    await Promise.all([done, handle.evict(otherKeys, outdated.tags, { key, done })]);
  }
}
