import { MemcachedError } from '../base/errors.js';
import { boolean, callback, list, readOptions, text } from '../base/options.js';
import type { AdapterHandle, Targets } from '../store/index.js';
import type { BoundMethod } from './bound-method.js';
import { fullNameOf } from './class-of.js';
import { methodDecorator } from './decorate.js';
import { findStore, storesPending } from './injection/find-store.js';
import { targetsOf } from './keys/call-keys.js';
import { COMMON_CHECKS, tagsOfCall } from './options.js';
import { cachedMethodsNamed } from './registry.js';
import type {
  ArgumentsOf,
  CacheDecorator,
  CallCallback,
  CallOfCachedMethod,
  CommonOptions,
  MembersOf,
  MethodName,
  PromiseOrObservable,
  Untyped,
} from './types.js';
import { reportRefusal } from './uncached.js';

export type CacheEvictOptions<This = Untyped, Args extends unknown[] = Untyped[]> = CommonOptions<This, Args> & {
  /** The store's key, or several. */
  key?: string | CallCallback<This, Args, string | readonly string[]>;
} & (
    | { method?: never }
    | CallOfCachedMethod<This, Args>
    | { method: MethodName<This> /** Evicts all of its entries. */; all: true }
  );

/** An eviction that has been worked out, but not yet made. */
interface Eviction extends Targets {
  handle: AdapterHandle;
}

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
    const handle = (key || tags) && findStore(storeOption, instance, member);
    if (!handle) return evictions;
    const byKey = targetsOf(key ? [key.apply(instance, args)].flat().map((each) => text(each, 'key')) : []);
    return [...evictions, { handle, keys: byKey.keys, tags: [...byKey.tags, ...tagsOfCall(tags, instance, args)] }];
  }

  return methodDecorator('@CacheEvict', (member) => ({
    when,
    async intercept(instance, args, body) {
      const pending = !storeOption && storesPending(instance);
      if (pending) await pending;
      // A mistake in the options must show before the method changes anything, or old entries would outlive the change.
      const evictions = plan(instance, args, member);
      // A method that is not awaited may outlast its transaction. The store can tell only if it has met that one before.
      for (const { handle } of evictions) handle.isInTransaction();
      const write = ([eviction, ...rest]: Eviction[]): Promise<unknown> =>
        eviction ? eviction.handle.runWriting(eviction, () => write(rest)).result : body.run(instance, args);
      const result = await write(evictions);
      const name = fullNameOf(instance, member);
      const run = ({ handle, keys, tags }: Eviction): Promise<unknown> =>
        handle.evict(keys, tags).catch((error: unknown) => reportRefusal(handle, name, member, error));
      await Promise.all(evictions.map(run));
      return result;
    },
  }));
}

/**
 * Evicts what `instance[method](...args)` has cached, in every scope and version. False if the caller's own call had no
 * entry, or its server could not be reached.
 *
 * @example
 * ```ts
 * await evict(users, 'find', 1);
 * ```
 */
export async function evict<This extends object, Name extends MethodName<This>>(
  instance: MembersOf<This> | object,
  method: Name,
  ...args: ArgumentsOf<This, Name>
): Promise<boolean> {
  await storesPending(instance);
  const outcomes = evictionsOf(instance, method, args).map(async ({ handle, keys, tags, reader }) => {
    const ownKey = reader.peekKey(handle, instance, args);
    const allKeys = ownKey === undefined || keys.includes(ownKey) ? keys : [...keys, ownKey];
    return (await handle.evict(allKeys, tags)).includes(true);
  });
  return (await Promise.all(outcomes)).includes(true);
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
  const outcomes = evictionsOf(instance, method, undefined).map(({ handle, tags }) =>
    handle.store.invalidateTags(tags),
  );
  return !(await Promise.all(outcomes)).includes(false);
}

/** Without `args`, for all of the method's entries. */
function evictionsOf(
  instance: object,
  member: string,
  args: readonly unknown[] | undefined,
): (Eviction & { reader: BoundMethod })[] {
  return cachedMethodsNamed(instance, member).flatMap((declared) => {
    const handle = declared.storeFor(instance);
    if (!handle) return [];
    const reader = declared.on(instance);
    return {
      handle,
      reader,
      ...(args ? reader.targetsFor(handle, instance, [...args]) : { keys: [], tags: [reader.tag] }),
    };
  });
}
