// Invariant: an eviction of one call reaches every entry that stands for that call.
//
// One call can have many entries, and whoever evicts it cannot list them: a worker knows no tenant, and an old build
// does not know the new one's version. But each call has one canonical key, which its arguments alone give. An entry
// under any other key carries the canonical one as a tag, and an eviction deletes that key and invalidates that tag.
//
//     Users.list({"page":2})                        the canonical key, which needs no tag
//     Users.list({"page":2},undefined)              \
//     Users.list({"page":2,"sort":undefined})        \  each has the tag @Users.list({"page":2})
//     Users.list(PageDto~4fT0…{"page":2})            /
//     @for(scope:"acme")Users.list({"page":2})      /
//
// An id may come as a number or as text, and each has its own canonical key. An eviction names them all.
import { callTagOf } from '../../store/format/keyspace.js';
import type { Targets } from '../../store/index.js';
import type { ValueCodec } from '../../values/index.js';
import { Uncacheable, whatMakesNoKey } from '../uncached.js';
import { type KnownClasses, spellArguments, spellEachWay, spellFields } from './argument-key.js';

/** Where one entry is, and the tags through which an eviction of its call finds it. */
export interface Address {
  key: string;
  /** The scope and the version that are part of the key. */
  variant: string;
  tags: readonly string[];
  /** Whether the key is another than the canonical one, which is then the first of `tags`. */
  hasCallTag: boolean;
}

/** The whole key, if the option `key` gave a string. Otherwise the values to spell out after the method's prefix. */
export type Subject = string | readonly unknown[];

const NO_TAGS: readonly string[] = [];
/** Rest parameters look like parameters with a default value, and each form costs commands on every server. */
const MOST_DEFAULTS = 4;
export const VARIANT_MARK = '@for(';

/** The address of a canonical key in a variant, which is the empty string for a call with no scope and no version. */
export function addressOf(key: string, variant: string): Address {
  // A string key may be a user's text. If it looks like the key of a variant, it must not get that variant's entry.
  if (variant === '' && !key.startsWith(VARIANT_MARK)) return { key, variant, tags: NO_TAGS, hasCallTag: false };
  return { key: `${VARIANT_MARK}${variant})${key}`, variant, tags: [callTagOf(key)], hasCallTag: true };
}

/** What evicts all variants of these canonical keys. */
export function targetsOf(keys: readonly string[]): Targets {
  return { keys, tags: keys.map(callTagOf) };
}

/**
 * The ways to write one call. `parameterCount` is the method's `length`, which ends before its first default value.
 *
 * The call may leave out those that have one, or end in any number of `undefined`s. An eviction names each way, because
 * the option `key` may tell them apart, and release 0.2.0 stored the latter without the tag.
 */
export function formsOf(args: readonly unknown[], parameterCount: number): unknown[][] {
  const given = withoutTrailingUndefined(args);
  const forms = [given];
  while (forms.at(-1)!.length < Math.max(args.length, parameterCount)) forms.push([...forms.at(-1)!, undefined]);
  for (let at = parameterCount; at < Math.min(given.length, parameterCount + MOST_DEFAULTS); at++) {
    forms.push(given.slice(0, at));
    if (at < given.length - 1) forms.push(given.with(at, undefined));
  }
  return forms;
}

/** The keys of one method's calls, for one class. Values that make no key throw `Uncacheable`. */
export class CallKeys {
  readonly #prefix: string;
  readonly #classes: KnownClasses;

  constructor(prefix: string, classes: KnownClasses) {
    this.#prefix = prefix;
    this.#classes = classes;
  }

  addressOf(subject: Subject, variant: string, codec: ValueCodec): Address {
    if (typeof subject === 'string') return addressOf(subject, variant);
    try {
      const { text, isPlain } = spellArguments(subject, this.#classes, codec);
      const key = `${this.#prefix}(${text})`;
      const address = variant === '' ? { key, variant, tags: NO_TAGS, hasCallTag: false } : addressOf(key, variant);
      if (isPlain && !endsInUndefined(subject)) return address;
      address.hasCallTag = true;
      address.tags = [callTagOf(this.#looseKeyOf(withoutTrailingUndefined(subject), codec))];
      // Release 0.2.0 evicts by a tag that keeps the trailing `undefined`s, and only if an argument has fields.
      const releasedFields = endsInUndefined(subject) ? spellFields(subject, codec) : undefined;
      if (releasedFields !== undefined)
        address.tags = [...address.tags, callTagOf(`${this.#prefix}(${releasedFields})`)];
      return address;
    } catch (error) {
      throw this.#noKey(error);
    }
  }

  targetsOf(subject: Subject, codec: ValueCodec): Targets {
    if (typeof subject === 'string') return targetsOf([subject]);
    try {
      const key = this.#looseKeyOf(subject, codec);
      // No entry has a tag that ends in `undefined`, unless an argument has fields.
      if (endsInUndefined(subject))
        return spellFields(subject, codec) === undefined ? { keys: [key], tags: NO_TAGS } : targetsOf([key]);
      return targetsOf([key, ...spellEachWay(subject, codec).map((text) => `${this.#prefix}(${text})`)]);
    } catch (error) {
      throw this.#noKey(error);
    }
  }

  /** The key by the fields alone. */
  #looseKeyOf(values: readonly unknown[], codec: ValueCodec): string {
    return `${this.#prefix}(${spellFields(values, codec) ?? spellArguments(values, this.#classes, codec).text})`;
  }

  #noKey(error: unknown): Uncacheable {
    return new Uncacheable(
      'no-key',
      `An argument of ${this.#prefix} holds ${whatMakesNoKey(error)}. No cache key can be made from it, so such calls ` +
        'run uncached. Give the decorator a key that picks out what the result depends on, such as ' +
        'key: (request) => [request.params.id].',
    );
  }
}

function endsInUndefined(values: readonly unknown[]): boolean {
  return values.length > 0 && values[values.length - 1] === undefined;
}

function withoutTrailingUndefined(values: readonly unknown[]): unknown[] {
  return values.slice(0, values.findLastIndex((value) => value !== undefined) + 1);
}
