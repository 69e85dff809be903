import { Temporal as JsTemporal } from '@js-temporal/polyfill';
import { Collection, Reference } from '@mikro-orm/postgresql';
import { Decimal as PrismaDecimal } from '@prisma/client-runtime-utils';
import { instanceToPlain } from 'class-transformer';
import dayjs from 'dayjs';
import utc from 'dayjs/plugin/utc.js';
import Decimal from 'decimal.js';
import { DateTime, Duration } from 'luxon';
import moment from 'moment';
import { Temporal } from 'temporal-polyfill';
import { afterAll, describe, expect, test, vi } from 'vitest';
import { Cacheable } from '../../src/index.js';
import { captureWarnings, openStore, sharedCluster } from '../support/servers.js';
import { BORN, openMikroOrm, openMongoose, openPg, openSequelize, openTypeOrm, startPostgres } from './databases.js';

const cluster = sharedCluster({ nodes: 1 });
const postgres = await startPostgres();
const pg = await openPg(postgres.url);
const typeOrm = await openTypeOrm();
const sequelize = await openSequelize(postgres.url);
const mikro = await openMikroOrm(postgres.url);
const mongo = openMongoose();
dayjs.extend(utc);

afterAll(async () => {
  for (const opened of [pg, typeOrm, sequelize, mikro, postgres]) await opened.close();
});

/** Calls a cached method twice. */
async function callTwice(find, { as, classes } = {}) {
  const store = openStore({ servers: cluster.servers, timeout: '10s', classes });
  const load = vi.fn(find);
  class Service {
    @Cacheable({ store, as, ttl: 0 })
    async find() {
      return load();
    }
  }
  const service = new Service();
  const warnings = captureWarnings();
  const first = await service.find();
  const second = await service.find();
  return { first, second, loads: load.mock.calls.length, warnings };
}

const throughJson = (value) => JSON.parse(JSON.stringify(value));
const NOON = '2026-03-01T12:00:00+01:00';
const findTypeOrmAuthor = () => typeOrm.Author.findOne({ where: { id: 1 }, relations: { books: { author: true } } });

describe('cached with no set-up, and behaving like the original', () => {
  test.each([
    [
      'a TypeORM entity with relations, a decimal column and an excluded field',
      findTypeOrmAuthor,
      (author) => ({
        isEntity: author instanceof typeOrm.Author && author.books[0] instanceof typeOrm.Book && author.hasId(),
        initial: author.initial,
        year: author.born.getUTCFullYear(),
        double: author.books[0].price.times(2).toString(),
        shown: Object.keys(instanceToPlain(author.books[0].author)),
      }),
      { isEntity: true, initial: 'A', year: 1815, double: '39.98', shown: ['id', 'name', 'born'] },
    ],
    [
      'a TypeORM entity with a lazy relation',
      () => typeOrm.source.manager.findOneBy(typeOrm.Review, { id: 1 }),
      async (review) => (await review.book).title,
      'Notes',
    ],
    [
      "a row with Prisma's Decimal",
      () => ({ price: new PrismaDecimal('19.99') }),
      ({ price }) => PrismaDecimal.isDecimal(price) && price.plus('0.01').toFixed(2),
      '20.00',
    ],
    ['decimal.js', () => ({ price: new Decimal('-0.1') }), ({ price }) => price.minus('0.2').toJSON(), '-0.3'],
    [
      'decimal.js with two precisions',
      () => [new Decimal(1), new (Decimal.clone({ precision: 3 }))(1)],
      (ones) => ones.map((one) => one.div(3).toString()),
      ['0.33333333333333333333', '0.333'],
    ],
    [
      'a lean Mongoose row',
      () => mongo.Author.findOne().lean(),
      (row) => row._id.equals(mongo.id) && `${row._id.toHexString()} ${row.fee} ${row.born.getUTCFullYear()}`,
      '65f000000000000000000001 19.99 1815',
    ],
    [
      'a raw Sequelize row',
      () => sequelize.Author.findByPk(1, { raw: true }),
      (row) => row,
      { id: 1, name: 'Ada', born: BORN },
    ],
    [
      'pg rows',
      async () =>
        (await pg.client.query("select born, '\\x01'::bytea as bytes, interval '2 days' as span from author")).rows,
      ([{ born, bytes, span }]) => ({ born, bytes, span: span.toISOString() }),
      { born: BORN, bytes: Buffer.from([1]), span: 'P0Y0M2DT0H0M0S' },
    ],
    [
      "pg's empty interval",
      async () => (await pg.client.query("select interval '0' as span")).rows,
      ([{ span }]) => span.toPostgres(),
      '0',
    ],
    ['dayjs', () => ({ at: dayjs(NOON).utc() }), ({ at }) => at.add(1, 'day').format('D MMM HH:mm'), '2 Mar 11:00'],
    [
      'luxon',
      () => ({ at: DateTime.fromISO(NOON, { zone: 'Europe/Paris' }), span: Duration.fromObject({ months: 1 }) }),
      ({ at, span }) => at.plus(span).toISO(),
      '2026-04-01T12:00:00.000+02:00',
    ],
  ])('%s', async (_, find, use, expected) => {
    const { first, second, loads, warnings } = await callTwice(find);
    expect(warnings).toEqual([]);
    expect(loads).toBe(1);
    expect(throughJson(second)).toEqual(throughJson(first));
    expect(await use(first)).toEqual(expected);
    expect(await use(second)).toEqual(expected);
  });

  test('a cached TypeORM entity can be changed and saved', async () => {
    const { second: book } = await callTwice(() => typeOrm.Book.findOneBy({ id: 1 }));
    book.title = 'Sketch';
    await book.save();
    expect(await typeOrm.Book.findOneBy({ id: 1 })).toMatchObject({ title: 'Sketch' });
    await typeOrm.Book.update(1, { title: 'Notes' });
  });

  test.each([[[]], [[typeOrm.Review]]])(
    'caching a lazy relation does not load it, with the classes %o',
    async (classes) => {
      const review = await typeOrm.source.manager.findOneBy(typeOrm.Review, { id: 1 });
      const before = typeOrm.queries.length;
      await callTwice(() => review, { classes });
      expect(typeOrm.queries).toHaveLength(before);
    },
  );

  test('a listed Mongoose document without arrays tracks its changes', async () => {
    const { second, loads } = await callTwice(() => mongo.Author.findOne({}, 'name'), { classes: [mongo.Author] });
    expect(loads).toBe(1);
    expect(second.isNew).toBe(false);
    second.name = 'Augusta';
    await second.validate();
    expect(second.getChanges()).toEqual({ $set: { name: 'Augusta' } });
  });

  test('a Decimal whose class is listed', async () => {
    const { second, loads } = await callTwice(() => ({ price: new Decimal('19.99') }), { classes: [Decimal] });
    expect(loads).toBe(1);
    expect(second.price.times(2).toString()).toBe('39.98');
  });
});

describe("left uncached with advice to use as: 'json', which works", () => {
  const findMikroBook = (options) => mikro.fork().findOne(mikro.Book, 1, options);
  const mikroClasses = [mikro.Author, mikro.Book, Collection, Reference];
  const born = BORN.toJSON();

  describe.each([
    [
      'a Mongoose document',
      () => mongo.Author.findOne(),
      [mongo.Author],
      { _id: '65f000000000000000000001', name: 'Ada', born, fee: { $numberDecimal: '19.99' }, tags: ['maths'] },
    ],
    [
      'a Sequelize instance with include',
      () => sequelize.Author.findByPk(1, { include: { association: 'books', where: { id: 1 } } }),
      [sequelize.Author, sequelize.Book],
      { id: 1, name: 'Ada', born, books: [{ id: 1, title: 'Notes', price: '19.99', author_id: 1 }] },
    ],
    ['a MikroORM entity with an unloaded relation', findMikroBook, mikroClasses, { id: 1, title: 'Notes', author: 1 }],
    [
      'a MikroORM entity whose relation has an excluded field',
      () => findMikroBook({ populate: ['author'] }),
      mikroClasses,
      { id: 1, title: 'Notes', author: { id: 1, name: 'Ada' } },
    ],
    [
      'a MikroORM entity with a collection',
      () => mikro.fork().findOne(mikro.Author, 1, { populate: ['books'], populateWhere: { books: { id: 1 } } }),
      mikroClasses,
      { id: 1, name: 'Ada', books: [{ id: 1, title: 'Notes', author: 1 }] },
    ],
    ['moment', () => ({ at: moment(NOON) }), [moment], { at: '2026-03-01T11:00:00.000Z' }],
  ])('%s', (_, find, listed, json) => {
    test.each([
      ['unlisted', []],
      ['listed', listed],
    ])('is uncached when %s', async (_, classes) => {
      const { loads, warnings } = await callTwice(find, { classes });
      expect(loads).toBe(2);
      expect(warnings).toEqual([expect.stringContaining("as: 'json'")]);
    });

    test('is cached as JSON', async () => {
      const { first, second, loads, warnings } = await callTwice(find, { as: 'json' });
      expect(warnings).toEqual([]);
      expect(loads).toBe(1);
      expect(first).toStrictEqual(json);
      expect(second).toStrictEqual(json);
    });
  });
});

describe('left uncached with advice to give encode and decode, which works', () => {
  const temporal = (name, { ZonedDateTime }) => [
    `Temporal, from ${name}`,
    () => ({ at: ZonedDateTime.from(`${NOON}[Europe/Paris]`) }),
    /at at .*type: \w+, encode, decode/,
    { type: ZonedDateTime, encode: String, decode: (text) => ZonedDateTime.from(text) },
    ({ at }) => at.add({ months: 1 }).toString(),
    '2026-04-01T12:00:00+02:00[Europe/Paris]',
  ];

  test.each([
    temporal('temporal-polyfill', Temporal),
    temporal('@js-temporal/polyfill', JsTemporal),
    [
      'moment',
      () => ({ at: moment.parseZone(NOON) }),
      /at at\..*type: Moment, encode, decode/,
      { type: moment, encode: (at) => at.toISOString(true), decode: (text) => moment.parseZone(text) },
      ({ at }) => at.add(1, 'day').format(),
      '2026-03-02T12:00:00+01:00',
    ],
    [
      'a Mongoose document, which then tracks its changes',
      () => mongo.Author.findOne(),
      /type: Author, encode, decode/,
      {
        type: mongo.Author,
        name: 'Author',
        encode: (doc) => doc.toObject(),
        decode: (row) => mongo.Author.hydrate(row),
      },
      (doc) => doc.tags.push('poetry') && doc.getChanges().$push,
      { tags: { $each: ['poetry'] } },
    ],
  ])('%s', async (_, find, advice, codec, use, expected) => {
    const refused = await callTwice(find);
    expect(refused.loads).toBe(2);
    expect(refused.warnings).toEqual([expect.stringMatching(advice)]);

    const { first, second, loads } = await callTwice(find, { classes: [codec] });
    expect(loads).toBe(1);
    expect(use(first)).toEqual(expected);
    expect(use(second)).toEqual(expected);
  });
});
