import type { EventEmitter } from 'node:events';
import { Activity } from '../base/activity.js';
import { storeChannel, traced } from '../base/channels.js';
import type { Duration } from '../base/duration.js';
import { invalid, type MemcachedError } from '../base/errors.js';
import { callback, list, readOptions, record, text } from '../base/options.js';
import type { MemcachedClient } from '../client/client.js';
import { closedError } from '../client/cluster.js';
import { parseServers, type ServerList } from '../placement/servers.js';
import type { CallSettings, LoadOptions, SetOptions } from './call-options.js';
import { NO_TAGS, readLoadOptions, readSetOptions, readTags } from './call-options.js';
import type { Core } from './core.js';
import type { EntryKey } from './entries/location.js';
import type { ReadResult } from './entries/reader.js';
import type { Keyspace } from './format/keyspace.js';
import { KeyvQuirks } from './keyv-quirks.js';
import type { Counters } from './monitoring/reporter.js';
import { readWarmFor } from './options.js';

export interface Metrics extends Counters {
  nodes: {
    server: string;
    state: 'up' | 'down';
    /** Commands that wait for its answer. */
    pending: number;
    /** Keys that it must delete before it serves again. */
    journal: number;
  }[];
}

const BRAND = Symbol.for('memcached-ring.store');

/** The cache in one namespace. An outage makes reads miss and writes resolve `false`; a caller's mistake rejects. */
export class MemcachedStore extends KeyvQuirks {
  #core: Core;
  readonly #isRoot: boolean;
  /** This store's calls in progress, but for `getOrSet`. */
  readonly #calls = new Activity();
  readonly #home: Keyspace;
  #space: Keyspace;
  #closing: Promise<void> | undefined;
  readonly #holders = new Set<object>();

  /** @internal */
  constructor(core: Core, space: Keyspace, isRoot: boolean) {
    super();
    this.#core = core;
    this.#isRoot = isRoot;
    this.#home = this.#space = space;
    Object.defineProperty(this, BRAND, { value: true });
    core.retain();
    core.resizer.enrol(space);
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

  /** @internal The value in Keyv's envelope, which cache-manager asks for. */
  get(key: string, options: { raw: true }): Promise<{ value: unknown; expires?: number } | undefined>;
  /** The value, or `undefined` on a miss. */
  get<T = unknown>(key: string, options?: { memory?: boolean }): Promise<T | undefined>;
  get(key: string, options?: { raw?: boolean; memory?: boolean }): Promise<unknown> {
    return this.#run('get', key, () => this.#get(this.#slot(key), options?.raw === true ? envelopeOf : valueIn));
  }

  /** The values in the order of `keys`. */
  getMany<T = unknown>(keys: readonly string[]): Promise<(T | undefined)[]> {
    return this.#run('getMany', undefined, () =>
      Promise.all(this.#slots(keys).map((slot) => this.#get(slot, valueIn<T>))),
    );
  }

  /** Whether `get` would hit. */
  has(key: string): Promise<boolean> {
    return this.#run('has', key, () => this.#has(this.#slot(key)));
  }

  /** `has` for each key. */
  hasMany(keys: readonly string[]): Promise<boolean[]> {
    return this.#run('hasMany', undefined, () => Promise.all(this.#slots(keys).map((slot) => this.#has(slot))));
  }

  /** Stores a value. False if its server could not be reached. Even after a rejection, the old value is gone. */
  set(key: string, value: unknown, options?: Duration | SetOptions): Promise<boolean> {
    return this.#run('set', key, () => this.#set(this.#slot(key), value, options, readSetOptions, 'set'));
  }

  /** `set` for each entry. All are tried before a mistake in one rejects. */
  setMany(entries: readonly ({ key: string; value: unknown } & SetOptions)[]): Promise<boolean[]>;
  setMany(entries: readonly ({ key: string; value: unknown } & SetOptions)[]): Promise<never>;
  setMany(entries: readonly ({ key: string; value: unknown } & SetOptions)[]): Promise<boolean[]> {
    return this.#run('setMany', undefined, async () => {
      const writes = Array.from(list(entries, 'entries'), async (entry) => {
        const { key, value, ...options } = record(entry, 'Each entry');
        return this.#set(this.#slot(key as string), value, options, readSetOptions, 'setMany');
      });
      await Promise.allSettled(writes);
      return Promise.all(writes);
    });
  }

  /** Stores a value as `getOrSet` would store it: one that cannot be cached is reported, and resolves `false`. */
  put<T>(key: string, value: T, options?: Duration | LoadOptions<T>): Promise<boolean> {
    return this.#run('put', key, () =>
      this.#set(this.#slot(key), value, options, readLoadOptions, 'put').catch((error: MemcachedError) => {
        if (error?.code !== 'CODEC' && error?.code !== 'VALUE_TOO_LARGE') throw error;
        this.#core.reporter.uncached(error);
        return false;
      }),
    );
  }

  /** The cached value, or else that of `load`, which runs once for the whole fleet. Errors and `undefined` are not cached. */
  getOrSet<T>(key: string, load: () => T | PromiseLike<T>, options?: Duration | LoadOptions<T>): Promise<T> {
    return traced(storeChannel, 'getOrSet', key, async () => {
      this.#checkOpen();
      callback(load, 'load');
      const settings = readLoadOptions(options, this.#core.settings, 'getOrSet');
      return (await this.#core.loader.getOrSet({ slot: this.#slot(key, settings.tags), load, settings })) as T;
    });
  }

  /** Removes a value. False if there was none, or if its server could not be reached. */
  delete(key: string): Promise<boolean> {
    return this.#run('delete', key, () => this.#core.writer.delete(this.#slot(key)));
  }

  /** `delete` for each key. True if that was true for all of them. */
  deleteMany(keys: readonly string[]): Promise<boolean>;
  deleteMany(keys: readonly string[]): Promise<never>;
  deleteMany(keys: readonly string[]): Promise<boolean> {
    return this.#run('deleteMany', undefined, async () => {
      const removed = await Promise.all(
        this.#slots([...new Set(list(keys, 'keys'))]).map((slot) => this.#core.writer.delete(slot)),
      );
      return removed.every(Boolean);
    });
  }

  /** Invalidates this namespace's entries, for every process, and nothing else. False if a server could not be reached. */
  clear(): Promise<boolean>;
  clear(): Promise<never>;
  clear(): Promise<boolean> {
    return this.#run('clear', undefined, () => this.#core.invalidator.invalidate(this.#space, [this.#space.stampKey]));
  }

  /** Invalidates the entries with any of these tags, for every process. False if a server could not be reached. */
  invalidateTags(tags: string | readonly string[]): Promise<boolean> {
    return this.#run('invalidateTags', undefined, () => {
      const stamps = this.#stampsOf(readTags(typeof tags === 'string' ? [tags] : tags, 'tags'));
      return this.#core.invalidator.invalidate(this.#space, stamps);
    });
  }

  /** A store for another namespace inside this one's name, on the same sockets. Neither's `clear()` reaches the other. */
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
    const { reporter, router } = this.#core;
    const nodes = router.servers.map(({ node, journal }) => ({
      server: node.address,
      state: node.isUp ? ('up' as const) : ('down' as const),
      pending: node.pending,
      journal: journal.size,
    }));
    return { ...reporter.counters, nodes };
  }

  /** Finishes the pending calls and closes this store. Namespaces made from it work on until they are closed too. */
  close(): Promise<void> {
    this.#holders.clear();
    this.#closing ??= this.#calls.idle().then(async () => {
      await this.#core.release(this.#isRoot);
      this.#core.reporter.unsubscribe(this);
    });
    return this.#closing;
  }

  /**
   * @internal Keeps the store open for an adapter, and opens it again if it was closed.
   * Resolves with the function that releases it. The last holder's release closes the store.
   */
  async hold(): Promise<() => Promise<void>> {
    const holder = {};
    this.#holders.add(holder);
    if (this.#closing) await this.#closing;
    if (this.#closing) {
      this.#closing = undefined;
      this.#core = this.#core.retainAgain();
      this.#core.resizer.enrol(this.#space);
      this.#core.reporter.subscribe(this, this.#isRoot);
    }
    return async () => {
      if (this.#holders.delete(holder) && this.#holders.size === 0) await this.close();
    };
  }

  /** @internal */
  protected get holderCount(): number {
    return this.#holders.size;
  }

  /** @internal The namespace that this store was made with. */
  protected get homeName(): string | undefined {
    return this.#home.path.at(-1);
  }

  /** @internal Moves into a namespace inside the one that this store was made with, or back. */
  protected enter(name: string): void {
    this.#space = this.#home.within(name);
    this.#core.resizer.enrol(this.#space);
  }

  async #get<T>(slot: EntryKey, pick: (reading: ReadResult) => T): Promise<T> {
    const reading = await this.#core.reader.read(slot, 'get', 0);
    this.#core.reporter.count(reading.value);
    return pick(reading);
  }

  async #has(slot: EntryKey): Promise<boolean> {
    return (await this.#core.reader.read(slot, 'get', 0)).value !== undefined;
  }

  async #set(
    slot: EntryKey,
    value: unknown,
    options: unknown,
    readCallOptions: typeof readSetOptions,
    owner: string,
  ): Promise<boolean> {
    let settings: CallSettings;
    try {
      settings = readCallOptions(options, this.#core.settings, owner);
    } catch (mistake) {
      await this.#core.writer.delete(slot);
      throw mistake;
    }
    return this.#core.writer.set({ ...slot, tagKeys: this.#stampsOf(settings.tags) }, value, settings);
  }

  #slot(key: string, tags: readonly string[] = NO_TAGS): EntryKey {
    return { space: this.#space, serverKey: this.#space.entry(key), tagKeys: this.#stampsOf(tags), paced: false };
  }

  #slots(keys: readonly string[]): EntryKey[] {
    return Array.from(list(keys, 'keys'), (key) => this.#slot(key));
  }

  #stampsOf(tags: readonly string[]): readonly string[] {
    return tags.length === 0 ? NO_TAGS : tags.map((tag) => this.#space.tagKey(tag));
  }

  #run<T>(operation: string, key: string | undefined, work: () => Promise<T>): Promise<T> {
    return traced(storeChannel, operation, key, async () => {
      this.#checkOpen();
      this.#calls.begin();
      try {
        return await work();
      } finally {
        this.#calls.end();
      }
    });
  }

  #checkOpen(): void {
    if (this.#closing || this.#core.cluster.closed) throw closedError();
  }
}

function envelopeOf({ value, freshUntil }: ReadResult): { value: unknown; expires?: number } | undefined {
  return value === undefined ? undefined : { value, expires: freshUntil === Infinity ? undefined : freshUntil };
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
