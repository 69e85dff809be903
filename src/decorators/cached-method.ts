import { MemcachedError, show } from '../base/errors.js';
import { prototypeChain } from '../base/kind.js';
import { readOptions, text } from '../base/options.js';
import type { MemcachedStore } from '../store/index.js';
import { type LoadOptions, readTags } from '../store/index.js';
import { spellArguments } from './argument-key.js';
import { findStore, storesPending } from './binding.js';
import { classOf, KeyName } from './key-name.js';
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
/** On a prototype or class, its cached methods in the order of their placing, each with its declarer. */
const PLACED = Symbol.for('memcached-ring.cachedMethods');

/** A method with `@Cacheable`: where the entry of each call is, and how it is kept. */
export class CachedMethod {
  readonly member: string;
  readonly when: PerCall<unknown> | undefined;
  readonly #store: unknown;
  readonly #key: PerCall<unknown> | undefined;
  readonly #tags: PerCall<readonly string[]> | undefined;
  readonly #name: string | undefined;
  readonly #entryOptions: LoadOptions;
  /** By the prototype of the class. */
  readonly #names = new WeakMap<object, KeyName>();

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

  /** The cached methods of an instance, each override before the method that it overrides. */
  static allOf(instance: object): CachedMethod[] {
    return [...new Set(prototypeChain(instance).flatMap((holder) => [...(placedOn(holder)?.keys() ?? [])].reverse()))];
  }

  static named(instance: object, member: string): CachedMethod[] {
    const found = CachedMethod.allOf(instance).filter((method) => method.member === member);
    if (found.length > 0) return found;
    const message = `${classOf(instance).name} has no method ${show(member)} with @Cacheable. Check its name.`;
    throw new MemcachedError('INVALID_ARGUMENT', message);
  }

  get choosesKeys(): boolean {
    return this.#key !== undefined;
  }

  placeOn(holder: object, declarer: object | undefined): void {
    if (!placedOn(holder)) Object.defineProperty(holder, PLACED, { value: new Map() });
    placedOn(holder)!.set(this, declarer);
  }

  /** Whether its store is still being made, perhaps from this very method's result. */
  isBooting(instance: object): boolean {
    return this.#store === undefined && storesPending(instance) !== undefined;
  }

  storeFor(instance: object): MemcachedStore {
    return findStore(this.#store, instance, this.member);
  }

  keyFor(store: MemcachedStore, instance: object, args: unknown[]): string {
    const chosen = this.#key?.apply(instance, args);
    if (typeof chosen === 'string') return chosen;
    const name = this.#nameFor(instance);
    if (this.#key && chosen === undefined) {
      throw new MemcachedError(
        'INVALID_ARGUMENT',
        `The key of ${name.text} returned undefined. Return what tells its calls apart.`,
      );
    }
    name.claim(store);
    return `${name.text}(${spellArguments(this.#key ? [chosen] : args, name.text)})`;
  }

  /** The tag that all entries of this method carry. */
  tagFor(instance: object): string {
    return `@${this.#nameFor(instance).text}`;
  }

  optionsFor(instance: object, args: unknown[]): LoadOptions {
    const tags = [this.tagFor(instance)];
    if (this.#tags) tags.push(...readTags(this.#tags.apply(instance, args), 'tags'));
    return { tags, ...this.#entryOptions };
  }

  #nameFor(instance: object): KeyName {
    const owner = classOf(instance).prototype;
    let name = this.#names.get(owner);
    if (!name) {
      const placed = prototypeChain(instance)
        .map(placedOn)
        .find((methods) => methods?.has(this));
      const ordinal = [...(placed?.keys() ?? [this])].filter(({ member }) => member === this.member).indexOf(this);
      name = new KeyName(instance, this.member, { declarer: placed?.get(this), ordinal }, this.#name);
      this.#names.set(owner, name);
    }
    return name;
  }
}

function placedOn(holder: object): Map<CachedMethod, object | undefined> | undefined {
  return Object.getOwnPropertyDescriptor(holder, PLACED)?.value;
}
