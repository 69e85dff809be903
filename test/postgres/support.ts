import { createRequire } from 'node:module';
import { afterAll, beforeAll, onTestFinished, vi } from 'vitest';
import { watchPostgres } from '../../src/postgres/index.js';
import { startPostgres } from '../support/postgres.js';
import { openStore, unique } from '../support/servers.js';

/** The copy that the ORMs use. */
export const pg = createRequire(new URL('../orms/', import.meta.url))('pg');

/** A Postgres for the tests of one file. */
export function sharedPostgres() {
  const server = {} as Awaited<ReturnType<typeof startPostgres>>;
  beforeAll(async () => void Object.assign(server, await startPostgres()), 60_000);
  afterAll(() => server.stop());
  return server;
}

/** Makes a database with this schema, and gives its URL. Call it before anything watches. */
export async function createDatabase(server, schema) {
  const name = unique();
  await runOnce(server.url, `create database ${name}`);
  const url = server.url.replace(/postgres$/, name);
  await runOnce(url, schema);
  return url;
}

async function runOnce(connectionString, sql) {
  const client = new pg.Client({ connectionString });
  await client.connect();
  await client.query(sql).finally(() => client.end());
}

/** A store that watches, and a pool on a new database whose catalog has been read. */
export async function openWatched(server, schema, { watch = undefined, ...storeOptions }) {
  const url = await createDatabase(server, schema);
  const store = openStore({ ttl: '1m', timeout: '10s', ...storeOptions });
  const stop = watchPostgres(pg, store, watch);
  const pool = new pg.Pool({ connectionString: url });
  onTestFinished(async () => {
    stop();
    await pool.end();
  });
  await pool.query('select 1');
  // That waits at most 2 seconds for the catalog, which on a busy machine may not be enough.
  const reading =
    "select from pg_stat_activity where application_name = 'memcached-ring' and datname = current_catalog";
  await vi.waitUntil(async () => (await pool.query(reading)).rowCount === 0, { timeout: 20_000, interval: 10 });
  return { store, pool, url, stop };
}
