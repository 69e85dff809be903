// Three processes of examples/shop, on real Postgres and real memcached. A fourth has its cache off, and is the judge.
import { beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import type { ShopProcess } from '../../examples/shop/demo/shop-process.js';
import { SEED, seeded } from '../support/random.js';
import { sharedShop } from './shop.js';
import { ask, Customers, PRODUCTS } from './shop-customers.js';
import { AUTHORS, drawTurn, TOO_LOW, WITH_SQL, WRITES } from './shop-writes.js';

const { startShop, get, meetClasses, database } = sharedShop('deploy');
let a: ShopProcess;
let b: ShopProcess;
let next: ShopProcess;
let uncached: ShopProcess;

beforeAll(async () => {
  await database().query(AUTHORS);
  [a, b, next, uncached] = await Promise.all([
    startShop('build-1', WITH_SQL),
    startShop('build-1', WITH_SQL),
    startShop('build-2', WITH_SQL),
    startShop('build-1', { CACHE: 'off' }),
  ]);
  await meetClasses([a, b]);
}, 60_000);

const random = seeded(SEED);
const shuffled = (items) =>
  items
    .map((item) => ({ item, at: random() }))
    .sort((one, other) => one.at - other.at)
    .map(({ item }) => item);
let turns = 0;

/** The reads that a turn's writes can change, with the tables that each depends on. */
const readsOf = ({ id, ids }) => [
  { path: '/products', tables: ['product', 'category'] },
  { path: `/products/${id}`, tables: ['product', 'category', 'review'] },
  { path: `/products/basket?ids=${ids}`, tables: ['product', 'category', 'review'] },
];

/** Makes these reads in each process, once and with no second try, and expects the answers of the uncached one. */
async function expectRight(shops, turn, reads = readsOf(turn)) {
  async function compare({ path }) {
    const [right, ...answers] = await Promise.all([uncached, ...shops].map((shop) => ask(shop, turn.tenant, path)));
    expect(right.status).toBe(200);
    expect(answers, `${path} in turn ${turn.turn}`).toEqual(shops.map(() => right));
  }
  await Promise.all(reads.map(compare));
}

async function write(kind, shop, turn, check) {
  const reply = await WRITES[kind].run(shop, turn, check);
  if (kind === 'update') expect(reply).toEqual(await ask(uncached, turn.tenant, `/products/${turn.id}`));
}

test('two processes answer random reads as an uncached one does, and query only after a write to their tables', async () => {
  /** The tables of each read that must hit, by tenant and path. */
  const cached = new Map();
  const counts = { hits: 0, misses: 0 };
  for (const kind of [1, 2, 3, 4].flatMap(() => shuffled(Object.keys(WRITES)))) {
    const turn = drawTurn(random, ++turns);
    async function read({ path, tables }) {
      const { reply, queries } = await get(random.pick([a, b]), path, turn.tenant);
      const label = `${path} in turn ${turn.turn}, ${kind}`;
      const right = await ask(uncached, turn.tenant, path);
      expect({ status: reply.status, body: JSON.parse(reply.body) }, label).toEqual(right);
      if (cached.has(turn.tenant + path)) expect(queries, label).toBe(0);
      cached.set(turn.tenant + path, tables);
      counts[queries === 0 ? 'hits' : 'misses']++;
    }

    for (const each of shuffled(readsOf(turn))) await read(each);
    await write(kind, random.pick([a, b]), turn, () => expectRight([a, b], turn));
    for (const [key, tables] of cached)
      if (tables.some((name) => WRITES[kind].tables.includes(name))) cached.delete(key);
    for (const each of shuffled(readsOf(turn))) await read(each);
  }
  // A count that was always 0 would pass for hits.
  expect(counts.misses).toBeGreaterThan(60);
  expect(counts.hits).toBeGreaterThan(60);
  // The judge is of use only if it really has no cache.
  for (const _ of [1, 2]) expect((await get(uncached, '/products')).queries).toBeGreaterThan(0);
}, 60_000);

describe('in a rolling deploy, with two tenants and two builds,', () => {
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

  test('120 random writes under busy readers leave nothing wrong, though one process closes during a write', async () => {
    let shops = [b, next];
    const customers = new Customers(shops);
    onTestFinished(() => customers.leave());

    /** Holds the second row of a write back until its process is closing. */
    async function closeDuring(turn) {
      const {
        tenant,
        ids: [first, second],
      } = turn;
      const blocker = database().createQueryRunner();
      await blocker.startTransaction();
      await blocker.query('SELECT FROM product WHERE id = $1 FOR UPDATE', [second]);
      const writing = write('reprice', b, turn);
      await expect.poll(() => database().query('SELECT FROM pg_locks WHERE NOT granted')).not.toEqual([]);
      shops = [next];
      await customers.moveTo(shops);
      const stopped = b.stop();
      await expect.poll(() => b.get(tenant, '/products').catch(() => 'refused')).toBe('refused');
      // This leaves the old price cached, for the closing process to evict.
      await next.get(tenant, `/products/${first}`);
      await blocker.commitTransaction();
      await blocker.release();
      await stopped;
      await writing;
    }

    for (let count = 1; count <= 120; count++) {
      const turn = drawTurn(random, ++turns);
      const closes = count === 100;
      const kind = closes ? 'reprice' : random.pick(Object.keys(WRITES));
      const setsPrice = WRITES[kind].tables.includes('product');
      if (!setsPrice) customers.mustNeverSee([turn, { price: TOO_LOW }]);
      const check = () => expectRight(shops, turn, [random.pick(readsOf(turn))]);
      await (closes ? closeDuring(turn) : write(kind, random.pick(shops), turn, check));
      if (setsPrice) customers.mustSeeAtLeast({ [turn.id]: turn.price });
      await expectRight(shops, turn);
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
