import { type MemcachedError, show } from '../base/errors.js';
import { warnOnceFor } from '../base/warnings.js';
import type { Holds } from './holds.js';
import { invalidate } from './operations/invalidate.js';
import { nearestLoadIn, workAround } from './operations/load/surroundings.js';
import type { TableWatcher } from './operations/tables.js';

/** All that the watcher of a database may use of a store. It works on after the store was closed. */
export class TableHandle {
  readonly #holds: Holds;
  #watcher: TableWatcher | undefined;

  constructor(holds: Holds) {
    this.#holds = holds;
  }

  get isWatching(): boolean {
    return this.#watcher !== undefined && this.#holds.core.tables.watchers.has(this.#watcher);
  }

  /** Returns the function that ends the watch. */
  watch(watcher: TableWatcher): () => void {
    const { watchers } = this.#holds.core.tables;
    watchers.add(watcher);
    this.#watcher = watcher;
    return () => void watchers.delete(watcher);
  }

  /** Calls on the table run uncached, until the function that this returns is called. */
  openWrite(table: string): () => void {
    return this.#holds.core.tables.openWrite(table);
  }

  /** Never rejects. What a server misses goes into its journal. */
  invalidate(names: readonly string[]): Promise<void> {
    return this.#holds.runEvictions([
      (core) => {
        for (const name of names) core.reporter.tally.ofTable(name).invalidations++;
        const stampKeys = names.map((name) => core.tables.keyOf(name));
        return invalidate(core, core.tables.space, stampKeys, {});
      },
    ]);
  }

  /**
   * Call this for each query. If the query comes from a load that names tables, `findUnnamed` gets those names, and
   * returns the other tables that the query reads. A load that read any is not stored, since a write would not evict
   * it.
   */
  noteQuery(findUnnamed: (named: readonly string[]) => readonly string[]): void {
    const { core } = this.#holds;
    const { call, dependencies } = nearestLoadIn(workAround(core)) ?? {};
    const unnamed = call && call.tablesAt < Infinity ? findUnnamed(core.tables.namedBy(call)) : [];
    if (!call || unnamed.length === 0) return;
    core.tables.learn(call.settings, unnamed);
    dependencies!.spoil({ reason: 'changed' });
    const warning =
      `A load read ${unnamed.map((name) => show(name)).join(' and ')}, which its tables do not name, so that result ` +
      'was not stored. Add what it read to its tables. Until then, this process adds it for you.';
    warnOnceFor(call.settings.method, core, warning, warning);
  }

  /** Counts a failure that is kept from the application, and warns of it once. */
  report(error: MemcachedError): void {
    this.#holds.core.reporter.report(error);
  }
}
