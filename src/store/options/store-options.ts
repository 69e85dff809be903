import { type Duration, toDelay, toMilliseconds, toSpan } from '../../base/duration.js';
import { invalid, MemcachedError } from '../../base/errors.js';
import { boolean, callback, integer, readOptions, record, text, unchecked } from '../../base/options.js';
import { clusterOf, MemcachedClient } from '../../client/client.js';
import { CLIENT_OPTION_NAMES, type ClientOptions } from '../../client/options.js';
import { parseServers, type Server, type ServerList } from '../../placement/servers.js';
import type { Codec } from '../../values/index.js';
import { type ClassesOption, readClasses } from '../../values/index.js';
import type { AsOption, Defaults } from './call-options.js';
import { LOAD_CHECKS, readJitter } from './call-options.js';

export interface StoreOptions extends ClientOptions {
  /** A client to use, in place of the client's options. The store leaves it open. */
  client?: MemcachedClient;
  /** With `false`, no socket opens: reads miss, loaders run and changes do nothing. For tests, and as an off switch. */
  enabled?: boolean;
  /** Keeps these keys, and `clear()`, apart from all others on the servers. */
  namespace?: string;
  /** For calls that give none. No expiry by default. */
  ttl?: Duration;
  /** Shortens each TTL by a random share of it, up to this one (0 to 1). 0 by default. */
  jitter?: number;
  /** How long others wait for a load before one of them takes over. 10 s by default. */
  loadTimeout?: Duration;
  /** With `'json'`, values are cached and returned in their JSON form, unless a call says otherwise. */
  as?: AsOption;
  /**
   * Also keeps values in this process's memory. Another process's change is then seen within `maxAge` (1 s by default).
   * `maxSize` is in bytes, 32 MiB by default. With `copy: false`, all callers get one frozen object.
   */
  memory?: boolean | { maxSize?: number; maxAge?: Duration; copy?: boolean };
  /** Classes to know from the start, or to encode in a way of their own. Most classes need no listing. */
  classes?: ClassesOption;
  /** With `false`, only the listed classes are cached or make keys, and the source of no class is read. */
  learnClasses?: boolean;
  /** Gives the plain form of a value for `as: 'json'`, as class-transformer's `instanceToPlain` does. */
  toPlain?(value: object): unknown;
  /** Replaces the built-in codec. */
  codec?: Codec;
  /** Compresses values from `threshold` bytes (1,024 by default), where that saves a slab class. */
  compress?: boolean | { threshold?: number };
  /** The largest encoded value, in bytes. Those above the server's item limit are stored in chunks. */
  maxValueSize?: number;
  /** How long each change of the server list keeps the previous list warm. 0 by default. */
  warmFor?: Duration;
  /** The list before the current one, for a process that starts during a warm resize. Needs `warmFor`. */
  previousServers?: ServerList;
  /** What the results of all decorated methods depend on, beside their arguments. Other calls use their keys as given. */
  decorators?: DecoratorDefaults;
  /** Keeps uncommitted data out of the cache, and repeats a transaction's evictions when it ends. */
  transactions?: TransactionHooks;
}

export interface DecoratorDefaults {
  /** Who is asking, such as the tenant. Scopes never share an entry. If it gives `undefined`, the call runs uncached. */
  scope?: () => unknown;
  /** Which build is running. Versions never share an entry. */
  version?: string | number;
}

/** How a store learns of the application's database transactions. */
export interface TransactionHooks {
  /** An object that stands for the caller's open transaction, or `undefined`. Each transaction needs a new one. */
  current(): object | undefined | null | false;
  /** Called inside a transaction, at most once for it. It must run `callback` after the commit or the rollback. */
  onEnd(callback: () => Promise<void>): unknown;
}

export interface SizeSettings {
  /** Payloads of this size and more are worth a try at compression. */
  compressFrom: number;
  /** If set, a value above the item limit is stored in chunks, up to this size. */
  maxValueSize?: number;
}

export interface MemorySettings {
  maxSize: number;
  maxAge: number;
  copy: boolean;
}

/** `StoreOptions`, checked and with their defaults. */
export interface StoreSettings extends Defaults, SizeSettings {
  client: MemcachedClient;
  ownsClient: boolean;
  enabled: boolean;
  memory?: MemorySettings;
  namespace?: string;
  givenTtl?: number;
  classes: ReturnType<typeof readClasses>;
  learnClasses?: boolean;
  toPlain?: StoreOptions['toPlain'];
  codec?: Codec;
  warmFor?: number;
  previousServers?: Server[];
  decorators: DecoratorDefaults;
  transactions?: TransactionHooks;
}

const CHECKS = {
  ...Object.fromEntries(CLIENT_OPTION_NAMES.map((name) => [name, unchecked])),
  client: readClient,
  enabled: boolean,
  memory: readMemory,
  as: LOAD_CHECKS.as,
  namespace: text,
  ttl: toMilliseconds,
  jitter: readJitter,
  loadTimeout: toDelay,
  classes: readClasses,
  learnClasses: boolean,
  toPlain: callback,
  codec: readCodec,
  compress: readCompression,
  maxValueSize: integer(1, 128 * 1024 * 1024),
  warmFor: readWarmFor,
  previousServers: parseServers,
  decorators: (value: unknown, name: string) => readOptions(value, { scope: callback, version: readVersion }, name),
  transactions: readTransactions,
};

const DEFAULTS = { enabled: true, as: 'value', ttl: 0, jitter: 0, loadTimeout: 10_000, decorators: {} } as const;

export function readStoreOptions(options: unknown): StoreSettings {
  const given = readOptions(options, CHECKS, 'memcachedRing');
  const forClient = Object.entries(given).filter(([name]) => CLIENT_OPTION_NAMES.includes(name));
  if (given.client && forClient[0]) throw clash('client', forClient[0][0], 'Give that option to the client.');
  if (given.codec && given.classes) throw clash('codec', 'classes', 'A codec restores classes by itself.');
  if (given.previousServers && !given.warmFor) {
    throw new MemcachedError(
      'INVALID_ARGUMENT',
      'previousServers needs warmFor, which says how long to read from them.',
    );
  }
  return {
    ...DEFAULTS,
    ...given,
    client: given.client ?? new MemcachedClient(Object.fromEntries(forClient)),
    ownsClient: !given.client,
    givenTtl: given.ttl,
    classes: given.classes ?? new Map(),
    compressFrom: given.compress ?? Infinity,
  };
}

export function readWarmFor(value: unknown, name: string): number {
  return toSpan(value, name) && toDelay(value, name);
}

export function readVersion(value: unknown, name: string): string | number {
  if (typeof value === 'string' || Number.isFinite(value)) return value as string | number;
  throw invalid(name, 'a string or a number', value);
}

function readTransactions(value: unknown, name: string): TransactionHooks {
  const { current, onEnd } = record(value, name);
  callback(current, 'transactions.current');
  callback(onEnd, 'transactions.onEnd');
  return value as TransactionHooks;
}

function clash(first: string, second: string, wayOut: string): MemcachedError {
  return new MemcachedError('INVALID_ARGUMENT', `memcachedRing takes ${first} or ${second}, not both. ${wayOut}`);
}

function readClient(value: unknown, name: string): MemcachedClient {
  if (!clusterOf(value)) throw invalid(name, 'a MemcachedClient', value);
  return value as MemcachedClient;
}

function readCodec(value: unknown, name: string): Codec {
  const { encode, decode } = record(value, name);
  callback(encode, 'codec.encode');
  callback(decode, 'codec.decode');
  return value as Codec;
}

function readMemory(value: unknown, name: string): MemorySettings | undefined {
  if (value === false) return undefined;
  const given = readOptions(value === true ? {} : value, { maxSize: integer(1), maxAge: toDelay, copy: boolean }, name);
  return { maxSize: given.maxSize ?? 32 * 1024 * 1024, maxAge: given.maxAge ?? 1000, copy: given.copy ?? true };
}

function readCompression(value: unknown, name: string): number {
  if (value === false) return Infinity;
  return readOptions(value === true ? {} : value, { threshold: integer(1) }, name).threshold ?? 1024;
}
