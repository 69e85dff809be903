// The store's side of the option `tables`. It knows no database: a watcher tells it of the names, writes and reads.
//
// A table is a stamp in the root store's namespace, which entries of any namespace record as they do a tag's.
//
// Invariant: what a transaction has written but not committed is never stored, and never given to another caller.
// Any loader of this process may be on that transaction's connection. So while the write is open, calls on its tables
// go around the cache, and a load that overlapped it is for its own caller alone.

import { performance } from 'node:perf_hooks';
import { LRUCache } from 'lru-cache';
import { atMost } from '../../base/bounds.js';
import { ALL_TABLES, type Keyspace, tableOf } from '../format/keyspace.js';
import type { UncachedReason } from '../monitoring/facts.js';
import type { CallSettings } from '../options/call-options.js';
import type { Call } from '../ring/call.js';

/** Why a call that names tables runs uncached. */
export interface TableProblem {
  reason: UncachedReason;
  /** Set if the cause will last. */
  warning?: string;
}

/** What the store asks of whoever watches a database. */
export interface TableWatcher {
  /**
   * Gives the name that the watcher uses when it reports a write to this table. If it cannot tell yet, it gives a
   * promise that never rejects, and is to be asked again after that.
   */
  resolve(name: string): string | TableProblem | Promise<unknown>;
}

const MOST_NAMES = 20_000;

export const NO_TTL: Required<TableProblem> = {
  reason: 'no-ttl',
  warning:
    'A result that names tables is cached only with a TTL, which bounds the harm of a write that nobody saw. ' +
    'Give it a ttl above 0.',
};
const UNWATCHED: TableProblem = {
  reason: 'unwatched',
  warning:
    'A call names tables, but nothing watches the database for this store, so it runs uncached. ' +
    "Call watchPostgres(pg, store) from 'memcached-ring/postgres' in each process, or give Nest's CacheModule the option watch.",
};

export class Tables {
  readonly watchers: Set<TableWatcher> = new Set();
  /** The root store's namespace, which holds the stamps of tables. */
  readonly space: Keyspace;
  readonly #keys: LRUCache<string, string>;
  /**
   * For the stamp of each table, how many open transactions have written it. The next field has when the last one
   * ended.
   */
  readonly #openWrites = new Map<string, number>();
  readonly #writeEndedAt = new LRUCache<string, number>(atMost(MOST_NAMES));
  /** The tables that loads have read without naming them, by `ownerOf` their settings. */
  readonly #learned = new LRUCache<string, readonly string[]>(atMost(MOST_NAMES));

  constructor(space: Keyspace) {
    this.space = space;
    this.#keys = new LRUCache({ ...atMost(MOST_NAMES), memoMethod: (name) => space.tableKey(name) });
  }

  get hasOpenWrites(): boolean {
    return this.#openWrites.size > 0;
  }

  keyOf(name: string): string {
    return this.#keys.get(name) ?? this.#keys.memo(name);
  }

  /** Gives a call the stamps of its tables, or else tells why not. After a promise, it is to be asked again. */
  attach(call: Call, settings: CallSettings): TableProblem | Promise<unknown> | undefined {
    if (settings.ttl === 0 && !settings.ttlOf) return NO_TTL;
    const learned = this.#learned.size > 0 ? this.#learned.get(ownerOf(settings)) : undefined;
    const tagKeys = [...call.tagKeys, this.keyOf(ALL_TABLES)];
    for (const name of learned ? [...settings.tables, ...learned] : settings.tables) {
      const table = this.#resolve(name);
      if (typeof table !== 'string') return table;
      const key = this.keyOf(table);
      if (!tagKeys.includes(key)) tagKeys.push(key);
    }
    call.tablesAt = call.tagKeys.length;
    call.tagKeys = tagKeys;
    return undefined;
  }

  /** The tables that `attach` has given to the call. */
  namedBy({ tagKeys, tablesAt }: Call): string[] {
    return tagKeys.slice(tablesAt).map((key) => tableOf(key)!);
  }

  /** Later calls with these settings get these tables too. */
  learn(settings: CallSettings, names: readonly string[]): void {
    const owner = ownerOf(settings);
    this.#learned.set(owner, [...new Set([...(this.#learned.get(owner) ?? []), ...names])]);
  }

  /** A transaction has written the table. The function that this returns says that it has ended. */
  openWrite(name: string): () => void {
    const key = this.keyOf(name);
    this.#openWrites.set(key, (this.#openWrites.get(key) ?? 0) + 1);
    return () => {
      const left = this.#openWrites.get(key)! - 1;
      if (left > 0) this.#openWrites.set(key, left);
      else this.#openWrites.delete(key);
      this.#writeEndedAt.set(key, performance.now());
    };
  }

  isBeingWritten(stampKey: string): boolean {
    return this.#openWrites.has(stampKey);
  }

  /** Whether a write to one of the call's tables has been open at some time since then, by `performance.now()`. */
  wasWrittenSince({ tagKeys, tablesAt }: Call, time: number): boolean {
    return tagKeys
      .slice(tablesAt)
      .some((key) => this.#openWrites.has(key) || (this.#writeEndedAt.get(key) ?? -1) >= time);
  }

  #resolve(name: string): ReturnType<TableWatcher['resolve']> {
    let firstProblem: TableProblem | undefined;
    for (const watcher of this.watchers) {
      const table = watcher.resolve(name);
      if (typeof table === 'string' || table instanceof Promise) return table;
      firstProblem ??= table;
    }
    return firstProblem ?? UNWATCHED;
  }
}

/** Calls of `getOrSet` belong to no method, so all those that name the same tables share what is learned. */
function ownerOf({ method, tables }: CallSettings): string {
  return method ?? tables.join();
}
