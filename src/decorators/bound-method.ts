import { messageOf } from '../base/errors.js';
import { warnOnce } from '../base/warnings.js';
import { type AdapterHandle, CACHED_METHOD, type LoadOptions, readTags, type Targets } from '../store/index.js';
import type { CachedMethod } from './cached-method.js';
import { InstanceState } from './instance-state.js';
import { type Address, CallKeys, formsOf, type Subject } from './keys/call-keys.js';
import { KeyPrefix } from './keys/key-prefix.js';
import { type CallPlan, MethodCall } from './method-call.js';
import { declarationOf } from './registry.js';
import { reportRefusal, reportUncached, Uncacheable } from './uncached.js';

export type EntryOptions = LoadOptions & { tags: readonly string[] };

/** A cached method of one class. It works out once what all of its calls share, and gives the address of each. */
export class BoundMethod {
  readonly declared: CachedMethod;
  /** Its name in keys, warnings and metrics. */
  readonly name: string;
  /** The tag that all of its entries carry. */
  readonly tag: string;
  /** Frozen, because the store checks a frozen object only once. */
  readonly options: EntryOptions;
  readonly #prefix: KeyPrefix;
  readonly #keys: CallKeys;
  /** Unset if the decorator says what the result depends on. */
  readonly #instanceState: InstanceState | undefined;
  /** For the namespace that was used last. Most methods have only one. */
  #plan: CallPlan | undefined;

  constructor(declared: CachedMethod, instance: object) {
    const { store, when, key, scope, version, name, tags, ...entryOptions } = declared.options;
    this.declared = declared;
    this.#prefix = new KeyPrefix(instance, declared.member, declarationOf(declared, instance), name);
    this.name = this.#prefix.text;
    this.tag = `@${this.name}`;
    const fixedTags = Object.freeze([this.tag, ...(typeof tags === 'object' ? tags : [])]);
    this.options = Object.freeze({ inherit: true, ...entryOptions, tags: fixedTags, [CACHED_METHOD]: this.name });
    this.#keys = new CallKeys(this.name, declared.argumentClasses);
    this.#instanceState = !key && scope === undefined ? new InstanceState(this.name, instance) : undefined;
  }

  /** If the call cannot use the cache, that is reported, and the result is `undefined`. */
  callFor(handle: AdapterHandle, instance: object, args: unknown[]): MethodCall | undefined {
    const address = this.addressFor(handle, instance, args);
    try {
      return address && new MethodCall(this.#planFor(handle), instance, args, address);
    } catch (error) {
      return reportRefusal(handle, this.name, this.declared.member, error);
    }
  }

  /** Where the call's entry is, with the tags that it has beside the method's. If it can have none, that is reported. */
  addressFor(handle: AdapterHandle, instance: object, args: unknown[]): Address | undefined {
    const { options, variants } = this.declared;
    try {
      this.#instanceState?.check(handle, instance);
      const subject = this.#subjectOf(instance, args);
      if (typeof subject !== 'string' && this.#prefix.isMinified) throw hasMinifiedName(this.name);
      if (typeof subject !== 'string') this.#prefix.claim(handle);
      const address = this.#keys.addressOf(subject, variants.of(handle, this.name, instance, args), handle.codec);
      if (typeof options.tags === 'function')
        address.tags = this.#withTags(address, options.tags.apply(instance, args));
      return address;
    } catch (error) {
      if (!(error instanceof Uncacheable)) throw error;
      return reportUncached(handle, this.name, error);
    }
  }

  /** The key of the caller's own entry, if it has one now. This never throws, and reports nothing. */
  peekKey(handle: AdapterHandle, instance: object, args: unknown[]): string | undefined {
    try {
      const variant = this.declared.variants.of(handle, this.name, instance, args);
      return this.#keys.addressOf(this.#subjectOf(instance, args), variant, handle.codec).key;
    } catch {
      return undefined;
    }
  }

  /** What evicts one call, in every scope and version. It does not ask for the caller's scope, who may have none. */
  targetsFor(handle: AdapterHandle, instance: object, args: unknown[]): Targets {
    const { options, parameterCount } = this.declared;
    const [keys, tags] = [new Set<string>(), new Set<string>()];
    try {
      const subject = this.#subjectOf(instance, args);
      if (typeof subject !== 'string') this.#prefix.claim(handle);
      for (const form of formsOf(args, parameterCount)) {
        const isAsGiven = form.length === args.length && form.every((arg, at) => Object.is(arg, args[at]));
        const same = isAsGiven ? subject : this.#peekSubject(instance, form);
        if (same === undefined) continue;
        const targets = this.#keys.targetsOf(same, handle.codec);
        for (const key of targets.keys) keys.add(key);
        for (const tag of targets.tags) tags.add(tag);
      }
      // If release 0.2.0 stored this very entry, it may lack the tag.
      keys.add(this.#keys.addressOf(subject, '', handle.codec).key);
    } catch (error) {
      // Calls with such arguments run uncached, so they have left nothing to evict.
      if (!(error instanceof Uncacheable)) throw error;
      // `when` may be there to keep out just these arguments, and then all is as its author meant.
      if (!options.when || options.when.apply(instance, args)) reportUncached(handle, this.name, error);
    }
    return { keys: [...keys], tags: [...tags] };
  }

  #planFor(handle: AdapterHandle): CallPlan {
    const { space, settings: defaults } = handle;
    if (this.#plan?.space === space) return this.#plan;
    const { ttl = defaults.givenTtl, tables } = this.options;
    // With `tables` and no TTL nothing is stored, which has a warning of its own.
    if (ttl === undefined && !tables && defaults.enabled) this.#warnOfNoTtl();
    const settings = handle.settingsOf(this.options);
    this.#plan = { method: this, handle, space, settings, tagKeys: space.tagKeys(settings.tags) };
    return this.#plan;
  }

  #subjectOf(instance: object, args: unknown[]): Subject {
    const { key } = this.declared.options;
    if (!key) return args;
    const chosen = key.apply(instance, args);
    if (chosen !== undefined) return typeof chosen === 'string' ? chosen : [chosen];
    throw new Uncacheable(
      'no-key',
      `The key of ${this.name} returned undefined, so that call runs uncached. ` +
        'Return what tells its calls apart, or keep such calls out with when.',
    );
  }

  /** For arguments that nobody gave, and that the option `key` may not be written for. Then they have no entry. */
  #peekSubject(instance: object, args: unknown[]): Subject | undefined {
    try {
      return this.#subjectOf(instance, args);
    } catch {
      return undefined;
    }
  }

  #withTags({ tags }: Address, given: unknown): readonly string[] {
    try {
      return tags.concat(readTags(given, 'tags'));
    } catch (error) {
      throw new Uncacheable(
        'bad-tags',
        `A call of ${this.name} runs uncached, because of its tags. ${messageOf(error)}`,
      );
    }
  }

  #warnOfNoTtl(): void {
    const message =
      `${this.name} has no ttl, so its results never expire, not even when a deploy changes it. Set ttl in its @Cacheable() ` +
      "or in memcachedRing(); the ttl of Nest's CacheModule does not apply to decorators. ttl: 0 says that you mean it.";
    warnOnce(this.declared, 'ttl', message);
  }
}

function hasMinifiedName(name: string): Uncacheable {
  return new Uncacheable(
    'no-name',
    `${name} runs uncached, because its class's name looks minified, and another class may have it too. Give the ` +
      "decorator a name, such as { name: 'Users.find' }. For an inherited method, have the bundler keep class names.",
  );
}
