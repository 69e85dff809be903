import { MemcachedError } from '../base/errors.js';
import { boolean, callback, list, readOptions, text } from '../base/options.js';
import { readTags } from '../store/index.js';
import { findStore, storesPending } from './binding.js';
import { CachedMethod } from './cached-method.js';
import { methodDecorator } from './decorate.js';
import { COMMON_CHECKS } from './options.js';
import type {
  ArgumentsOf,
  CacheDecorator,
  CommonOptions,
  Eventually,
  MethodName,
  OfCall,
  OtherMethod,
  Unknown,
} from './types.js';

export type CacheEvictOptions<This = Unknown, Args extends unknown[] = Unknown[]> = CommonOptions<This, Args> & {
  /** The store's key, or several. */
  key?: string | OfCall<This, Args, string | readonly string[]>;
} & (
    | { method?: never }
    | OtherMethod<This, Args>
    | { method: MethodName<This> /** Evicts all of its entries. */; all: true }
  );

/** Settled before the method runs, so that a mistake shows before anything has changed. */
type Eviction = () => Promise<boolean>;

const CHECKS = { ...COMMON_CHECKS, method: text, args: callback, all: boolean };

/** After the method has succeeded, evicts by `key`, by `tags`, or what another `method` cached: for `args`, or `all`. */
export function CacheEvict<
  This = Unknown,
  Args extends unknown[] = Unknown[],
  Returned extends Eventually<unknown> = Unknown,
>(options: NoInfer<CacheEvictOptions<This, Args>>): CacheDecorator<This, Args, Returned> {
  const {
    store: storeOption,
    when,
    key,
    tags,
    method,
    args: argsOf,
    all,
  } = readOptions(options, CHECKS, '@CacheEvict');
  if (method ? !argsOf === !all : argsOf || all || !(key || tags)) {
    const message = '@CacheEvict must know what to evict. Give it key, tags, or method with either args or all: true.';
    throw new MemcachedError('INVALID_ARGUMENT', message);
  }

  function plan(instance: object, args: unknown[], name: string): Eviction[] {
    const evictions = method ? evictionsOf(instance, method, argsOf && list(argsOf.apply(instance, args), 'args')) : [];
    if (!key && !tags) return evictions;
    const store = findStore(storeOption, instance, name);
    const keys = key ? [key.apply(instance, args)].flat().map((each) => text(each, 'key')) : [];
    const names = tags ? readTags(tags.apply(instance, args), 'tags') : [];
    return [...evictions, () => store.deleteMany(keys), () => store.invalidateTags(names)];
  }

  return methodDecorator('@CacheEvict', (name) => ({
    when,
    async advice(instance, args, run) {
      const pending = !storeOption && storesPending(instance);
      if (pending) await pending;
      const evictions = plan(instance, args, name);
      const result = await run();
      await carryOut(evictions);
      return result;
    },
  }));
}

/** Evicts what `instance[method](...args)` has cached. False if nothing was, or its server could not be reached. */
export async function evict<This extends object, Name extends MethodName<This>>(
  instance: This,
  method: Name,
  ...args: ArgumentsOf<This, Name>
): Promise<boolean> {
  await storesPending(instance);
  return (await carryOut(evictionsOf(instance, method, args))).includes(true);
}

/** Evicts all that a method has cached. False if a server could not be reached. */
export async function evictAll<This extends object>(instance: This, method: MethodName<This>): Promise<boolean> {
  await storesPending(instance);
  return !(await carryOut(evictionsOf(instance, method, undefined))).includes(false);
}

function evictionsOf(instance: object, member: string, args: readonly unknown[] | undefined): Eviction[] {
  return CachedMethod.named(instance, member).map((method) => {
    const store = method.storeFor(instance);
    if (!args) return () => store.invalidateTags(method.tagFor(instance));
    try {
      const key = method.keyFor(store, instance, [...args]);
      return () => store.delete(key);
    } catch (error) {
      // `when` may be there to keep out just the arguments that make no key.
      if (!method.when || method.when.apply(instance, [...args])) throw error;
      return async () => false;
    }
  });
}

function carryOut(evictions: Eviction[]): Promise<boolean[]> {
  return Promise.all(evictions.map((eviction) => eviction()));
}
