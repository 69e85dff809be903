import { type Checked, readOptions, text } from '../base/options.js';
import { type AdapterHandle, asRequested } from '../store/index.js';
import { toJsonValue } from '../values/index.js';
import { BoundMethod } from './bound-method.js';
import { classOf } from './class-of.js';
import { findStore, peekStore, storesPending } from './injection/find-store.js';
import type { KnownClasses } from './keys/argument-key.js';
import { Variants } from './keys/variants.js';
import { COMMON_CHECKS, ENTRY_CHECKS, VARIANT_CHECKS } from './options.js';

type Checks = typeof COMMON_CHECKS & typeof ENTRY_CHECKS & typeof VARIANT_CHECKS & { name: typeof text };

/** A method with `@Cacheable`, as it was declared. Each class that has it gets a `BoundMethod`. */
export class CachedMethod {
  readonly member: string;
  readonly parameterCount: number;
  readonly options: Checked<Checks>;
  readonly variants: Variants;
  readonly argumentClasses: KnownClasses = new Map();
  readonly #byPrototype = new WeakMap<object, BoundMethod>();

  constructor(member: string, parameterCount: number, options: unknown) {
    this.member = member;
    this.parameterCount = parameterCount;
    this.options = readOptions(
      options,
      { ...COMMON_CHECKS, ...ENTRY_CHECKS, ...VARIANT_CHECKS, name: text },
      '@Cacheable',
    );
    this.variants = new Variants(this.options.scope, this.options.version);
  }

  on(instance: object): BoundMethod {
    const { prototype } = classOf(instance);
    let bound = this.#byPrototype.get(prototype);
    if (!bound) {
      bound = new BoundMethod(this, instance);
      this.#byPrototype.set(prototype, bound);
    }
    return bound;
  }

  /** A lookup must not wait for a store that is still being made, since that store may need this very result. */
  storeToRead(instance: object): AdapterHandle | undefined {
    return !this.options.store && storesPending(instance) ? undefined : this.storeFor(instance);
  }

  storeFor(instance: object): AdapterHandle | undefined {
    return findStore(this.options.store, instance, this.member);
  }

  /** Counts a call that `when` has kept out of the cache. */
  countSkipped(instance: object): void {
    peekStore(this.options.store, instance)?.uncached({ method: this.on(instance).name, reason: 'when' });
  }

  /** A result as the cache would have given it, so that a call that runs uncached gives the same. */
  asIfCached(result: unknown, handle: AdapterHandle | undefined): unknown {
    return asRequested(handle?.codec ?? { jsonValueOf: toJsonValue }, result, this.options.as ?? handle?.settings.as);
  }
}
