// Keeps the catalog of one database up to date, over a connection that is opened for each reading.
import { performance } from 'node:perf_hooks';
import { detached } from '../base/detached.js';
import { MemcachedError, messageOf } from '../base/errors.js';
import { within } from '../base/time-limit.js';
import { clearTimeout, setTimeout } from '../base/timers.js';
import { ALL_TABLES } from '../store/format/keyspace.js';
import type { TableHandle } from '../store/index.js';
import { Catalog } from './catalog.js';
import { CATALOG_QUERY } from './catalog-query.js';
import { type Client, type Driver, UNWATCHED } from './driver.js';

export interface DatabaseSettings {
  pg: Driver;
  tables: TableHandle;
  ignore: readonly string[];
  connection: object | undefined;
}

/** While the database is in use. The manual states it. */
const READ_EVERY = 30_000;
const READ_AGAIN_AFTER_FAILURE = 3000;
/** Nobody waits for a reading for longer than this. The manual states it. */
const LONGEST_WAIT = 2000;
const LONGEST_READING = 30_000;
/** Each unknown name is asked about once. Some programs make ever new ones, for temporary tables. */
const MOST_UNKNOWN_NAMES = 200;

export class Database {
  readonly #settings: DatabaseSettings;
  /** The latest to make a query. Its password is the likeliest to be still good. */
  #client: Client;
  /** What the last reading gave that did not fail. Times are those of `performance.now()`, as a reading began. */
  #known: { catalog: Catalog; hash: string; readAt: number } | undefined;
  #triedAt = -Infinity;
  #isFailing = false;
  /** When this process last changed the schema. It is set after the reading that follows has had its time. */
  #outdatedAt = -Infinity;
  #reading: Promise<void> | undefined;
  #nextReading: Promise<void> | undefined;
  /** The wait for the latest reading that somebody needs, until it ends. */
  #waiting: Promise<unknown> | undefined;
  #timer: NodeJS.Timeout | undefined;
  readonly #askedAbout = new Set<string>();

  constructor(settings: DatabaseSettings, client: Client) {
    this.#settings = settings;
    this.#client = client;
    void this.#readAndWait();
  }

  /** Unset until it has been read, and while it is known to be out of date. */
  get catalog(): Catalog | undefined {
    return this.#known && this.#known.readAt >= this.#outdatedAt ? this.#known.catalog : undefined;
  }

  /** Call this for each query. A database that nobody uses is left alone. */
  noteUse(client: Client): void {
    this.#client = client;
    if (this.#timer) return;
    const dueIn = this.#triedAt + (this.#isFailing ? READ_AGAIN_AFTER_FAILURE : READ_EVERY) - performance.now();
    const read = (): void => {
      this.#timer = undefined;
      void this.#read();
    };
    this.#timer = detached(() => setTimeout(read, Math.max(0, dueIn)).unref());
  }

  /** The wait until the catalog is as good as it gets for these names, which it lacks. `undefined` if it is already. */
  catchUp(unknown: readonly string[]): Promise<unknown> | undefined {
    if (!this.catalog) return this.#waiting;
    if (unknown.length === 0) return undefined;
    const asked = this.#askedAbout;
    const isNew = asked.size < MOST_UNKNOWN_NAMES && unknown.some((name) => !asked.has(name));
    if (!isNew || this.#isFailing) return this.#waiting;
    // A slice would keep the whole statement alive.
    for (const name of unknown.slice(0, MOST_UNKNOWN_NAMES)) asked.add(structuredClone(name));
    return this.#readAndWait();
  }

  async onSchemaChange(): Promise<void> {
    const changedAt = performance.now();
    if (!this.#isFailing) await this.#readAndWait();
    this.#outdatedAt = Math.max(this.#outdatedAt, changedAt);
  }

  /** Until the next use. */
  close(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
  }

  #readAndWait(): Promise<unknown> {
    const waiting = within(this.#read(), LONGEST_WAIT).finally(() => {
      if (this.#waiting === waiting) this.#waiting = undefined;
    });
    this.#waiting = waiting;
    return waiting;
  }

  /** A reading that begins after this call. Never rejects. */
  #read(): Promise<void> {
    if (this.#reading) {
      this.#nextReading ??= this.#reading.then(() => {
        this.#nextReading = undefined;
        return this.#read();
      });
      return this.#nextReading;
    }
    this.#triedAt = performance.now();
    this.#reading = detached(() => this.#update()).finally(() => {
      this.#reading = undefined;
    });
    return this.#reading;
  }

  async #update(): Promise<void> {
    const { tables, ignore } = this.#settings;
    try {
      const [before, readAt] = [this.#known, this.#triedAt];
      const { hash, rows } = await this.#query(before?.hash ?? '');
      this.#known = { catalog: rows ? new Catalog(JSON.parse(rows), ignore) : before!.catalog, hash, readAt };
      this.#isFailing = false;
      if (!before || !rows) return;
      this.#askedAbout.clear();
      // Since the change, this process has followed its writes by the old catalog.
      await tables.invalidate([ALL_TABLES]);
    } catch (cause) {
      this.#isFailing = true;
      this.close();
      const message =
        `The catalog of the database "${this.#client.database}" cannot be read. Without it, calls that name tables run ` +
        'uncached, and each write evicts them all. Allow one more connection, or give watchPostgres the option ' +
        `connection. ${messageOf(cause)}`;
      tables.report(new MemcachedError('INVALID_ARGUMENT', message, { cause }));
    }
  }

  async #query(knownHash: string): Promise<{ hash: string; rows: string | null }> {
    const { pg, connection } = this.#settings;
    const { host, port, database, user, password, ssl, sslNegotiation, enableChannelBinding } = this.#client;
    const client = new pg.Client({
      ...{ host, port, database, user, password, ssl, sslnegotiation: sslNegotiation, enableChannelBinding },
      options: this.#client.connectionParameters.options,
      application_name: 'memcached-ring',
      // The application may have its own parser for text.
      types: { getTypeParser: () => String },
      ...connection,
    });
    Object.assign(client, { [UNWATCHED]: true }).on('error', () => {});
    const giveUp = setTimeout(() => client.connection.stream.destroy(), LONGEST_READING).unref();
    try {
      const connecting = client.connect();
      client.connection.stream.unref?.();
      await connecting;
      return ((await client.query(CATALOG_QUERY, [knownHash])) as { rows: [{ hash: string; rows: string | null }] })
        .rows[0];
    } finally {
      clearTimeout(giveUp);
      client.end().catch(() => {});
    }
  }
}
