// The watcher under each way of using `pg`, and under failures of Postgres and of the cache.
import { AsyncLocalStorage } from 'node:async_hooks';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { BasicTracerProvider, InMemorySpanExporter, SimpleSpanProcessor } from '@opentelemetry/sdk-trace-base';
import { afterAll, beforeAll, beforeEach, describe, expect, onTestFinished, test, vi } from 'vitest';
import * as timers from '../../src/base/timers.js';
import { memcachedRing } from '../../src/index.js';
import { watchPostgres } from '../../src/postgres/index.js';
import { run, scratchFolder } from '../support/processes.js';
import { startProxy } from '../support/proxy.js';
import { captureWarnings, failureOf, sharedCluster, unique } from '../support/servers.js';
import { createDatabase, pg, sharedPostgres } from './support.js';

const require = createRequire(new URL('../orms/', import.meta.url));
const Cursor = require('pg-cursor');
const QueryStream = require('pg-query-stream');
const copy = require('pg-copy-streams');
/** The `pg` of another process. The watcher of one copy sees nothing of the other. */
const otherPg = secondCopyOfPg();

const cluster = sharedCluster({ nodes: 1 });
const postgres = sharedPostgres();

// A commit that names a product "slow" waits while `blockSlowCommits` has the lock.
const SCHEMA = `
  create table products (id int primary key, name text);
  create table prices (cents int);
  create function wait() returns trigger language plpgsql as
    $$ begin perform pg_advisory_xact_lock(1); return null; end $$;
  create constraint trigger wait after update on products initially deferred
    for each row when (new.name = 'slow') execute function wait();
  create function rename() returns trigger language plpgsql as
    $$ begin update products set name = 'desk'; return null; end $$;`;
const RESET = "delete from products; delete from prices; insert into products values (1, 'lamp')";
const RENAME = 'update products set name = $1 returning name';
const TO_DESK = "update products set name = 'desk' returning name";
const TO_SLOW = "update products set name = 'slow'";
const ADD_TRIGGER = 'create trigger rename after insert on prices execute function rename()';
const DESK = [{ name: 'desk' }];

// Making a database and reading its catalog take longer than most tests, so those that leave its schema alone share these.
let sharedUrl: string;
let sharedThere: ReturnType<typeof startProcess>;
beforeAll(async () => {
  sharedUrl = await createDatabase(postgres, SCHEMA);
  sharedThere = startProcess(otherPg, sharedUrl, { servers: cluster.servers });
});
afterAll(() => sharedThere.close());

function secondCopyOfPg() {
  const first = Object.entries(require.cache).filter(([file]) => /node_modules.pg(-pool)?[/\\]/.test(file));
  for (const [file] of first) delete require.cache[file];
  const second = require('pg');
  Object.assign(require.cache, Object.fromEntries(first));
  return second;
}

function openPool(driver, url, options = {}) {
  const pool = new driver.Pool({ connectionString: url, ...options });
  onTestFinished(() => pool.end());
  return pool;
}

function startProcess(driver, url, { pool: givenPool = undefined, namespace = unique(), ...storeOptions }) {
  const pool = givenPool ?? new driver.Pool({ connectionString: url });
  const store = memcachedRing({ ttl: '1m', timeout: 2000, namespace, ...storeOptions }).on('error', () => {});
  const stop = watchPostgres(driver, store);
  const load = vi.fn(async () => (await pool.query('select name from products order by id')).rows);
  return {
    store,
    namespace,
    pool,
    load,
    names: async () => String((await store.getOrSet('names', load, { tables: ['products'] })).map(({ name }) => name)),
    async connect(options = {}) {
      const client = new driver.Client({ connectionString: url, ...options }).on('error', () => {});
      onTestFinished(() => client.end());
      await client.connect();
      return client;
    },
    async close() {
      stop();
      await Promise.all([store.close(), givenPool ?? pool.end()]);
    },
  };
}

function openProcess(driver, url, options) {
  const started = startProcess(driver, url, options);
  onTestFinished(started.close);
  return started;
}

/** Calls until one is a hit on "lamp". Its `load` counts from then on. */
async function untilHit({ names, load }) {
  const call = async () => {
    load.mockClear();
    return { names: await names(), loads: load.mock.calls.length };
  };
  await expect.poll(call).toEqual({ names: 'lamp', loads: 0 });
}

/**
 * Two processes, with the name "lamp" in their cache. The way from `here` to the cache is slow. So if a caller hears of
 * its write before the eviction has ended, `there` still reads the old name.
 */
async function open({ url = sharedUrl, ...options } = {}) {
  const warnings = captureWarnings();
  const proxy = await startProxy(cluster.servers[0], () => 1);
  onTestFinished(() => proxy.close());
  const there = url === sharedUrl ? sharedThere : openProcess(otherPg, url, { servers: cluster.servers });
  const here = openProcess(pg, url, { servers: [proxy.address], namespace: there.namespace, ...options });
  await Promise.all([there.pool.query(RESET), here.pool.query('select 1')]);
  await untilHit(there);
  await untilHit(here);
  Object.assign(proxy, { mode: 'delay', longestDelay: 10 });
  return { here, there, proxy, warnings };
}

/** Makes a query that takes a callback, and gives its result. */
const byCallback = (send) =>
  new Promise((resolve, reject) => send((error, result) => (error ? reject(error) : resolve(result))));

async function blockSlowCommits(there) {
  const client = await there.connect();
  await client.query('select pg_advisory_lock(1)');
  const waiters = async () => (await client.query('select pid from pg_locks where not granted')).rowCount;
  return {
    untilOneWaits: () => expect.poll(waiters).toBe(1),
    /** The lock is granted in turn, so the commit has ended when this resolves. */
    release: () => client.query('select pg_advisory_unlock(1); select pg_advisory_lock(1)'),
  };
}

const longTimers = new Set();
beforeEach(() => {
  const { setTimeout } = timers;
  vi.spyOn(timers, 'setTimeout').mockImplementation((fire, delay, ...args) => {
    const timer = setTimeout(fire, delay, ...args);
    if (delay >= 1000) longTimers.add({ timer, fire, delay });
    return timer;
  });
  onTestFinished(() => {
    for (const { timer } of longTimers) clearTimeout(timer);
    longTimers.clear();
  });
});

/** Fires the timers that would be due by then. The short ones are time limits, and keep real time. */
function fireTimers(milliseconds) {
  for (const { timer, fire, delay } of [...longTimers]) {
    if (timer._destroyed || delay <= 2000 || delay > milliseconds) continue;
    clearTimeout(timer);
    fire();
  }
}

describe('a write gives its result, or its error, only after the eviction', () => {
  const FORMS = {
    'text and values': (on, text, values) => on.query(text, values),
    'a frozen config': (on, text, values) => on.query(Object.freeze({ text, values })),
    'a callback in second place': (on, text, values) => byCallback((done) => on.query({ text, values }, done)),
    'a callback in third place': (on, text, values) => byCallback((done) => on.query(text, values, done)),
    'a callback in a frozen config': (on, text, values) =>
      byCallback((callback) => on.query(Object.freeze({ text, values, callback }))),
    'a config whose text is a getter': (on, text, values) =>
      on.query(Object.create(Object.defineProperty({}, 'text', { get: () => text })), values),
    'a Query with a callback': (on, text, values) => byCallback((done) => on.query(new pg.Query(text, values), done)),
    'a Query with listeners': async (on, text, values) =>
      (await once(on.query(new pg.Query(text, values)).on('row', addRow), 'end'))[0],
  };
  const addRow = (row, result) => result.addRow(row);

  test.each(Object.keys(FORMS))('with %s', async (form) => {
    const { here, there } = await open();
    const client = await here.connect();
    const result = await FORMS[form](client, RENAME, ['desk']);
    expect(await there.names()).toBe('desk');
    expect(result).toMatchObject({ command: 'UPDATE', rowCount: 1, rows: expect.arrayContaining(DESK) });

    const commitsAndFails = "begin; update products set name = 'sofa'; commit; select 1/0";
    const error = await failureOf(FORMS[form](client, commitsAndFails));
    expect(await there.names()).toBe('sofa');
    expect([error instanceof pg.DatabaseError, error.code]).toEqual([true, '22012']);
  });

  test('with a named statement, and then with its name alone', async () => {
    const { here, there } = await open();
    const client = await here.connect();
    await client.query({ name: 'rename', text: RENAME, values: ['desk'] });
    expect(await there.names()).toBe('desk');
    const { rows } = await client.query({ name: 'rename', values: ['sofa'], rowMode: 'array' });
    expect([await there.names(), rows]).toEqual(['sofa', [['sofa']]]);
    expect(Object.keys(here.store.metrics().tables)).toEqual(['products']);
  });

  test('with a name alone that is queued before its statement was parsed', async () => {
    const { here, there } = await open();
    const client = await here.connect();
    const blocker = await blockSlowCommits(there);
    const queued = [
      client.query({ name: 'again', text: RENAME, values: ['sofa'] }),
      client.query({ name: 'again', values: ['slow'] }),
    ];
    await queued[0];
    await blocker.untilOneWaits();
    expect(await there.names()).toBe('sofa');
    await blocker.release();
    await queued[1];
    expect(await there.names()).toBe('slow');
  });

  test('in a pool whose connection is older than the watch', async () => {
    const pool = openPool(pg, sharedUrl, { max: 1 });
    await pool.query('select 1');
    const { there } = await open({ pool });
    expect((await pool.query(TO_DESK)).rows).toEqual(DESK);
    expect(await there.names()).toBe('desk');
  });
});

describe('the caller cannot tell that it is watched', () => {
  test('by what query returns or throws', async () => {
    const client = await (await open()).here.connect();
    const query = new pg.Query(TO_DESK);
    expect(client.query(query)).toBe(query);
    await once(query, 'end');
    await byCallback((done) => expect(client.query(TO_DESK, done)).toBeUndefined());
    expect(() => client.query(null)).toThrow('Client was passed a null or undefined query');
    expect(() => client.query(TO_DESK, [], 'done')).toThrow('callback is not a function');
    await expect(client.query(RENAME, 'desk')).rejects.toThrow('Query values must be an array');
    await expect(client.query({})).rejects.toThrow('either text or a name');
    expect((await client.query('')).rows).toEqual([]);
  });

  test('by the stack of an error', async () => {
    const client = await (await open()).here.connect();
    async function addDuplicate() {
      await client.query("insert into products values (1, 'twin')");
    }
    expect((await failureOf(addDuplicate())).stack).toContain('addDuplicate');
  });

  test('by its async context', async () => {
    const { here } = await open();
    const storage = new AsyncLocalStorage();
    onTestFinished(() => storage.disable());
    const contextsWith = async (driver) => {
      const pool = openPool(driver, sharedUrl, { max: 1 });
      await storage.run('connecting', () => pool.query('select 1'));
      const inCallback = (done) => pool.query(TO_DESK, (error) => done(error, storage.getStore()));
      return Promise.all([
        storage.run('first', () => pool.query(TO_DESK).then(() => storage.getStore())),
        storage.run('second', () => byCallback(inCallback)),
        storage.run('third', () => pool.query(TO_DESK).then(() => storage.getStore())),
      ]);
    };
    const unwatched = await contextsWith(secondCopyOfPg());
    expect(unwatched).toEqual(['first', 'connecting', 'third']);
    expect(await contextsWith(pg)).toEqual(unwatched);
    expect(here.store.metrics().tables.products.invalidations).toBe(3);
  });

  test('by the order of queued queries that mix callbacks and promises', async () => {
    const client = await (await open()).here.connect();
    const heard = [];
    const hear = (error, result) => heard.push(error?.code ?? result.rows[0].name);
    const withPromise = (...args) => client.query(...args).then((result) => hear(null, result), hear);
    const withCallback = (...args) =>
      new Promise((end) => client.query(...args, (...outcome) => end(hear(...outcome))));
    await Promise.all([
      withCallback(RENAME, ['a']),
      withPromise("select name || '1' as name from products"),
      withPromise(RENAME, ['b']),
      withCallback("select name || '1' as name from products"),
      withPromise('update products set id = 1/0'),
      withCallback("select name || '2' as name from products"),
      withCallback('update products set id = null'),
      withPromise("select name || '3' as name from products"),
    ]);
    expect(heard).toEqual(['a', 'a1', 'b', 'b1', '22012', 'b2', '23502', 'b3']);
  });
});

describe('with pipeline: true', () => {
  /** The replies to all that is sent in this tick arrive in one chunk, as they often do over a network. */
  async function pipelined(here, there, send) {
    const client = await here.connect({ pipeline: true });
    client.connection.stream.pause();
    const outcome = send(client);
    const last = client.query("select 'last'");
    const isDone = `select from pg_stat_activity where pid = $1 and state = 'idle' and query like '%last%'`;
    await expect.poll(async () => (await there.pool.query(isDone, [client.processID])).rowCount).toBe(1);
    client.connection.stream.resume();
    return (await Promise.all([outcome, last]))[0];
  }

  test('each query gets its own outcome, in order', async () => {
    const { here, there } = await open();
    const heard = [];
    const statements = [TO_DESK, 'update products set id = 1/0', 'begin', 'delete from products', 'rollback'];
    const hear = async ({ code, command }) => [heard.push(code ?? command), await there.names()][1];
    const names = await pipelined(here, there, (client) =>
      Promise.all(statements.map((sql) => client.query(sql).then(hear, hear))),
    );
    expect(heard).toEqual(['UPDATE', '22012', 'BEGIN', 'DELETE', 'ROLLBACK']);
    expect(names).toEqual(statements.map(() => 'desk'));
  });

  test.each([
    ['a promise', (client) => client.query('commit')],
    ['a callback', (client) => byCallback((done) => client.query('commit', done))],
  ])('a commit with %s is heard after the eviction', async (_, commit) => {
    const { here, there } = await open();
    const names = await pipelined(here, there, (client) => {
      client.query('begin');
      client.query(TO_DESK);
      return commit(client).then(there.names);
    });
    expect(names).toBe('desk');
  });
});

describe('in a transaction', () => {
  test('a rollback to a savepoint keeps the writes from before it', async () => {
    const { here, there } = await open();
    const client = await here.connect();
    for (const sql of ['begin', TO_DESK, 'savepoint s', 'delete from products', 'rollback to savepoint s']) {
      await client.query(sql);
    }
    expect([await here.names(), here.store.metrics().reasons.writing]).toEqual(['lamp', 1]);
    await expect(client.query('select 1/0')).rejects.toThrow('by zero');
    await client.query('rollback to s');
    expect(await there.names()).toBe('lamp');
    await client.query('commit');
    expect(await there.names()).toBe('desk');
  });

  test('COMMIT AND CHAIN evicts, and so does the commit of the next one', async () => {
    const { here, there } = await open();
    const client = await here.connect();
    for (const sql of ['begin', TO_DESK, 'commit and chain']) await client.query(sql);
    expect(await there.names()).toBe('desk');
    await client.query(RENAME, ['sofa']);
    expect(await there.names()).toBe('desk');
    await client.query('end');
    expect([await there.names(), await here.names()]).toEqual(['sofa', 'sofa']);
    expect(here.load).not.toHaveBeenCalled();
  });

  test('a change of the schema by COMMIT AND CHAIN is followed, though the next one is rolled back', async () => {
    const { here, there } = await open({ url: await createDatabase(postgres, SCHEMA) });
    const client = await here.connect();
    for (const sql of ['begin', ADD_TRIGGER, 'commit and chain', 'rollback']) await client.query(sql);
    expect(await there.names()).toBe('lamp');
    await client.query('insert into prices values (1)');
    expect(await there.names()).toBe('desk');
  });
});

describe('cursors and streams', () => {
  /** A stream takes several turns to end, and on a busy machine the usual delay would be over by then. */
  const STREAM_DELAY = 80;
  const copyIn = (client, lines) =>
    pipeline(Readable.from([lines]), client.query(copy.from('copy products from stdin')));

  test('that only read give their rows, and evict nothing', async () => {
    const { here, there } = await open();
    const client = await here.connect();
    const cursor = client.query(
      new Cursor('select n from products, generate_series(1, 3) n', [], { rowMode: 'array' }),
    );
    expect([await cursor.read(2), await cursor.read(2)]).toEqual([[[1], [2]], [[3]]]);
    expect(await client.query(new QueryStream('select name from products')).toArray()).toEqual([{ name: 'lamp' }]);
    expect((await client.query(copy.to('copy products to stdout')).toArray()).join('')).toBe('1\tlamp\n');
    await there.names();
    expect(there.load).not.toHaveBeenCalled();
  });

  test.each([
    ['a cursor that is read to its end', (client) => client.query(new Cursor(TO_DESK)).read(10)],
    ['a stream that is read to its end', (client) => client.query(new QueryStream(TO_DESK)).toArray()],
    [
      'a cursor that is closed early',
      async (client) => {
        const cursor = client.query(new Cursor(TO_DESK));
        return cursor.read(1).finally(() => cursor.close());
      },
    ],
  ])('a write by %s has evicted by then', async (_, write) => {
    const { here, there, proxy } = await open();
    proxy.longestDelay = STREAM_DELAY;
    expect(await write(await here.connect())).toEqual(DESK);
    expect(await there.names()).toBe('desk');
    expect(Object.keys(here.store.metrics().tables)).toEqual(['products']);
  });

  test('COPY has evicted when its stream finishes', async () => {
    const { here, there, proxy } = await open();
    proxy.longestDelay = STREAM_DELAY;
    await copyIn(await here.connect(), '2\tdesk\n');
    expect(await there.names()).toBe('lamp,desk');
  });

  test('that fail give their error, and leave the connection and the cache in use', async () => {
    const { here } = await open();
    const client = await here.connect();
    const failing = 'update products set id = null returning id';
    expect(await failureOf(client.query(new Cursor(failing)).read(1))).toMatchObject({ code: '23502' });
    expect(await failureOf(client.query(new QueryStream(failing)).toArray())).toMatchObject({ code: '23502' });
    expect(await failureOf(copyIn(client, '1\ttwin\n'))).toMatchObject({ code: '23505' });
    await client.query('select 1');
    expect([await here.names(), await here.names(), here.load.mock.calls.length]).toEqual(['lamp', 'lamp', 1]);
  });

  test('the wait for a silent cache does not count towards the query_timeout of a COPY', async () => {
    const { here, there, proxy } = await open({ timeout: 600 });
    const client = await here.connect({ query_timeout: 400 });
    proxy.mode = 'swallow';
    const outcome = await copyIn(client, '2\tdesk\n').then(() => 'copied', String);
    expect([outcome, (await there.pool.query('select from products')).rowCount]).toEqual(['copied', 2]);
  });
});

describe('a statement that commits after its caller gave up', () => {
  const impatient = (text) => ({ text, query_timeout: 30 });

  test('by query_timeout evicts when it ends', async () => {
    const { here, there } = await open();
    const [client, blocker] = [await here.connect(), await blockSlowCommits(there)];
    await expect(client.query(impatient(TO_SLOW))).rejects.toThrow('Query read timeout');
    await blocker.untilOneWaits();
    expect(await there.names()).toBe('lamp');
    await blocker.release();
    expect(await here.names()).toBe('slow');
    await expect.poll(there.names).toBe('slow');
  });

  test('evicts though the caller has sent a rollback after the commit that timed out', async () => {
    const { here, there } = await open();
    const [client, blocker] = [await here.connect(), await blockSlowCommits(there)];
    await client.query('begin');
    await client.query(TO_SLOW);
    await expect(client.query(impatient('commit'))).rejects.toThrow('Query read timeout');
    const rollback = client.query('rollback');
    await blocker.untilOneWaits();
    expect(await there.names()).toBe('lamp');
    await blocker.release();
    await rollback;
    expect(await there.names()).toBe('slow');
  });

  test.each([
    ['a pool drops the connection after query_timeout', impatient(TO_SLOW), () => {}, 'Query read timeout'],
    ['the connection is lost', TO_SLOW, (socket) => socket.destroy(), 'Connection terminated unexpectedly'],
    ['the connection is reset', TO_SLOW, (socket) => socket.destroy(new Error('read ECONNRESET')), 'read ECONNRESET'],
  ])('evicts within a minute if %s', async (_, query, cut, message) => {
    const { here, there } = await open();
    const blocker = await blockSlowCommits(there);
    const acquired = once(here.pool, 'acquire');
    const failure = failureOf(here.pool.query(query));
    const [{ connection }] = await acquired;
    await blocker.untilOneWaits();
    cut(connection.stream);
    expect((await failure).message).toBe(message);
    // The evictions that follow the loss at once are too early, so wait until the old name is back in the cache.
    const isHitAfterLoad = async () => {
      const loads = here.load.mock.calls.length;
      return [await here.names(), here.load.mock.calls.length === loads, loads > 0];
    };
    await expect.poll(isHitAfterLoad).toEqual(['lamp', true, true]);
    await blocker.release();
    fireTimers(60_000);
    await expect.poll(there.names).toBe('slow');
  });
});

describe('tables are cached again after a connection is lost', () => {
  test('in a transaction', async () => {
    const { here, there } = await open();
    const client = await here.connect();
    await client.query('begin');
    await client.query(TO_DESK);
    const ended = new Promise((resolve) => client.once('end', resolve));
    await there.pool.query('select pg_terminate_backend($1)', [client.processID]);
    await ended;
    await expect(client.query('commit')).rejects.toThrow('not queryable');
    await untilHit(here);
  });

  test('during a read, and a write is then tried on it', async () => {
    const { here } = await open();
    const client = await here.connect();
    const reading = client.query('select name from products');
    client.connection.stream.destroy();
    await expect(reading).rejects.toThrow('Connection terminated unexpectedly');
    await expect(client.query(TO_DESK)).rejects.toThrow('not queryable');
    await client.end();
    await untilHit(here);
  });
});

test.each([
  ['down', (proxy) => proxy.cutOff()],
  ['silent', (proxy) => Object.assign(proxy, { mode: 'swallow' })],
])('while the cache is %s no query fails, and the eviction arrives afterwards', async (_, fail) => {
  const { here, there, proxy } = await open({ timeout: 200 });
  fail(proxy);
  expect((await here.pool.query(TO_DESK)).rows).toEqual(DESK);
  expect([await here.names(), await there.names()]).toEqual(['desk', 'lamp']);
  proxy.cutOff();
  proxy.restore();
  await expect.poll(async () => [await here.names(), await there.names()]).toEqual(['desk', 'desk']);
});

describe('the catalog', () => {
  test('that cannot be read fails no query, makes each write evict, and is tried again', async () => {
    const [warnings, role, there] = [captureWarnings(), unique(), sharedThere];
    await there.pool.query(`${RESET}; create role ${role} login connection limit 1 in role pg_read_all_data`);
    await there.pool.query(`grant insert on prices to ${role}`);
    const url = sharedUrl.replace('postgres@', `${role}@`);
    const pool = openPool(pg, url, { max: 1 });
    const here = openProcess(pg, url, { servers: cluster.servers, namespace: there.namespace, pool });
    await untilHit(there);
    expect([await here.names(), await here.names(), here.load.mock.calls.length]).toEqual(['lamp', 'lamp', 2]);
    expect((await here.pool.query('insert into prices values (1)')).rowCount).toBe(1);
    await there.names();
    expect(there.load).toHaveBeenCalledTimes(1);
    expect(warnings).toEqual([expect.stringMatching(/catalog .* cannot be read.*too many connections/)]);

    await there.pool.query(`alter role ${role} connection limit 5`);
    fireTimers(3000);
    await untilHit(here);
  });

  test('is read again at a table that another process has made', async () => {
    const { here, there, warnings } = await open({ url: await createDatabase(postgres, SCHEMA) });
    await there.pool.query(`create table offers (cents int); ${ADD_TRIGGER.replace('prices', 'offers')}`);
    expect(await there.names()).toBe('lamp');
    await here.pool.query('insert into offers values (1)');
    expect([await there.names(), warnings]).toEqual(['desk', []]);
  });

  test('is read again within 30 seconds, which also evicts what a new trigger wrote meanwhile', async () => {
    const { here, there } = await open({ url: await createDatabase(postgres, SCHEMA) });
    await there.pool.query(ADD_TRIGGER);
    await there.names();
    await here.pool.query('insert into prices values (1)');
    expect(await there.names()).toBe('lamp');
    fireTimers(30_000);
    await expect.poll(there.names).toBe('desk');

    await there.pool.query(RESET);
    expect(await there.names()).toBe('lamp');
    await here.pool.query('insert into prices values (1)');
    expect(await there.names()).toBe('desk');
  });
});

test('an unnamed table is blamed on the load that read it, though that had to wait for a connection', async () => {
  const pool = openPool(pg, sharedUrl, { max: 1 });
  const { here, warnings } = await open({ pool });
  const [holding, waiting] = [vi.fn(), vi.fn(async () => (await pool.query('select * from products, prices')).rows)];
  const holds = () => here.store.getOrSet('holds', holding, { tables: ['products'] });
  const waits = () => here.store.getOrSet('waits', waiting, { tables: ['products'] });
  holding.mockImplementation(async () => {
    const client = await pool.connect();
    await expect.poll(() => pool.waitingCount).toBe(1);
    // The pool now sends the other load's query, from within this one.
    client.release();
    return 'held';
  });
  const held = holds();
  await expect.poll(() => pool.idleCount).toBe(0);
  await Promise.all([held, waits()]);
  expect([await here.store.has('holds'), await here.store.has('waits')]).toEqual([true, false]);
  expect(warnings).toEqual([expect.stringContaining('read "prices"')]);
});

describe("beside OpenTelemetry's instrumentation", () => {
  const exporter = new InMemorySpanExporter();
  let instrumentation: { enable(): void; disable(): void; setConfig(config: object): void };
  beforeAll(() => {
    const { PgInstrumentation } = require('@opentelemetry/instrumentation-pg');
    const made = new PgInstrumentation();
    made.setTracerProvider(new BasicTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }));
    // It patches a module as that is required, and from then on whenever it is enabled.
    for (const name of ['pg', 'pg-pool']) require(name);
    made.disable();
    instrumentation = made;
  });
  function trace(config = {}) {
    exporter.reset();
    instrumentation.setConfig(config);
    instrumentation.enable();
    onTestFinished(() => instrumentation.disable());
  }
  const spansOf = (sql) => exporter.getFinishedSpans().filter(({ attributes }) => attributes['db.query.text'] === sql);

  test.each(['before', 'after'])('that patches %s the watcher, each write has one span and evicts', async (when) => {
    if (when === 'before') trace();
    const { here, there } = await open();
    if (when === 'after') trace();
    const client = await here.connect();
    const writes = {
      desk: (values) => here.pool.query(RENAME, values),
      sofa: (values) => client.query(RENAME, values),
      shelf: (values) => byCallback((callback) => client.query({ text: RENAME, values, callback })),
    };
    for (const [name, write] of Object.entries(writes)) {
      expect([(await write([name])).rows, await there.names()]).toEqual([[{ name }], name]);
    }
    expect(spansOf(RENAME)).toHaveLength(3);
    expect(exporter.getFinishedSpans().map(({ name }) => name)).toContain('pg-pool.connect');
  });

  test('that adds comments to statements, a config with a callback keeps its values', async () => {
    trace({ addSqlCommenterCommentToQueries: true });
    const client = await (await open()).here.connect();
    const { rows } = await byCallback((callback) => client.query({ text: RENAME, values: ['desk'], callback }));
    expect(rows).toEqual(DESK);
  });
});

describe('a program', () => {
  function runProgram(body, env = {}) {
    const source = `
      import { createRequire } from 'node:module';
      import { memcachedRing } from 'memcached-ring';
      import { watchPostgres } from 'memcached-ring/postgres';
      const pg = createRequire(${JSON.stringify(require.resolve('pg'))})('pg');
      const store = memcachedRing({ servers: ${JSON.stringify(cluster.servers)}, namespace: '${unique()}', ttl: '1m' });
      const pool = new pg.Pool({ connectionString: '${sharedUrl}' });
      ${body}`;
    return run(process.execPath, ['--input-type=module', '-e', source], { env, timeout: 10_000 });
  }

  test('ends by itself without stopping the watch, even after a lost connection', async () => {
    const outcome = await runProgram(`
      watchPostgres(pg, store);
      const client = (await pool.connect()).on('error', () => {});
      await client.query('begin; delete from prices');
      client.connection.stream.destroy();
      await client.query('commit').catch(() => client.release(true));
      console.log((await pool.query('insert into prices values (1)')).rowCount);
      await pool.end();`);
    expect(outcome).toEqual({ code: 0, stdout: '1\n', stderr: '' });
  });

  test('gets the error of a callback as an uncaught exception', async () => {
    const outcome = await runProgram(`
      watchPostgres(pg, store);
      process.on('uncaughtException', (error, origin) => console.log(error.message, origin));
      pool.query('delete from prices', () => {
        pool.end();
        throw new Error('mistake');
      });`);
    expect(outcome).toEqual({ code: 0, stdout: 'mistake uncaughtException\n', stderr: '' });
  });

  test("prints none of a statement's values in its warnings and debug lines", async () => {
    const body = `
      watchPostgres(pg, store);
      await pool.query("update products set name = 'secret-1' where name <> $1", ['secret-2']);
      await pool.query("update products set id = 'secret-3'").catch(() => {});
      await pool.query("do $$ begin execute 'select ''secret-4'''; end $$");
      const read = (sql) => async () => (await pool.query(sql, ['secret-5'])).rows;
      await store.getOrSet('a', read("select name, 'secret-6' from products, prices where name <> $1"), { tables: ['prices'] });
      await store.getOrSet('b', read('select $1::text'), { tables: ['product'] });
      await pool.end();`;
    const { code, stderr } = await runProgram(body, { NODE_DEBUG: 'memcached-ring' });
    expect(code).toBe(0);
    for (const line of [/MEMCACHED-RING \d+:.*products/, /read "products"/, /no table "product"/]) {
      expect(stderr).toMatch(line);
    }
    expect(stderr).not.toContain('secret');
  });

  test('is told to uninstall pg-native', async () => {
    // A stand-in, since the real one needs libpq and a compiler.
    const folder = scratchFolder();
    writeFileSync(join(folder, 'pg-native.js'), 'module.exports = class {};');
    const body = `
      for (const driver of [pg, pg.native]) {
        try {
          watchPostgres(driver, store);
        } catch ({ code, message }) {
          console.log(code, message);
        }
      }`;
    const { stdout } = await runProgram(body, { NODE_PATH: folder });
    const refusal = expect.stringMatching(/^INVALID_ARGUMENT .*Uninstall pg-native/);
    expect(stdout.trim().split('\n')).toEqual([refusal, refusal]);
  });
});
