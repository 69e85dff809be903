// Each ORM is opened as its own manual says, and knows nothing of the cache.
import { createRequire } from 'node:module';
import { expect, onTestFinished, test, vi } from 'vitest';
import { captureWarnings, sharedCluster } from '../support/servers.js';
import { openWatched, sharedPostgres } from './support.js';

const require = createRequire(new URL('../orms/', import.meta.url));
const cluster = sharedCluster();
const postgres = sharedPostgres();

const SCHEMA = `
  create table products (id int primary key, name text);
  create table prices (product int, cents int);
  insert into products values (1, 'lamp');`;

/**
 * Each gives `read(on)`, `write(on, name)` and `transaction(work)`, where `on` is `db` or what `work` is given.
 * A transaction is rolled back if its work throws.
 */
const ORMS = {
  async TypeORM(url) {
    const { DataSource, EntitySchema } = require('typeorm');
    const columns = { id: { type: 'int', primary: true }, name: { type: 'text' } };
    const Product = new EntitySchema({ name: 'Product', tableName: 'products', columns });
    const source = await new DataSource({ type: 'postgres', url, entities: [Product] }).initialize();
    return {
      db: source.manager,
      read: async (on) => (await on.findOneBy(Product, { id: 1 })).name,
      write: (on, name) => on.update(Product, { id: 1 }, { name }),
      transaction: (work) => source.transaction(work),
      close: () => source.destroy(),
    };
  },

  // Generating a client takes 300 MB of packages. So this makes the calls that a client makes of its adapter.
  async "Prisma's driver adapter"(url) {
    const { PrismaPg } = require('@prisma/adapter-pg');
    const adapter = await new PrismaPg({ connectionString: url }).connect();
    const statement = (sql, ...args) => ({
      sql,
      args,
      argTypes: args.map(() => ({ scalarType: 'string', arity: 'scalar' })),
    });
    return {
      db: adapter,
      read: async (on) =>
        (await on.queryRaw(statement('SELECT "public"."products"."name" FROM "public"."products"'))).rows[0][0],
      write: (on, name) => on.executeRaw(statement('UPDATE "public"."products" SET "name" = $1', name)),
      async transaction(work) {
        const transaction = await adapter.startTransaction();
        try {
          await work(transaction);
        } catch (error) {
          await transaction.executeRaw(statement('ROLLBACK'));
          await transaction.rollback();
          throw error;
        }
        await transaction.executeRaw(statement('COMMIT'));
        await transaction.commit();
      },
      close: () => adapter.dispose(),
    };
  },

  Drizzle(url) {
    const { integer, pgTable, text } = require('drizzle-orm/pg-core');
    const products = pgTable('products', { id: integer().primaryKey(), name: text() });
    const db = require('drizzle-orm/node-postgres').drizzle(url);
    return {
      db,
      read: async (on) => (await on.select().from(products))[0].name,
      write: (on, name) => on.update(products).set({ name }),
      transaction: (work) => db.transaction(work),
      close: () => db.$client.end(),
    };
  },

  Kysely(url) {
    const { Kysely, PostgresDialect } = require('kysely');
    const { Pool } = require('pg');
    const db = new Kysely({ dialect: new PostgresDialect({ pool: new Pool({ connectionString: url }) }) });
    return {
      db,
      read: async (on) => (await on.selectFrom('products').selectAll().executeTakeFirst()).name,
      write: (on, name) => on.updateTable('products').set({ name }).execute(),
      transaction: (work) => db.transaction().execute(work),
      close: () => db.destroy(),
    };
  },

  Knex(url) {
    const db = require('knex')({ client: 'pg', connection: url });
    return {
      db,
      read: async (on) => (await on('products').first()).name,
      write: (on, name) => on('products').update({ name }),
      transaction: (work) => db.transaction(work),
      close: () => db.destroy(),
    };
  },

  Sequelize(url) {
    const { DataTypes, Sequelize } = require('sequelize');
    const sequelize = new Sequelize(url, { logging: false });
    const Product = sequelize.define('Product', { name: DataTypes.TEXT }, { tableName: 'products', timestamps: false });
    return {
      db: undefined,
      read: async (transaction) => (await Product.findByPk(1, { transaction })).name,
      write: (transaction, name) => Product.update({ name }, { where: { id: 1 }, transaction }),
      transaction: (work) => sequelize.transaction(work),
      close: () => sequelize.close(),
    };
  },
};

test.each(Object.keys(ORMS))('%s evicts by its writes and commits, and by nothing else', async (name) => {
  const warnings = captureWarnings();
  const { store, url } = await openWatched(postgres, SCHEMA, { servers: cluster.servers });
  const { db, read, write, transaction, close } = await ORMS[name](url);
  onTestFinished(close);
  const load = vi.fn(read);
  const cached = (on) => store.getOrSet('name', () => load(on), { tables: ['products'] });
  const readTwice = async () => {
    load.mockClear();
    return { names: [await cached(db), await cached(db)], loads: load.mock.calls.length };
  };
  const prices = vi.fn(() => 100);
  const cachedPrices = () => store.getOrSet('prices', prices, { tables: ['prices'] });

  await cachedPrices();
  expect(await readTwice()).toEqual({ names: ['lamp', 'lamp'], loads: 1 });

  await write(db, 'desk');
  expect(await readTwice()).toEqual({ names: ['desk', 'desk'], loads: 1 });

  await transaction(async (inside) => {
    await write(inside, 'sofa');
    expect([await cached(inside), await cached(db)]).toEqual(['sofa', 'desk']);
  });
  expect(await readTwice()).toEqual({ names: ['sofa', 'sofa'], loads: 1 });

  const undone = transaction(async (inside) => {
    await write(inside, 'draft');
    throw new Error(`Undo the ${await cached(inside)}.`);
  });
  await expect(undone).rejects.toThrow('Undo the draft.');
  expect(await readTwice()).toEqual({ names: ['sofa', 'sofa'], loads: 0 });

  await cachedPrices();
  expect(prices).toHaveBeenCalledTimes(1);
  expect([warnings, store.errors]).toEqual([[], []]);
});
