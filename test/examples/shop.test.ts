// Two processes of examples/shop, on real Postgres and real memcached.
import { execFile } from 'node:child_process';
import { resolve } from 'node:path';
import { promisify } from 'node:util';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { countQueries, fillDatabase } from '../../examples/shop/demo/database.js';
import type { ShopProcess } from '../../examples/shop/demo/shop-process.js';
import { startPostgres } from '../support/postgres.js';
import { sharedCluster } from '../support/servers.js';
import { Customers, PRODUCTS } from './shop-customers.js';

const cluster = sharedCluster();
let demo: { stdout: string; stderr: string };
let postgres: Awaited<ReturnType<typeof startPostgres>>;
let database: Awaited<ReturnType<typeof fillDatabase>>;
let a: ShopProcess;
let b: ShopProcess;

async function startShop(buildId = 'build-1') {
  const compiled = await import(resolve('examples/shop/dist/demo/shop-process.js'));
  return compiled.startShop(postgres.url, cluster.servers, buildId);
}

beforeAll(async () => {
  // This also compiles the example.
  demo = await promisify(execFile)(process.execPath, ['scripts/example.mjs', 'shop'], { timeout: 180_000 });
  postgres = await startPostgres();
  database = await fillDatabase(postgres.url);
  [a, b] = await Promise.all([startShop(), startShop()]);
}, 300_000);

afterAll(async () => {
  await Promise.all([a?.stop(), b?.stop()]);
  await database?.destroy();
  await postgres?.stop();
});

/** The whole reply to a GET, but for its time, and how many queries it took. */
async function get(shop, path, tenant = 'north') {
  const before = await countQueries(database);
  const response = await shop.get(tenant, path);
  const { date: _, ...headers } = Object.fromEntries(response.headers);
  const reply = { status: response.status, headers, body: await response.text() };
  return { reply, queries: (await countQueries(database)) - before };
}

/** Has both processes load a product with reviews and a list, so that each method has met all of its classes. */
async function meetClasses(shops = [a, b]) {
  for (const shop of shops) {
    await shop.patch('north', '/products/1', { price: '4.50' });
    await shop.get('north', '/products/1');
    await shop.get('north', '/products');
  }
  await a.patch('north', '/products/1', { price: '4.50' });
}

test('the example runs to its end', () => {
  expect(demo.stdout).toContain('A lists them again: 0 queries');
  expect(demo.stdout).toContain('B reads the new price: 0 queries');
  expect(demo.stdout).toMatch(/another tenant: .*\n.*Clay pot/);
  expect(demo.stdout).toMatch(/rolls both back: .*\n +422 .*\nA reads the committed price: .*\n.*"price":"5.00"/);
  expect(demo.stderr).toBe('');
});

test('a process that has not met the classes takes one miss, and then hits', async () => {
  const newcomer = await startShop();
  onTestFinished(() => newcomer.stop());
  const { reply } = await get(a, '/products/2');

  const first = await get(newcomer, '/products/2');
  expect(first.queries).toBeGreaterThan(0);
  expect(first.reply).toEqual(reply);
  expect((await get(newcomer, '/products/2')).queries).toBe(0);
  expect(newcomer.log()).toBe('');
});

test.each(['/products/1', '/products', '/products?category=tea&size=1&page=2'])(
  'a hit on %s gives the reply of the miss, in both processes, with no query',
  async (path) => {
    await meetClasses();
    const miss = await get(a, path);
    expect(miss.reply.status).toBe(200);
    expect(miss.queries).toBeGreaterThan(0);
    expect(await get(a, path)).toEqual({ reply: miss.reply, queries: 0 });
    expect(await get(b, path)).toEqual({ reply: miss.reply, queries: 0 });
  },
);

test('a hit has its relations, decimals and getters, and hides the excluded fields', async () => {
  await meetClasses();
  await get(a, '/products/1');
  const hit = await get(b, '/products/1');
  expect(hit.queries).toBe(0);
  expect(JSON.parse(hit.reply.body)).toEqual({
    id: 1,
    tenant: 'north',
    name: 'Sencha',
    price: '4.50',
    priceWithTax: '5.40',
    updatedAt: expect.stringMatching(/^\d{4}-.*Z$/),
    category: { id: 1, name: 'tea' },
    reviews: [
      { id: 1, stars: 5 },
      { id: 2, stars: 3 },
    ],
  });
});

test('each distinct DTO has an entry of its own', async () => {
  const namesAt = async (path) => JSON.parse((await get(a, path)).reply.body).map(({ name }) => name);
  expect(await namesAt('/products?size=1&page=1')).toEqual(['Sencha']);
  expect(await namesAt('/products?size=1&page=2')).toEqual(['Assam']);
  expect((await get(a, '/products?page=2&size=1')).queries).toBe(0);
});

test('an update in one process evicts the product and the lists in the other, and no other product', async () => {
  for (const path of ['/products/2', '/products/3', '/products?category=pots']) await get(a, path);
  await b.patch('north', '/products/3', { price: '21.00' });
  expect((await get(a, '/products/3')).reply.body).toContain('"price":"21.00"');
  expect((await get(a, '/products?category=pots')).reply.body).toContain('"price":"21.00"');
  expect((await get(a, '/products/2')).queries).toBe(0);
});

test('an invalid DTO, a missing product and a missing tenant get their own errors', async () => {
  expect((await a.get('', '/products')).status).toBe(400);
  expect((await a.get('north', '/products?size=1000')).status).toBe(400);
  expect((await a.get('north', '/products/99')).status).toBe(404);
});

describe('in a rolling deploy, with two tenants and two builds,', () => {
  let next: ShopProcess;
  beforeAll(async () => {
    next = await startShop('build-2');
  }, 60_000);
  afterAll(() => next?.stop());

  /** What each process answers for a tenant's list, and for these of its products. */
  async function pricesIn(shops, tenant, ids) {
    const pricesOf = (products) => Object.fromEntries(products.map(({ id, price }) => [id, price]));
    const read = async (shop, path) => (await shop.get(tenant, path)).json();
    const inOne = async (shop) => ({
      listed: pricesOf(await read(shop, '/products')),
      found: pricesOf(await Promise.all(ids.map((id) => read(shop, `/products/${id}`)))),
    });
    return Promise.all(shops.map(inOne));
  }

  /** What `pricesIn` must give. */
  async function pricesInDatabase(shops, tenant, ids) {
    const rows = await database.query('SELECT id, price FROM product WHERE tenant = $1', [tenant]);
    const listed = Object.fromEntries(rows.map(({ id, price }) => [id, price]));
    return shops.map(() => ({ listed, found: Object.fromEntries(ids.map((id) => [id, listed[id]])) }));
  }

  /** Makes each kind of read twice, and expects the second to take no query. Gives the queries of the first. */
  async function expectHits(shop) {
    const queries = [];
    for (const [tenant, [id]] of Object.entries(PRODUCTS)) {
      for (const path of ['/products', `/products/${id}`]) {
        const first = await get(shop, path, tenant);
        expect(first.reply.body).toContain(`"tenant":"${tenant}"`);
        expect(await get(shop, path, tenant)).toEqual({ reply: first.reply, queries: 0 });
        queries.push(first.queries);
      }
    }
    return queries;
  }

  test('each tenant and each build has entries of its own, which hit', async () => {
    await meetClasses([a, next]);
    await expectHits(a);
    expect(await expectHits(next)).not.toContain(0);
    expect(await expectHits(a)).toEqual([0, 0, 0, 0]);
    expect((await a.get('south', '/products/1')).status).toBe(404);
  });

  test('200 updates under busy readers leave nothing wrong, though one process closes during a write', async () => {
    let shops = [b, next];
    const customers = new Customers(shops);
    onTestFinished(() => customers.leave());

    /** Holds the second row of a write back until its process is closing. By then the first row has been evicted once. */
    async function closeDuring(write, tenant, [first, second]) {
      const blocker = database.createQueryRunner();
      await blocker.startTransaction();
      await blocker.query('SELECT FROM product WHERE id = $1 FOR UPDATE', [second]);
      const response = write(b);
      await expect.poll(() => database.query('SELECT FROM pg_locks WHERE NOT granted')).not.toEqual([]);
      shops = [next];
      await customers.moveTo(shops);
      const stopped = b.stop();
      await expect.poll(() => b.get(tenant, '/products').catch(() => 'refused')).toBe('refused');
      // This caches the old price again.
      await next.get(tenant, `/products/${first}`);
      await blocker.commitTransaction();
      await blocker.release();
      await stopped;
      return response;
    }

    for (let update = 1; update <= 200; update++) {
      const tenant = update % 7 < 4 ? 'north' : 'south';
      const [isNested, isRolledBack] = [update % 3 === 0, update % 5 === 0];
      const ids = [0, 1]
        .slice(0, isNested ? 2 : 1)
        .map((at) => PRODUCTS[tenant][(update + at) % PRODUCTS[tenant].length]);
      const changes = ids.map((id) => ({ id, price: `${100 + update}.00` }));
      // A price below the cost is refused after it was written and read back.
      if (isRolledBack) changes.at(-1).price = '0.50';
      if (isRolledBack) customers.mustNeverSee(changes);
      const write = (shop) =>
        isNested ? shop.patch(tenant, '/products', { changes }) : shop.patch(tenant, `/products/${ids[0]}`, changes[0]);

      const closes = update === 159;
      const response = await (closes ? closeDuring(write, tenant, ids) : write(shops[update % shops.length]));
      expect(response.status).toBe(isRolledBack ? 422 : 204);

      const committed = await pricesInDatabase(shops, tenant, ids);
      // A process that has ended has repeated its evictions. A running one may still be in the short window after its
      // reply. No entry expires within the poll, so an eviction that was lost would fail it.
      const cached = () => pricesIn(shops, tenant, ids);
      await (closes ? expect(await cached()) : expect.poll(cached)).toEqual(committed);
      customers.mustSeeAtLeast(committed[0].found);
    }

    await customers.leave();
    expect(customers.complaints).toEqual([]);
    expect(customers.replies).toBeGreaterThan(400);
    await expectHits(next);
    expect(next.log()).toBe('');
  }, 180_000);
});

test('neither process has logged a warning or an error', () => {
  expect(a.log()).toBe('');
  expect(b.log()).toBe('');
});
