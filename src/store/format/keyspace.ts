import { hash } from 'node:crypto';
import { crc32 } from 'node:zlib';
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
const ESCAPE = /%u([\dA-F]{4})|%([\dA-F]{2})/g;
const HASHED = /^([!-$&-~]{0,48})%%[\w-]{43}$/;

/** A key as its caller gave it. If it was hashed because of its length, only its first characters are known. */
export interface EntryName {
  name: string;
  isCut: boolean;
}

/** This must never change, because all processes and releases must agree on which guard a tag has. */
const GUARDS = 64;

const TABLE_MARK = '#table:';
/** Stands for every table, where a table's name would be. */
export const ALL_TABLES = '*';

/** The stamp that every entry on a stand-in carries. */
export const STAND_IN_STAMP = '@#stand-in';
/** Changes whenever a journal on that server grows. */
export const BELL = '@#journals';

/**
 * The server keys of one namespace. No two inputs share one. docs/format.md lists them all.
 *
 *     shop:user:1    an entry        shop#stamp        the namespace's stamp
 *     shop/a:user:1  nested          shop#tag:news     a tag's stamp
 *     @:user:1       no namespace    shop#part:ID:0    a chunk of a large value
 *                                    shop#table:users  a table's stamp
 */
export class Keyspace {
  readonly path: readonly string[];
  readonly stampKey: string;
  /** The key of the server lists that the outermost namespace has had. */
  readonly listsKey: string;
  readonly #prefix: string;
  readonly #entryHead: string;
  readonly #tagHead: string;
  #lastTags: readonly string[] = [];
  #lastTagKeys: readonly string[] = [];

  constructor(path: readonly string[]) {
    this.path = path;
    const escaped = path.map((name) => name.replace(UNSAFE_IN_NAMESPACE, escapeCharacter)).join('/');
    this.#prefix = fit('', escaped, MAX_PREFIX_BYTES) || NO_NAMESPACE;
    this.#entryHead = `${this.#prefix}:`;
    this.#tagHead = `${this.#prefix}#tag:`;
    this.stampKey = `${this.#prefix}#stamp`;
    this.listsKey = path.length > 1 ? new Keyspace(path.slice(0, 1)).listsKey : `${this.#prefix}#lists`;
  }

  /** The whole path, such as `shop/carts`. Empty if there is no namespace. */
  get name(): string {
    return this.path.join('/');
  }

  within(name: string): Keyspace {
    return new Keyspace([...this.path, name]);
  }

  entry(key: string): string {
    return this.#join(this.#entryHead, readKey(key));
  }

  /** The reverse of `entry`. `undefined` for a server key that is no entry of this namespace. */
  nameOf(serverKey: string): EntryName | undefined {
    return this.#split(this.#entryHead, serverKey);
  }

  /** The reverse of `tagKey`. A name that was hashed ends in an ellipsis. */
  tagNameOf(stampKey: string): string | undefined {
    const found = this.#split(this.#tagHead, stampKey);
    return found?.isCut ? `${found.name}…` : found?.name;
  }

  tagKey(name: string): string {
    return this.#join(this.#tagHead, name);
  }

  /** `tags` must not change afterwards. Calls mostly repeat a tag, and V8 need not hash its key again if that is reused. */
  tagKeys(tags: readonly string[]): readonly string[] {
    if (tags.length === 0) return tags;
    const keys = tags.map((tag, at) => (tag === this.#lastTags[at] ? this.#lastTagKeys[at]! : this.tagKey(tag)));
    this.#lastTags = tags;
    this.#lastTagKeys = keys;
    return keys;
  }

  tableKey(name: string): string {
    return this.#join(this.#prefix + TABLE_MARK, name);
  }

  guardKeys(): string[] {
    return Array.from({ length: GUARDS }, (_, number) => `${this.#prefix}#guard:${number}`);
  }

  chunk(id: number, index: number): string {
    return `${this.#prefix}#part:${id.toString(36)}:${index}`;
  }

  #split(head: string, serverKey: string): EntryName | undefined {
    if (!serverKey.startsWith(head)) return undefined;
    const escaped = serverKey.slice(head.length);
    const readable = HASHED.exec(escaped)?.[1];
    if (readable !== undefined) return { name: readable, isCut: true };
    const name = unescaped(escaped);
    // Another client may have written a key that we would have escaped differently.
    return this.#join(head, name) === serverKey ? { name, isCut: false } : undefined;
  }

  #join(head: string, name: string): string {
    const key = head + name;
    if (key.length <= MAX_KEY_BYTES && ORDINARY.test(key)) return key;
    return fit(head, name.replace(UNSAFE_IN_KEY, escapeCharacter), MAX_KEY_BYTES);
  }
}

export function readKey(key: unknown): string {
  if (typeof key !== 'string') throw new MemcachedError('INVALID_KEY', `A key must be a string, but is ${show(key)}.`);
  return key;
}

/** The tag that stands for one call, by its canonical key. */
export function callTagOf(key: string): string {
  return `@${key}`;
}

/** The key of the stamp of the namespace that a server key belongs to. */
export function namespaceStampKeyOf(serverKey: string): string {
  return `${prefixOf(serverKey)}#stamp`;
}

/** The namespace of any stamp, and the tag that it stands for, if any. For people to read: a long name stays hashed. */
export function readStampKey(stampKey: string): { namespace: string; tag: string | undefined } {
  const prefix = prefixOf(stampKey);
  const tag = isTagKey(stampKey) ? unescaped(stampKey.slice(`${prefix}#tag:`.length)) : undefined;
  return { namespace: prefix === NO_NAMESPACE ? '' : unescaped(prefix), tag };
}

/** The table that a stamp stands for, if any. */
export function tableOf(stampKey: string): string | undefined {
  const { length } = prefixOf(stampKey);
  return stampKey.startsWith(TABLE_MARK, length) ? unescaped(stampKey.slice(length + TABLE_MARK.length)) : undefined;
}

export function isTagKey(serverKey: string): boolean {
  return serverKey.startsWith('#tag:', prefixOf(serverKey).length);
}

export function guardKeyOf(tagKey: string): string {
  return `${prefixOf(tagKey)}#guard:${crc32(tagKey) % GUARDS}`;
}

/** Whether two tags share a guard, by the checksums of their keys. */
export function isSameGuard(one: number, other: number): boolean {
  return one % GUARDS === other % GUARDS;
}

/** The key of the log of recent tag invalidations, in the namespace that a server key belongs to. */
export function tagLogKeyOf(serverKey: string): string {
  return `${prefixOf(serverKey)}#invalidated`;
}

/** The key of the mark which says that a namespace is no longer to be read from the list with this fingerprint. */
export function coldMarkKey(namespaceStampKey: string, fingerprint: string): string {
  return `${namespaceStampKey}:cold:${fingerprint}`;
}

export function isColdMarkKey(serverKey: string): boolean {
  return serverKey.startsWith('#stamp:cold:', prefixOf(serverKey).length);
}

/** The key under which other servers hold a copy of this server's journal. */
export function journalKey(serverName: string): string {
  return `@#journal:${hash('sha256', serverName, 'base64url').slice(0, 16)}`;
}

/** A namespace's own `:` and `#` are escaped, so the first of them ends it. */
function prefixOf(serverKey: string): string {
  return serverKey.slice(0, serverKey.search(/[:#]/));
}

function escapeCharacter(character: string): string {
  const hex = character.charCodeAt(0).toString(16).toUpperCase();
  return hex.length > 2 ? `%u${hex}` : `%${hex.padStart(2, '0')}`;
}

function unescaped(text: string): string {
  return text.replace(ESCAPE, (_, wide, narrow) => String.fromCharCode(Number.parseInt(wide ?? narrow, 16)));
}

/**
 * Shortens a text that is too long to its first characters, `%%` and its hash. An escaped text never holds `%%`, so a
 * shortened one cannot be mistaken for another key.
 */
function fit(head: string, escaped: string, maxBytes: number): string {
  if (Buffer.byteLength(head + escaped) <= maxBytes) return head + escaped;
  const readable = /^[!-$&-~]{0,48}/.exec(escaped)![0];
  return `${head}${readable}%%${hash('sha256', escaped, 'base64url')}`;
}
