import type { MemcachedError } from '../base/errors.js';
import { Core } from './operations/core.js';
import { type Eviction, Transactions } from './operations/transactions.js';
import type { StoreOptions } from './options/store-options.js';

/**
 * Counts the open stores and namespaces that share a core, and stops the core when the last one closes. A store that is
 * opened again after that gets a new core.
 */
export class Holds {
  core: Core;
  /** They outlast a core, since a transaction may end after its store was closed. */
  readonly transactions: Transactions | undefined;
  readonly #options: StoreOptions;
  /** Each run of `runEvictions` counts as an open store while it is under way, and as one of the `#repeats`. */
  #openStores = 0;
  #repeats = 0;
  #hasStopped = false;

  constructor(options: StoreOptions | undefined) {
    this.core = new Core(options);
    this.#options = { ...options };
    const { transactions: hooks, enabled } = this.core.settings;
    const report = (error: MemcachedError): void => this.core.reporter.report(error);
    this.transactions =
      hooks && enabled ? new Transactions(hooks, (each) => this.runEvictions(each), report) : undefined;
  }

  open(): void {
    if (this.#hasStopped) {
      const { settings, reporter, tables } = this.core;
      const { client, ownsClient } = settings;
      // The server list may have changed since the options were given, and their warm window is long over.
      const servers = ownsClient && client.servers.length > 0 ? client.servers : undefined;
      this.core = new Core({ ...this.#options, servers, previousServers: undefined }, tables);
      this.core.reporter.observer = reporter.observer;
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

  /**
   * Runs evictions that may come after `close`, as at the end of a transaction. It starts a core for them if need be.
   */
  async runEvictions(evictions: Eviction[]): Promise<void> {
    this.open();
    this.#repeats++;
    await Promise.allSettled(evictions.map((evict) => evict(this.core)));
    this.#repeats--;
    await this.#release(false);
  }
}
