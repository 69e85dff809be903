// Three processes of examples/shop, on real Postgres and real memcached.
import { beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import type { ShopProcess } from '../../examples/shop/demo/shop-process.js';
import { sharedShop } from './shop.js';
import { ask, Customers, PRODUCTS } from './shop-customers.js';

const { startShop, get, meetClasses, database } = sharedShop('deploy');
let a: ShopProcess;
let b: ShopProcess;
let next: ShopProcess;

beforeAll(async () => {
  [a, b, next] = await Promise.all([startShop(), startShop(), startShop('build-2')]);
  await meetClasses([a, b]);
}, 60_000);

describe('in a rolling deploy, with two tenants and two builds,', () => {
  /** What each process answers for a tenant's list, and for these of its products. */
  async function pricesIn(shops, tenant, ids) {
    const pricesOf = (products) => Object.fromEntries(products.map(({ id, price }) => [id, price]));
    const read = async (shop, path) => (await ask(shop, tenant, path)).body;
    const inOne = async (shop) => ({
      listed: pricesOf(await read(shop, '/products')),
      found: pricesOf(await Promise.all(ids.map((id) => read(shop, `/products/${id}`)))),
    });
    return Promise.all(shops.map(inOne));
  }

  /** What `pricesIn` must give. */
  async function pricesInDatabase(shops, tenant, ids) {
    const rows = await database().query('SELECT id, price FROM product WHERE tenant = $1', [tenant]);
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
      const blocker = database().createQueryRunner();
      await blocker.startTransaction();
      await blocker.query('SELECT FROM product WHERE id = $1 FOR UPDATE', [second]);
      const response = write(b);
      await expect.poll(() => database().query('SELECT FROM pg_locks WHERE NOT granted')).not.toEqual([]);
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
      const success = isNested ? 204 : 200;
      expect(response.status).toBe(isRolledBack ? 422 : success);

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

test('neither process of the old build has logged a warning or an error', () => {
  expect(a.log()).toBe('');
  expect(b.log()).toBe('');
});
