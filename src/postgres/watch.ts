import { LRUCache } from 'lru-cache';
import { dropOldest } from '../base/bounds.js';
import { readOptions, record, texts } from '../base/options.js';
import { checkPeers } from '../base/peers.js';
import { handleOf, type MemcachedStore, readStore } from '../store/index.js';
import { Database, type DatabaseSettings } from './database.js';
import { type Client, instrument, type OnEnd, readDriver } from './driver.js';
import { Session } from './session.js';
import { Scan, scan } from './sql/scan.js';
import { TableNames } from './table-names.js';

export interface WatchPostgresOptions {
  /** Tables that no cached result depends on, such as a log. Writing them then costs nothing. */
  ignore?: readonly string[];
  /** Settings of `pg.Client` for reading the catalog, in place of those that the application's own connections show. */
  connection?: object;
}

const CHECKS = { ignore: texts, connection: record };
/** In characters, of the statements whose scans are kept. Longer ones seldom come twice. */
const REMEMBERED = { inAll: 4_000_000, each: 100_000, overhead: 1000 };
/** One that is dropped has its catalog read again by its next new connection. */
const MOST_DATABASES = 1000;
const UNSEEN_TEXT = Object.assign(new Scan(), { isDynamic: true });

/**
 * Evicts the results that name `tables` whenever this process writes to those tables through `pg`, with any ORM or none.
 * Call it once in each process that uses the database, before the first query. Returns the function that stops it.
 *
 * @example
 * ```ts
 * import pg from 'pg';
 * import { watchPostgres } from 'memcached-ring/postgres';
 *
 * const stop = watchPostgres(pg, store, { ignore: ['audit_log'] });
 * ```
 */
export function watchPostgres(pg: object, store: MemcachedStore, options?: WatchPostgresOptions): () => void {
  checkPeers('watchPostgres', { pg: '8.0.3' });
  const driver = readDriver(pg);
  const { tables, settings } = handleOf(readStore(store, 'The second argument of watchPostgres'));
  const { ignore = [], connection } = readOptions(options, CHECKS, 'watchPostgres');
  if (!settings.enabled) return () => {};
  const watcher = new Watcher({ pg: driver, tables, ignore, connection });
  const stops = [tables.watch(new TableNames(watcher.databases)), instrument(driver, watcher.onQuery)];
  return () => {
    for (const stop of stops) stop();
    for (const database of watcher.databases.values()) database.close();
  };
}

/** Gives each query to the session of its connection. */
class Watcher {
  readonly databases = new Map<string, Database>();
  readonly #settings: DatabaseSettings;
  readonly #sessions = new WeakMap<Client, Session>();
  readonly #scans = new LRUCache<string, Scan>({
    maxSize: REMEMBERED.inAll,
    sizeCalculation: (_, sql) => sql.length + REMEMBERED.overhead,
  });

  constructor(settings: DatabaseSettings) {
    this.#settings = settings;
  }

  readonly onQuery = (client: Client, sql: string | undefined): OnEnd | undefined => {
    const session = this.#sessions.get(client) ?? this.#open(client);
    const { database } = session;
    const statement = sql === undefined ? UNSEEN_TEXT : this.#scan(sql);
    database.noteUse(client);
    this.#settings.tables.noteQuery((named) => database.catalog?.readsBeyond(statement, named) ?? []);
    return session.begin(statement);
  };

  #scan(sql: string): Scan {
    if (sql.length > REMEMBERED.each) return scan(sql);
    let statement = this.#scans.get(sql);
    if (!statement) {
      statement = scan(sql);
      this.#scans.set(sql, statement);
    }
    return statement;
  }

  #open(client: Client): Session {
    const id = JSON.stringify([client.host, client.port, client.database]);
    const database = this.databases.get(id) ?? new Database(this.#settings, client);
    dropOldest(this.databases.set(id, database), MOST_DATABASES);
    const session = new Session(client, database, this.#settings.tables);
    this.#sessions.set(client, session);
    return session;
  }
}
