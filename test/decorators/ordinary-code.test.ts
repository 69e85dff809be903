// Code that needs nothing unusual gets the answers that it would get without the cache.
import 'reflect-metadata';
import { createRequire } from 'node:module';
import { setTimeout as sleep } from 'node:timers/promises';
import { ForbiddenException, NotFoundException, RequestTimeoutException } from '@nestjs/common';
import createError from 'http-errors';
import { defer, lastValueFrom, Observable } from 'rxjs';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { Cacheable, CacheableMany, CacheEvict, CachePut, evict } from '../../src/index.js';
import { run } from '../support/processes.js';
import { captureWarnings, fakeClock, openStore, pausedLoader, sharedCluster, unique } from '../support/servers.js';

const cluster = sharedCluster();
const open = () => openStore({ servers: cluster.servers, ttl: '1m' });

/** One cached row, with each way to ask for it. */
function service(options, body) {
  const store = open();
  class Rows {
    @Cacheable({ store, ...options })
    async find(id) {
      return body(id);
    }
    @CacheableMany({ method: 'find', idOf: () => 1 })
    async findMany(ids) {
      return [await body(ids[0])];
    }
    @Cacheable({ store, ...options })
    watch(id): Observable<unknown> {
      return defer(async () => body(id));
    }
    @CachePut({ method: 'find', args: (id) => [id] })
    async save(_id) {
      return 'put';
    }
  }
  const rows = new Rows();
  const ways = {
    'a method': (id = 1) => rows.find(id),
    'a batch': async (id = 1) => (await rows.findMany([id]))[0],
    'an Observable': (id = 1) => lastValueFrom(rows.watch(id)),
    getOrSet: () => store.getOrSet('row', body, options),
  };
  return { store, rows, ways };
}
const DECORATED = ['a method', 'a batch', 'an Observable'];

describe.each([...DECORATED, 'getOrSet'])('a stale value of %s', (way) => {
  async function stale(options) {
    const [advance, body] = [fakeClock(), vi.fn(() => 'old')];
    const { store, ways } = service(options, body);
    await ways[way]();
    advance(61_000);
    return { store, body, ask: ways[way] };
  }

  test.each([
    ['undefined', undefined],
    ['a value that unless keeps out', 'hidden'],
  ])('ends when the refresh gives %s', async (_, answer) => {
    const { body, ask } = await stale({ staleWhileRevalidate: '1h', unless: (value) => value === 'hidden' });
    body.mockReturnValue(answer);
    expect(await ask()).toBe('old');
    await expect.poll(ask).toBe(answer);
  });

  test.each([new NotFoundException(), new ForbiddenException(), createError(410)])('ends at %s', async (error) => {
    const { store, body, ask } = await stale({ staleIfError: '1h', retryAfter: '1m' });
    body.mockRejectedValueOnce(error).mockRejectedValueOnce(new Error('down'));
    await expect(ask()).rejects.toBe(error);
    await expect(ask()).rejects.toThrow('down');
    expect(store.errors).toEqual([]);
  });

  test.each([
    new RequestTimeoutException(),
    createError(429),
    createError(503),
    Object.assign(new Error("another service's 404"), { status: 404 }),
  ])('stands in for %s', async (error) => {
    const { body, ask } = await stale({ staleIfError: '1h' });
    body.mockRejectedValue(error);
    expect([await ask(), await ask()]).toEqual(['old', 'old']);
  });
});

test.each(DECORATED)('overlapping callers of %s each get a Response that they can read', async (way) => {
  captureWarnings();
  const { ways } = service({}, () => sleep(10).then(() => new Response('body')));
  const read = async () => (await ways[way]()).text();
  expect(await Promise.all([read(), read(), read()])).toEqual(['body', 'body', 'body']);
});

test.each([{ staleWhileRevalidate: '1h' }, { staleIfError: '1h', softTimeout: 10 }])(
  'with %o, a caller who turns the page during the load does not get page 2 stored as page 1',
  async (options) => {
    captureWarnings();
    const [advance, connection] = [fakeClock(), pausedLoader()];
    const connect = vi.fn();
    const { store, rows } = service(options, async (query) => {
      await connect();
      return `page ${query.page}`;
    });
    const query = { page: 1 };
    await rows.find(query);
    advance(61_000);
    connect.mockImplementationOnce(connection.load);
    expect(await rows.find(query)).toBe('page 1');
    await connection.began;
    query.page++;
    connection.resolve();
    await expect.poll(() => store.metrics().reasons['key-changed']).toBe(1);
    expect(await rows.find({ page: 1 })).toBe('page 1');
  },
);

test('a method whose caller waits may still edit its arguments', async () => {
  const body = vi.fn((query) => Object.assign(query, { limit: 10 }).page);
  const { rows } = service({ staleWhileRevalidate: '1h' }, body);
  expect([await rows.find({ page: 1 }), await rows.find({ page: 1 }), body.mock.calls.length]).toEqual([1, 1, 1]);
});

test('such a method is loaded again once its value is stale', async () => {
  captureWarnings();
  const advance = fakeClock();
  let name = 'old';
  const { store, rows } = service(
    { staleWhileRevalidate: '1h' },
    (query) => Object.assign(query, { limit: 10 }) && name,
  );
  await rows.find({});
  name = 'new';
  advance(61_000);
  expect(await rows.find({})).toBe('old');
  await expect.poll(() => rows.find({})).toBe('new');
  expect(store.errors).toEqual([]);
});

test('a paging loop that turns the page as soon as it has a stale one gets a new one next time', async () => {
  captureWarnings();
  const [advance, body] = [fakeClock(), vi.fn(() => 'old')];
  const { store, rows } = service({ staleWhileRevalidate: '1h', retryAfter: '1m' }, body);
  async function firstPage() {
    const query = { page: 1 };
    const page = await rows.find(query);
    query.page++;
    return page;
  }
  await firstPage();
  body.mockReturnValue('new');
  advance(61_000);
  expect(await firstPage()).toBe('old');
  await expect.poll(firstPage).toBe('new');
  expect(store.errors).toEqual([]);
});

test("a waiting caller who edits its arguments does not cost the others staleIfError's value", async () => {
  captureWarnings();
  const [advance, body] = [fakeClock(), vi.fn(() => 'old')];
  const { rows } = service({ staleIfError: '1h' }, body);
  const query = { page: 1 };
  await rows.find(query);
  body.mockRejectedValue(new Error('down'));
  advance(61_000);
  const editing = rows.find(query);
  query.page++;
  expect([await editing, await rows.find({ page: 1 })]).toEqual(['old', 'old']);
});

test('overlapping callers of a method that returns a function each get their own', async () => {
  captureWarnings();
  const { rows } = service({}, () => sleep(10).then(() => () => {}));
  const [first, second] = await Promise.all([rows.find(1), rows.find(1)]);
  expect(first).not.toBe(second);
});

describe('an eviction reaches', () => {
  const PAIRS = [
    [7, '7'],
    [-7, '-7'],
    [
      { id: 7, page: '2' },
      { id: '7', page: 2 },
    ],
    [
      [1, 2, 3, 4, 5],
      ['1', '2', '3', '4', '5'],
    ],
  ];
  describe.each([{}, { scope: () => 'acme' }])('with %o', (options) => {
    test.each([...PAIRS, ...PAIRS.map((pair) => pair.toReversed())])('%o from %o', async (cached, evicted) => {
      let name = 'old';
      const { rows } = service(options, () => name);
      await Promise.all([rows.find(cached), lastValueFrom(rows.watch(cached))]);
      name = 'new';
      await Promise.all([rows.save(evicted), evict(rows, 'watch', evicted)]);
      expect([await rows.find(cached), await lastValueFrom(rows.watch(cached))]).toEqual(['new', 'new']);
      expect(await rows.find(evicted)).toBe('put');
    });
  });

  test('no other text', async () => {
    const body = vi.fn(() => 'row');
    const { rows } = service({}, body);
    const readAll = () => Promise.all(['07', '7.0', ' 7', '70'].map((id) => rows.find(id)));
    await readAll();
    await evict(rows, 'find', 7);
    await readAll();
    expect(body).toHaveBeenCalledTimes(4);
  });

  test.each([[[1]], [[1, 'en']], [['1', undefined, true]], [[1, 'en', true]]])(
    'the call %j, which leaves defaults out',
    async (args) => {
      const store = open();
      let name = 'old';
      class Pages {
        @Cacheable({ store })
        async find(_id, _language = 'en', _isPublic = true) {
          return name;
        }
        @CacheEvict({ method: 'find', args: (id) => [id, 'en', true] })
        async change(_id) {
          name = 'new';
        }
      }
      const pages = new Pages();
      await pages.find(...args);
      await pages.change(1);
      expect(await pages.find(...args)).toBe('new');
    },
  );
});

test.each([
  [{}, ['eu', 'us'], 1],
  [{}, [{ region: 'eu' }, { region: 'us' }], 1],
  [{}, ['eu', 'eu'], 0],
  [{ scope: false }, ['eu', 'us'], 0],
])('with %o, objects that are made with %j give %i warning', async (options, setups, count) => {
  const [store, warnings] = [open(), captureWarnings()];
  class Catalogue {
    calls = 0;
    constructor(readonly setup) {}
    @Cacheable({ store, ...options })
    async list() {
      return ++this.calls;
    }
  }
  for (const setup of [...setups, ...setups]) await new Catalogue(setup).list();
  expect(warnings).toEqual(Array(count).fill(expect.stringMatching(/Catalogue\.list .*set up differently.*scope/)));
});

test.each([
  [{}, 2, 1],
  [{ name: 'Users.find' }, 1, 0],
  [{ key: 'user' }, 1, 0],
])('a class of one letter with %o runs %i times in two calls', async (options, runs, count) => {
  const [store, warnings, body] = [open(), captureWarnings(), vi.fn(() => 'Ada')];
  class E {
    @Cacheable({ store, ...options })
    async find() {
      return body();
    }
  }
  expect([await new E().find(), await new E().find(), body.mock.calls.length]).toEqual(['Ada', 'Ada', runs]);
  expect(warnings).toEqual(Array(count).fill(expect.stringMatching(/looks minified.*name/)));
});

test.each([
  [0, 1, 1],
  [Infinity, 1, 0],
  [-1, 4, 0],
])('a ttl function that gives %d loads %i times, with %i warning', async (ttl, loads, count) => {
  const [warnings, body] = [captureWarnings(), vi.fn(() => 'token')];
  const { rows } = service({ ttl: () => ttl }, body);
  for (let call = 0; call < 4; call++) await rows.find(1);
  expect(body).toHaveBeenCalledTimes(loads);
  expect(warnings).toEqual(Array(count).fill(expect.stringMatching(/Rows\.find: .*returned 0.*-1.*Infinity/)));
});

test("TypeORM's operators make keys, each its own", async () => {
  const { Between, In, Like, Not } = createRequire(new URL('../orms/', import.meta.url))('typeorm');
  let runs = 0;
  const { rows } = service({}, () => ++runs);
  async function readAll() {
    const found = [];
    for (const id of [In([1, 2]), In([1, 3]), Between(1, 2), Like('a%'), Not(In([1, 2]))])
      found.push(await rows.find({ id }));
    return found;
  }
  expect([await readAll(), await readAll()]).toEqual(Array(2).fill([1, 2, 3, 4, 5]));
});

test('a generator is refused as it is decorated', () => {
  const descriptor = { async *value() {} };
  expect(() => Cacheable()({}, 'rows', descriptor)).toThrow(/cannot decorate the generator rows/);
});

test('a date from fake timers makes the key of a real one', async () => {
  const body = vi.fn(() => 'row');
  const { rows } = service({}, body);
  await rows.find(new Date(5));
  vi.useFakeTimers();
  onTestFinished(() => void vi.useRealTimers());
  await rows.find(new Date(5));
  expect(body).toHaveBeenCalledOnce();
});

test("the CommonJS build works under node:test's mock timers", async () => {
  const program = `
    const store = require('memcached-ring').memcachedRing({ namespace: '${unique()}', timeout: '10s' });
    require('node:test').mock.timers.enable();
    store.getOrSet('a', () => 1).then(() => store.get('a')).then(console.log).then(() => store.close());`;
  const { stdout } = await run(process.execPath, ['-e', program], {
    env: { MEMCACHED_SERVERS: String(cluster.servers) },
  });
  expect(stdout).toMatch(/^\D*1\b/);
});
