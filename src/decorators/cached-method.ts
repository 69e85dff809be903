import { messageOf } from '../base/errors.js';
import { readOptions, text } from '../base/options.js';
import { warnOnce } from '../base/warnings.js';
import {
  asRequested,
  CACHED_METHOD,
  handleOf,
  type LoadOptions,
  type MemcachedStore,
  readTags,
} from '../store/index.js';
import { toJsonValue } from '../values/index.js';
import { classOf } from './class-of.js';
import { isMadeFromRequest } from './injection/binding.js';
import { findStore, peekStore, type StoreOption, storesPending } from './injection/find-store.js';
import { injectsRequest } from './injection/nest-internals.js';
import type { KnownClasses } from './keys/argument-key.js';
import { type Call, CallKeys, paddingsOf, type Targets } from './keys/call-keys.js';
import { KeyPrefix } from './keys/key-prefix.js';
import { Variants } from './keys/variants.js';
import { COMMON_CHECKS, ENTRY_CHECKS, VARIANT_CHECKS } from './options.js';
import { declarationOf } from './registry.js';
import type { PerCall } from './types.js';
import { reportUncached, Uncacheable } from './uncached.js';

/** Where the result of one call is kept, and how. */
export interface Slot {
  key: string;
  /** The scope and the version that are part of the key. */
  variant: string;
  options: LoadOptions & { tags: readonly string[] };
}

/** What is the same for all calls on one class. */
interface PerClass {
  prefix: KeyPrefix;
  keys: CallKeys;
  injectsRequest: boolean;
  /** Frozen, because the store checks a frozen object only once. Its first tag is the one for the whole method. */
  options: Slot['options'];
}

const CHECKS = { ...COMMON_CHECKS, ...ENTRY_CHECKS, ...VARIANT_CHECKS, name: text };

/** A method with `@Cacheable`: it knows the store, the key and the options of each call. */
export class CachedMethod {
  readonly member: string;
  readonly when: PerCall<unknown> | undefined;
  readonly variants: Variants;
  readonly #parameterCount: number;
  readonly #store: StoreOption;
  readonly #key: PerCall<unknown> | undefined;
  readonly #tags: readonly string[] | PerCall<unknown> | undefined;
  readonly #name: string | undefined;
  readonly #hasKeyOrScope: boolean;
  readonly #entryOptions: LoadOptions;
  readonly #byPrototype = new WeakMap<object, PerClass>();
  readonly #argumentClasses: KnownClasses = new Map();
  #mustWarnOfNoTtl: boolean;

  constructor(member: string, parameterCount: number, options: unknown) {
    const { store, when, key, tags, name, scope, version, ...entryOptions } = readOptions(
      options,
      CHECKS,
      '@Cacheable',
    );
    this.member = member;
    this.when = when;
    this.variants = new Variants(scope, version);
    this.#parameterCount = parameterCount;
    this.#store = store;
    this.#key = key;
    this.#tags = tags;
    this.#name = name;
    this.#hasKeyOrScope = key !== undefined || scope !== undefined;
    this.#entryOptions = entryOptions;
    this.#mustWarnOfNoTtl = entryOptions.ttl === undefined;
  }

  get hasKeyOption(): boolean {
    return this.#key !== undefined;
  }

  /** Whether its store is still being made. A lookup must not wait for it, since the store may need this very result. */
  isBooting(instance: object): boolean {
    return this.#store === undefined && storesPending(instance) !== undefined;
  }

  storeFor(instance: object): MemcachedStore | undefined {
    return findStore(this.#store, instance, this.member);
  }

  /** The method's name in keys, warnings and metrics. */
  nameFor(instance: object): string {
    return this.#perClass(instance).prefix.text;
  }

  /** The tag that all entries of this method carry. */
  tagFor(instance: object): string {
    return this.#perClass(instance).options.tags[0]!;
  }

  /** Counts a call that `when` has kept out of the cache. */
  countSkipped(instance: object): void {
    const store = peekStore(this.#store, instance);
    if (store) handleOf(store).uncached({ method: this.nameFor(instance), reason: 'when' });
  }

  /** The slot of one call. If the call can have none, that is reported, and the result is `undefined`. */
  slotFor(store: MemcachedStore, instance: object, args: unknown[]): Slot | undefined {
    const perClass = this.#perClass(instance);
    const name = perClass.prefix.text;
    const handle = handleOf(store);
    try {
      // The store's scope does not settle this. It may be a tenant's, while the method reads the user.
      if (!this.#hasKeyOrScope && (perClass.injectsRequest || isMadeFromRequest(instance)))
        throw dependsOnRequest(name);
      const call = this.#callOf(instance, args);
      if (typeof call !== 'string') perClass.prefix.claim(handle);
      const variant = this.variants.of(handle, name, instance, args);
      const { key, tags } = perClass.keys.addressOf(call, variant, handle.codec);
      const options = this.#withTags(perClass, tags, instance, args);
      if (this.#mustWarnOfNoTtl && handle.ttl === undefined && store.enabled) this.#warnOfNoTtl(name);
      return { key, variant, options };
    } catch (error) {
      if (!(error instanceof Uncacheable)) throw error;
      reportUncached(store, name, error);
      return undefined;
    }
  }

  /** The key of the caller's own entry, if it has one now. This never throws, and reports nothing. */
  peekKey(store: MemcachedStore, instance: object, args: unknown[]): string | undefined {
    try {
      const variant = this.variants.peek(handleOf(store), instance, args);
      if (variant === undefined) return undefined;
      return this.#perClass(instance).keys.addressOf(this.#callOf(instance, args), variant, handleOf(store).codec).key;
    } catch {
      return undefined;
    }
  }

  /** What evicts one call, in every scope and version. It does not ask for the caller's scope, who may have none. */
  targetsFor(store: MemcachedStore, instance: object, args: unknown[]): Targets {
    const perClass = this.#perClass(instance);
    const { codec } = handleOf(store);
    const [keys, tags] = [new Set<string>(), new Set<string>()];
    try {
      const call = this.#callOf(instance, args);
      if (typeof call !== 'string') perClass.prefix.claim(handleOf(store));
      for (const padded of paddingsOf(args, this.#parameterCount)) {
        const same = padded.length === args.length ? call : this.#peekCall(instance, padded);
        if (same === undefined) continue;
        const targets = perClass.keys.targetsOf(same, codec);
        for (const key of targets.keys) keys.add(key);
        for (const tag of targets.tags) tags.add(tag);
      }
      // If release 0.2.0 stored this very entry, it may lack the tag.
      keys.add(perClass.keys.addressOf(call, '', codec).key);
    } catch (error) {
      // Calls with such arguments run uncached, so they have left nothing to evict.
      if (!(error instanceof Uncacheable)) throw error;
      // `when` may be there to keep out just these arguments, and then all is as its author meant.
      if (!this.when || this.when.apply(instance, args)) reportUncached(store, perClass.prefix.text, error);
    }
    return { keys: [...keys], tags: [...tags] };
  }

  /** A result as the cache would have given it, so that a call that runs uncached gives the same. */
  asIfCached(result: unknown, store: MemcachedStore | undefined): unknown {
    const handle = store && handleOf(store);
    return asRequested(handle?.codec ?? { jsonValueOf: toJsonValue }, result, this.#entryOptions.as ?? handle?.as);
  }

  #callOf(instance: object, args: unknown[]): Call {
    if (!this.#key) return args;
    const chosen = this.#key.apply(instance, args);
    if (chosen !== undefined) return typeof chosen === 'string' ? chosen : [chosen];
    throw new Uncacheable(
      'no-key',
      `The key of ${this.nameFor(instance)} returned undefined, so that call runs uncached. ` +
        'Return what tells its calls apart, or keep such calls out with when.',
    );
  }

  /** For arguments that nobody gave, and that the option `key` may not be written for. Then they have no entry. */
  #peekCall(instance: object, args: unknown[]): Call | undefined {
    try {
      return this.#callOf(instance, args);
    } catch {
      return undefined;
    }
  }

  #withTags(
    { options, prefix }: PerClass,
    callTags: readonly string[],
    instance: object,
    args: unknown[],
  ): Slot['options'] {
    if (typeof this.#tags !== 'function')
      return callTags.length === 0 ? options : { ...options, tags: [...options.tags, ...callTags] };
    const given = this.#tags.apply(instance, args);
    try {
      return { ...options, tags: options.tags.concat(callTags, readTags(given, 'tags')) };
    } catch (error) {
      const message = `A call of ${prefix.text} runs uncached, because of its tags. ${messageOf(error)}`;
      throw new Uncacheable('bad-tags', message);
    }
  }

  #warnOfNoTtl(name: string): void {
    this.#mustWarnOfNoTtl = false;
    warnOnce(
      this,
      'ttl',
      `${name} has no ttl, so its results never expire, not even when a deploy changes it. Set ttl in its @Cacheable() ` +
        "or in memcachedRing(); the ttl of Nest's CacheModule does not apply to decorators. ttl: 0 says that you mean it.",
    );
  }

  #perClass(instance: object): PerClass {
    const type = classOf(instance);
    let known = this.#byPrototype.get(type.prototype);
    if (!known) {
      const prefix = new KeyPrefix(instance, this.member, declarationOf(this, instance), this.#name);
      const tags = Object.freeze([`@${prefix.text}`, ...(typeof this.#tags === 'object' ? this.#tags : [])]);
      known = {
        prefix,
        keys: new CallKeys(prefix.text, this.#argumentClasses),
        injectsRequest: typeof instance === 'object' && injectsRequest(type),
        options: Object.freeze({ tags, ...this.#entryOptions, [CACHED_METHOD]: prefix.text }),
      };
      this.#byPrototype.set(type.prototype, known);
    }
    return known;
  }
}

function dependsOnRequest(name: string): Uncacheable {
  return new Uncacheable(
    'no-scope',
    `${name} runs uncached, because its provider injects REQUEST, and one user could get another's result. Give its ` +
      'decorator a scope, such as scope() { return this.request.user.id; }, or scope: false if the result is the same ' +
      "for everybody. If the store's scope is enough, give scope: () => null.",
  );
}
