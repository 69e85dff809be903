import type { EventEmitter } from 'node:events';
import { performance } from 'node:perf_hooks';
import { Activity } from '../base/activity.js';
import { storeChannel, traced } from '../base/channels.js';
import { type ErrorCode, invalid, MemcachedError } from '../base/errors.js';
import { warnOnce } from '../base/warnings.js';
import { closedError } from '../client/cluster.js';
import { CallBatch } from '../protocol/call-batch.js';
import type { ValueCodec } from '../values/index.js';
import type { Keyspace } from './format/keyspace.js';
import type { ListRecord } from './format/server-lists.js';
import type { Holds } from './holds.js';
import { KeyvDetector } from './keyv-detector.js';
import type { UncachedReason } from './monitoring/facts.js';
import { CACHED_METHOD, type Observer } from './monitoring/observer.js';
import type { Core } from './operations/core.js';
import { type Inspection, inspect, isStampUnknown } from './operations/inspect.js';
import { type ListingProgress, listKeys } from './operations/list.js';
import { has } from './operations/read.js';
import { type Found, find, type Revision, renew, replace } from './operations/replace.js';
import { type AsOption, type GetOptions, NO_TAGS } from './options/call-options.js';
import type { DecoratorDefaults } from './options/store-options.js';
import type { EntryKey } from './ring/router.js';
import type { MemcachedStore } from './store.js';

/** What all keys of one call have in common. */
export type CallTraits = Pick<EntryKey, 'batch' | 'usesMemory' | 'observer' | 'producer'>;
type Work<T> = (call: CallTraits) => Promise<T>;

/**
 * A store keeps its handle under this symbol, and has no private fields, since those throw when a tracing library has
 * wrapped it in a proxy. It is registered, so the ESM build and the CommonJS build recognise each other's stores.
 */
export const HANDLE: unique symbol = Symbol.for('memcached-ring.handle');

/** The inside of one store: its state, and what adapters need beyond its public methods. */
export class StoreHandle {
  readonly holds: Holds;
  readonly keyv: KeyvDetector;
  readonly store: EventEmitter;
  /** The namespace that the store was made with. */
  readonly home: Keyspace;
  /** That namespace, or the one inside it that Keyv has assigned. */
  space: Keyspace;
  readonly isRoot: boolean;
  /** The calls that `close` waits for. `getOrSet` is not among them, since a loader may never settle. */
  readonly #calls = new Activity();
  #closing: Promise<void> | undefined;

  constructor(store: EventEmitter, holds: Holds, space: Keyspace, isRoot: boolean) {
    this.store = store;
    this.holds = holds;
    this.home = this.space = space;
    this.isRoot = isRoot;
    this.keyv = new KeyvDetector(store);
    this.#open();
    store.on('newListener', () => this.core.reporter.subscribe(this));
  }

  get core(): Core {
    return this.holds.core;
  }

  /** The store's `ttl` in milliseconds, if it was given one. 0 is no expiry. */
  get ttl(): number | undefined {
    return this.core.settings.givenTtl;
  }

  get as(): AsOption {
    return this.core.settings.as;
  }

  get codec(): ValueCodec {
    return this.core.codec;
  }

  get decorators(): DecoratorDefaults {
    return this.core.settings.decorators;
  }

  /** The whole path of the namespace, such as `shop/carts`. Empty if there is none. */
  get namespace(): string {
    return this.space.path.join('/');
  }

  /** The same object for all stores that come from one root store and have one namespace. */
  get site(): object {
    return this.core.sites.memo(this.space.stampKey);
  }

  /** Whether the application listens for `error` itself. */
  get isErrorHeard(): boolean {
    return this.store.listenerCount('error') > this.keyv.count;
  }

  /** The servers, namespace and TTL, for a log. */
  describe(): string {
    const { cluster, settings } = this.core;
    const { discovery } = cluster.settings;
    const servers = discovery ? `found through ${discovery.kind} discovery` : cluster.nodes.map((node) => node.address);
    const namespace = this.space.path.length > 0 ? JSON.stringify(this.space.path.join('/')) : 'none';
    const summary = `servers ${servers}; namespace ${namespace}; default TTL ${settings.ttl ? `${settings.ttl} ms` : 'none'}`;
    return settings.enabled ? `Caching on memcached: ${summary}.` : 'Caching is off, since the store is not enabled.';
  }

  /** Call this while the caller's async context is still the current one. */
  isInTransaction(): boolean {
    return this.holds.transactions?.isOpen ?? false;
  }

  /** Counts a call that ran without the cache. With a message, it warns once for each method and reason. */
  uncached(call: { method: string | undefined; reason: UncachedReason; message?: string; code?: ErrorCode }): void {
    const { method, reason, message, code } = call;
    const { reporter } = this.core;
    reporter.lookup({ space: this.space, producer: method }, 'uncached', reason);
    if (message) warnOnce(reporter, `${method} ${reason}`, message, code);
  }

  /** Reports and counts a failure that an adapter keeps from its caller. */
  report(error: MemcachedError): void {
    this.core.reporter.uncached(error);
  }

  /** Whether the server has a value for the key, however stale. */
  hasStale(key: string): Promise<boolean> {
    return this.#runOnServer('has', key, (entryKey) => has(this.core, entryKey, Infinity));
  }

  /** A text from its server, with its lifetime. operations/replace.ts explains this and the next two. */
  find(key: string): Promise<Found> {
    return this.#runOnServer('get', key, (entryKey) => find(this.core, entryKey));
  }

  replace(key: string, revision: Revision, mayCreate: () => Promise<boolean>): Promise<boolean> {
    return this.#runOnServer('set', key, (entryKey) => replace(this.core, entryKey, revision, mayCreate));
  }

  renew(key: string, staleness: number, revise: (text: string) => Revision | undefined): Promise<boolean> {
    return this.#runOnServer('touch', key, (entryKey) => renew(this.core, entryKey, staleness, revise));
  }

  /** The live keys, in batches. */
  listKeys(prefix: string, progress?: ListingProgress): AsyncGenerator<string[], void> {
    return listKeys(this.core, { space: this.space, prefix, progress, checkOpen: () => this.checkOpen() });
  }

  /** The live keys, each with what `get` gives for it. */
  async *listEntries(prefix: string): AsyncGenerator<[key: string, value: unknown], void> {
    for await (const keys of this.listKeys(prefix)) {
      const values = await (this.store as MemcachedStore).getMany(keys, { memory: false });
      for (const [at, key] of keys.entries()) yield [key, values[at]];
    }
  }

  inspect(key: string): Promise<Inspection> {
    return this.run('inspect', key, { memory: false }, (call) => inspect(this.core, this.keyFor(key, NO_TAGS, call)));
  }

  /** Whether the servers have no valid entry with this tag or, without one, in the whole namespace. */
  isUnknown(tag?: string): Promise<boolean> {
    return isStampUnknown(this.core, tag === undefined ? this.space.stampKey : this.space.tagKey(tag));
  }

  /**
   * Keeps this process from ever recording its server list, which would cost an application with another list its
   * entries. Resolves with the list that the servers have recorded, if that is another.
   */
  async visit(): Promise<ListRecord | undefined> {
    const { cluster, router } = this.core;
    router.histories.isVisitor = true;
    await cluster.prepare();
    const history = router.histories.of(this.space);
    await history.check(router.shards[0]!, performance.now());
    return history.rival;
  }

  /** Instruments this store and all that share its sockets. Returns the function that stops it. */
  observe(observer: Observer): () => void {
    const { stream } = this.core.reporter;
    if (stream.observer) {
      const message = 'This store is instrumented already. One instrument() covers a store and all of its namespaces.';
      throw new MemcachedError('INVALID_ARGUMENT', message);
    }
    stream.observer = observer;
    return () => {
      // The store may have been opened again since, with a new core.
      const current = this.core.reporter.stream;
      if (current.observer === observer) current.observer = undefined;
    };
  }

  /**
   * Moves into a namespace inside the one that the store was made with, for an adapter that is about to hold it.
   * Adapters may share one. `itself` is 1 if that adapter is counted among the store's users already.
   */
  claimNamespace(name: string | undefined, itself = 0): void {
    if (!this.keyv.assign(name, this.holds.adaptersOf(this).size - itself)) return;
    this.space = this.home.within(name!);
    this.core.resizer.noteNamespace(this.space);
  }

  /** Keeps the store open for an adapter, and opens it again if it was closed. Holding it twice is holding it once. */
  async hold(adapter: object): Promise<void> {
    this.holds.adaptersOf(this).add(adapter);
    if (this.#closing) await this.#closing;
    // Another adapter may have opened it while this one waited.
    if (!this.#closing) return;
    this.#closing = undefined;
    this.#open();
    this.core.reporter.subscribe(this);
  }

  /** The last adapter's release closes the store. */
  async release(adapter: object): Promise<void> {
    const adapters = this.holds.adaptersOf(this);
    if (adapters.delete(adapter) && adapters.size === 0) await (this.store as MemcachedStore).close();
  }

  close(): Promise<void> {
    this.holds.adaptersOf(this).clear();
    this.#closing ??= this.#calls.idle().then(async () => {
      const { reporter } = this.core;
      await this.holds.close(this.isRoot);
      reporter.unsubscribe(this);
    });
    return this.#closing;
  }

  checkOpen(): void {
    if (this.#closing || this.core.cluster.closed) throw closedError();
  }

  keyFor(name: string, tags: readonly string[], { batch, usesMemory, observer, producer }: CallTraits): EntryKey {
    const { space } = this;
    const serverKey = space.entry(name);
    this.core.batches.catchUp(space, name);
    return { space, name, serverKey, tagKeys: space.tagKeys(tags), batch, usesMemory, observer, producer };
  }

  /** `start`, for a call that `close` waits for. */
  run<T>(operation: string, keys: unknown, options: unknown, work: Work<T>): Promise<T> {
    return this.start(operation, keys, options, async (call) => {
      this.#calls.begin();
      try {
        return await work(call);
      } finally {
        this.#calls.end();
      }
    });
  }

  /** Starts a call, inside a trace and a span if anybody wants one. `keys` is the call's key, or its batch of them. */
  start<T>(operation: string, keys: unknown, options: unknown, work: Work<T>): Promise<T> {
    const key = Array.isArray(keys) ? undefined : (keys as string | undefined);
    const batch = Array.isArray(keys) ? new CallBatch(keys.length) : undefined;
    const given = options as (GetOptions & { [CACHED_METHOD]?: string }) | undefined;
    const method = given?.[CACHED_METHOD];
    const call: CallTraits = { batch, usesMemory: given?.memory !== false, observer: undefined, producer: method };
    const { observer } = this.core.reporter.stream;
    if (!observer && !storeChannel.hasSubscribers) return this.#attempt(work, call);
    const info = { operation, namespace: this.namespace, method };
    return traced(storeChannel, operation, key, () =>
      observer
        ? observer.observe(info, (each) => this.#attempt(work, { ...call, observer: each }))
        : this.#attempt(work, call),
    );
  }

  /** `run`, for one key and past the memory tier. */
  #runOnServer<T>(operation: string, key: string, work: (key: EntryKey) => Promise<T>): Promise<T> {
    return this.run(operation, key, { memory: false }, (call) => work(this.keyFor(key, NO_TAGS, call)));
  }

  /** A mistake rejects, as it would in an async function, which would cost each call one more promise. */
  #attempt<T>(work: Work<T>, call: CallTraits): Promise<T> {
    try {
      this.checkOpen();
      return work(call);
    } catch (mistake) {
      return Promise.reject(mistake);
    }
  }

  #open(): void {
    this.holds.open();
    this.core.resizer.noteNamespace(this.space);
  }
}

/** The part of a store's inside that is for adapters. */
export type AdapterHandle = Omit<
  StoreHandle,
  'holds' | 'isRoot' | 'keyv' | 'store' | 'core' | 'home' | 'space' | 'close' | 'checkOpen' | 'keyFor' | 'run' | 'start'
>;

export function handleOf(store: MemcachedStore): AdapterHandle {
  return store[HANDLE];
}

export function isStore(candidate: unknown): candidate is MemcachedStore {
  return typeof candidate === 'object' && candidate !== null && HANDLE in candidate;
}

export function readStore(value: unknown, name: string): MemcachedStore {
  if (!isStore(value)) throw invalid(name, 'a store from memcachedRing()', value);
  return value;
}
