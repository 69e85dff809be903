import { MemcachedError } from '../base/errors.js';
import { boolean, callback, list, readOptions, text } from '../base/options.js';
import { methodDecorator } from './decorate.js';
import { findStore, storesPending } from './injection/find-store.js';
import { COMMON_CHECKS, tagsOfCall } from './options.js';
import { cachedMethodsNamed } from './registry.js';
import type {
  ArgumentsOf,
  CacheDecorator,
  CallCallback,
  CallOfCachedMethod,
  CommonOptions,
  MethodName,
  PromiseOrObservable,
  Untyped,
} from './types.js';
import { isRefusal, warnOfRefusal } from './uncached.js';

export type CacheEvictOptions<This = Untyped, Args extends unknown[] = Untyped[]> = CommonOptions<This, Args> & {
  /** The store's key, or several. */
  key?: string | CallCallback<This, Args, string | readonly string[]>;
} & (
    | { method?: never }
    | CallOfCachedMethod<This, Args>
    | { method: MethodName<This> /** Evicts all of its entries. */; all: true }
  );

/** An eviction that has been worked out, but not yet made. */
type Eviction = () => Promise<boolean>;

const CHECKS = { ...COMMON_CHECKS, method: text, args: callback, all: boolean };

/**
 * After the method has succeeded, evicts by `key`, by `tags`, or what another `method` cached: for `args`, or `all`.
 *
 * @example
 * ```ts
 * class Users {
 *   @CacheEvict({ method: 'find', args: (id) => [id] })
 *   @CacheEvict({ method: 'list', all: true })
 *   async remove(id: number) {
 *     await db.removeUser(id);
 *   }
 * }
 * ```
 */
export function CacheEvict<
  This = Untyped,
  Args extends unknown[] = Untyped[],
  Returned extends PromiseOrObservable<unknown> = Untyped,
>(options: NoInfer<CacheEvictOptions<This, Args>>): CacheDecorator<This, Args, Returned> {
  const checked = readOptions(options, CHECKS, '@CacheEvict');
  const { store: storeOption, when, key, tags, method, args: argsOf, all } = checked;
  if (method ? !argsOf === !all : argsOf || all || !(key || tags)) {
    const message = '@CacheEvict must know what to evict. Give it key, tags, or method with either args or all: true.';
    throw new MemcachedError('INVALID_ARGUMENT', message);
  }

  function plan(instance: object, args: unknown[], member: string): Eviction[] {
    const evictions = method ? evictionsOf(instance, method, argsOf && list(argsOf.apply(instance, args), 'args')) : [];
    const store = (key || tags) && findStore(storeOption, instance, member);
    if (!store) return evictions;
    const keys = key ? [key.apply(instance, args)].flat().map((each) => text(each, 'key')) : [];
    const names = tagsOfCall(tags, instance, args);
    return [...evictions, () => store.deleteMany(keys), () => store.invalidateTags(names)];
  }

  return methodDecorator('@CacheEvict', (member) => ({
    when,
    async intercept(instance, args, body) {
      const pending = !storeOption && storesPending(instance);
      if (pending) await pending;
      // A mistake in the options must show before the method changes anything, or old entries would outlive the change.
      const evictions = plan(instance, args, member);
      const result = await body.run(instance, args);
      try {
        await carryOut(evictions);
      } catch (error) {
        if (!isRefusal(error)) throw error;
        warnOfRefusal(checked, member, error);
      }
      return result;
    },
  }));
}

/**
 * Evicts what `instance[method](...args)` has cached. False if nothing was, or its server could not be reached.
 *
 * @example
 * ```ts
 * await evict(users, 'find', 1);
 * ```
 */
export async function evict<This extends object, Name extends MethodName<This>>(
  instance: This,
  method: Name,
  ...args: ArgumentsOf<This, Name>
): Promise<boolean> {
  await storesPending(instance);
  return (await carryOut(evictionsOf(instance, method, args))).includes(true);
}

/**
 * Evicts all that a method has cached. False if a server could not be reached.
 *
 * @example
 * ```ts
 * await evictAll(users, 'find');
 * ```
 */
export async function evictAll<This extends object>(instance: This, method: MethodName<This>): Promise<boolean> {
  await storesPending(instance);
  return !(await carryOut(evictionsOf(instance, method, undefined))).includes(false);
}

/** Without `args`, for all of the method's entries. */
function evictionsOf(instance: object, member: string, args: readonly unknown[] | undefined): Eviction[] {
  return cachedMethodsNamed(instance, member).flatMap((method): Eviction[] => {
    const store = method.storeFor(instance);
    if (!store) return [];
    if (!args) return [() => store.invalidateTags(method.tagFor(instance))];
    const { keys, tags } = method.evictionFor(store, instance, [...args]);
    const evictCall = async (): Promise<boolean> => {
      // The keys go first. Once its tag is invalid, `delete` would no longer report that the entry was there.
      const found = await Promise.all(keys.map((key) => store.delete(key)));
      if (tags.length > 0) await store.invalidateTags(tags);
      return found.includes(true);
    };
    return [evictCall];
  });
}

function carryOut(evictions: Eviction[]): Promise<boolean[]> {
  return Promise.all(evictions.map((eviction) => eviction()));
}
