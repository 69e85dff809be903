import type { MemcachedError } from '../base/errors.js';
import { CallBatch } from '../protocol/call-batch.js';
import type { Keyspace } from './format/keyspace.js';
import { Core } from './operations/core.js';
import { invalidate } from './operations/invalidate.js';
import { type Evictions, Transactions } from './operations/transactions.js';
import { remove } from './operations/write.js';
import { NO_TAGS } from './options/call-options.js';
import type { StoreOptions } from './options/store-options.js';

/**
 * Who keeps a store and its namespaces open. An adapter holds a store, and the last to let go closes it. An open store
 * keeps the core running, and the last to close stops it. A store that is opened again after that gets a new core.
 */
export class Holds {
  core: Core;
  /** They outlast a core, since a transaction may end after its store was closed. */
  readonly transactions: Transactions | undefined;
  readonly #options: StoreOptions;
  /** By store. Applications make a namespace for each request and never close it, so the stores are held weakly. */
  readonly #adapters = new WeakMap<object, Set<object>>();
  #openStores = 0;
  /** The running repeats, each of which counts among the open stores. */
  #repeats = 0;
  #hasStopped = false;

  constructor(options: StoreOptions | undefined) {
    this.core = new Core(options);
    this.#options = { ...options };
    const { transactions: hooks, enabled } = this.core.settings;
    const report = (error: MemcachedError): void => this.core.reporter.uncached(error);
    this.transactions = hooks && enabled ? new Transactions(hooks, (each) => this.#repeat(each), report) : undefined;
  }

  /** The adapters that hold a store. */
  adaptersOf(store: object): Set<object> {
    if (!this.#adapters.has(store)) this.#adapters.set(store, new Set());
    return this.#adapters.get(store)!;
  }

  open(): void {
    if (this.#hasStopped) {
      const { settings, reporter } = this.core;
      const { client, ownsClient } = settings;
      // The server list may have changed since the options were given, and their warm window is long over.
      const servers = ownsClient && client.servers.length > 0 ? client.servers : undefined;
      this.core = new Core({ ...this.#options, servers, previousServers: undefined });
      this.core.reporter.stream.observer = reporter.stream.observer;
      this.#hasStopped = false;
    }
    this.#openStores++;
  }

  /**
   * Applications seldom close their namespaces, so closing the root store also closes the idle sockets.
   * A namespace that is still in use opens new ones.
   */
  async close(isRoot: boolean): Promise<void> {
    const unrepeated = isRoot || this.#openStores - this.#repeats === 1 ? this.transactions?.unrepeated : undefined;
    if (unrepeated?.count) await this.core.waitBriefly(unrepeated.idle());
    await this.#release(isRoot);
  }

  async #release(isRoot: boolean): Promise<void> {
    this.#hasStopped = --this.#openStores === 0;
    if (this.#hasStopped) await this.core.stop();
    else if (isRoot) await this.core.rest();
  }

  /** It keeps the core running as a store does, and so starts one for a transaction that `close` did not wait for. */
  async #repeat({ entries, stamps }: Evictions): Promise<void> {
    this.open();
    this.#repeats++;
    const { core } = this;
    const call = { tagKeys: NO_TAGS, batch: new CallBatch(entries.size), usesMemory: true, observer: undefined };
    const stampsIn = (space: Keyspace): string[] => [...stamps.keys()].filter((key) => stamps.get(key) === space);
    const removeAgain = ([serverKey, space]: [string, Keyspace]): Promise<boolean> => {
      const key = { ...call, name: space.nameOf(serverKey)!.name, serverKey, space };
      return core.reporter.change('delete', key, remove(core, key));
    };
    const invalidateAgain = (space: Keyspace): Promise<boolean> => invalidate(core, space, stampsIn(space), call);
    await Promise.allSettled([
      ...Array.from(entries, removeAgain),
      ...Array.from(new Set(stamps.values()), invalidateAgain),
    ]);
    this.#repeats--;
    await this.#release(false);
  }
}
