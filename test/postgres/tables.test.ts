// The option `tables`, on real Postgres.
import 'reflect-metadata';
import { Test } from '@nestjs/testing';
import { describe, expect, test, vi } from 'vitest';
import { Cacheable, CacheableMany, CachePut } from '../../src/index.js';
import { CacheModule } from '../../src/nest/index.js';
import { watchPostgres } from '../../src/postgres/index.js';
import { captureWarnings, openStore, pausedLoader, sharedCluster, unique } from '../support/servers.js';
import { createDatabase, openWatched, pg, sharedPostgres } from './support.js';

const cluster = sharedCluster();
const postgres = sharedPostgres();

const SCHEMA = `
  create table brands (id int primary key, name text);
  create table products (id int primary key, name text, brand int references brands on delete cascade, changed timestamp);
  create table prices (product int, cents int);
  create table audit_log (line text);
  create view priced as select name, cents from products join prices on product = id;
  create function touch() returns trigger language plpgsql as $$ begin new.changed = now(); return new; end $$;
  create trigger touch before update on products for each row execute function touch();
  create function discount() returns void language sql as 'update prices set cents = cents - 1';
  insert into brands values (1, 'Acme');
  insert into products values (1, 'lamp', 1);
  insert into prices values (1, 100);`;

async function open(options = {}) {
  const { store, pool, ...rest } = await openWatched(postgres, SCHEMA, { servers: cluster.servers, ...options });
  const query = vi.fn(async (sql, on = pool) => (await on.query(sql)).rows);
  const cached = (sql, tables, { on = pool, from = store, ...more } = {}) =>
    from.getOrSet(sql, () => query(sql, on), { tables, ...more });
  const names = async (more = {}) =>
    (await cached('select name from products', ['products'], more)).map(({ name }) => name);
  return { store, pool, query, cached, names, ...rest };
}

test.each([
  ["update products set name = 'desk'", ['products', 'priced']],
  ['select discount()', ['prices', 'priced']],
  ['delete from brands', ['brands', 'products', 'priced']],
  ["insert into brands values (2, 'Bolt')", ['brands']],
  ['insert into audit_log select name from products', []],
  ['select * from products for update', []],
  ["select 'update products set id = 1' /* delete from prices */", []],
  ['truncate brands cascade', ['brands', 'products', 'priced']],
  ['begin; delete from prices; rollback', ['prices', 'priced']],
  ['create temp table scratch (id int)', []],
  ['alter table audit_log add at date', ['brands', 'products', 'prices', 'priced']],
  ['prepare p as select 1; execute p', ['brands', 'products', 'prices', 'priced']],
])('%s evicts %j', async (sql, evicted) => {
  const { pool, cached, query } = await open();
  const tables = ['brands', 'products', 'prices', 'priced'];
  const readAll = async () => {
    for (const table of tables) await cached(`select * from ${table}`, [table]);
  };
  await readAll();
  await pool.query(sql);
  query.mockClear();
  await readAll();
  expect(query.mock.calls.map(([text]) => text)).toEqual(evicted.map((table) => `select * from ${table}`));
});

test('a write reaches every namespace, an outer result, a batch and the memory tier', async () => {
  const { store, pool } = await open({ memory: { maxAge: '1m' } });
  class Products {
    @Cacheable({ store: store.withNamespace('tenant'), tables: ['public.products'] })
    async find(id) {
      return (await pool.query('select id, name from products where id = $1', [id])).rows[0];
    }
    @CacheableMany({ method: 'find', idOf: ({ id }) => id })
    async findMany(ids) {
      return (await pool.query('select id, name from products where id = any($1)', [ids])).rows;
    }
    @Cacheable({ store })
    async title() {
      return (await this.findMany([1]))[0].name;
    }
    @CachePut({ method: 'find', args: (id) => [id] })
    async pretend(id) {
      return { id, name: 'from before another write' };
    }
  }
  const products = new Products();
  expect([await products.title(), await products.title()]).toEqual(['lamp', 'lamp']);
  expect(store.metrics().loads).toBe(2);
  await pool.query("update products set name = 'desk'");
  expect([await products.title(), (await products.find(1)).name]).toEqual(['desk', 'desk']);
  await products.pretend(1);
  expect((await products.find(1)).name).toBe('desk');
});

test('a put that names tables rejects a wrong option, and still removes the old value', async () => {
  const { store } = await open();
  await store.set('key', 'old');
  await expect(store.put('key', 'new', { tables: ['products'], ttl: 'soon' })).rejects.toThrow(/ttl/);
  expect(await store.get('key')).toBeUndefined();
});

describe('a transaction', () => {
  test.each([
    ['commit', 'desk', 1],
    ['rollback', 'lamp', 0],
  ])('sees its own writes, and nobody else does until its %s', async (end, name, loads) => {
    const { store, pool, names, query } = await open({ memory: { maxAge: '1m' } });
    const outer = (on) => store.getOrSet('outer', () => names({ on }), { inherit: true });
    await outer(pool);
    const client = await pool.connect();
    await client.query('begin');
    await client.query("update products set name = 'desk'");
    expect([await names({ on: client }), await outer(client)]).toEqual([['desk'], ['desk']]);
    expect([await names(), await outer(pool)]).toEqual([['lamp'], ['lamp']]);
    expect(store.metrics().reasons.writing).toBe(6);
    await client.query(end);
    client.release();
    query.mockClear();
    expect([await names(), await outer(pool)]).toEqual([[name], [name]]);
    expect(query).toHaveBeenCalledTimes(loads);
  });

  test('that begins and is rolled back during a load keeps that load from others, and out of the cache', async () => {
    const { store, pool, names } = await open();
    const paused = pausedLoader();
    const load = async () => {
      await paused.load();
      const client = await pool.connect();
      await client.query("begin; update products set name = 'draft'");
      const { rows } = await client.query('select name from products');
      await client.query('rollback');
      client.release();
      return rows;
    };
    const first = store.getOrSet('select name from products', load, { tables: ['products'] });
    const joined = names();
    await paused.began;
    paused.resolve();
    expect([await first, await joined, await names()]).toEqual([[{ name: 'draft' }], ['lamp'], ['lamp']]);
  });
});

test('a statement that commits and then fails still evicts', async () => {
  const { pool, names } = await open();
  await names();
  await expect(pool.query("begin; update products set name = 'desk'; commit; select 1/0")).rejects.toThrow('by zero');
  expect(await names()).toEqual(['desk']);
});

test('an entry from before the call named a table is a miss', async () => {
  const { store, names } = await open();
  await store.set('select name from products', [{ name: 'old' }]);
  expect(await names()).toEqual(['lamp']);
});

test('a load that reads a table which it did not name is not stored, and follows that table from then on', async () => {
  const warnings = captureWarnings();
  const { store, pool, cached, query } = await open();
  const cents = async () => (await cached('select cents from products, prices', ['products']))[0].cents;
  expect([await cents(), await cents(), await cents()]).toEqual([100, 100, 100]);
  expect(query).toHaveBeenCalledTimes(2);
  await pool.query('select discount()');
  expect(await cents()).toBe(99);
  expect(warnings).toEqual([expect.stringMatching(/read "prices", which its tables do not name/)]);
  expect(store.metrics().tables.prices).toEqual({ invalidations: 1, misses: 1 });
});

test.each([
  ['select * from priced', ['products', 'prices']],
  ['select * from prices', ['priced']],
  ['select name as prices, p.name brands from products p', ['products']],
])('%s is covered by %j', async (sql, tables) => {
  const warnings = captureWarnings();
  const { cached, query } = await open();
  await cached(sql, tables);
  await cached(sql, tables);
  expect([query.mock.calls.length, warnings]).toEqual([1, []]);
});

test.each([
  ['unknown-table', ['product'], {}, /no table "product".*nearest are "products"/],
  ['unknown-table', ['sales.products'], {}, /no table "sales.products"/],
  ['ignored-table', ['audit_log'], {}, /"audit_log" is in ignore/],
  ['no-ttl', ['products'], { ttl: 0 }, /only with a TTL/],
  ['refused', ['products'], { ttl: () => Infinity }, /only with a TTL/],
])('with the reason %s, a call on %j is not cached, and warns once', async (reason, tables, options, warning) => {
  const warnings = captureWarnings();
  const { store, cached, query } = await open({ watch: { ignore: ['audit_log'] } });
  await cached('select 1', tables, options);
  await cached('select 1', tables, options);
  expect([query.mock.calls.length, store.metrics().reasons[reason]]).toEqual([2, 2]);
  expect(warnings).toEqual([expect.stringMatching(warning)]);
});

test('a method with tables and no TTL is not told that its results never expire', async () => {
  const warnings = captureWarnings();
  const { store } = await open({ ttl: undefined });
  class Products {
    @Cacheable({ store, tables: ['products'] })
    async count() {
      return 1;
    }
  }
  await new Products().count();
  expect(warnings).toEqual([expect.stringMatching(/only with a TTL.*above 0/)]);
});

test('after stop, calls run uncached, and pg is as it was', async () => {
  const [warnings, before] = [captureWarnings(), pg.Client.prototype.query];
  const { store, names, stop } = await open();
  await names();
  stop();
  await names();
  expect(store.metrics().reasons.unwatched).toBe(1);
  expect(warnings).toEqual([expect.stringMatching(/nothing watches the database/)]);
  expect([pg.Client.prototype.query, Object.hasOwn(pg.Pool.prototype, 'connect')]).toEqual([before, false]);
});

test('a write after the store was closed still evicts', async () => {
  const namespace = unique();
  const { store, pool, names } = await open({ namespace });
  await names();
  const other = openStore({ servers: cluster.servers, namespace });
  expect(await other.has('select name from products')).toBe(true);
  await store.close();
  await pool.query('delete from products');
  expect(await other.has('select name from products')).toBe(false);
});

test.each([
  [[{}, undefined], /first argument.*the module pg/],
  [[pg, {}], /second argument.*a store/],
])('a wrong argument is named', (args, message) => {
  expect(() => watchPostgres(...args)).toThrow(message);
});

test("Nest's CacheModule starts the watcher, and stops it only after the shutdown hooks", async () => {
  const [url, namespace] = [await createDatabase(postgres, SCHEMA), unique()];
  const [store, other] = [1, 2].map(() => openStore({ servers: cluster.servers, namespace, ttl: '1m' }));
  const [pool, unpatched] = [new pg.Pool({ connectionString: url }), pg.Client.prototype.query];
  const lastWrite = { onApplicationShutdown: () => pool.query('delete from prices').then(() => pool.end()) };
  const app = await Test.createTestingModule({
    imports: [CacheModule.register({ store, watch: (cache) => watchPostgres(pg, cache) })],
    providers: [{ provide: 'LAST_WRITE', useValue: lastWrite }],
  }).compile();
  await app.init();
  await pool.query('select 1');
  await store.getOrSet('prices', () => 100, { tables: ['prices'] });
  expect(await other.has('prices')).toBe(true);
  await app.close();
  expect([await other.has('prices'), pg.Client.prototype.query]).toEqual([false, unpatched]);
});
