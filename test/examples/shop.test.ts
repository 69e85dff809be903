// Two processes of examples/shop, on real Postgres and real memcached.
import { beforeAll, beforeEach, describe, expect, onTestFinished, test } from 'vitest';
import type { ShopProcess } from '../../examples/shop/demo/shop-process.js';
import { sharedShop } from './shop.js';

const { startShop, get, meetClasses, countWrites } = sharedShop('everyday');
let a: ShopProcess;
let b: ShopProcess;

beforeAll(async () => {
  [a, b] = await Promise.all([startShop(), startShop()]);
}, 60_000);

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
    await meetClasses([a, b]);
    const miss = await get(a, path);
    expect(miss.reply.status).toBe(200);
    expect(miss.queries).toBeGreaterThan(0);
    expect(await get(a, path)).toEqual({ reply: miss.reply, queries: 0 });
    expect(await get(b, path)).toEqual({ reply: miss.reply, queries: 0 });
  },
);

test('a hit has its relations, decimals and getters, and hides the excluded fields', async () => {
  await meetClasses([a, b]);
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

test('an update in one process evicts the product and the lists in the other', async () => {
  for (const path of ['/products/3', '/products?category=pots']) await get(a, path);
  await b.patch('north', '/products/3', { price: '21.00' });
  expect((await get(a, '/products/3')).reply.body).toContain('"price":"21.00"');
  expect((await get(a, '/products?category=pots')).reply.body).toContain('"price":"21.00"');
});

test('an update answers with its own change, though the old product was cached', async () => {
  await meetClasses([a, b]);
  await get(a, '/products/1');
  expect((await get(a, '/products/1')).queries).toBe(0);

  const response = await a.patch('north', '/products/1', { price: '7.00' });
  const body = await response.text();
  expect(response.status).toBe(200);
  expect(JSON.parse(body)).toMatchObject({ id: 1, price: '7.00', priceWithTax: '8.40' });
  expect((await get(b, '/products/1')).reply.body).toBe(body);
});

describe('a basket, which is built from cached products,', () => {
  const BASKET = '/products/basket?ids=1,2';
  const totalIn = async (shop) => JSON.parse((await get(shop, BASKET)).reply.body).total;

  beforeEach(async () => {
    await meetClasses([a, b]);
    await a.patch('north', '/products/2', { price: '3.20' });
    expect(await totalIn(a)).toBe('7.70');
  });

  test('has the products as their own route gives them', async () => {
    const products = [];
    for (const id of [1, 2]) products.push(JSON.parse((await get(a, `/products/${id}`)).reply.body));
    const hit = await get(a, BASKET);
    expect(hit.queries).toBe(0);
    expect(JSON.parse(hit.reply.body)).toEqual({ products, total: '7.70' });
  });

  test.each([
    { id: 1, total: '13.20' },
    { id: 2, total: '14.50' },
  ])('is evicted with product $id by another process, and leaves its products cached again', async ({ id, total }) => {
    await b.patch('north', `/products/${id}`, { price: '10.00' });
    const rebuilt = await get(a, BASKET);
    expect(JSON.parse(rebuilt.reply.body).total).toBe(total);
    expect(rebuilt.queries).toBeGreaterThan(0);
    expect((await get(b, `/products/${id}`)).queries).toBe(0);
  });

  test('stays when an update is rolled back', async () => {
    expect((await b.patch('north', '/products/1', { price: '0.50' })).status).toBe(422);
    // A basket that was built again from hits would take no query either, but it would be stored.
    const before = await countWrites();
    expect(await totalIn(a)).toBe('7.70');
    expect(await countWrites()).toBe(before);
  });

  test("is refused if its ids are invalid, or another tenant's", async () => {
    for (const query of ['', '?ids=', '?ids=1,tea', '?ids=1.5']) {
      expect((await a.get('north', `/products/basket${query}`)).status).toBe(400);
    }
    expect((await a.get('south', BASKET)).status).toBe(404);
  });
});

test('an invalid DTO, a missing product and a missing tenant get their own errors', async () => {
  expect((await a.get('', '/products')).status).toBe(400);
  expect((await a.get('north', '/products?size=1000')).status).toBe(400);
  expect((await a.get('north', '/products/99')).status).toBe(404);
});

test('neither process has logged a warning or an error', () => {
  expect(a.log()).toBe('');
  expect(b.log()).toBe('');
});
