import { Decimal } from 'decimal.js';
import { DataSource } from 'typeorm';
import { Category } from '../src/products/category.entity.js';
import { Product } from '../src/products/product.entity.js';
import { Review } from '../src/products/review.entity.js';

/** Connects to an empty Postgres, and puts the products of two tenants in it: 1 to 3 are north's, 4 and 5 south's. */
export async function fillDatabase(url: string): Promise<DataSource> {
  const database = new DataSource({ type: 'postgres', url, entities: [Category, Product, Review], synchronize: true });
  await database.initialize();
  await database.query('CREATE EXTENSION pg_stat_statements');

  const tea = await database.manager.save(Category, { name: 'tea' });
  const pots = await database.manager.save(Category, { name: 'pots' });
  const reviews = [
    { stars: 5, authorEmail: 'first@example.com' },
    { stars: 3, authorEmail: 'second@example.com' },
  ];
  for (const { price, cost, ...rest } of [
    { tenant: 'north', name: 'Sencha', price: '4.50', cost: '1.75', category: tea, reviews },
    { tenant: 'north', name: 'Assam', price: '3.20', cost: '1.10', category: tea },
    { tenant: 'north', name: 'Iron pot', price: '19.99', cost: '8.00', category: pots },
    { tenant: 'south', name: 'Rooibos', price: '2.80', cost: '1.20', category: tea },
    { tenant: 'south', name: 'Clay pot', price: '12.00', cost: '5.00', category: pots },
  ]) {
    const money = { price: new Decimal(price), cost: new Decimal(cost) };
    await database.manager.save(Object.assign(new Product(), rest, money));
  }
  return database;
}

/** How many queries have read products so far, from any process, as Postgres itself counts them. */
export async function countQueries(database: DataSource): Promise<number> {
  const [{ calls }] = await database.query(
    'SELECT coalesce(sum(calls), 0)::int AS calls FROM pg_stat_statements WHERE query LIKE $1',
    ['SELECT%FROM "product"%'],
  );
  return calls;
}
