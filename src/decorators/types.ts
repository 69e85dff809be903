import type { MemcachedStore } from '../store/index.js';

/** Stands for a type that TypeScript could not infer. It is `any`, so that callbacks still work without annotations. */
// biome-ignore lint/suspicious/noExplicitAny: see above
export type Untyped = any;

/** As much of an rxjs Observable as tells it from other results. */
export interface ObservableOf<T> {
  subscribe(observer: { next(value: T): void; error(error: unknown): void; complete(): void }): unknown;
  forEach(next: (value: T) => void): Promise<void>;
}

/** A cache is asynchronous, so a cached method must be too. */
export type PromiseOrObservable<T> = PromiseLike<T> | ObservableOf<T>;

/** What a promise resolves with, or an Observable emits. */
export type ResultOf<Returned> =
  Returned extends PromiseLike<infer T>
    ? T
    : Returned extends {
          forEach(next: (value: infer T) => void): Promise<void>;
          toPromise(): Promise<infer T | undefined>;
        }
      ? T
      : Untyped;

/** Where the class is not known, as in Nest's `applyDecorators`, any method fits. */
// biome-ignore lint/complexity/noBannedTypes: TypeScript infers just this type there
type AnyMethodOf<This> = Function extends This ? unknown : never;

/** A method decorator in legacy and in standard syntax. */
export type CacheDecorator<This, Args extends unknown[], Returned> = (
  target: This | ((this: This, ...args: Args) => Returned) | AnyMethodOf<This>,
  context: string | symbol | ClassMethodDecoratorContext<This, (this: This, ...args: Args) => Returned>,
  descriptor?: { value?: ((...args: Args) => Returned) | AnyMethodOf<This> },
) => Untyped;

/** A callback that gets the method's own `this` and arguments. */
export type CallCallback<This, Args extends unknown[], T> = (this: This, ...args: Args) => T;

/** An option after its check, as a function of the call, whether it was given as one or as a constant. */
export type PerCall<T> = (this: object, ...args: unknown[]) => T;

/** The options that `@Cacheable`, `@CachePut` and `@CacheEvict` share. */
export interface CommonOptions<This, Args extends unknown[]> {
  /** The store, or how to get it from the instance. Under our `CacheModule`, that app's store by default. */
  store?: MemcachedStore | ((instance: This) => MemcachedStore);
  /** For a call where this is false, the method runs as if it had no decorator. */
  when?: CallCallback<This, Args, boolean>;
  /** Tags of the entry, or to invalidate. */
  tags?: readonly string[] | CallCallback<This, Args, readonly string[]>;
}

/** What else, beside its arguments, a result depends on. Evictions reach every scope and every version. */
export interface VariantOptions<This, Args extends unknown[]> {
  /**
   * Who is asking, such as a user's id. It adds to the store's scope, and a call in which it is `undefined` runs
   * uncached. With `false`, the result is the same for everybody, and the store's scope does not apply either.
   */
  scope?: false | CallCallback<This, Args, unknown>;
  /** Change it when the result changes its shape. It adds to the store's version. */
  version?: string | number;
}

/** Inferring through this gives a class's own members also for the type of `this`, on which none can be looked up. */
export type MembersOf<This> = { [Name in keyof This]: This[Name] };

export type MethodName<This> = keyof This & string;

export type ArgumentsOf<This, Name extends keyof This> = This[Name] extends (...args: infer Args) => unknown
  ? Args
  : never;

/** Names the entry of one call of another cached method of the class. */
export type CallOfCachedMethod<This, Args extends unknown[]> = {
  [Name in MethodName<This>]: {
    method: Name;
    /** The arguments of that call. */
    args: CallCallback<This, Args, Readonly<ArgumentsOf<This, Name>>>;
  };
}[MethodName<This>];
