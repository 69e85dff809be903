import { warnOnce } from '../base/warnings.js';
import type { LoadOptions } from '../store/index.js';
import { CachedMethod } from './cached-method.js';
import { methodDecorator } from './decorate.js';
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
      when: counting(method.options.when, (instance) => method.countSkipped(instance)),
      register: (holder, declarer) => register(method, holder, declarer),
      intercept: (instance, args, body) => lookUp(method, instance, args, body),
    };
  });
}

function lookUp(method: CachedMethod, instance: object, args: unknown[], body: MethodBody): Promise<unknown> {
  if (!instance)
    warnOnce(method, 'this', `${method.member} was called without its object, so it runs uncached. Bind it.`);
  const handle = instance && method.storeToRead(instance);
  const call = handle && method.on(instance).callFor(handle, instance, args);
  if (!call) return body.run(instance, args).then((result) => method.asIfCached(result, handle));
  call.body = body;
  if (!Object.hasOwn(handle.store, 'getOrSet')) return handle.lookUp(call);
  // The application has put a spy or a wrapper in the place of the store's method.
  const { options } = call.plan.method;
  const tagged =
    call.address.tags.length === 0 ? options : { ...options, tags: [...options.tags, ...call.address.tags] };
  return call.otherwise(handle.store.getOrSet(call.name, () => call.load(), tagged));
}
