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
import type { ValueCodec } from '../../values/index.js';
import { Uncacheable, whatMakesNoKey } from '../uncached.js';
import { type KnownClasses, spellArguments, spellFields } from './argument-key.js';

/** Where one entry is, and the tags through which an eviction of its call finds it. */
export interface Address {
  key: string;
  tags: readonly string[];
}

/** What an eviction deletes and invalidates. */
export interface Targets {
  keys: readonly string[];
  tags: readonly string[];
}

/** The whole key, if the option `key` gave a string. Otherwise the values to spell out after the method's prefix. */
export type Call = string | readonly unknown[];

const NO_TAGS: readonly string[] = [];
export const VARIANT_MARK = '@for(';

const tagOf = (canonicalKey: string): string => `@${canonicalKey}`;

/** The address of a canonical key in a variant, which is the empty string for a call with no scope and no version. */
export function addressOf(key: string, variant: string): Address {
  // A string key may be a user's text. If it looks like the key of a variant, it must not get that variant's entry.
  if (variant === '' && !key.startsWith(VARIANT_MARK)) return { key, tags: NO_TAGS };
  return { key: `${VARIANT_MARK}${variant})${key}`, tags: [tagOf(key)] };
}

/** What evicts all variants of these canonical keys. */
export function targetsOf(keys: readonly string[]): Targets {
  return { keys, tags: keys.map(tagOf) };
}

/**
 * The ways to write one call: without trailing `undefined`s, which is canonical, and with as many as fit the method.
 * An eviction names each, because the option `key` may tell them apart, and release 0.2.0 stored them without the tag.
 */
export function paddingsOf(args: readonly unknown[], parameterCount: number): unknown[][] {
  const paddings = [withoutTrailingUndefined(args)];
  while (paddings.at(-1)!.length < Math.max(args.length, parameterCount))
    paddings.push([...paddings.at(-1)!, undefined]);
  return paddings;
}

/** The keys of one method's calls, for one class. Values that make no key throw `Uncacheable`. */
export class CallKeys {
  readonly #prefix: string;
  readonly #classes: KnownClasses;

  constructor(prefix: string, classes: KnownClasses) {
    this.#prefix = prefix;
    this.#classes = classes;
  }

  addressOf(call: Call, variant: string, codec: ValueCodec): Address {
    try {
      return typeof call === 'string' ? addressOf(call, variant) : this.#spellAddress(call, variant, codec);
    } catch (error) {
      throw this.#noKey(error);
    }
  }

  targetsOf(call: Call, codec: ValueCodec): Targets {
    try {
      return typeof call === 'string' ? targetsOf([call]) : this.#spellTargets(call, codec);
    } catch (error) {
      throw this.#noKey(error);
    }
  }

  #spellAddress(call: readonly unknown[], variant: string, codec: ValueCodec): Address {
    const { text, isPlain } = spellArguments(call, this.#classes, codec);
    const key = `${this.#prefix}(${text})`;
    const address = variant === '' ? { key, tags: NO_TAGS } : addressOf(key, variant);
    if (isPlain && !endsInUndefined(call)) return address;
    const canonicalKey = this.#looseKeyOf(withoutTrailingUndefined(call), codec);
    // Release 0.2.0 evicts by a tag that keeps the trailing `undefined`s, and only if an argument has fields.
    const releasedFields = endsInUndefined(call) ? spellFields(call, codec) : undefined;
    const keys = releasedFields === undefined ? [canonicalKey] : [canonicalKey, `${this.#prefix}(${releasedFields})`];
    return { key: address.key, tags: keys.map(tagOf) };
  }

  #spellTargets(call: readonly unknown[], codec: ValueCodec): Targets {
    const keys = [this.#looseKeyOf(call, codec)];
    // No entry has a tag that ends in `undefined`, unless an argument has fields.
    return endsInUndefined(call) && spellFields(call, codec) === undefined ? { keys, tags: NO_TAGS } : targetsOf(keys);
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
