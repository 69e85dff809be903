// Runs two processes of the app in src/ on one database and one cache, and shows which requests reach the database.
import { startCluster } from 'memcached-ring/testing';
import { countQueries, fillDatabase } from './demo/database.js';
import { startEmbeddedPostgres } from './demo/embedded-postgres.js';
import { startShop } from './demo/shop-process.js';

const [cluster, postgres] = await Promise.all([startCluster(), startEmbeddedPostgres()]);
const database = await fillDatabase(postgres.url);
const a = await startShop(postgres.url, cluster.servers, 'build-1');
const b = await startShop(postgres.url, cluster.servers, 'build-1');

async function show(label: string, send: () => Promise<Response>): Promise<void> {
  const before = await countQueries(database);
  const response = await send();
  const queries = (await countQueries(database)) - before;
  console.log(`${label}: ${queries} queries\n  ${response.status} ${await response.text()}`);
}

console.log('Two processes, A and B, share one cache. The counts are of queries that read products.\n');
await show('A reads a product', () => a.get('north', '/products/1'));
await show('A reads it again', () => a.get('north', '/products/1'));
await show('B reads it, and meets its classes for the first time', () => b.get('north', '/products/1'));
await show('A lists the pots', () => a.get('north', '/products?category=pots'));
await show('A lists them again', () => a.get('north', '/products?category=pots'));
await show('A lists the pots of another tenant', () => a.get('south', '/products?category=pots'));
await show('A fills a basket, and loads only the product that it lacks', () =>
  a.get('north', '/products/basket?ids=1,2'),
);
await show('A reads the basket again', () => a.get('north', '/products/basket?ids=1,2'));
await show('B changes the price, which evicts all that names its table', () =>
  b.patch('north', '/products/1', { price: '5.00' }),
);
await show('A reads the new price', () => a.get('north', '/products/1'));
await show('B reads the new price', () => b.get('north', '/products/1'));
await show('A reads the basket, which went with its products', () => a.get('north', '/products/basket?ids=1,2'));
const changes = [
  { id: 1, price: '6.00' },
  { id: 2, price: '0.10' },
];
await show('B changes two prices, and the second rolls both back', () => b.patch('north', '/products', { changes }));
await show('A reads the committed price, which the rollback left cached', () => a.get('north', '/products/1'));

await Promise.all([a.stop(), b.stop()]);
process.stderr.write(a.log() + b.log());
await database.destroy();
await Promise.all([cluster.stop(), postgres.stop()]);
