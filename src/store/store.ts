import type { EventEmitter } from 'node:events';
import { Activity } from '../base/activity.js';
import { storeChannel, traced } from '../base/channels.js';
import type { Duration } from '../base/duration.js';
import { invalid, MemcachedError } from '../base/errors.js';
import { callback, list, readOptions, record, text } from '../base/options.js';
import type { MemcachedClient } from '../client/client.js';
import { closedError } from '../client/cluster.js';
import { parseServers, type ServerList } from '../placement/servers.js';
import { CallBatch } from '../protocol/call-batch.js';
import type { ValueForm } from './call-options.js';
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
  resultTagsOf,
  type SetOptions,
} from './call-options.js';
import type { Core } from './core.js';
import type { EntryKey } from './entries/location.js';
import type { ReadResult } from './entries/reader.js';
import { touch } from './entries/touch.js';
import type { Keyspace } from './format/keyspace.js';
import { type Envelope, envelopeOf, KeyvQuirks } from './keyv-quirks.js';
import { BatchLoad, type BatchLoader } from './loading/batch-load.js';
import { LoadCall } from './loading/call.js';
import { type Metrics, metricsOf } from './monitoring/metrics.js';
import type { Observer } from './monitoring/observer.js';
import { CACHED_METHOD } from './monitoring/observer.js';
import { readWarmFor } from './options.js';

type Eventually<T> = T | PromiseLike<T>;
/** What the loader of `getOrSetMany` gives. A key that has no value is left out of the map, or is `undefined`. */
type ManyValues<T> = Eventually<ReadonlyMap<string, T | undefined> | readonly (T | undefined)[]>;
type SetManyEntry = { key: string; value: unknown } & SetOptions;
/** What all keys of one call have in common. */
type CallTraits = Pick<EntryKey, 'batch' | 'usesMemory' | 'observer'>;
type Work<T> = (call: CallTraits) => Promise<T>;

const BRAND = Symbol.for('memcached-ring.store');

/**
 * The cache in one namespace, as `memcachedRing()` makes it. It is also an adapter for Keyv 5 and 6.
 * An outage makes reads miss and changes resolve `false`. Only a caller's mistake rejects.
 */
export class MemcachedStore extends KeyvQuirks {
  #core: Core;
  readonly #isRoot: boolean;
  /** The namespace that this store was made with. */
  readonly #home: Keyspace;
  /** That namespace, or the one inside it that Keyv has assigned. */
  #space: Keyspace;
  /** The calls that `close` waits for. `getOrSet` is not among them, since a loader may never settle. */
  readonly #calls = new Activity();
  readonly #adapters = new Set<object>();
  #closing: Promise<void> | undefined;

  /** @internal */
  constructor(core: Core, space: Keyspace, isRoot: boolean) {
    super();
    this.#core = core;
    this.#isRoot = isRoot;
    this.#home = this.#space = space;
    Object.defineProperty(this, BRAND, { value: true });
    core.retain();
    core.resizer.noteNamespace(space);
    (this as EventEmitter).on('newListener', () => this.#core.reporter.subscribe(this, isRoot));
  }

  /** The client underneath, for plain memcached commands on the same sockets. */
  get client(): MemcachedClient {
    return this.#core.settings.client;
  }

  /** False if the store was made with `enabled: false`. */
  get enabled(): boolean {
    return this.#core.settings.enabled;
  }

  /** @internal The value in Keyv's envelope. cache-manager asks for that, also of a store that it takes for a Keyv. */
  get(key: string, options: { raw: true }): Promise<Envelope | undefined>;
  /**
   * The value, or `undefined` on a miss.
   * @example const user = await store.get<User>('user:1');
   */
  get<T = unknown>(key: string, options?: GetOptions): Promise<T | undefined>;
  get(key: string, options?: GetOptions & { raw?: boolean }): Promise<unknown> {
    const pick = options?.raw === true ? envelopeOf : valueIn;
    return this.#run('get', key, options, (call) => this.#get(this.#keyFor(key, NO_TAGS, call), pick));
  }

  /** The values in the order of `keys`. */
  getMany<T = unknown>(keys: readonly string[], options?: GetOptions): Promise<(T | undefined)[]> {
    return this.#run('getMany', keys, options, (call) =>
      Promise.all(this.#keysFor(keys, call).map((key) => this.#get(key, valueIn<T>))),
    );
  }

  /** Whether `get` would hit. */
  has(key: string, options?: GetOptions): Promise<boolean> {
    return this.#run('has', key, options, (call) => this.#has(this.#keyFor(key, NO_TAGS, call)));
  }

  /** `has` for each key. */
  hasMany(keys: readonly string[], options?: GetOptions): Promise<boolean[]> {
    return this.#run('hasMany', keys, options, (call) =>
      Promise.all(this.#keysFor(keys, call).map((key) => this.#has(key))),
    );
  }

  /**
   * Stores a value. False if its server could not be reached. Even after a rejection, the old value is gone.
   * @example await store.set('user:1', user, { ttl: '1h', tags: ['users'] });
   */
  set(key: string, value: unknown, options?: Duration | SetOptions): Promise<boolean> {
    const setting = this.#run('set', key, options, (call) =>
      this.#set(this.#keyFor(key, NO_TAGS, call), value, () => readSetOptions(options, this.#core.settings, 'set')),
    );
    return this.warnIfKeyvHides(setting);
  }

  // Keyv 5 and 6 each type the results of setMany, deleteMany and clear their own way. `never` fits both.
  /** `set` for each entry, at a pace that the servers can take. All are tried before a mistake in one rejects. */
  setMany(entries: readonly SetManyEntry[]): Promise<boolean[]>;
  setMany(entries: readonly SetManyEntry[]): Promise<never>;
  setMany(entries: readonly SetManyEntry[]): Promise<boolean[]> {
    const setting = this.#run('setMany', entries, undefined, async (call) => {
      const writes = Array.from(list(entries, 'entries'), async (entry) => {
        const { key, value, ...options } = record(entry, 'Each entry');
        const entryKey = this.#keyFor(key as string, NO_TAGS, call);
        return this.#set(entryKey, value, () => readSetOptions(options, this.#core.settings, 'setMany'));
      });
      await Promise.allSettled(writes);
      return Promise.all(writes);
    });
    return this.warnIfKeyvHides(setting);
  }

  /** Stores a value as `getOrSet` would store it: one that cannot be cached is reported, and resolves `false`. */
  put<T>(key: string, value: T, options?: Duration | LoadOptions<T>): Promise<boolean> {
    const readSettings = (): CallSettings => {
      const settings = readLoadOptions(options, this.#core.settings, 'put');
      return { ...settings, tags: readEntryTags([...settings.tags, ...resultTagsOf(value, settings)], 'tags') };
    };
    return this.#run('put', key, options, (call) =>
      this.#set(this.#keyFor(key, NO_TAGS, call), value, readSettings).catch((error: MemcachedError) => {
        if (error?.code !== 'CODEC' && error?.code !== 'VALUE_TOO_LARGE') throw error;
        this.#core.reporter.uncached(error, call);
        return false;
      }),
    );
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
    return this.#start('getOrSet', key, options, (call) => {
      const loader = callback(load, 'load');
      const settings = this.#core.loadOptions.read(options);
      const entryKey = this.#keyFor(key, settings.tags, call);
      return this.#core.lookups.getOrSet(new LoadCall(entryKey, loader, settings));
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
    return this.#start('getOrSetMany', keys, options, (call) => {
      const { lookups, origin, settings: defaults } = this.#core;
      const batchLoad = new BatchLoad(callback(load, 'load') as BatchLoader, origin);
      const tags = (options as LoadManyOptions | undefined)?.tags;
      const tagsOf = typeof tags === 'function' ? tags : undefined;
      const common = tagsOf ? { ...(options as object), tags: undefined } : options;
      const settings = readLoadOptions(common, defaults, 'getOrSetMany');
      const calls = Array.from(list(keys, 'keys'), (name, place) => {
        const key = this.#keyFor(name, tagsOf ? readEntryTags(tagsOf(name), 'tags') : settings.tags, call);
        return new LoadCall(key, (context) => batchLoad.want(name, key, place, context), settings, batchLoad);
      });
      return Promise.all(calls.map((each) => lookups.getOrSet(each)));
    });
  }

  /** Removes a value. False if there was none, or if its server could not be reached. */
  delete(key: string): Promise<boolean> {
    return this.#run('delete', key, undefined, (call) => this.#core.writer.delete(this.#keyFor(key, NO_TAGS, call)));
  }

  /** `delete` for each key. True if that was true for all of them. */
  deleteMany(keys: readonly string[]): Promise<boolean>;
  deleteMany(keys: readonly string[]): Promise<never>;
  deleteMany(keys: readonly string[]): Promise<boolean> {
    return this.#run('deleteMany', keys, undefined, async (call) => {
      const entryKeys = this.#keysFor([...new Set(list(keys, 'keys'))], call);
      return (await Promise.all(entryKeys.map((key) => this.#core.writer.delete(key)))).every(Boolean);
    });
  }

  /** Invalidates this namespace's entries, for every process, and nothing else. False if a server could not be reached. */
  clear(): Promise<boolean>;
  clear(): Promise<never>;
  clear(): Promise<boolean> {
    return this.#run('clear', undefined, undefined, (call) =>
      this.#core.invalidator.invalidate(this.#space, [this.#space.stampKey], call),
    );
  }

  /**
   * Invalidates the entries with any of these tags, for every process. False if a server could not be reached.
   * @example await store.invalidateTags(['user:1', 'team:7']);
   */
  invalidateTags(tags: string | readonly string[]): Promise<boolean> {
    return this.#run('invalidateTags', undefined, undefined, (call) => {
      const tagKeys = this.#tagKeysFor(readTags(typeof tags === 'string' ? [tags] : tags, 'tags'));
      return this.#core.invalidator.invalidate(this.#space, tagKeys, call);
    });
  }

  /**
   * A store for another namespace inside this one's name, on the same sockets. Neither's `clear()` reaches the other.
   * @example const carts = store.withNamespace('carts');
   */
  withNamespace(name: string): this {
    this.#checkOpen();
    const Same = this.constructor as new (...args: ConstructorParameters<typeof MemcachedStore>) => this;
    return new Same(this.#core, this.#space.within(text(name, 'The namespace')), false);
  }

  /** The key under which the servers hold `key`. */
  serverKey(key: string): string {
    return this.#space.entry(key);
  }

  /** Switches to another server list at once. For `warmFor`, a key that moved is still found on its previous server. */
  async setServers(servers: ServerList, options?: { warmFor?: Duration }): Promise<void> {
    this.#checkOpen();
    const { warmFor } = readOptions(options, { warmFor: readWarmFor }, 'setServers');
    const parsed = parseServers(servers);
    if (this.enabled) await this.#core.cluster.setServers(parsed, warmFor);
  }

  /** Counts for this store and its namespaces together, and the state of each server. */
  metrics(): Metrics {
    return metricsOf(this.#core);
  }

  /** Finishes the pending calls and closes this store. Namespaces made from it work on until they are closed too. */
  close(): Promise<void> {
    this.#adapters.clear();
    this.#closing ??= this.#calls.idle().then(async () => {
      await this.#core.release(this.#isRoot);
      this.#core.reporter.unsubscribe(this);
    });
    return this.#closing;
  }

  /**
   * @internal Keeps the store open for an adapter, and opens it again if it was closed.
   * Resolves with the function that releases it. The last adapter's release closes the store.
   */
  async hold(): Promise<() => Promise<void>> {
    const adapter = {};
    this.#adapters.add(adapter);
    if (this.#closing) await this.#closing;
    // Another adapter may have opened it while this one waited.
    if (this.#closing) {
      this.#closing = undefined;
      this.#core = this.#core.retainAgain();
      this.#core.resizer.noteNamespace(this.#space);
      this.#core.reporter.subscribe(this, this.#isRoot);
    }
    return async () => {
      if (this.#adapters.delete(adapter) && this.#adapters.size === 0) await this.close();
    };
  }

  /** @internal The store's `ttl` in milliseconds; 0 is no expiry. */
  get defaultTtl(): number {
    return this.#core.settings.ttl;
  }

  /** @internal The store's `as`. */
  get defaultForm(): ValueForm {
    return this.#core.settings.as;
  }

  /** @internal Whether the server has a value for the key, however stale. */
  hasStale(key: string): Promise<boolean> {
    return this.#run('has', key, { memory: false }, async (call) => {
      const { value } = await this.#core.reader.read(this.#keyFor(key, NO_TAGS, call), 'get', Infinity);
      return value !== undefined;
    });
  }

  /** @internal Gives a live entry without tags a new TTL. False if it is gone or has just changed. */
  touch(key: string, ttl: number): Promise<boolean> {
    return this.#run('touch', key, { memory: false }, (call) =>
      touch(this.#core, this.#keyFor(key, NO_TAGS, call), ttl),
    );
  }

  /** @internal Instruments this store and all that share its sockets. Returns the function that stops it. */
  observe(observer: Observer): () => void {
    if (this.#core.reporter.observer) {
      const message = 'This store is instrumented already. One instrument() covers a store and all of its namespaces.';
      throw new MemcachedError('INVALID_ARGUMENT', message);
    }
    this.#core.reporter.observer = observer;
    return () => {
      if (this.#core.reporter.observer === observer) this.#core.reporter.observer = undefined;
    };
  }

  /** @internal */
  protected get adapterCount(): number {
    return this.#adapters.size;
  }

  /** @internal */
  protected warnOnce(error: MemcachedError): void {
    this.#core.reporter.warnOfMistake(error);
  }

  /** @internal */
  protected get homeName(): string | undefined {
    return this.#home.path.at(-1);
  }

  /** @internal */
  protected enter(name: string): void {
    this.#space = this.#home.within(name);
    this.#core.resizer.noteNamespace(this.#space);
  }

  async #get<T>(key: EntryKey, pick: (found: ReadResult) => T): Promise<T> {
    const { reader, reporter } = this.#core;
    const found = reader.recall(key) ?? (await reader.read(key, 'get', 0));
    reporter.countRead(found.value !== undefined, key);
    return pick(found);
  }

  async #has(key: EntryKey): Promise<boolean> {
    const { reader } = this.#core;
    return (reader.recall(key) ?? (await reader.read(key, 'get', 0))).value !== undefined;
  }

  /** A caller who meant to replace a value must not be left with the old one, so a bad option deletes it. */
  #set(key: EntryKey, value: unknown, readSettings: () => CallSettings): Promise<boolean> {
    const { writer } = this.#core;
    let settings: CallSettings;
    try {
      settings = readSettings();
    } catch (mistake) {
      return writer.delete(key).then(() => Promise.reject(mistake));
    }
    return writer.set({ ...key, tagKeys: this.#tagKeysFor(settings.tags) }, value, settings);
  }

  #keyFor(key: string, tags: readonly string[], { batch, usesMemory, observer }: CallTraits): EntryKey {
    const space = this.#space;
    return { space, serverKey: space.entry(key), tagKeys: this.#tagKeysFor(tags), batch, usesMemory, observer };
  }

  #keysFor(keys: readonly string[], call: CallTraits): EntryKey[] {
    return Array.from(list(keys, 'keys'), (key) => this.#keyFor(key, NO_TAGS, call));
  }

  #tagKeysFor(tags: readonly string[]): readonly string[] {
    return tags.length === 0 ? NO_TAGS : this.#space.tagKeys(tags);
  }

  /** `#start`, for a call that `close` waits for. */
  #run<T>(operation: string, keys: unknown, options: unknown, work: Work<T>): Promise<T> {
    return this.#start(operation, keys, options, async (call) => {
      this.#calls.begin();
      try {
        return await work(call);
      } finally {
        this.#calls.end();
      }
    });
  }

  /** Starts a call, inside a trace and a span if anybody wants one. `keys` is the call's key, or its batch of them. */
  #start<T>(operation: string, keys: unknown, options: unknown, work: Work<T>): Promise<T> {
    const key = Array.isArray(keys) ? undefined : (keys as string | undefined);
    const batch = Array.isArray(keys) ? new CallBatch(keys.length) : undefined;
    const given = options as (GetOptions & { [CACHED_METHOD]?: string }) | undefined;
    const call: CallTraits = { batch, usesMemory: given?.memory !== false, observer: undefined };
    const { observer } = this.#core.reporter;
    if (!observer && !storeChannel.hasSubscribers) return this.#attempt(work, call);
    const info = { operation, namespace: this.#space.path.join('/'), method: given?.[CACHED_METHOD] };
    return traced(storeChannel, operation, key, () =>
      observer
        ? observer.observe(info, (each) => this.#attempt(work, { ...call, observer: each }))
        : this.#attempt(work, call),
    );
  }

  /** A mistake rejects, as it would in an async function, which would cost each call one more promise. */
  #attempt<T>(work: Work<T>, call: CallTraits): Promise<T> {
    try {
      this.#checkOpen();
      return work(call);
    } catch (mistake) {
      return Promise.reject(mistake);
    }
  }

  #checkOpen(): void {
    if (this.#closing || this.#core.cluster.closed) throw closedError();
  }
}

function valueIn<T>({ value }: ReadResult): T | undefined {
  return value as T | undefined;
}

/** Recognises a store of the ESM build and of the CommonJS build alike. */
export function isStore(candidate: unknown): candidate is MemcachedStore {
  return typeof candidate === 'object' && candidate !== null && BRAND in candidate;
}

export function readStore(value: unknown, name: string): MemcachedStore {
  if (!isStore(value)) throw invalid(name, 'a store from memcachedRing()', value);
  return value;
}
