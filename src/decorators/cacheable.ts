import { type CacheableOptions, CachedMethod } from './cached-method.js';
import { methodDecorator } from './decorate.js';
import type { CacheDecorator, Eventually, ResultOf, Unknown } from './types.js';

/** Caches a method's result by its class, name and arguments. On a miss it runs once for the whole fleet. */
export function Cacheable<
  This = Unknown,
  Args extends unknown[] = Unknown[],
  Returned extends Eventually<unknown> = Unknown,
>(options?: NoInfer<CacheableOptions<This, Args, ResultOf<Returned>>>): CacheDecorator<This, Args, Returned> {
  return methodDecorator('@Cacheable', (member) => {
    const method = new CachedMethod(member, options);
    return {
      placed: (holder, declares) => method.placeOn(holder, declares),
      advice(instance, args, run) {
        try {
          if (!method.applies(instance, args)) return run();
          const store = method.storeFor(instance);
          return store.getOrSet(method.keyFor(store, instance, args), run, method.optionsFor(instance, args));
        } catch (error) {
          return Promise.reject(error);
        }
      },
    };
  });
}
