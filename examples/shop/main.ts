// Runs two processes of the app in src/ on one database and one cache, and shows which requests reach the database.
import { startCluster } from 'memcached-ring/testing';
import { startDatabase } from './demo/database.js';
import { startShop } from './demo/shop-process.js';

const [cluster, database] = await Promise.all([startCluster(), startDatabase()]);
const a = await startShop(database.url, cluster.servers);
const b = await startShop(database.url, cluster.servers);

async function show(label: string, send: () => Promise<Response>): Promise<void> {
  const before = await database.countQueries();
  const response = await send();
  const queries = (await database.countQueries()) - before;
  console.log(`${label}: ${queries} queries\n  ${response.status} ${await response.text()}`);
}

console.log('Two processes, A and B, share one cache. The counts are of queries that read products.\n');
await show('A reads a product', () => a.get('/products/1'));
await show('A reads it again', () => a.get('/products/1'));
await show('B reads it, and meets its classes for the first time', () => b.get('/products/1'));
await show('A lists the pots', () => a.get('/products?category=pots'));
await show('B lists the pots', () => b.get('/products?category=pots'));
await show('B changes the price, which evicts', () => b.patch('/products/1', { price: '5.00' }));
await show('A reads the new price', () => a.get('/products/1'));
await show('B reads the new price', () => b.get('/products/1'));

await Promise.all([a.stop(), b.stop()]);
process.stderr.write(a.log() + b.log());
await Promise.all([cluster.stop(), database.stop()]);
