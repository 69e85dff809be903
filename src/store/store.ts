import { randomUUID } from 'node:crypto';
import { EventEmitter } from 'node:events';
import type { Duration } from '../base/duration.js';
import { MemcachedError } from '../base/errors.js';
import { callback, list, readOptions, record, text } from '../base/options.js';
import type { MemcachedClient } from '../client/client.js';
import type { MemcachedEvents } from '../client/events.js';
import { parseServers, type ServerList } from '../placement/servers.js';
import { Keyspace } from './format/keyspace.js';
import { type CallTraits, HANDLE, StoreHandle } from './handle.js';
import { Holds } from './holds.js';
import { iterateForKeyv } from './keyv-iterator.js';
import { debug, IS_DEBUGGING } from './monitoring/debug-log.js';
import type { StoreEvents } from './monitoring/facts.js';
import type { Core } from './operations/core.js';
import { invalidate } from './operations/invalidate.js';
import { WINDOW } from './operations/large-batches.js';
import { BatchLoad } from './operations/load/batch-load.js';
import { LoadCall } from './operations/load/call.js';
import { getOrSet } from './operations/load/lookup.js';
import { type Metrics, metricsOf } from './operations/metrics.js';
import { put } from './operations/put.js';
import { get, has, type ReadResult } from './operations/read.js';
import { remove, set } from './operations/write.js';
import {
  type CallSettings,
  type GetOptions,
  type LoadContext,
  type LoadManyOptions,
  type LoadOptions,
  NO_TAGS,
  readEntryTags,
  readLoadOptions,
  readSetOptions,
  readTags,
  type SetOptions,
} from './options/call-options.js';
import { readWarmFor, type StoreOptions } from './options/store-options.js';
import type { EntryKey } from './ring/router.js';

type Eventually<T> = T | PromiseLike<T>;
/** What the loader of `getOrSetMany` gives. A key that has no value is left out of the map, or is `undefined`. */
type ManyValues<T> = Eventually<ReadonlyMap<string, T | undefined> | readonly (T | undefined)[]>;
type SetManyEntry = { key: string; value: unknown } & SetOptions;

/** How Keyv keeps a value with its expiry. */
export interface Envelope {
  value: unknown;
  expires?: number;
}

/**
 * Makes a cache on a ring of memcached servers. Sockets open on first use.
 * @example
 * const store = memcachedRing({ servers: ['cache-a:11211', 'cache-b:11211'], namespace: 'shop', ttl: '5m' });
 * const user = await store.getOrSet('user:1', () => db.findUser(1));
 */
export function memcachedRing(options?: StoreOptions): MemcachedStore {
  const holds = new Holds(options);
  const { namespace } = holds.core.settings;
  const store = new MemcachedStore(holds, new Keyspace(namespace === undefined ? [] : [namespace]), true);
  if (IS_DEBUGGING) debug(store[HANDLE].describe());
  return store;
}

/**
 * The cache in one namespace, as `memcachedRing()` makes it. It is also an adapter for Keyv 5 and 6.
 * An outage makes reads miss and changes resolve `false`. Only a caller's mistake rejects.
 */
export class MemcachedStore extends EventEmitter<StoreEvents> {
  /** Keyv's adapter type asks for options. The id keeps Nest 10 from merging two modules that look alike. */
  // Keyv 5 offers `iterator` only to the dialects that it knows, and before 5.2.2 it throws for any other.
  readonly opts: { id: string } = Object.assign({ id: randomUUID() }, { dialect: 'sqlite' });
  /** @internal */
  declare readonly [HANDLE]: StoreHandle;
  /** Typed with the client's events alone, so that a store still passes for an `EventEmitter<MemcachedEvents>`. */
  declare eventNames: () => (keyof MemcachedEvents)[];

  /** @internal */
  constructor(holds: Holds, space: Keyspace, isRoot: boolean) {
    super();
    Object.defineProperty(this, HANDLE, { value: new StoreHandle(this as EventEmitter, holds, space, isRoot) });
  }

  /** Keyv assigns its namespace here. It goes inside the store's own, and then applies to every call on this object. */
  get namespace(): string | undefined {
    this[HANDLE].keyv.namespaceReads++;
    return this[HANDLE].space.path.at(-1);
  }

  set namespace(name: string | undefined) {
    this[HANDLE].keyv.noteAssignment(name);
    this[HANDLE].claimNamespace(name, 1);
  }

  /** @internal Only Keyv 6 reads this. Finding no capabilities, it calls the store in the way that Keyv 5 does. */
  get capabilities(): undefined {
    return void this[HANDLE].keyv.noteFirstStep('capabilities');
  }

  /** @internal For Keyv. Keyv 5 takes it as it is being made, and so gets one that suits its namespace. */
  get iterator(): () => AsyncGenerator<never, void> {
    const handle = this[HANDLE];
    const { newKeyv5 } = handle.keyv;
    return () => iterateForKeyv(handle, newKeyv5) as AsyncGenerator<never, void>;
  }

  /** The client underneath, for plain memcached commands on the same sockets. */
  get client(): MemcachedClient {
    return this[HANDLE].core.settings.client;
  }

  /** False if the store was made with `enabled: false`. */
  get enabled(): boolean {
    return this[HANDLE].core.settings.enabled;
  }

  /** @internal The value in Keyv's envelope. cache-manager asks for that, also of a store that it takes for a Keyv. */
  get(key: string, options: { raw: true }): Promise<Envelope | undefined>;
  /**
   * The value, or `undefined` on a miss.
   * @example const user = await store.get<User>('user:1');
   */
  get<T = unknown>(key: string, options?: GetOptions): Promise<T | undefined>;
  get(key: string, options?: GetOptions & { raw?: boolean }): Promise<unknown> {
    const handle = this[HANDLE];
    const pick = options?.raw === true ? envelopeOf : valueIn;
    return handle.run('get', key, options, (call) => get(handle.core, handle.keyFor(key, NO_TAGS, call), pick));
  }

  /** The values in the order of `keys`. */
  getMany<T = unknown>(keys: readonly string[], options?: GetOptions): Promise<(T | undefined)[]> {
    const handle = this[HANDLE];
    return handle.run('getMany', keys, options, (call) =>
      eachKey(handle, keys, call, (key) => get(handle.core, key, valueIn<T>)),
    );
  }

  /** Whether `get` would hit. */
  has(key: string, options?: GetOptions): Promise<boolean> {
    const handle = this[HANDLE];
    return handle.run('has', key, options, (call) => has(handle.core, handle.keyFor(key, NO_TAGS, call)));
  }

  /** `has` for each key. */
  hasMany(keys: readonly string[], options?: GetOptions): Promise<boolean[]> {
    const handle = this[HANDLE];
    return handle.run('hasMany', keys, options, (call) => eachKey(handle, keys, call, (key) => has(handle.core, key)));
  }

  /**
   * Stores a value. False if its server could not be reached. Even after a rejection, the old value is gone.
   * @example await store.set('user:1', user, { ttl: '1h', tags: ['users'] });
   */
  set(key: string, value: unknown, options?: Duration | SetOptions): Promise<boolean> {
    const handle = this[HANDLE];
    const setting = handle.run('set', key, options, (call) =>
      write(handle, handle.keyFor(key, NO_TAGS, call), value, () =>
        readSetOptions(options, handle.core.settings, 'set'),
      ),
    );
    return warnIfKeyvHides(handle, setting);
  }

  // Keyv 5 and 6 each type the results of setMany, deleteMany and clear their own way. `never` fits both.
  /** `set` for each entry, at a pace that the servers can take. All are tried before a mistake in one rejects. */
  setMany(entries: readonly SetManyEntry[]): Promise<boolean[]>;
  setMany(entries: readonly SetManyEntry[]): Promise<never>;
  setMany(entries: readonly SetManyEntry[]): Promise<boolean[]> {
    const handle = this[HANDLE];
    const setting = handle.run('setMany', entries, undefined, async (call) => {
      const writes = Array.from(list(entries, 'entries'), async (entry) => {
        const { key, value, ...options } = record(entry, 'Each entry');
        const entryKey = handle.keyFor(key as string, NO_TAGS, call);
        return write(handle, entryKey, value, () => readSetOptions(options, handle.core.settings, 'setMany'));
      });
      await Promise.allSettled(writes);
      return Promise.all(writes);
    });
    return warnIfKeyvHides(handle, setting);
  }

  /**
   * Stores a value as `getOrSet` would store it: one that cannot be cached is reported, and resolves `false`.
   * Inside a transaction, it only deletes the old value.
   */
  put<T>(key: string, value: T, options?: Duration | LoadOptions<T>): Promise<boolean> {
    const handle = this[HANDLE];
    return handle.run('put', key, options, (call) => {
      const { core } = handle;
      const entryKey = handle.keyFor(key, NO_TAGS, call);
      if (!handle.isInTransaction()) return core.reporter.change('put', entryKey, put(core, entryKey, value, options));
      core.reporter.notStored(entryKey, 'transaction');
      return evict(handle, entryKey).then(() => false);
    });
  }

  /** With `hardTimeout`, the loader gets a signal that is aborted when that time is up. */
  getOrSet<T>(
    key: string,
    load: (context: LoadContext) => Eventually<T>,
    options: LoadOptions<T> & { hardTimeout: Duration },
  ): Promise<T>;
  /**
   * The cached value, or else that of `load`, which runs once for all processes. Errors and `undefined` are not cached.
   * @example const user = await store.getOrSet('user:1', () => db.findUser(1), { ttl: '1m', tags: ['users'] });
   */
  getOrSet<T>(key: string, load: () => Eventually<T>, options?: Duration | LoadOptions<T>): Promise<T>;
  getOrSet(key: string, load: unknown, options?: unknown): Promise<unknown> {
    const handle = this[HANDLE];
    return handle.start('getOrSet', key, options, (call) => {
      const loader = callback(load, 'load');
      call.producer ??= loader;
      const settings = handle.core.loadOptions.read(options);
      const entryKey = handle.keyFor(key, settings.tags, call);
      return getOrSet(handle.core, new LoadCall(entryKey, loader, settings), handle.isInTransaction());
    });
  }

  /** With `hardTimeout`, the loader gets a signal that is aborted when that time is up. */
  getOrSetMany<T>(
    keys: readonly string[],
    load: (missingKeys: string[], context: LoadContext) => ManyValues<T>,
    options: LoadManyOptions<T> & { hardTimeout: Duration },
  ): Promise<(T | undefined)[]>;
  /**
   * `getOrSet` for many keys, with one call of `load` for those that no other caller is loading.
   * It returns a `Map` by key, or an array in the order of the keys that it was given.
   * @example const users = await store.getOrSetMany(ids, (missing) => db.usersById(missing), { ttl: '1m' });
   */
  getOrSetMany<T>(
    keys: readonly string[],
    load: (missingKeys: string[]) => ManyValues<T>,
    options?: Duration | LoadManyOptions<T>,
  ): Promise<(T | undefined)[]>;
  getOrSetMany(keys: readonly string[], load: unknown, options?: unknown): Promise<unknown[]> {
    const handle = this[HANDLE];
    return handle.start('getOrSetMany', keys, options, (call) => {
      const { core } = handle;
      const loader = callback(load, 'load');
      call.producer ??= loader;
      const batchLoad = new BatchLoad(core.origin);
      const tags = (options as LoadManyOptions | undefined)?.tags;
      const tagsOf = typeof tags === 'function' ? tags : undefined;
      const common = tagsOf ? { ...(options as object), tags: undefined } : options;
      const settings = readLoadOptions(common, core.settings, 'getOrSetMany');
      const isInTransaction = handle.isInTransaction();
      return core.batches.run(handle.space, list(keys, 'keys'), {
        window: WINDOW.loads,
        prepare(name, place) {
          const key = handle.keyFor(name, tagsOf ? readEntryTags(tagsOf(name), 'tags') : settings.tags, call);
          return new LoadCall(key, loader, settings, batchLoad, place);
        },
        start: (each) => getOrSet(core, each, isInTransaction),
      });
    });
  }

  /** Removes a value. False if there was none, or if its server could not be reached. */
  delete(key: string): Promise<boolean> {
    const handle = this[HANDLE];
    return handle.run('delete', key, undefined, (call) => evict(handle, handle.keyFor(key, NO_TAGS, call)));
  }

  /** `delete` for each key. True if that was true for all of them. */
  deleteMany(keys: readonly string[]): Promise<boolean>;
  deleteMany(keys: readonly string[]): Promise<never>;
  deleteMany(keys: readonly string[]): Promise<boolean> {
    const handle = this[HANDLE];
    return handle.run('deleteMany', keys, undefined, async (call) => {
      const distinct = [...new Set(list(keys, 'keys'))];
      return (await eachKey(handle, distinct, call, (key) => evict(handle, key))).every(Boolean);
    });
  }

  /** Invalidates this namespace's entries, for every process, and nothing else. False if a server could not be reached. */
  clear(): Promise<boolean>;
  clear(): Promise<never>;
  clear(): Promise<boolean> {
    const handle = this[HANDLE];
    return handle.run('clear', undefined, undefined, (call) => evictStamps(handle, [handle.space.stampKey], call));
  }

  /**
   * Invalidates the entries with any of these tags, for every process. False if a server could not be reached.
   * @example await store.invalidateTags(['user:1', 'team:7']);
   */
  invalidateTags(tags: string | readonly string[]): Promise<boolean> {
    const handle = this[HANDLE];
    return handle.run('invalidateTags', undefined, undefined, (call) => {
      const tagKeys = handle.space.tagKeys(readTags(typeof tags === 'string' ? [tags] : tags, 'tags'));
      return evictStamps(handle, tagKeys, call);
    });
  }

  /**
   * A store for another namespace inside this one's name, on the same sockets. Neither's `clear()` reaches the other.
   * @example const carts = store.withNamespace('carts');
   */
  withNamespace(name: string): this {
    const handle = this[HANDLE];
    handle.checkOpen();
    return new MemcachedStore(handle.holds, handle.space.within(text(name, 'The namespace')), false) as this;
  }

  /**
   * This namespace's live keys, in no order. It walks the whole of every server, so hot paths should use tags.
   * Throws, after the keys that it could find, if a server cannot be listed.
   * @example for await (const key of store.keys({ prefix: 'user:1:' })) await store.delete(key);
   */
  async *keys(options?: { prefix?: string }): AsyncGenerator<string, void> {
    const { prefix = '' } = readOptions(options, { prefix: readPrefix }, 'keys');
    for await (const batch of this[HANDLE].listKeys(prefix)) yield* batch;
  }

  /** The key under which the servers hold `key`. */
  serverKey(key: string): string {
    return this[HANDLE].space.entry(key);
  }

  /** Switches to another server list at once. For `warmFor`, a key that moved is still found on its previous server. */
  async setServers(servers: ServerList, options?: { warmFor?: Duration }): Promise<void> {
    const handle = this[HANDLE];
    handle.checkOpen();
    const { warmFor } = readOptions(options, { warmFor: readWarmFor }, 'setServers');
    const parsed = parseServers(servers);
    if (this.enabled) await handle.core.cluster.setServers(parsed, warmFor);
  }

  /** Counts for this store and its namespaces together, and the state of each server. */
  metrics(): Metrics {
    return metricsOf(this[HANDLE].core);
  }

  /** Finishes the pending calls and closes this store. Namespaces made from it work on until they are closed too. */
  close(): Promise<void> {
    return this[HANDLE].close();
  }

  /** `close`, under the name that Keyv calls. */
  disconnect(): Promise<void> {
    return this.close();
  }
}

function write({ core }: StoreHandle, key: EntryKey, value: unknown, read: () => CallSettings): Promise<boolean> {
  return core.reporter.change('set', key, set(core, key, value, read));
}

function evict({ core, holds }: StoreHandle, key: EntryKey): Promise<boolean> {
  const run = (running: Core): Promise<boolean> => running.reporter.change('delete', key, remove(running, key));
  holds.transactions?.repeatAtEnd(key.serverKey, run);
  return run(core);
}

function evictStamps(
  { core, holds, space }: StoreHandle,
  stampKeys: readonly string[],
  call: CallTraits,
): Promise<boolean> {
  const run = (running: Core): Promise<boolean> => invalidate(running, space, stampKeys, call);
  holds.transactions?.repeatAtEnd(stampKeys.join(' '), run);
  return run(core);
}

function readPrefix(value: unknown, name: string): string {
  return value === '' ? '' : text(value, name);
}

function eachKey<T>(
  handle: StoreHandle,
  keys: readonly string[],
  call: CallTraits,
  start: (key: EntryKey) => Promise<T>,
): Promise<T[]> {
  const prepare = (name: string): EntryKey => handle.keyFor(name, NO_TAGS, call);
  return handle.core.batches.run(handle.space, list(keys, 'keys'), { window: WINDOW.keys, prepare, start });
}

/** Keyv 5 turns a rejected write into an event that mostly nobody hears, so the cache would just stay empty. */
function warnIfKeyvHides<T>({ keyv, core }: StoreHandle, write: Promise<T>): Promise<T> {
  if (keyv.count === 0) return write;
  return write.catch((error: unknown) => {
    if (error instanceof MemcachedError && error.code !== 'CLOSED') core.reporter.warnOfMistake(error);
    throw error;
  });
}

function valueIn<T>({ value }: ReadResult): T | undefined {
  return value as T | undefined;
}

function envelopeOf({ value, freshUntil }: ReadResult): Envelope | undefined {
  return value === undefined ? undefined : { value, expires: freshUntil === Infinity ? undefined : freshUntil };
}
