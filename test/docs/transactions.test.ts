// Runs the recipes of docs/transactions.md on Postgres, and each once more without its remedy, to show the problem.
import { once } from 'node:events';
import { memcachedRing } from 'memcached-ring';
import { afterAll, beforeAll, beforeEach, describe, expect, onTestFinished, test, vi } from 'vitest';
import { startDatabase } from '../../examples/shop/demo/database.js';
import { fakeClock, pausedLoader, sharedCluster, unique } from '../support/servers.js';
import { importSnippet } from './snippets.js';

const PAGE = 'docs/transactions.md';
const cluster = sharedCluster({ nodes: 1 });
const { transaction, inTransaction, readPrice, writePrice } = await importSnippet(PAGE, 0);
let database: Awaited<ReturnType<typeof startDatabase>>;

beforeAll(async () => {
  database = await startDatabase();
  vi.stubGlobal('dataSource', database.dataSource);
}, 90_000);
afterAll(() => database.stop());
beforeEach(() => writePrice(1, '4.50'));

async function openPrices(at, edit?) {
  const store = memcachedRing({ servers: cluster.servers, namespace: unique() });
  onTestFinished(() => store.close());
  const given = { store, transaction, inTransaction, readPrice, writePrice };
  for (const [name, value] of Object.entries(given)) vi.stubGlobal(name, value);
  const { Prices } = await importSnippet(PAGE, at, edit);
  return { store, prices: new Prices() };
}

describe('a load inside a transaction that rolls back', () => {
  async function loadAndRollBack(prices) {
    const failing = inTransaction(async () => {
      await writePrice(1, '9.99');
      throw new Error(`Rolled back at ${await prices.find(1)}`);
    });
    await expect(failing).rejects.toThrow('Rolled back at 9.99');
  }

  test('stays cached without `when`', async () => {
    const { prices } = await openPrices(1, (code) => code.replace(/when: .*/, ''));
    await loadAndRollBack(prices);
    expect(await prices.find(1)).toBe('9.99');
  });

  test('is not cached with `when`', async () => {
    const { prices } = await openPrices(1);
    await loadAndRollBack(prices);
    expect(await prices.find(1)).toBe('4.50');
  });
});

test('with `when`, calls outside a transaction are cached until a change commits', async () => {
  const { prices } = await openPrices(1);
  await prices.find(1);
  await writePrice(1, '5.00');
  expect(await prices.find(1)).toBe('4.50');
  await prices.change(1, '6.00');
  expect(await prices.find(1)).toBe('6.00');
});

describe('a background refresh that starts inside a transaction', () => {
  /** Lets a transaction find a stale price, and holds the refresh's query back until that transaction has ended. */
  async function refreshAfterTransaction(prices) {
    const advanceClock = fakeClock();
    await prices.find(1);
    await writePrice(1, '5.00');
    advanceClock(61_000);
    const delay = pausedLoader();
    vi.stubGlobal('readPrice', (id) => delay.load().then(() => readPrice(id)));
    expect(await inTransaction(() => prices.find(1))).toBe('4.50');
    delay.resolve();
  }

  test('fails if the method stays in that transaction', async () => {
    const { store, prices } = await openPrices(2, (code) => code.replace(/transaction\.run.*/, 'readPrice(id);'));
    const reported = once(store, 'error');
    await refreshAfterTransaction(prices);
    const [error] = await reported;
    expect(error.code).toBe('LOAD_FAILED');
    expect(error.cause.name).toMatch(/^QueryRunner.*AlreadyReleasedError$/);
  });

  test('stores the new value if the method leaves it', async () => {
    const { prices } = await openPrices(2);
    await refreshAfterTransaction(prices);
    await expect.poll(() => prices.find(1)).toBe('5.00');
  });
});
