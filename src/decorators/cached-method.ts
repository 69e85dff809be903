import { messageOf } from '../base/errors.js';
import { readOptions, text } from '../base/options.js';
import { CACHED_METHOD, handleOf, type LoadOptions, type MemcachedStore, readTags } from '../store/index.js';
import { toJsonForm } from '../values/index.js';
import { classOf } from './class-of.js';
import { findStore, type StoreOption, storesPending } from './injection/find-store.js';
import { type KnownClasses, type Spelling, spellArguments, spellFields, Unkeyable } from './keys/argument-key.js';
import { KeyPrefix } from './keys/key-prefix.js';
import { COMMON_CHECKS, ENTRY_CHECKS } from './options.js';
import { declarationOf } from './registry.js';
import type { PerCall } from './types.js';
import { Uncacheable, warnOnce } from './uncached.js';

/** Where the result of one call is kept, and how. */
export interface Entry {
  key: string;
  options: LoadOptions & { tags: readonly string[] };
}

/** What is the same for all calls on one class. */
interface PerClass {
  prefix: KeyPrefix;
  /** The tag that all of these entries carry. */
  tag: string;
  /** Frozen, because the store checks a frozen object only once. */
  options: Entry['options'];
}

const CHECKS = { ...COMMON_CHECKS, ...ENTRY_CHECKS, name: text };

/**
 * A method with `@Cacheable`: it knows the store, the key and the options of each call.
 *
 * The key of an instance argument holds a hash of its class, so a deploy that edits the class changes the key, and old
 * and new processes would miss each other's evictions. So would an eviction with a plain object, which TypeScript takes
 * for the class. Such an entry therefore also carries a tag of its fields alone, which every eviction can work out:
 *
 *     key   Users.list(PageDto~4fT0…{"page":2})
 *     tag   @Users.list({"page":2})
 */
export class CachedMethod {
  readonly member: string;
  readonly when: PerCall<unknown> | undefined;
  readonly #store: StoreOption;
  readonly #key: PerCall<unknown> | undefined;
  readonly #tags: readonly string[] | PerCall<unknown> | undefined;
  readonly #name: string | undefined;
  readonly #entryOptions: LoadOptions;
  readonly #byPrototype = new WeakMap<object, PerClass>();
  readonly #argumentClasses: KnownClasses = new Map();

  constructor(member: string, options: unknown) {
    const { store, when, key, tags, name, ...entryOptions } = readOptions(options, CHECKS, '@Cacheable');
    this.member = member;
    this.when = when;
    this.#store = store;
    this.#key = key;
    this.#tags = tags;
    this.#name = name;
    this.#entryOptions = entryOptions;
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

  /** The tag that all entries of this method carry. */
  tagFor(instance: object): string {
    return this.#perClass(instance).tag;
  }

  /** The entry of one call. If the call can have none, it warns once and gives `undefined`. */
  entryFor(store: MemcachedStore, instance: object, args: unknown[]): Entry | undefined {
    try {
      const { prefix, options } = this.#perClass(instance);
      const keyed = this.#keyedPart(instance, args);
      if (typeof keyed === 'string') return { key: keyed, options: this.#withCallTags(options, instance, args) };
      prefix.claim(store);
      const { text, isPlain } = this.#spell(keyed, prefix);
      const fieldsTag = isPlain ? undefined : `@${prefix.text}(${this.#spellFields(keyed, prefix)})`;
      return { key: `${prefix.text}(${text})`, options: this.#withCallTags(options, instance, args, fieldsTag) };
    } catch (error) {
      if (!(error instanceof Uncacheable)) throw error;
      warnOnce(this, error.topic, error.message);
      return undefined;
    }
  }

  /** Whether a call still has this key. Its caller may have changed an argument since the lookup. */
  stillHasKey(key: string, instance: object, args: unknown[]): boolean {
    try {
      return this.#keyOf(this.#keyedPart(instance, args), instance) === key;
    } catch {
      return false;
    }
  }

  /** What an eviction of one call must remove: its own entry, and those of calls whose arguments have the same fields. */
  evictionFor(store: MemcachedStore, instance: object, args: unknown[]): { keys: string[]; tags: string[] } {
    const { prefix } = this.#perClass(instance);
    const keys = new Set<string>();
    const tags: string[] = [];
    try {
      const keyed = this.#keyedPart(instance, args);
      if (typeof keyed === 'string') return { keys: [keyed], tags };
      prefix.claim(store);
      const fields = this.#spellFields(keyed, prefix);
      if (fields !== undefined) {
        keys.add(`${prefix.text}(${fields})`);
        tags.push(`@${prefix.text}(${fields})`);
      }
      keys.add(this.#keyOf(keyed, instance));
    } catch (error) {
      // Calls with such arguments run uncached, so they have left nothing to evict.
      if (!(error instanceof Uncacheable)) throw error;
      // `when` may be there to keep out just these arguments, and then all is as its author meant.
      if (!this.when || this.when.apply(instance, args)) warnOnce(this, error.topic, error.message);
    }
    return { keys: [...keys], tags };
  }

  /** A result in the form that the cache would have given it, so that a call that runs uncached gives the same. */
  asIfCached(result: unknown, store: MemcachedStore | undefined): unknown {
    if ((this.#entryOptions.as ?? (store && handleOf(store).as)) !== 'json') return result;
    try {
      return toJsonForm(result);
    } catch {
      // It has no JSON form, so the store would not have cached it either.
      return result;
    }
  }

  /** The whole key if the option `key` gives a string, or else the values to spell out after the prefix. */
  #keyedPart(instance: object, args: unknown[]): string | unknown[] {
    if (!this.#key) return args;
    const chosen = this.#key.apply(instance, args);
    if (chosen !== undefined) return typeof chosen === 'string' ? chosen : [chosen];
    throw new Uncacheable(
      'arguments',
      `The key of ${this.#perClass(instance).prefix.text} returned undefined, so that call runs uncached. ` +
        'Return what tells its calls apart, or keep such calls out with when.',
    );
  }

  #keyOf(keyed: string | unknown[], instance: object): string {
    if (typeof keyed === 'string') return keyed;
    const { prefix } = this.#perClass(instance);
    return `${prefix.text}(${this.#spell(keyed, prefix).text})`;
  }

  #spell(values: unknown[], prefix: KeyPrefix): Spelling {
    try {
      return spellArguments(values, this.#argumentClasses);
    } catch (error) {
      throw unkeyable(prefix, error);
    }
  }

  #spellFields(values: unknown[], prefix: KeyPrefix): string | undefined {
    try {
      return spellFields(values);
    } catch (error) {
      throw unkeyable(prefix, error);
    }
  }

  #withCallTags(options: Entry['options'], instance: object, args: unknown[], fieldsTag?: string): Entry['options'] {
    if (typeof this.#tags !== 'function' && fieldsTag === undefined) return options;
    const tags = fieldsTag === undefined ? [...options.tags] : [...options.tags, fieldsTag];
    if (typeof this.#tags !== 'function') return { ...options, tags };
    const given = this.#tags.apply(instance, args);
    try {
      return { ...options, tags: tags.concat(readTags(given, 'tags')) };
    } catch (error) {
      const { prefix } = this.#perClass(instance);
      throw new Uncacheable('tags', `A call of ${prefix.text} runs uncached, because of its tags. ${messageOf(error)}`);
    }
  }

  #perClass(instance: object): PerClass {
    const { prototype } = classOf(instance);
    let known = this.#byPrototype.get(prototype);
    if (!known) {
      const prefix = new KeyPrefix(instance, this.member, declarationOf(this, instance), this.#name);
      const tag = `@${prefix.text}`;
      const tags = Object.freeze([tag, ...(typeof this.#tags === 'object' ? this.#tags : [])]);
      const options = { tags, ...this.#entryOptions, [CACHED_METHOD]: prefix.text };
      known = { prefix, tag, options: Object.freeze(options) };
      this.#byPrototype.set(prototype, known);
    }
    return known;
  }
}

/** Any other error comes from reading the arguments: a getter threw, or they are nested deeper than the stack allows. */
function unkeyable(prefix: KeyPrefix, error: unknown): Uncacheable {
  const what = error instanceof Unkeyable ? error.message : 'a value that cannot be read';
  return new Uncacheable(
    'arguments',
    `An argument of ${prefix.text} holds ${what}. No cache key can be made from it, so such calls run uncached. ` +
      'Give the decorator a key that picks out what the result depends on, such as key: (request) => [request.params.id].',
  );
}
