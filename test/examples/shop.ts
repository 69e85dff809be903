import { resolve } from 'node:path';
import { afterAll, beforeAll, expect } from 'vitest';
import { countQueries, fillDatabase } from '../../examples/shop/demo/database.js';
import type { ShopProcess } from '../../examples/shop/demo/shop-process.js';
import { MemcachedClient } from '../../src/index.js';
import { startPostgres } from '../support/postgres.js';
import { run } from '../support/processes.js';
import { sharedCluster } from '../support/servers.js';

/** examples/shop, with Postgres and memcached, for the tests of one file. Each `name` has a build of its own. */
export function sharedShop(name) {
  const outDir = resolve('examples/shop/dist', name);
  const cluster = sharedCluster();
  const started: ShopProcess[] = [];
  let postgres: Awaited<ReturnType<typeof startPostgres>>;
  let database: Awaited<ReturnType<typeof fillDatabase>>;

  beforeAll(async () => {
    const args = ['node_modules/typescript/bin/tsc', '--project', 'examples/shop', '--outDir', outDir];
    const compiling = run(process.execPath, args, { timeout: 100_000 });
    postgres = await startPostgres();
    database = await fillDatabase(postgres.url);
    expect(await compiling).toMatchObject({ code: 0, stdout: '' });
  }, 120_000);

  afterAll(async () => {
    await Promise.all(started.map((shop) => shop.stop()));
    await database?.destroy();
    await postgres?.stop();
  });

  async function startShop(buildId = 'build-1', env = {}): Promise<ShopProcess> {
    const compiled = await import(resolve(outDir, 'demo/shop-process.js'));
    const shop = await compiled.startShop(postgres.url, cluster.servers, buildId, env);
    started.push(shop);
    return shop;
  }

  /** The whole reply to a GET, but for its time, and how many queries it took. */
  async function get(shop, path, tenant = 'north') {
    const before = await countQueries(database);
    const response = await shop.get(tenant, path);
    const { date: _, ...headers } = Object.fromEntries(response.headers);
    const reply = { status: response.status, headers, body: await response.text() };
    return { reply, queries: (await countQueries(database)) - before };
  }

  /** Has both processes load a product with reviews and a list, so that each method has met all of its classes. */
  async function meetClasses(shops) {
    for (const shop of shops) {
      await shop.patch('north', '/products/1', { price: '4.50' });
      await shop.get('north', '/products/1');
      await shop.get('north', '/products');
    }
    await shops[0].patch('north', '/products/1', { price: '4.50' });
  }

  /** How many commands have tried to store something, on all of the servers. */
  async function countWrites() {
    const client = new MemcachedClient({ servers: cluster.servers });
    try {
      return Object.values(await client.stats()).reduce((sum, stats) => sum + Number(stats.cmd_set), 0);
    } finally {
      await client.close();
    }
  }

  return { startShop, get, meetClasses, countWrites, database: () => database };
}
