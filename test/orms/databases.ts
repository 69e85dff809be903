// Each ORM on a real database that needs no native code, with one author and her books.
import { PGlite } from '@electric-sql/pglite';
import { PGLiteSocketServer } from '@electric-sql/pglite-socket';
import { Collection, MikroORM, EntitySchema as MikroSchema } from '@mikro-orm/postgresql';
import { Exclude } from 'class-transformer';
import Decimal from 'decimal.js';
import mongoose from 'mongoose';
import pg from 'pg';
import { DataTypes, Model, Sequelize } from 'sequelize';
import { BaseEntity, DataSource, EntitySchema } from 'typeorm';

export const BORN = new Date('1815-12-10T00:00:00Z');

/** PostgreSQL in WebAssembly, behind a socket on loopback. */
export async function startPostgres() {
  const db = await PGlite.create();
  await db.exec(`
    create table author (id int primary key, name text, password text, born timestamptz);
    create table book (id int primary key, title text, price numeric, author_id int references author);
    insert into author values (1, 'Ada', 'hunter2', '${BORN.toISOString()}');
    insert into book values (1, 'Notes', 19.99, 1), (2, 'Letters', 5, 1);`);
  const server = new PGLiteSocketServer({ db, host: '127.0.0.1', port: 0, maxConnections: 10 });
  await server.start();
  return {
    url: `postgres://postgres@${server.getServerConn()}/postgres`,
    async close() {
      await server.stop();
      await db.close();
    },
  };
}

export async function openPg(url) {
  const client = new pg.Client(url);
  await client.connect();
  return { client, close: () => client.end() };
}

export async function openTypeOrm() {
  class Author extends BaseEntity {
    get initial() {
      return this.name[0];
    }
  }
  class Book extends BaseEntity {}
  class Review {}
  Exclude()(Author.prototype, 'password');
  const id = { type: Number, primary: true };
  const transformer = { to: String, from: (stored) => new Decimal(stored) };
  const source = new DataSource({
    type: 'sqljs',
    driver: (await import('sql.js')).default,
    synchronize: true,
    logging: ['query'],
    logger: { logQuery: (sql) => queries.push(sql), logSchemaBuild() {} },
    entities: [
      new EntitySchema({
        name: 'Author',
        target: Author,
        columns: { id, name: { type: String }, password: { type: String }, born: { type: Date } },
        relations: { books: { type: 'one-to-many', target: 'Book', inverseSide: 'author', cascade: true } },
      }),
      new EntitySchema({
        name: 'Book',
        target: Book,
        columns: { id, title: { type: String }, price: { type: 'text', transformer } },
        relations: { author: { type: 'many-to-one', target: 'Author', inverseSide: 'books' } },
      }),
      new EntitySchema({
        name: 'Review',
        target: Review,
        columns: { id },
        relations: { book: { type: 'many-to-one', target: 'Book', lazy: true } },
      }),
    ],
  });
  const queries = [];
  await source.initialize();
  const books = [{ id: 1, title: 'Notes', price: new Decimal('19.99') }];
  await source.manager.save(Author, { id: 1, name: 'Ada', password: 'hunter2', born: BORN, books });
  await source.manager.insert(Review, { id: 1, book: { id: 1 } });
  return { source, queries, Author, Book, Review, close: () => source.destroy() };
}

export async function openSequelize(url) {
  const sequelize = new Sequelize(url, { dialectModule: pg, logging: false, pool: { max: 1 } });
  const options = { sequelize, timestamps: false, underscored: true };
  class Author extends Model {}
  class Book extends Model {}
  Author.init({ name: DataTypes.TEXT, born: DataTypes.DATE }, { ...options, tableName: 'author' });
  Book.init({ title: DataTypes.TEXT, price: DataTypes.DECIMAL }, { ...options, tableName: 'book' });
  Author.hasMany(Book, { as: 'books', foreignKey: 'author_id' });
  return { Author, Book, close: () => sequelize.close() };
}

export async function openMikroOrm(clientUrl) {
  class Author {
    books = new Collection(this);
  }
  class Book {}
  Exclude()(Author.prototype, 'password');
  const id = { type: 'number', primary: true };
  const orm = await MikroORM.init({
    clientUrl,
    pool: { min: 0, max: 1 },
    ensureDatabase: false,
    entities: [
      new MikroSchema({
        class: Author,
        properties: {
          id,
          name: { type: 'string' },
          password: { type: 'string' },
          books: { kind: '1:m', entity: () => Book, mappedBy: 'author' },
        },
      }),
      new MikroSchema({
        class: Book,
        properties: { id, title: { type: 'string' }, author: { kind: 'm:1', entity: () => Author, ref: true } },
      }),
    ],
  });
  return { fork: () => orm.em.fork(), Author, Book, close: () => orm.close() };
}

/** MongoDB has no embeddable build, so the collection is a stand-in that answers with BSON, as the driver does. */
export function openMongoose() {
  const { BSON, ObjectId, Decimal128 } = mongoose.mongo;
  const schema = new mongoose.Schema(
    { name: String, born: Date, fee: mongoose.Schema.Types.Decimal128, tags: [String] },
    { bufferCommands: false, autoCreate: false, autoIndex: false },
  );
  const Author = mongoose.model('Author', schema);
  const id = new ObjectId('65f000000000000000000001');
  const stored = BSON.serialize({ _id: id, name: 'Ada', born: BORN, fee: new Decimal128('19.99'), tags: ['maths'] });
  Author.collection.findOne = async (_filter, { projection }) => {
    const row = BSON.deserialize(stored);
    return projection ? { _id: row._id, name: row.name } : row;
  };
  return { Author, id, close() {} };
}
