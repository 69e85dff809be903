import { warnOnce } from '../base/warnings.js';
import type { LoadOptions } from '../store/index.js';
import { CachedMethod } from './cached-method.js';
import { methodDecorator } from './decorate.js';
import { guardLoad } from './guard-load.js';
import { counting } from './options.js';
import { register } from './registry.js';
import type { MethodBody } from './results/decoration.js';
import type {
  CacheDecorator,
  CallCallback,
  CommonOptions,
  PromiseOrObservable,
  ResultOf,
  Untyped,
  VariantOptions,
} from './types.js';
import { isRefusal, KeyChanged, reportRefusal } from './uncached.js';

export interface CacheableOptions<This = Untyped, Args extends unknown[] = Untyped[], Result = Untyped>
  extends CommonOptions<This, Args>,
    VariantOptions<This, Args>,
    Omit<LoadOptions<Result>, 'tags'> {
  /**
   * A string is the store's key as it stands, if there is no scope or version. Any other result takes the place of
   * the arguments in the default key, which is `Class.method(arguments)`.
   */
  key?: string | CallCallback<This, Args, unknown>;
  /** Takes the place of `Class.method`, for a class whose name is minified, missing or not unique. */
  name?: string;
}

/**
 * Caches a method's result by its class, name and arguments. On a miss, the method runs once for all processes.
 *
 * @example
 * ```ts
 * class Users {
 *   @Cacheable({ ttl: '5m', tags: (id) => [`user:${id}`] })
 *   async find(id: number) {
 *     return db.findUser(id);
 *   }
 * }
 * ```
 */
export function Cacheable<
  This = Untyped,
  Args extends unknown[] = Untyped[],
  Returned extends PromiseOrObservable<unknown> = Untyped,
>(options?: NoInfer<CacheableOptions<This, Args, ResultOf<Returned>>>): CacheDecorator<This, Args, Returned> {
  return methodDecorator('@Cacheable', (member, parameterCount) => {
    const method = new CachedMethod(member, parameterCount, options);
    return {
      when: counting(method.when, (instance) => method.countSkipped(instance)),
      register: (holder, declarer) => register(method, holder, declarer),
      intercept: (instance, args, body) => lookUp(method, instance, args, body),
    };
  });
}

function lookUp(method: CachedMethod, instance: object, args: unknown[], body: MethodBody): Promise<unknown> {
  if (!instance)
    warnOnce(method, 'this', `${method.member} was called without its object, so it runs uncached. Bind it.`);
  const store = instance && !method.isBooting(instance) ? method.storeFor(instance) : undefined;
  const slot = store && method.slotFor(store, instance, args);
  if (!slot) return body.run(instance, args).then((result) => method.asIfCached(result, store));

  let running: Promise<unknown> | undefined;
  const load = (): Promise<unknown> =>
    guardLoad(method, store, instance, [{ args, slot }], () => (running = body.run(instance, args)));
  return store.getOrSet(slot.key, load, slot.options).then(body.fromCache, async (error: unknown) => {
    if (!(error instanceof KeyChanged || isRefusal(error))) throw error;
    // If the method has run, it does not run again. If the error was its own, this throws it.
    const result = await (running ?? body.run(instance, args));
    if (isRefusal(error)) reportRefusal(store, method.nameFor(instance), method.member, error);
    return method.asIfCached(result, store);
  });
}
