import { MemcachedError } from '../base/errors.js';
import { callback, list, readOptions, text } from '../base/options.js';
import { CACHED_METHOD, handleOf, type LoadOptions, type MemcachedStore } from '../store/index.js';
import type { Slot } from './cached-method.js';
import { fullNameOf } from './class-of.js';
import { methodDecorator } from './decorate.js';
import { findStore, storesPending } from './injection/find-store.js';
import { addressOf, type Targets, targetsOf } from './keys/call-keys.js';
import { Variants } from './keys/variants.js';
import { COMMON_CHECKS, ENTRY_CHECKS, tagsOfCall, VARIANT_CHECKS } from './options.js';
import { cachedMethodsNamed, cachedMethodsOf } from './registry.js';
import { remove } from './remove.js';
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
import { KeyChanged, orReportRefusal, reportUncached, Uncacheable } from './uncached.js';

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
  store: MemcachedStore;
  /** Every entry of the call, in all scopes and versions. The write makes them outdated. */
  outdated: Targets;
  /** The caller's variant at this moment, if it has a scope. */
  peekVariant(): string | undefined;
  /** Gives `undefined` if the call can have no entry. */
  slotIn(variant: string): Slot | undefined;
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
  const {
    store: storeOption,
    when,
    key,
    tags,
    method: readerName,
    args: argsOf,
    scope,
    version,
    ...ownOptions
  } = checked;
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
    const store = findStore(storeOption, instance, member);
    if (!store) return undefined;
    const canonicalKey = text(key!.apply(instance, args), 'key');
    // Any method of the class with a `key` of its own may serve this entry, so `evictAll` of that method must reach it.
    const readers = cachedMethodsOf(instance).filter((method) => method.hasKeyOption);
    return {
      store,
      outdated: targetsOf([canonicalKey]),
      peekVariant: () => variants.peek(handleOf(store), instance, args),
      slotIn(variant) {
        const address = addressOf(canonicalKey, variant);
        const options = { tags: [...readers.map((method) => method.tagFor(instance)), ...address.tags] };
        return { key: address.key, variant, options };
      },
    };
  }

  function planByMethod(instance: object, args: unknown[], member: string): Put | undefined {
    const [reader] = cachedMethodsNamed(instance, readerName!);
    const store = storeOption ? findStore(storeOption, instance, member) : reader.storeFor(instance);
    if (!store) return undefined;
    const readerArgs = [...list(argsOf!.apply(instance, args), 'args')];
    return {
      store,
      outdated: reader.targetsFor(store, instance, readerArgs),
      peekVariant: () => reader.variants.peek(handleOf(store), instance, readerArgs),
      slotIn: () => reader.slotFor(store, instance, readerArgs),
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
      const own = { ...ownOptions, tags: tagsOfCall(tags, instance, args) };
      let slot = slotToWrite(put, name);
      const result = await body.run(instance, args);
      if (slot && slot.variant !== put.peekVariant()) {
        reportUncached(put.store, name, new KeyChanged(name));
        slot = undefined;
      }
      const change = slot ? replace(put, slot, result, own, name) : remove(put.store, put.outdated);
      await orReportRefusal(change, put.store, name, member);
      return result;
    },
  }));
}

/** Without a slot, the put only evicts. */
function slotToWrite({ store, peekVariant, slotIn }: Put, method: string): Slot | undefined {
  // This is asked before the method runs. If the transaction ends first, the result may still have been rolled back.
  if (handleOf(store).isInTransaction()) {
    handleOf(store).uncached({ method, reason: 'transaction' });
    return undefined;
  }
  const variant = peekVariant();
  if (variant !== undefined) return slotIn(variant);
  const message =
    `${method} was called without a usable scope, so it evicts and stores nothing. ` +
    'Call it where the scope is known, or use @CacheEvict.';
  reportUncached(store, method, new Uncacheable('no-scope', message));
  return undefined;
}

/** The decorator's `own` options replace those of the reading method, but the tags of both apply. */
async function replace(
  { store, outdated }: Put,
  slot: Slot,
  result: unknown,
  own: Slot['options'],
  name: string,
): Promise<void> {
  const { options } = slot;
  const tags = [...options.tags, ...own.tags];
  // Both start in this tick. The store keeps them in order, and lets any later change win over both.
  const removing = remove(store, { ...outdated, keys: outdated.keys.filter((key) => key !== slot.key) });
  const [inherited, added] = [options.resultTags, own.resultTags];
  const resultTags =
    inherited && added ? (value: unknown) => [inherited(value), added(value)].flat() : (added ?? inherited);
  const settings = { [CACHED_METHOD]: name, ...options, ...own, tags, resultTags };
  await Promise.all([removing, store.put(slot.key, result, settings)]);
}
