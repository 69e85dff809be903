// The option `tables` in routes, batches, monitoring and outages, on real Postgres.
import Fastify from 'fastify';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { memcachedPlugin } from '../../src/fastify/index.js';
import { Cacheable } from '../../src/index.js';
import { sharedProgram } from '../cli/program.js';
import { proxied, untilNode } from '../support/faults.js';
import { run } from '../support/processes.js';
import { keyOn, openStore, sharedCluster, unique } from '../support/servers.js';
import { createDatabase, openWatched, sharedPostgres } from './support.js';

const cluster = sharedCluster();
const postgres = sharedPostgres();
const program = sharedProgram();

const SCHEMA = `
  create table products (id int primary key, name text);
  create table prices (product int, cents int);
  create table brands (name text);
  insert into products values (1, 'lamp'), (2, 'desk'), (3, 'sofa');
  insert into prices values (1, 100);`;
const PRICED = 'select name, cents from products join prices on product = id';

async function open(options = {}) {
  const { store, pool } = await openWatched(postgres, SCHEMA, { servers: cluster.servers, ...options });
  const rowsOf = async (sql, values = []) => (await pool.query(sql, values)).rows;
  const priced = () => store.getOrSet('priced', () => rowsOf(PRICED), { tables: ['products', 'prices'] });
  return { store, pool, rowsOf, priced };
}

test('a cached route is evicted by a write to its table, and by no other', async () => {
  const { store, pool, rowsOf } = await open();
  const app = await Fastify().register(memcachedPlugin, { store });
  onTestFinished(() => app.close());
  app.get('/price', { config: { cache: { ttl: '1m', tables: ['prices'] } } }, () => rowsOf('select cents from prices'));
  async function get(headers = {}) {
    const reply = await app.inject({ url: '/price', headers });
    return [reply.headers['x-cache'], reply.json()[0].cents];
  }

  expect(await get()).toEqual(['MISS', 100]);
  await pool.query("insert into brands values ('Acme')");
  expect(await get()).toEqual(['HIT', 100]);
  const { etag } = (await app.inject('/price')).headers;
  await pool.query('update prices set cents = 90');
  expect(await get({ 'if-none-match': etag })).toEqual(['MISS', 90]);
  expect(await get()).toEqual(['HIT', 90]);
});

test('getOrSetMany loads only what it lacks, and all again after a write to its table', async () => {
  const { store, pool, rowsOf } = await open();
  const load = vi.fn(async (ids) => {
    const rows = await rowsOf('select id, name from products where id = any($1)', [ids]);
    return new Map(rows.map(({ id, name }) => [String(id), name]));
  });
  const names = async (...ids) => [...(await store.getOrSetMany(ids, load, { tables: ['products'] })).values()];

  expect(await names('1', '2')).toEqual(['lamp', 'desk']);
  await pool.query('update prices set cents = 90');
  expect(await names('1', '2', '3')).toEqual(['lamp', 'desk', 'sofa']);
  await pool.query("update products set name = 'table' where id = 2");
  expect(await names('1', '2', '3')).toEqual(['lamp', 'table', 'sofa']);
  expect(await names('1', '2', '3')).toEqual(['lamp', 'table', 'sofa']);
  expect(load.mock.calls.map(([ids]) => ids.toSorted())).toEqual([['1', '2'], ['3'], ['1', '2', '3']]);
});

test('the metrics count the invalidations of each table, and the misses that it caused', async () => {
  const { store, pool, priced } = await open();
  await priced();
  await pool.query('update prices set cents = 90');
  await pool.query('update prices set cents = 80');
  await priced();
  await pool.query("insert into brands values ('Acme')");
  await priced();
  expect(store.metrics().tables).toEqual({
    prices: { invalidations: 2, misses: 1 },
    brands: { invalidations: 1, misses: 0 },
  });
});

test('the debug log names the table of a write, and of the miss that it caused', async () => {
  const source = `import { createRequire } from 'node:module';
    import { memcachedRing } from 'memcached-ring';
    import { watchPostgres } from 'memcached-ring/postgres';
    const pg = createRequire(${JSON.stringify(new URL('../orms/', import.meta.url))})('pg');
    const store = memcachedRing({ namespace: 'debug', ttl: '1m', timeout: '10s' });
    watchPostgres(pg, store);
    const pool = new pg.Pool({ connectionString: process.env.DATABASE_URL });
    const priced = () => store.getOrSet('priced', async () => (await pool.query('${PRICED}')).rows, {
      tables: ['products', 'prices'],
    });
    await pool.query('select 1');
    await priced();
    await pool.query('update prices set cents = 90');
    await priced();
    await pool.end();`;
  const env = {
    NODE_DEBUG: 'memcached-ring',
    MEMCACHED_SERVERS: String(cluster.servers),
    DATABASE_URL: await createDatabase(postgres, SCHEMA),
  };
  const { code, stderr } = await run(process.execPath, ['--input-type=module', '-e', source], { env });
  expect(code, stderr).toBe(0);
  expect(stderr.match(/(?<=: )(miss|hit|invalidate).*(?= namespace=)/g)).toEqual([
    'miss (absent) "priced"',
    'invalidateTables (true) ["prices"]',
    'miss (invalidated) "priced" table="prices"',
  ]);
});

describe('inspect', () => {
  async function inspect(store, key) {
    const args = [program, 'inspect', key, '--namespace', store.namespace];
    const env = { MEMCACHED_SERVERS: String(cluster.servers) };
    const [text, json] = await Promise.all(
      [args, [...args, '--json']].map((all) => run(process.execPath, all, { env })),
    );
    return { code: text.code, text: text.stdout, json: JSON.parse(json.stdout) };
  }

  test("names an entry's tables, and the one whose write has invalidated it", async () => {
    const { store, pool, priced } = await open();
    await priced();
    await pool.query('update prices set cents = 90');
    const { code, text, json } = await inspect(store, 'priced');
    expect(code).toBe(1);
    expect(text).toMatch(/^state +invalidated: by a write to the table prices$/m);
    expect(text).toMatch(/^tables +products, prices$/m);
    expect(json).toMatchObject({ state: 'invalidated', invalidatedBy: 'prices', tables: ['products', 'prices'] });
  });

  test('shows the tags and tables that an outer result has from its inner calls, and which table ended it', async () => {
    const { store, pool, rowsOf } = await open();
    class Products {
      @Cacheable({ store, tables: ['products'], tags: (id) => [`product:${id}`] })
      async name(id) {
        return (await rowsOf('select name from products where id = $1', [id]))[0].name;
      }
      @Cacheable({ store })
      async title() {
        return `${await this.name(1)} and ${await this.name(2)}`;
      }
    }
    await new Products().title();

    const { code, text, json } = await inspect(store, 'Products.title()');
    expect(code).toBe(0);
    expect(json).toMatchObject({ state: 'valid', tables: ['products'] });
    expect(json).not.toHaveProperty('invalidatedBy');
    expect(text).toMatch(/^tables +products\ndepends on +\S/m);
    for (const tag of ['product:1', 'product:2', '@Products.name']) {
      expect(text).toContain(`tag ${tag} in ${store.namespace}\n`);
      expect(json.dependsOn).toContainEqual(expect.objectContaining({ namespace: store.namespace, tag }));
    }

    await pool.query('delete from products where id = 3');
    const after = await inspect(store, 'Products.title()');
    expect(after.text).toMatch(/^state +invalidated: by a write to the table products$/m);
    expect(after.json).toMatchObject({ state: 'invalidated', invalidatedBy: 'products' });
  });
});

test('a write while a server is cut off has evicted its entries once it is back, in a nested namespace too', async () => {
  const { proxies, servers } = await proxied(cluster.servers);
  const namespace = unique();
  const { store, pool, rowsOf } = await open({ servers, namespace });
  const entries = [store, store.withNamespace('tenant')].map((from) => ({
    from,
    key: keyOn(servers[0], servers, (key) => from.serverKey(key)),
  }));
  const load = vi.fn(async () => (await rowsOf('select cents from prices'))[0].cents);
  const readAll = () => Promise.all(entries.map(({ from, key }) => from.getOrSet(key, load, { tables: ['prices'] })));
  const bystander = keyOn(servers[0], servers, (key) => store.serverKey(`brands:${key}`));
  await store.getOrSet(`brands:${bystander}`, () => 'kept', { tables: ['brands'] });
  await readAll();
  expect([await readAll(), load.mock.calls.length]).toEqual([[100, 100], 2]);

  proxies[0].cutOff();
  await pool.query('update prices set cents = 90');
  expect(store.errors).not.toEqual([]);
  proxies[0].restore();

  // Another process, which knows of the write only from the servers.
  const other = openStore({ servers, namespace });
  const keys = [entries[0].key, `brands:${bystander}`];
  expect(await Promise.all(keys.map((key) => other.get(key)))).toEqual([undefined, 'kept']);
  expect(await other.withNamespace('tenant').get(entries[1].key)).toBeUndefined();
  await untilNode(store, servers[0], 'up');
  await readAll();
  expect([await readAll(), load.mock.calls.length]).toEqual([[90, 90], 4]);
});
