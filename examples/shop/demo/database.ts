import { PGlite } from '@electric-sql/pglite';
import { pg_stat_statements } from '@electric-sql/pglite/contrib/pg_stat_statements';
import { PGLiteSocketServer } from '@electric-sql/pglite-socket';
import { Decimal } from 'decimal.js';
import { DataSource } from 'typeorm';
import { Category } from '../src/products/category.entity.js';
import { Product } from '../src/products/product.entity.js';
import { Review } from '../src/products/review.entity.js';

export interface Database {
  url: string;
  dataSource: DataSource;
  /** How many queries have read products so far, from any process, as Postgres itself counts them. */
  countQueries(): Promise<number>;
  stop(): Promise<void>;
}

/** Starts Postgres, compiled to WebAssembly, on a loopback port, and puts a few products in it. */
export async function startDatabase(): Promise<Database> {
  const postgres = await PGlite.create({ extensions: { pg_stat_statements } });
  await postgres.exec('CREATE EXTENSION pg_stat_statements');
  const server = new PGLiteSocketServer({ db: postgres, host: '127.0.0.1', port: 0, maxConnections: 20 });
  await server.start();

  const url = `postgres://postgres@${server.getServerConn()}/postgres`;
  const dataSource = new DataSource({
    type: 'postgres',
    url,
    entities: [Category, Product, Review],
    synchronize: true,
  });
  await dataSource.initialize();
  await addProducts(dataSource);

  return {
    url,
    dataSource,
    async countQueries() {
      const { rows } = await postgres.query<{ calls: number }>(
        'SELECT coalesce(sum(calls), 0)::int AS calls FROM pg_stat_statements WHERE query LIKE $1',
        ['SELECT%FROM "product"%'],
      );
      return rows[0].calls;
    },
    async stop() {
      await dataSource.destroy();
      await server.stop();
      await postgres.close();
    },
  };
}

async function addProducts({ manager }: DataSource): Promise<void> {
  const tea = await manager.save(Category, { name: 'tea' });
  const pots = await manager.save(Category, { name: 'pots' });
  const reviews = [
    { stars: 5, authorEmail: 'first@example.com' },
    { stars: 3, authorEmail: 'second@example.com' },
  ];
  for (const product of [
    { name: 'Sencha', price: new Decimal('4.50'), cost: new Decimal('1.75'), category: tea, reviews },
    { name: 'Assam', price: new Decimal('3.20'), cost: new Decimal('1.10'), category: tea },
    { name: 'Iron pot', price: new Decimal('19.99'), cost: new Decimal('8.00'), category: pots },
  ]) {
    await manager.save(Object.assign(new Product(), product));
  }
}
