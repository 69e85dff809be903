import { performance } from 'node:perf_hooks';
import { type ErrorCode, invalid, MemcachedError } from '../base/errors.js';
import { isObject } from '../base/kind.js';
import { warnOnce } from '../base/warnings.js';
import { closedError } from '../client/cluster.js';
import { CallBatch } from '../protocol/call-batch.js';
import type { ValueCodec } from '../values/index.js';
import type { Keyspace } from './format/keyspace.js';
import type { ListRecord } from './format/server-lists.js';
import { HANDLE, type StoreHandle } from './handle.js';
import type { UncachedReason } from './monitoring/facts.js';
import type { FactListener, Observer } from './monitoring/observer.js';
import { evict } from './operations/evict.js';
import { type Inspection, inspect, isStampUnknown } from './operations/inspect.js';
import { WINDOW } from './operations/large-batches.js';
import { type ListingProgress, listKeys } from './operations/list.js';
import { BatchLoad } from './operations/load/batch-load.js';
import type { LoadCall, Loader } from './operations/load/call.js';
import { Loaded, NO_COPY } from './operations/load/loaded.js';
import { getOrSet } from './operations/load/lookup.js';
import { has } from './operations/read.js';
import { type Found, find, type Revision, renew, replace } from './operations/replace.js';
import { runWriting, type Targets, type Written } from './operations/writing-method.js';
import type { CallSettings } from './options/call-options.js';
import type { StoreSettings } from './options/store-options.js';
import type { Call } from './ring/call.js';
import type { MemcachedStore } from './store.js';
import { TableHandle } from './table-handle.js';

/** All that adapters may use of a store beyond its public methods. */
export class AdapterHandle {
  readonly store: MemcachedStore;
  readonly #handle: StoreHandle;

  constructor(handle: StoreHandle) {
    this.store = handle.store as MemcachedStore;
    this.#handle = handle;
  }

  get settings(): Pick<StoreSettings, 'enabled' | 'givenTtl' | 'as' | 'decorators'> {
    return this.#handle.core.settings;
  }

  get codec(): ValueCodec {
    return this.#handle.core.codec;
  }

  get space(): Keyspace {
    return this.#handle.space;
  }

  get tables(): TableHandle {
    return new TableHandle(this.#handle.holds);
  }

  /** The same object for all stores that come from one root store and have one namespace. */
  get site(): object {
    return this.#handle.core.sites.memo(this.space.stampKey);
  }

  /** The servers, namespace and TTL, for a log. */
  describe(): string {
    const { cluster, settings } = this.#handle.core;
    const { discovery } = cluster.settings;
    const servers = discovery ? `found through ${discovery.kind} discovery` : cluster.nodes.map((node) => node.address);
    const namespace = this.space.path.length > 0 ? JSON.stringify(this.space.name) : 'none';
    const summary = `servers ${servers}; namespace ${namespace}; default TTL ${settings.ttl ? `${settings.ttl} ms` : 'none'}`;
    return settings.enabled ? `Caching on memcached: ${summary}.` : 'Caching is off, since the store is not enabled.';
  }

  /** Call this while the caller's async context is still the current one. */
  isInTransaction(): boolean {
    return this.#handle.holds.transactions?.isOpen ?? false;
  }

  /** Counts a call that ran without the cache. With a message, it warns once for each method and reason. */
  uncached(call: { method: string | undefined; reason: UncachedReason; message?: string; code?: ErrorCode }): void {
    const { method, reason, message, code } = call;
    const { reporter } = this.#handle.core;
    reporter.lookup({ space: this.space, producer: method }, 'uncached', reason);
    if (message) warnOnce(reporter, `${method} ${reason}`, message, code);
  }

  /** Reports and counts a failure that an adapter keeps from its caller. */
  report(error: MemcachedError): void {
    this.#handle.core.reporter.report(error);
  }

  /**
   * Copies a value for a write that reaches the store only later. A value that the store will refuse is returned as it
   * is.
   */
  copyOf(key: string, value: unknown): unknown {
    if (!isObject(value) || !this.settings.enabled) return value;
    const copy = new Loaded(value, this.codec, this.settingsOf(undefined), { serverKey: key }).copy();
    return copy === NO_COPY ? value : copy;
  }

  /** Checks the options of `getOrSet`, and completes them with the store's. */
  settingsOf(options: unknown): CallSettings {
    return this.#handle.core.loadOptions.read(options);
  }

  /** `getOrSet`, for a call that is ready-made. */
  lookUp(call: LoadCall): Promise<unknown> {
    const handle = this.#handle;
    if (handle.isClosed) return call.otherwise(Promise.reject(closedError()));
    const work = (observer?: FactListener): Promise<unknown> =>
      getOrSet(handle.core, handle.admit(call, observer), this.isInTransaction());
    return handle.start('getOrSet', call.name, work, call.settings.method);
  }

  /** `getOrSetMany`. `prepare` is run first, and gives the loader and the maker of each key's call. */
  lookUpMany(names: readonly string[], method: string | undefined, prepare: () => Batch): Promise<unknown[]> {
    const handle = this.#handle;
    const work = (observer?: FactListener): Promise<unknown[]> => {
      const [{ core }, { loader, callFor }, isInTransaction] = [handle, prepare(), this.isInTransaction()];
      const [batch, batchLoad] = [new CallBatch(names.length), new BatchLoad(core, loader)];
      return core.batches.run(handle.space, names, {
        window: WINDOW.loads,
        prepare: (name, place) =>
          Object.assign(handle.admit(callFor(name, place), observer, batch), { batchLoad, place }),
        start: (call) => getOrSet(core, call, isInTransaction),
      });
    };
    return handle.start('getOrSetMany', undefined, work, method);
  }

  /** Runs a method that will evict these targets. With `fills`, its result is for that key, and inherits. */
  runWriting(targets: Targets, run: () => unknown, fills?: string): Written {
    return runWriting(this.#handle.core, this.space, targets, run, fills);
  }

  /** Deletes the keys, waits for a write of another, and then invalidates the tags. Tells for each key whether it had a value. */
  evict(
    keys: readonly string[],
    tags: readonly string[],
    written?: { key: string; done: Promise<unknown> },
  ): Promise<boolean[]> {
    const handle = this.#handle;
    return handle.run('evict', undefined, (observer) => {
      const [{ space }, batch] = [handle, new CallBatch(keys.length)];
      const calls = keys.map((key) => handle.call(key, observer, undefined, batch));
      const write = written && { serverKey: space.entry(written.key), done: written.done };
      const request = { space, calls, tagKeys: space.tagKeys(tags), observer, write };
      const subject = [...calls.map(({ serverKey }) => serverKey), ...request.tagKeys].join(' ');
      return handle.nowAndAtEnd(subject, (core) => evict(core, request));
    });
  }

  /** Whether the server has a value for the key, however stale. */
  hasStale(key: string): Promise<boolean> {
    return this.#runOnServer('has', key, (call) => has(this.#handle.core, call, Infinity));
  }

  /** Reads a text and its lifetime from the server. operations/replace.ts explains this method and the next two. */
  find(key: string): Promise<Found> {
    return this.#runOnServer('get', key, (call) => find(this.#handle.core, call));
  }

  replace(key: string, revision: Revision, mayCreate: () => Promise<boolean>): Promise<boolean> {
    return this.#runOnServer('set', key, (call) => replace(this.#handle.core, call, revision, mayCreate));
  }

  renew(key: string, staleness: number, revise: (text: string) => Revision | undefined): Promise<boolean> {
    return this.#runOnServer('touch', key, (call) => renew(this.#handle.core, call, staleness, revise));
  }

  inspect(key: string): Promise<Inspection> {
    return this.#runOnServer('inspect', key, (call) => inspect(this.#handle.core, call));
  }

  /** The live keys, in batches. */
  listKeys(prefix: string, progress?: ListingProgress): AsyncGenerator<string[], void> {
    const handle = this.#handle;
    return listKeys(handle.core, { space: this.space, prefix, progress, checkOpen: () => handle.checkOpen() });
  }

  /** The live keys, each with what `get` gives for it. */
  async *listEntries(prefix: string): AsyncGenerator<[key: string, value: unknown], void> {
    for await (const keys of this.listKeys(prefix)) {
      const values = await this.store.getMany(keys, { memory: false });
      for (const [at, key] of keys.entries()) yield [key, values[at]];
    }
  }

  /** Whether the servers have no valid entry with this tag or, without one, in the whole namespace. */
  isUnknown(tag?: string): Promise<boolean> {
    return isStampUnknown(this.#handle.core, tag === undefined ? this.space.stampKey : this.space.tagKey(tag));
  }

  /**
   * Keeps this process from ever recording its server list, which would cost an application with another list its
   * entries. Resolves with the list that the servers have recorded, if that is another.
   */
  async visit(): Promise<ListRecord | undefined> {
    const { cluster, router } = this.#handle.core;
    router.histories.isVisitor = true;
    await cluster.prepare();
    const history = router.histories.of(this.space);
    await history.check(router.shards[0]!, performance.now());
    return history.rival;
  }

  /** Instruments this store and all that share its sockets. Returns the function that stops it. */
  observe(observer: Observer): () => void {
    const { reporter } = this.#handle.core;
    if (reporter.observer) {
      const message = 'This store is instrumented already. One instrument() covers a store and all of its namespaces.';
      throw new MemcachedError('INVALID_ARGUMENT', message);
    }
    reporter.observer = observer;
    return () => {
      // The store may have been opened again since, with a new core.
      const current = this.#handle.core.reporter;
      if (current.observer === observer) current.observer = undefined;
    };
  }

  /**
   * Moves into a namespace inside the one that the store was made with, for an adapter that is about to hold it.
   * Adapters may share one. `itself` is 1 if that adapter is counted among the store's users already.
   */
  claimNamespace(name: string | undefined, itself = 0): void {
    const handle = this.#handle;
    if (!handle.keyv.assign(name, handle.adapters.size - itself)) return;
    handle.space = handle.space.within(name!);
    handle.core.resizer.noteNamespace(handle.space);
  }

  /** Keeps the store open for an adapter, and opens it again if it was closed. Holding it twice is holding it once. */
  hold(adapter: object): Promise<void> {
    this.#handle.adapters.add(adapter);
    return this.#handle.reopen();
  }

  /** The last adapter's release closes the store. */
  async release(adapter: object): Promise<void> {
    const { adapters } = this.#handle;
    if (adapters.delete(adapter) && adapters.size === 0) await this.store.close();
  }

  #runOnServer<T>(operation: string, key: string, work: (call: Call) => Promise<T>): Promise<T> {
    return this.#handle.run(operation, key, (observer) => work(this.#handle.call(key, observer, { memory: false })));
  }
}

interface Batch {
  loader: Loader;
  callFor(name: string, place: number): LoadCall;
}

export function handleOf(store: MemcachedStore): AdapterHandle {
  const handle = store[HANDLE];
  handle.forAdapters ??= new AdapterHandle(handle);
  return handle.forAdapters;
}

export function isStore(candidate: unknown): candidate is MemcachedStore {
  return typeof candidate === 'object' && candidate !== null && HANDLE in candidate;
}

export function readStore(value: unknown, name: string): MemcachedStore {
  if (!isStore(value)) throw invalid(name, 'a store from memcachedRing()', value);
  return value;
}
