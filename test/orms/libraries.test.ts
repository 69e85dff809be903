// Objects of real libraries. Each behaves on a hit like its original, or is left uncached with advice that works.
import { once } from 'node:events';
import { createServer } from 'node:http';
import { inspect } from 'node:util';
import { DayOfWeek, LocalDate, Month, Period, ZonedDateTime, ZoneOffset } from '@js-joda/core';
import Big from 'big.js';
import BigNumber from 'bignumber.js';
import { ObjectId } from 'bson';
import currency from 'currency.js';
import { dinero, toDecimal, toSnapshot, USD } from 'dinero.js';
import { drizzle } from 'drizzle-orm/sql-js';
import { integer, sqliteTable, text } from 'drizzle-orm/sqlite-core';
import parsePhoneNumber, { PhoneNumber } from 'libphonenumber-js';
import { DateTime } from 'luxon';
import OpenAI from 'openai';
import initSqlJs from 'sql.js';
import Stripe from 'stripe';
import { afterAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { ZodError, z } from 'zod';
import { Cacheable } from '../../src/index.js';
import { captureWarnings, openStore, sharedCluster } from '../support/servers.js';

const cluster = sharedCluster({ nodes: 1 });
const open = (options = {}) => openStore({ servers: cluster.servers, timeout: '10s', ...options });

/** Stands for the APIs of OpenAI and Stripe. */
const api = createServer((_, response) => {
  response.writeHead(200, { 'content-type': 'application/json', 'x-request-id': 'req_7', 'request-id': 'req_7' });
  response.end('{"id":"one","tags":["a"]}');
}).listen(0, '127.0.0.1');
await once(api, 'listening');
const { port } = api.address();
afterAll(() => void api.close().closeAllConnections());

async function loadTwice(find, options = {}) {
  const [store, warnings, load] = [open(options), captureWarnings(), vi.fn(find)];
  const first = await store.getOrSet('key', load);
  const second = await store.getOrSet('key', load);
  return { first, second, loads: load.mock.calls.length, warnings };
}

async function findWithDrizzle() {
  const database = new (await initSqlJs()).Database();
  database.run("create table author (name text, born integer); insert into author values ('Ada', 5)");
  const author = sqliteTable('author', { name: text(), born: integer({ mode: 'timestamp_ms' }) });
  return drizzle(database).select().from(author).all();
}

/** Made as Prisma's client makes a row of `$extends({ result })`: a proxy with a symbol for printing. */
function extendedRow(computed) {
  const row = { id: 1, [inspect.custom]: () => 'a row' };
  return new Proxy(row, {
    get: (target, key) => computed[key] ?? target[key],
    ownKeys: (target) => [...Reflect.ownKeys(target), ...Object.keys(computed)],
    getOwnPropertyDescriptor: (target, key) =>
      Object.getOwnPropertyDescriptor(key in computed ? computed : target, key),
  });
}

describe('cached with no set-up, and behaving like the original', () => {
  test.each([
    ['big.js', () => Big('0.1'), (big) => big.plus('0.2').toString(), '0.3'],
    ['bignumber.js', () => BigNumber('0.1'), (big) => big.plus('0.2').toString(), '0.3'],
    ['Drizzle rows', findWithDrizzle, (rows) => rows, [{ name: 'Ada', born: new Date(5) }]],
    ['a row with a computed field', () => [extendedRow({ name: 'Ada' })], ([row]) => row.name + row.id, 'Ada1'],
    [
      "js-joda's constants",
      () => ({ day: DayOfWeek.WEDNESDAY, none: Period.ZERO, month: Month.MAY }),
      ({ day, none, month }) => [day.equals(DayOfWeek.WEDNESDAY), none.isZero(), month.length(false), `${none}`],
      [true, true, 31, 'P0D'],
    ],
    [
      "js-joda's constants in a Map",
      () => new Map([[DayOfWeek.WEDNESDAY, 'closed']]),
      (hours) => hours.get(DayOfWeek.WEDNESDAY),
      'closed',
    ],
    [
      "js-joda's dates",
      () => [LocalDate.of(2026, 3, 1), ZonedDateTime.parse('2026-03-01T12:00Z'), Period.ofDays(2)],
      ([date, time, period]) => [`${date.plus(period)}`, time.zone() === ZoneOffset.UTC],
      ['2026-03-03', true],
    ],
    [
      'a reply of OpenAI, with its hidden _request_id',
      () => new OpenAI({ apiKey: 'none', baseURL: `http://127.0.0.1:${port}` }).models.retrieve('one'),
      (model) => [model._request_id, Object.keys(model)],
      ['req_7', ['id', 'tags']],
    ],
    [
      'a reply of Stripe, with its hidden lastResponse',
      () => new Stripe('none', { host: '127.0.0.1', port, protocol: 'http' }).customers.retrieve('one'),
      (customer) => [customer.lastResponse.requestId, Object.keys(customer)],
      ['req_7', ['id', 'tags']],
    ],
  ])('%s', async (_, find, use, expected) => {
    const { first, second, loads, warnings } = await loadTwice(find);
    expect(warnings).toEqual([]);
    expect(loads).toBe(1);
    expect([use(first), use(second)]).toEqual([expected, expected]);
  });

  test.each([false, true])('an ObjectId, with cacheHexString %s', async (cacheHexString) => {
    ObjectId.cacheHexString = cacheHexString;
    onTestFinished(() => void Object.assign(ObjectId, { cacheHexString: false }));
    const { first, second, loads } = await loadTwice(() => new ObjectId('65f000000000000000000001'));
    expect([loads, second.toHexString(), second.equals(first)]).toEqual([1, '65f000000000000000000001', true]);
  });

  test("luxon's lazy fields are not filled in the caller's value", async () => {
    const at = DateTime.fromISO('2026-03-01T12:00:00Z', { zone: 'Europe/Paris' });
    const before = inspect({ ...at }, { depth: 9 });
    await open().set('key', at);
    expect(inspect({ ...at }, { depth: 9 })).toBe(before);
  });
});

describe('left uncached, with advice that leads to a hit', () => {
  const BY_TEST = /classes: \[\{ name, test, encode, decode \}\]/;
  const byTest = (test, encode, decode) => ({ classes: [{ name: 'Kind', test, encode, decode }] });
  const failure = () => z.object({ age: z.number() }).safeParse({});
  const price = () => ({ price: dinero({ amount: 1999, currency: USD }) });

  test.each([
    [
      'currency.js',
      () => ({ price: currency(19.99) }),
      BY_TEST,
      byTest((value) => value instanceof currency, String, currency),
      ({ price }) => price.add(0.01).format(),
      '$20.00',
    ],
    ['currency.js, as JSON', () => [currency(19.99)], /as: 'json'/, { as: 'json' }, ([price]) => price, 19.99],
    [
      'dinero.js',
      price,
      BY_TEST,
      byTest((value) => 'calculator' in value, toSnapshot, dinero),
      ({ price }) => toDecimal(price),
      '19.99',
    ],
    ['dinero.js, as JSON', price, /as: 'json'/, { as: 'json' }, ({ price }) => price.amount, 1999],
    [
      'a failed zod result',
      failure,
      /type: ZodError, encode, decode/,
      { classes: [{ type: ZodError, encode: ({ issues }) => issues, decode: (issues) => new ZodError(issues) }] },
      ({ error }) => Object.keys(z.flattenError(error).fieldErrors),
      ['age'],
    ],
    [
      'libphonenumber-js',
      () => parsePhoneNumber('+12133734253'),
      /type: PhoneNumber, encode, decode.*name and test/,
      byTest(
        (value) => 'nationalNumber' in value,
        ({ number }) => number,
        (number) => new PhoneNumber(number),
      ),
      (phone) => phone.formatNational(),
      '(213) 373-4253',
    ],
    [
      'a row with a computed method',
      () => [extendedRow({ save() {} })],
      /as: 'json'/,
      { as: 'json' },
      (rows) => rows,
      [{ id: 1 }],
    ],
  ])('%s', async (_, find, advice, options, use, expected) => {
    const refused = await loadTwice(find);
    expect(refused.loads).toBe(2);
    expect(refused.warnings).toEqual([expect.stringMatching(advice)]);
    expect(refused.warnings[0]).not.toContain('type: Object');

    const { first, second, loads } = await loadTwice(find, options);
    expect(loads).toBe(1);
    expect([use(first), use(second)]).toEqual([expected, expected]);
  });

  test('a fetch Response, whose body is still there for the caller', async () => {
    const ask = () => fetch(`http://127.0.0.1:${port}`);
    const refused = await loadTwice(ask);
    expect(refused.warnings).toEqual([expect.stringMatching(/live object.*the body of a response/)]);
    expect(await refused.second.json()).toMatchObject({ id: 'one' });
    expect(await loadTwice(async () => (await ask()).json())).toMatchObject({ loads: 1, second: { id: 'one' } });
  });
});

test.each([
  ['big.js', (number) => Big(number)],
  ['ObjectId', (number) => ObjectId.createFromTime(number)],
  ['js-joda', (number) => DayOfWeek.of(number)],
  ['luxon', (number) => DateTime.fromMillis(number, { zone: 'Europe/Paris' })],
])('equal arguments of %s share an entry, and others do not', async (_, make) => {
  let calls = 0;
  class Service {
    @Cacheable({ store: open(), ttl: '1m' })
    async find(_argument) {
      return ++calls;
    }
  }
  const service = new Service();
  expect([await service.find(make(1)), await service.find(make(2)), await service.find(make(1))]).toEqual([1, 2, 1]);
});
