import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import Fastify from 'fastify';
import { describe, expect, onTestFinished, test } from 'vitest';
import { memcachedPlugin } from '../../src/fastify/index.js';
import { Cacheable, CachePut } from '../../src/index.js';
import { untilNode } from '../support/faults.js';
import { openLinked } from '../support/links.js';
import { run } from '../support/processes.js';
import {
  captureWarnings,
  fakeClock,
  numbered,
  openStore,
  pausedLoader,
  sharedCluster,
  unique,
} from '../support/servers.js';

const cluster = sharedCluster({ nodes: 1 });

function listening(store) {
  const [lookups, notStored] = [[], []];
  store.on('lookup', (event) => lookups.push(event)).on('notStored', (event) => notStored.push(event));
  return Object.assign(store, { lookups, notStored });
}

async function open(options = {}) {
  const common = { namespace: unique(), timeout: '10s' };
  const store = listening(await openLinked(cluster.servers, { ...common, ...options }));
  return Object.assign(store, { other: openStore({ servers: cluster.servers, ...common }) });
}

function cutOff(store) {
  store.links[0].cutOff();
  return untilNode(store, store.links[0].address, 'down');
}

const inTransaction = { transactions: { current: () => inTransaction, onEnd: (end) => setImmediate(end) } };
const results = ({ lookups }) => lookups.map(({ result, reason }) => (reason ? `${result} ${reason}` : result));

describe('lookup', () => {
  test('tells of each key as the caller gave it, from the server or from memory', async () => {
    const store = await open({ memory: { maxAge: '1h' } });
    await store.getOrSet('a key', () => 'secret');
    await store.getMany(['a key']);
    await store.get('a key', { memory: false });
    expect(store.lookups).toEqual([
      { key: 'a key', result: 'miss', reason: 'absent' },
      { key: 'a key', result: 'hit' },
      { key: 'a key', result: 'hit' },
    ]);
  });

  class Unmet {
    id = 1;
  }

  test.each([
    ['expired', (store) => store.set('key', 1, '1h').then(() => fakeClock()(3_600_000))],
    ['invalidated', (store) => store.set('key', 1, { tags: ['t'] }).then(() => store.other.invalidateTags('t'))],
    ['unknown-class', (store) => store.other.set('key', new Unmet())],
    ['unreadable', (store) => store.client.set(store.serverKey('key'), 'foreign')],
    ['outage', cutOff],
  ])('gives a miss the reason %s', async (reason, prepare) => {
    const store = await open();
    await prepare(store);
    await store.get('key');
    await store.getOrSet('key', () => 2);
    expect(results(store)).toEqual([`miss ${reason}`, `miss ${reason}`]);
    expect(store.metrics().reasons[reason]).toBe(2 + store.notStored.length);
  });

  test('tells of a stale value, which is a hit only if it was served at once', async () => {
    const [store, advance, failing] = [await open(), fakeClock(), () => Promise.reject(new Error('origin'))];
    await store.set('key', 1, { ttl: 1000, staleIfError: '1h' });
    advance(1000);
    await store.getOrSet('key', failing, { staleIfError: '1h' });
    await store.getOrSet('key', failing, { staleWhileRevalidate: '1h' });
    expect(results(store)).toEqual(['miss expired', 'stale', 'stale']);
    expect(store.metrics()).toMatchObject({ hits: 1, misses: 1, staleHits: 2 });
  });

  test.each([
    ['disabled', { enabled: false }],
    ['negative-ttl', { ttl: -1 }],
    ['transaction', inTransaction],
  ])('tells of a call that is uncached as %s', async (reason, options) => {
    const store = await open(options);
    await store.getOrSet('key', () => 1);
    expect(store.lookups).toEqual([{ key: 'key', result: 'uncached', reason }]);
    expect(store.metrics()).toMatchObject({ hits: 0, misses: 0, loads: 1, reasons: { [reason]: 1 } });
  });

  test('reaches the namespace and the root, but no other namespace', async () => {
    const root = await open();
    const [own, sibling] = [listening(root.withNamespace('a')), listening(root.withNamespace('b'))];
    await own.get('key');
    expect([root, own, sibling].map(({ lookups }) => lookups.length)).toEqual([1, 1, 0]);
  });

  test('reaches a listener that comes late, and survives one that throws', async () => {
    const [store, warnings] = [openStore({ servers: cluster.servers }), captureWarnings()];
    await store.get('key');
    store.once('lookup', () => JSON.parse('{'));
    expect(await listening(store).getOrSet('key', () => 1)).toBe(1);
    expect([store.lookups.length, warnings.length]).toEqual([1, 1]);
  });
});

describe('notStored', () => {
  const VALUES = [
    ['undefined', undefined, {}],
    ['unless', 1, { unless: () => true }],
    ['negative-ttl', 1, { ttl: () => -1 }],
    ['refused', { run() {} }, {}],
    ['too-large', 'x'.repeat(2_000_000), {}],
  ];

  test.each(VALUES)('gives a load and a put the reason %s', async (reason, value, options) => {
    captureWarnings();
    const store = await open();
    await store.getOrSet('key', () => value, options);
    await store.put('key', value, options);
    expect(store.notStored).toEqual(Array(2).fill({ key: 'key', reason }));
  });

  test.each([
    ['changed', (store) => store.other.delete('key'), {}],
    ['changed', (store) => store.invalidateTags('t'), { tags: ['t'] }],
    ['result-tags-changed', (store) => store.other.invalidateTags('t'), { resultTags: () => ['t'] }],
    ['too-many-tags', async () => {}, { resultTags: () => numbered(1001) }],
    ['outage', cutOff, {}],
    ['closed', (store) => store.close(), {}],
  ])('gives a load the reason %s', async (reason, meanwhile, options) => {
    captureWarnings();
    const store = await open({ timeout: '1s' });
    await store.getOrSet('key', () => meanwhile(store).then(() => 1), options);
    expect(store.metrics().reasons).toEqual({ absent: 1, [reason]: 1 });
  });

  test("tells of a load that ran beside another process's", async () => {
    const [store, first, second] = [await open(), pausedLoader(), pausedLoader()];
    const theirs = [store.other.getOrSet('key', first.load)];
    await first.began;
    const ours = store.getOrSet('key', () => 'ours');
    await expect.poll(() => store.lookups).toHaveLength(1);
    const resume = store.links[0].hold();
    first.resolve(undefined);
    await theirs[0];
    theirs.push(store.other.getOrSet('key', second.load));
    await second.began;
    resume();
    expect(await ours).toBe('ours');
    expect(store.notStored).toEqual([{ key: 'key', reason: 'no-lease' }]);
    second.resolve(1);
    await theirs[1];
  });

  test('tells of a put in a transaction or an outage, and says nothing of what is stored', async () => {
    const [store, busy] = [await open(), await open(inTransaction)];
    await Promise.all([store.put('put', 1), store.getOrSet('loaded', () => 1), busy.put('key', 1)]);
    await cutOff(store);
    await store.put('key', 1);
    expect([...store.notStored, ...busy.notStored].map(({ reason }) => reason)).toEqual(['outage', 'transaction']);
  });
});

test('each method has its own counts, and its own warning for each cause', async () => {
  const [store, warnings] = [await open({ ttl: '1m' }), captureWarnings()];
  const result = (id) => (id === 0 ? { run() {} } : { id });
  class Users {
    @Cacheable({ store })
    async find(id) {
      return result(id);
    }
    @CachePut({ store, key: () => 'saved' })
    async save(id) {
      return result(id);
    }
  }
  const users = new Users();
  for (const id of [1, 1, 0, 0, () => {}]) await users.find(id);
  for (const id of [0, 0]) await users.save(id);
  expect(store.metrics().methods).toEqual({
    'Users.find': { hits: 1, misses: 3, uncached: 1, loads: 3, notStored: 2 },
    'Users.save': { hits: 0, misses: 0, uncached: 0, loads: 0, notStored: 2 },
  });
  expect(store.lookups.at(1)).toEqual({ key: 'Users.find(1)', method: 'Users.find', result: 'hit' });
  expect(store.lookups.at(-1)).toEqual({ method: 'Users.find', result: 'uncached', reason: 'no-key' });
  expect(warnings.map((warning) => /Users\.\w+/.exec(warning)[0])).toEqual(['Users.find', 'Users.find', 'Users.save']);
});

test('methods beyond 500 are counted together', async () => {
  const store = await open({ enabled: false, ttl: '1m' });
  for (const name of numbered(510)) {
    class Made {
      @Cacheable({ store, name })
      async find() {}
    }
    await new Made().find();
  }
  const { methods, loads } = store.metrics();
  expect([Object.keys(methods).length, methods._OTHER.uncached, loads]).toEqual([501, 10, 510]);
});

test('a cached route counts as a method', async () => {
  const [store, app] = [await open(), Fastify()];
  onTestFinished(() => app.close());
  await app.register(memcachedPlugin, { store });
  app.get('/users/:id', { config: { cache: { ttl: '1m' } } }, async () => 'page');
  await app.inject('/users/1');
  await app.inject('/users/1');
  await app.inject({ url: '/users/1', headers: { authorization: 'Bearer x' } });
  expect(store.metrics().methods).toEqual({
    'GET /users/:id': { hits: 1, misses: 1, uncached: 1, loads: 1, notStored: 0 },
  });
});

test('the diagnostics channel has each fact, and no value', async () => {
  const [store, facts] = [await open({ namespace: 'channel' }), []];
  const onFact = (fact) => facts.push(fact);
  subscribe('memcached-ring:facts', onFact);
  onTestFinished(() => void unsubscribe('memcached-ring:facts', onFact));
  await store.withNamespace('inner').getOrSet('key', () => 'secret', { unless: () => true });
  await store.set('key', 'secret');
  expect(facts).toMatchObject([
    { kind: 'lookup', namespace: 'channel/inner', key: 'key', result: 'miss', reason: 'absent' },
    { kind: 'load', hasFailed: false },
    { kind: 'notStored', reason: 'unless' },
    { kind: 'change', namespace: 'channel', key: 'key', operation: 'set', result: true },
  ]);
  expect(JSON.stringify(facts)).not.toContain('secret');
});

test('NODE_DEBUG gives a line at start-up and one for each event and change, in which keys stay text', async () => {
  const source = String.raw`import { memcachedRing } from 'memcached-ring';
    const store = memcachedRing({ namespace: 'debug', ttl: '1m', timeout: '10s' });
    await store.getOrSet('%s\n\x1b[2J\x9b', () => undefined);
    await store.set('key', 'secret');
    await store.get('key');
    await store.delete('key');
    await store.invalidateTags('a tag');
    await store.clear();`;
  const env = { NODE_DEBUG: 'memcached-ring', MEMCACHED_SERVERS: String(cluster.servers) };
  const { stderr } = await run(process.execPath, ['--input-type=module', '-e', source], { env });
  const odd = String.raw`"%s\n\u001b[2J\u{9b}"`;
  const lines = [
    `miss (absent) ${odd}`,
    `load (0 ms) ${odd}`,
    `notStored (undefined) ${odd}`,
    'set (true) "key"',
    'hit "key"',
    'delete (true) "key"',
    'invalidateTags (true) ["a tag"]',
    'clear (true)',
  ];
  expect(
    stderr
      .replace(/^MEMCACHED-RING \d+: /gm, '')
      .replace(/\(\d+ ms/, '(0 ms')
      .trimEnd()
      .split('\n'),
  ).toEqual([
    `Caching on memcached: servers ${cluster.servers}; namespace "debug"; default TTL 60000 ms.`,
    ...lines.map((line) => `${line} namespace="debug"`),
  ]);
});

test('after removeAllListeners(), new listeners are heard', async () => {
  const store = openStore({ servers: cluster.servers });
  const events = [];
  store.removeAllListeners().on('lookup', ({ result }) => events.push(result));
  await store.get('key');
  store.removeAllListeners('newListener').on('notStored', ({ reason }) => events.push(reason));
  await store.getOrSet('key', () => undefined);
  expect(events).toEqual(['miss', 'miss', 'undefined']);
});
