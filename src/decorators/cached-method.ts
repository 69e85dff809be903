import { MemcachedError, show } from '../base/errors.js';
import { readOptions, text } from '../base/options.js';
import { type LoadOptions, readTags } from '../store/policy.js';
import type { Store } from '../store/store.js';
import { spellArguments } from './argument-key.js';
import { findStore } from './binding.js';
import { COMMON_CHECKS, ENTRY_CHECKS, type PerCall } from './options.js';
import type { CommonOptions, OfCall, Unknown } from './types.js';

export interface CacheableOptions<This = Unknown, Args extends unknown[] = Unknown[], Result = Unknown>
  extends CommonOptions<This, Args>,
    Omit<LoadOptions<Result>, 'tags'> {
  /**
   * A string is the store's key as it stands. Any other result takes the place of the arguments
   * in the default key, which is `Class.method(arguments)`.
   */
  key?: string | OfCall<This, Args, unknown>;
  /** Takes the place of `Class.method`, for a class whose name is minified, missing or not unique. */
  name?: string;
}

const CHECKS = { ...COMMON_CHECKS, ...ENTRY_CHECKS, name: text };
/** On a prototype, the cached methods that it declares. */
const DECLARED = Symbol.for('memcached-ring.cachedMethods');

/** Per store, the class that first used each name in a key. */
const nameHolders = new WeakMap<Store, Map<string, object>>();

/** A method with `@Cacheable`: where the entry of each call is, and how it is kept. */
export class CachedMethod {
  readonly #member: string;
  readonly #store: unknown;
  readonly #when: PerCall<unknown> | undefined;
  readonly #key: PerCall<unknown> | undefined;
  readonly #tags: PerCall<readonly string[]> | undefined;
  readonly #name: string | undefined;
  readonly #entryOptions: LoadOptions;
  readonly #names = new WeakMap<object, string>();
  #declarer: { name: string } | undefined;

  constructor(member: string, options: unknown) {
    const { store, when, key, tags, name, ...entryOptions } = readOptions(options, CHECKS, '@Cacheable');
    this.#member = member;
    this.#store = store;
    this.#when = when;
    this.#key = key;
    this.#tags = tags;
    this.#name = name;
    this.#entryOptions = entryOptions;
  }

  /** The cached methods of that name on an instance: its own first, then those that it overrides. */
  static named(instance: object, member: string): CachedMethod[] {
    const found = new Set<CachedMethod>();
    for (let holder = instance; holder; holder = Object.getPrototypeOf(holder)) {
      for (const method of declaredOn(holder) ?? []) if (method.member === member) found.add(method);
    }
    if (found.size > 0) return [...found];
    const message = `${classOf(instance).name} has no method ${show(member)} with @Cacheable. Check its name.`;
    throw new MemcachedError('INVALID_ARGUMENT', message);
  }

  get member(): string {
    return this.#member;
  }

  placeOn(holder: object, declares: boolean): void {
    if (!declaredOn(holder)) Object.defineProperty(holder, DECLARED, { value: new Set() });
    declaredOn(holder)!.add(this);
    if (declares) this.#declarer = classOf(holder);
  }

  applies(instance: object, args: unknown[]): boolean {
    return !this.#when || Boolean(this.#when.apply(instance, args));
  }

  storeFor(instance: object): Store {
    return findStore(this.#store, instance, this.#member);
  }

  keyFor(store: Store, instance: object, args: unknown[]): string {
    const chosen = this.#key?.apply(instance, args);
    if (typeof chosen === 'string') return chosen;
    const name = this.#nameFor(instance);
    if (this.#key && chosen === undefined) {
      throw new MemcachedError(
        'INVALID_ARGUMENT',
        `The key of ${name} returned undefined. Return what tells its calls apart.`,
      );
    }
    if (this.#name === undefined) claimName(store, name, classOf(instance));
    return `${name}(${spellArguments(this.#key ? [chosen] : args, name)})`;
  }

  /** The tag that all entries of this method carry. */
  tagFor(instance: object): string {
    return `@${this.#nameFor(instance)}`;
  }

  optionsFor(instance: object, args: unknown[]): LoadOptions {
    const tags = [this.tagFor(instance)];
    if (this.#tags) tags.push(...readTags(this.#tags.apply(instance, args), 'tags'));
    return { tags, ...this.#entryOptions };
  }

  /** A subclass may answer differently, and its override may call the method that it overrides, so both classes count. */
  #nameFor(instance: object): string {
    if (this.#name !== undefined) return this.#name;
    const owner = classOf(instance);
    let name = this.#names.get(owner);
    if (name === undefined) {
      const inherited = this.#declarer && this.#declarer.name !== owner.name ? `/${this.#declarer.name}` : '';
      name = `${owner.name}${inherited}.${this.#member}`;
      this.#names.set(owner, name);
    }
    return name;
  }
}

function declaredOn(holder: object): Set<CachedMethod> | undefined {
  return Object.getOwnPropertyDescriptor(holder, DECLARED)?.value;
}

function classOf(instance: object | undefined): { name: string } {
  if (!instance)
    throw new MemcachedError('INVALID_ARGUMENT', 'A cached method was called without its object. Bind it.');
  return typeof instance === 'function' ? instance : instance.constructor;
}

/** Two classes of one name would read each other's results. The same source twice is one class, loaded twice. */
function claimName(store: Store, name: string, owner: object): void {
  const holders = nameHolders.get(store) ?? new Map<string, object>();
  const holder = holders.get(name);
  if (holder === owner) return;
  if (holder && String(holder) !== String(owner)) {
    const message = `Two different classes would both cache under ${show(name)}. Give one decorator a name of its own: { name }.`;
    throw new MemcachedError('INVALID_ARGUMENT', message);
  }
  nameHolders.set(store, holders.set(name, owner));
}
