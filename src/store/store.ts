import { randomUUID } from 'node:crypto';
import { EventEmitter } from 'node:events';
import type { Duration } from '../base/duration.js';
import { MemcachedError } from '../base/errors.js';
import { callback, list, readOptions, record, text } from '../base/options.js';
import type { MemcachedClient } from '../client/client.js';
import type { MemcachedEvents } from '../client/events.js';
import { parseServers, type ServerList } from '../placement/servers.js';
import { CallBatch } from '../protocol/call-batch.js';
import { handleOf } from './adapter-handle.js';
import type { Keyspace } from './format/keyspace.js';
import { HANDLE, StoreHandle } from './handle.js';
import { Holds } from './holds.js';
import { iterateForKeyv } from './keyv-iterator.js';
import { debug, IS_DEBUGGING } from './monitoring/debug-log.js';
import type { StoreEvents } from './monitoring/facts.js';
import type { FactListener } from './monitoring/observer.js';
import { invalidate } from './operations/invalidate.js';
import { WINDOW } from './operations/large-batches.js';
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
  methodIn,
  readEntryTags,
  readLoadOptions,
  readSetOptions,
  readTags,
  type SetOptions,
} from './options/call-options.js';
import { readWarmFor, type StoreOptions } from './options/store-options.js';
import type { Call } from './ring/call.js';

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
  const store = new MemcachedStore(holds, holds.core.tables.space, true);
  if (IS_DEBUGGING) debug(handleOf(store).describe());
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

  /** @internal The store learns of new listeners through a listener of its own, which must stay. */
  override removeAllListeners(...event: [] | [never]): this {
    super.removeAllListeners(...event);
    this[HANDLE].watchListeners();
    return this;
  }

  /** Keyv assigns its namespace here. It goes inside the store's own, and then applies to every call on this object. */
  get namespace(): string | undefined {
    this[HANDLE].keyv.namespaceReads++;
    return this[HANDLE].space.path.at(-1);
  }

  set namespace(name: string | undefined) {
    this[HANDLE].keyv.noteAssignment(name);
    handleOf(this).claimNamespace(name, 1);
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
    return handle.run('get', key, (observer) => get(handle.core, handle.call(key, observer, options), pick));
  }

  /** The values in the order of `keys`. */
  getMany<T = unknown>(keys: readonly string[], options?: GetOptions): Promise<(T | undefined)[]> {
    const handle = this[HANDLE];
    return eachKey(handle, 'getMany', keys, options, (call) => get(handle.core, call, valueIn<T>));
  }

  /** Whether `get` would hit. */
  has(key: string, options?: GetOptions): Promise<boolean> {
    const handle = this[HANDLE];
    return handle.run('has', key, (observer) => has(handle.core, handle.call(key, observer, options)));
  }

  /** `has` for each key. */
  hasMany(keys: readonly string[], options?: GetOptions): Promise<boolean[]> {
    const handle = this[HANDLE];
    return eachKey(handle, 'hasMany', keys, options, (call) => has(handle.core, call));
  }

  /**
   * Stores a value. False if its server could not be reached. Even after a rejection, the old value is gone.
   * @example await store.set('user:1', user, { ttl: '1h', tags: ['users'] });
   */
  set(key: string, value: unknown, options?: Duration | SetOptions): Promise<boolean> {
    const handle = this[HANDLE];
    const setting = handle.run('set', key, (observer) =>
      write(handle, handle.call(key, observer), value, options, 'set'),
    );
    return warnIfKeyvHides(handle, setting);
  }

  // Keyv 5 and 6 each type the results of setMany, deleteMany and clear their own way. `never` fits both.
  /** `set` for each entry, at a pace that the servers can take. All are tried before a mistake in one rejects. */
  setMany(entries: readonly SetManyEntry[]): Promise<boolean[]>;
  setMany(entries: readonly SetManyEntry[]): Promise<never>;
  setMany(entries: readonly SetManyEntry[]): Promise<boolean[]> {
    const handle = this[HANDLE];
    const setting = handle.run('setMany', undefined, async (observer) => {
      const batch = new CallBatch(list(entries, 'entries').length);
      const writes = Array.from(entries, async (entry) => {
        const { key, value, ...options } = record(entry, 'Each entry');
        return write(handle, handle.call(key as string, observer, undefined, batch), value, options, 'setMany');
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
    const work = (observer?: FactListener): Promise<boolean> => {
      const { core, holds } = handle;
      const call = Object.assign(handle.call(key, observer), { producer: methodIn(options) });
      if (!holds.transactions?.isOpen) return core.reporter.change('put', call, put(core, call, value, options));
      core.reporter.notStored(call, 'transaction');
      return evict(handle, call).then(() => false);
    };
    return handle.run('put', key, work, methodIn(options));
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
    const work = (observer?: FactListener): Promise<unknown> => {
      const { core, space, holds } = handle;
      const loader = callback(load, 'load');
      const settings = core.loadOptions.read(options);
      const call = new LoadCall(space, key, settings, space.tagKeys(settings.tags), loader);
      return getOrSet(core, handle.admit(call, observer), holds.transactions?.isOpen ?? false);
    };
    return handle.start('getOrSet', key, work, methodIn(options));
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
    const { core, space } = this[HANDLE];
    return handleOf(this).lookUpMany(keys, undefined, () => {
      const loader = callback(load, 'load');
      const tags = (options as LoadManyOptions | undefined)?.tags;
      const tagsOf = typeof tags === 'function' ? tags : undefined;
      const common = tagsOf ? { ...(options as object), tags: undefined } : options;
      const settings = readLoadOptions(common, core.settings, 'getOrSetMany');
      const tagKeysOf = (key: string): readonly string[] =>
        space.tagKeys(tagsOf ? readEntryTags(tagsOf(key), 'tags') : settings.tags);
      list(keys, 'keys');
      return { loader, callFor: (key) => new LoadCall(space, key, settings, tagKeysOf(key), loader) };
    });
  }

  /** Removes a value. False if there was none, or if its server could not be reached. */
  delete(key: string): Promise<boolean> {
    const handle = this[HANDLE];
    return handle.run('delete', key, (observer) => evict(handle, handle.call(key, observer)));
  }

  /** `delete` for each key. True if that was true for all of them. */
  deleteMany(keys: readonly string[]): Promise<boolean>;
  deleteMany(keys: readonly string[]): Promise<never>;
  deleteMany(keys: readonly string[]): Promise<boolean> {
    const handle = this[HANDLE];
    const distinct = Array.isArray(keys) ? [...new Set(keys)] : keys;
    return eachKey(handle, 'deleteMany', distinct, undefined, (call) => evict(handle, call)).then((existed) =>
      existed.every(Boolean),
    );
  }

  /** Invalidates this namespace's entries, for every process, and nothing else. False if a server could not be reached. */
  clear(): Promise<boolean>;
  clear(): Promise<never>;
  clear(): Promise<boolean> {
    const handle = this[HANDLE];
    return handle.run('clear', undefined, (observer) => evictStamps(handle, [handle.space.stampKey], observer));
  }

  /**
   * Invalidates the entries with any of these tags, for every process. False if a server could not be reached.
   * @example await store.invalidateTags(['user:1', 'team:7']);
   */
  invalidateTags(tags: string | readonly string[]): Promise<boolean> {
    const handle = this[HANDLE];
    return handle.run('invalidateTags', undefined, (observer) => {
      const tagKeys = handle.space.tagKeys(readTags(typeof tags === 'string' ? [tags] : tags, 'tags'));
      return evictStamps(handle, tagKeys, observer);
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
    for await (const batch of handleOf(this).listKeys(prefix)) yield* batch;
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

function write({ core }: StoreHandle, call: Call, value: unknown, options: unknown, owner: string): Promise<boolean> {
  const readSettings = (): CallSettings => readSetOptions(options, core.settings, owner);
  return core.reporter.change('set', call, set(core, call, value, readSettings));
}

function evict(handle: StoreHandle, call: Call): Promise<boolean> {
  return handle.nowAndAtEnd(call.serverKey, (core) => core.reporter.change('delete', call, remove(core, call)));
}

function evictStamps(handle: StoreHandle, stampKeys: readonly string[], observer?: FactListener): Promise<boolean> {
  const { space } = handle;
  return handle.nowAndAtEnd(stampKeys.join(' '), (core) => invalidate(core, space, stampKeys, { observer }));
}

function readPrefix(value: unknown, name: string): string {
  return value === '' ? '' : text(value, name);
}

function eachKey<T>(
  handle: StoreHandle,
  operation: string,
  keys: readonly string[],
  options: GetOptions | undefined,
  start: (call: Call) => Promise<T>,
): Promise<T[]> {
  return handle.run(operation, undefined, (observer) => {
    const batch = new CallBatch(list(keys, 'keys').length);
    const prepare = (name: string): Call => handle.call(name, observer, options, batch);
    return handle.core.batches.run(handle.space, keys, { window: WINDOW.keys, prepare, start });
  });
}

/** Keyv 5 turns a rejected write into an event that mostly nobody hears, so the cache would just stay empty. */
function warnIfKeyvHides<T>({ keyv, core }: StoreHandle, write: Promise<T>): Promise<T> {
  if (keyv.count === 0) return write;
  return write.catch((error: unknown) => {
    if (error instanceof MemcachedError && error.code !== 'CLOSED') core.reporter.warnOnce(error);
    throw error;
  });
}

function valueIn<T>({ value }: ReadResult): T | undefined {
  return value as T | undefined;
}

function envelopeOf({ value, freshUntil }: ReadResult): Envelope | undefined {
  return value === undefined ? undefined : { value, expires: freshUntil === Infinity ? undefined : freshUntil };
}
