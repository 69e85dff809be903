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
      when: method.when,
      placed: (holder, declarer) => method.placeOn(holder, declarer),
      advice(instance, args, run) {
        try {
          return method.isBooting(instance) ? run() : lookUp(method, instance, args, run);
        } catch (error) {
          return Promise.reject(error);
        }
      },
    };
  });
}

function lookUp(
  method: CachedMethod,
  instance: object,
  args: unknown[],
  run: () => Promise<unknown>,
): Promise<unknown> {
  const store = method.storeFor(instance);
  const key = method.keyFor(store, instance, args);
  const options = method.optionsFor(instance, args);
  if (!method.choosesKeys && args.every((arg) => typeof arg !== 'object')) return store.getOrSet(key, run, options);
  // The method runs after the lookup, or in the background. By then its caller may have changed what the key came from.
  const load = (): Promise<unknown> => {
    try {
      if (method.keyFor(store, instance, args) === key) return run();
    } catch {
      // They make no key at all now.
    }
    throw new KeyChanged(method.member);
  };
  return store.getOrSet(key, load, options).catch((error: unknown) => {
    if (error instanceof KeyChanged) return run();
    throw error;
  });
}

class KeyChanged extends Error {
  constructor(member: string) {
    super(`The key of a call of ${member} changed before the method ran. Pass it arguments that stay as they are.`);
  }
}
