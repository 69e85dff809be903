import { hash } from 'node:crypto';
import { MemcachedError, show } from '../../base/errors.js';
import { MAX_KEY_BYTES } from '../../limits/key.js';

/** Leaves room for a hashed key after it. */
const MAX_PREFIX_BYTES = 100;
const NO_NAMESPACE = '@';
/** Printable ASCII without `%`. */
const ORDINARY = /^[!-$&-~]*$/;
/** What memcached or UTF-8 cannot carry, and the escape character itself. */
const UNSAFE_IN_KEY = /[^!-~\u{80}-\u{10ffff}]|%|\p{Surrogate}/gu;
const UNSAFE_IN_NAMESPACE = /[^!-~\u{80}-\u{10ffff}]|[%:/#@]|\p{Surrogate}/gu;

/** The stamp that every entry on a stand-in carries. */
export const STAND_IN_STAMP = '@#stand-in';

/**
 * The server keys of one namespace. No two inputs share one.
 *
 *     shop:user:1    an entry        shop#stamp        the namespace's stamp
 *     shop/a:user:1  nested          shop#tag:news     a tag's stamp
 *     @:user:1       no namespace    shop#part:ID:0    a chunk of a large value
 *                                    shop#stamp:cold:… the end of a warm resize
 */
export class Keyspace {
  readonly path: readonly string[];
  readonly stampKey: string;
  readonly #prefix: string;
  #lastTag: { name: string; stamp: string } | undefined;

  constructor(path: readonly string[]) {
    this.path = path;
    const escaped = path.map((name) => name.replace(UNSAFE_IN_NAMESPACE, escapeCharacter)).join('/');
    this.#prefix = fit('', escaped, MAX_PREFIX_BYTES) || NO_NAMESPACE;
    this.stampKey = `${this.#prefix}#stamp`;
  }

  within(name: string): Keyspace {
    return new Keyspace([...this.path, name]);
  }

  entry(key: string): string {
    if (typeof key !== 'string')
      throw new MemcachedError('INVALID_KEY', `A key must be a string, but is ${show(key)}.`);
    return this.#join(':', key);
  }

  tagKey(name: string): string {
    // The same string each time, whose hash V8 keeps, for the tag that a cached method gives on every call.
    if (this.#lastTag?.name !== name) this.#lastTag = { name, stamp: this.#join('#tag:', name) };
    return this.#lastTag.stamp;
  }

  chunk(id: number, index: number): string {
    return `${this.#prefix}#part:${id.toString(36)}:${index}`;
  }

  #join(separator: string, name: string): string {
    const head = this.#prefix + separator;
    if (name.length < MAX_KEY_BYTES - MAX_PREFIX_BYTES - separator.length && ORDINARY.test(name)) return head + name;
    return fit(head, name.replace(UNSAFE_IN_KEY, escapeCharacter), MAX_KEY_BYTES);
  }
}

function escapeCharacter(character: string): string {
  const hex = character.charCodeAt(0).toString(16).toUpperCase();
  return hex.length > 2 ? `%u${hex}` : `%${hex.padStart(2, '0')}`;
}

/** Too long a text keeps a readable start and ends in its hash. Escaped text never has `%%`, so none looks like that. */
function fit(head: string, escaped: string, maxBytes: number): string {
  if (Buffer.byteLength(head + escaped) <= maxBytes) return head + escaped;
  const readable = /^[!-$&-~]{0,48}/.exec(escaped)![0];
  return `${head}${readable}%%${hash('sha256', escaped, 'base64url')}`;
}
