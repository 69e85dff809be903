import { describe, expect, test } from 'vitest';
import { createRing, memcachedRing } from '../../src/index.js';
import { proxied } from '../support/faults.js';
import { runModule, startPeer } from '../support/processes.js';
import {
  fakeClock,
  numbered,
  openClient,
  openStore,
  openTwins,
  sharedCluster,
  unique,
  withCode,
} from '../support/servers.js';
import { holdersOf, raw } from '../support/wire.js';

const cluster = sharedCluster();
const open = (options = {}) => openStore({ servers: cluster.servers, ...options });

test('an entry is on the server that the ring names, under a readable key, and a second process reads it', async () => {
  const store = open({ namespace: 'shop' });
  await store.set('user:1', { name: 'Ada' });
  expect(await holdersOf(cluster.servers, 'shop:user:1')).toEqual([
    createRing(cluster.servers).locate('shop:user:1').name,
  ]);
  const source =
    "import { memcachedRing } from 'memcached-ring'; console.log((await memcachedRing({ namespace: 'shop' }).get('user:1')).name);";
  expect(await runModule(source, cluster.servers)).toMatchObject({ stdout: 'Ada\n' });
});

test('has, delete and their batch forms agree with get', async () => {
  const store = open();
  expect(
    await store.setMany([
      { key: 'a', value: 0 },
      { key: 'b', value: null, ttl: '1m' },
      { key: 'c', value: '' },
    ]),
  ).toEqual([true, true, true]);
  expect(await store.hasMany(['a', 'b', 'x'])).toEqual([true, true, false]);
  expect([await store.delete('a'), await store.delete('a')]).toEqual([true, false]);
  expect([await store.deleteMany(['b', 'b']), await store.deleteMany(['c', 'x'])]).toEqual([true, false]);
  expect(await store.getMany(['a', 'b', 'c'])).toEqual([undefined, undefined, undefined]);
});

test('setting undefined removes the value', async () => {
  const store = open();
  await store.set('key', 1);
  await store.set('key', undefined);
  expect(await store.has('key')).toBe(false);
});

test('a batch lines up with its keys, long and repeated ones too', async () => {
  const store = open();
  const long = 'k'.repeat(300);
  await store.setMany([
    { key: 'hit', value: 1 },
    { key: `${long}a`, value: 2 },
    { key: `${long}b`, value: 3 },
  ]);
  expect(await store.getMany(['hit', 'miss', `${long}a`, 'hit', `${long}b`])).toEqual([1, undefined, 2, 1, 3]);
  expect(await store.getMany([])).toEqual([]);
});

test.each(['a\r\nflush_all', 'a b', 'a\n', 'a\0', '', '\ud800', 'é'.repeat(200)])(
  '%j is only text, as a key, a tag or a namespace',
  async (text) => {
    const canary = open();
    await canary.set('canary', 'alive');
    const store = open({ namespace: text || 'empty' });
    await store.set(text, 'value', { tags: [text] });
    expect(await store.getOrSet(text, () => 'loaded', { tags: [text] })).toBe('value');
    await store.invalidateTags([text]);
    expect([await store.has(text), await store.delete(text), await store.clear()]).toEqual([false, false, true]);
    expect([await canary.get('canary'), store.errors]).toEqual(['alive', []]);
  },
);

test.each([
  ['too large', [Buffer.alloc(2_000_000)], withCode('VALUE_TOO_LARGE', /key.* 2000000 bytes.*maxValueSize/)],
  ['a bad TTL', ['new', 'soon'], withCode('INVALID_ARGUMENT', /ttl/)],
  ['an unknown option', ['new', { tll: 5 }], withCode('INVALID_ARGUMENT', /"tll"/)],
  ['a bad tag', ['new', { tags: [5] }], withCode('INVALID_ARGUMENT', /tag/)],
  ['a function', [() => {}], { code: 'CODEC' }],
])('a set with %s rejects, and the old value is not served', async (_, args, error) => {
  const store = open();
  await store.set('key', 'old');
  await expect(store.set('key', ...args)).rejects.toMatchObject(error);
  expect(await store.get('key')).toBeUndefined();
});

test('unawaited calls on a key take effect in call order, though some need more trips', async () => {
  const store = open({ compress: true, poolSize: 3 });
  const large = 'x'.repeat(500_000);
  const calls = [store.set('a', large, { tags: ['new'] }), store.set('a', 'small'), store.get('a')];
  expect((await Promise.all(calls))[2]).toBe('small');
  await Promise.all([store.set('b', large), store.delete('b'), store.set('c', large), store.clear()]);
  expect(await store.getMany(['b', 'c'])).toEqual([undefined, undefined]);
});

test.each([
  ['foreign', () => Buffer.from('{"plain": "text from another client, long enough to pass for an entry by its size"}')],
  ['empty', () => Buffer.alloc(0)],
  ['cut short', (bytes) => bytes.subarray(0, -1)],
  ['changed in one bit', (bytes) => bytes.fill(bytes.at(-1) ^ 1, bytes.length - 1)],
  ['of a later version', (bytes) => bytes.fill(2, 1, 2)],
])('an entry that is %s is a miss, and can be loaded over', async (_, damage) => {
  const store = open();
  await store.set('key', 'value');
  const key = store.serverKey('key');
  await store.client.set(key, damage(await store.client.getBuffer(key)));
  expect(await store.get('key')).toBeUndefined();
  await store.getOrSet('key', () => 'loaded');
  expect(await store.get('key')).toBe('loaded');
});

describe('clear and tags', () => {
  test('clear() from a second process empties one namespace, and nothing else', async () => {
    const { proxies, servers } = await proxied(cluster.servers);
    const [a, b, bare] = [unique(), unique(), undefined].map((namespace) => openStore({ servers, namespace }));
    const stores = [a, b, bare, a.withNamespace('inner')];
    await Promise.all([...stores.map((store) => store.set('key', 'kept')), a.client.set('foreign', 'kept')]);
    const peer = await startPeer({ servers, namespace: a.namespace });
    expect(await peer.call((store) => store.clear())).toBe(true);
    expect(await Promise.all(stores.map((store) => store.get('key')))).toEqual([undefined, 'kept', 'kept', 'kept']);
    await bare.clear();
    expect([await bare.get('key'), await b.get('key'), await a.client.get('foreign')]).toEqual([
      undefined,
      'kept',
      'kept',
    ]);
    expect(proxies.map((proxy) => proxy.wire()).join()).not.toContain('flush_all');
    await stores[3].close();
  });

  test('a second process invalidates the entries with any of the tags, at once', async () => {
    const store = open();
    const tagged = { a: ['x'], b: ['x', 'y'], c: ['y', 'z'], d: ['z'], e: [] };
    await store.setMany(Object.entries(tagged).map(([key, tags]) => ({ key, value: key, tags })));
    const peer = await startPeer({ servers: cluster.servers, namespace: store.namespace });
    await peer.call((other) => other.invalidateTags(['x', 'y']));
    expect(await store.getMany(Object.keys(tagged))).toEqual([undefined, undefined, undefined, 'd', 'e']);
  });

  test.each([10, 10_000])('invalidating a tag of %i entries is one write to each server', async (count) => {
    const { proxies, servers } = await proxied(cluster.servers);
    const store = openStore({ servers, timeout: '10s' });
    await store.setMany(numbered(count).map((key) => ({ key, value: 1, tags: ['all'] })));
    for (const proxy of proxies) proxy.writes.length = 0;
    await store.invalidateTags('all');
    const deletes = new RegExp(`\r\ndelete ${store.namespace}#tag:all\r\n$`);
    expect(proxies.map((proxy) => proxy.writes)).toEqual(Array(3).fill([expect.stringMatching(deletes)]));
    expect(await store.hasMany(numbered(count))).not.toContain(true);
  });

  test.each([
    ['stamp', (store) => store.clear()],
    ['tag:news', (store) => store.invalidateTags('news')],
  ])('losing the %s loses entries, and never brings one back', async (stamp, invalidate) => {
    const store = open();
    const evict = () =>
      Promise.all(cluster.servers.map((address) => raw(address, `delete ${store.namespace}#${stamp}\r\n`)));
    const fill = (prefix) => store.setMany(numbered(20, prefix).map((key) => ({ key, value: 1, tags: ['news'] })));
    await fill('old');
    await invalidate(store);
    await fill('new');
    await evict();
    expect(await store.hasMany([...numbered(20, 'old'), ...numbered(20, 'new')])).not.toContain(true);
    await fill('newest');
    expect(await store.hasMany(numbered(20, 'old'))).not.toContain(true);
    expect(await store.hasMany(numbered(20, 'newest'))).not.toContain(false);
  });

  test("a write after another process's clear() is redone with the new stamp", async () => {
    const [store, twin] = openTwins({ servers: cluster.servers });
    await store.set('key', 'old');
    await twin.clear();
    await store.set('key', 'new');
    expect(await twin.get('key')).toBe('new');
  });

  test('a damaged stamp is replaced', async () => {
    const store = open();
    await Promise.all(cluster.servers.map((address) => raw(address, `set ${store.namespace}#stamp 0 0 4\r\njunk\r\n`)));
    await store.set('key', 'value');
    expect(await store.get('key')).toBe('value');
  });

  test('a hit reads its entry and its known stamps in one command', async () => {
    const {
      proxies: [proxy],
      servers,
    } = await proxied(cluster.servers.slice(0, 1));
    const store = openStore({ servers, namespace: 'one' });
    await store.set('key', 1, { tags: ['t'] });
    proxy.writes.length = 0;
    await store.getOrSet('key', () => 2, { tags: ['t'] });
    expect(proxy.wire()).toBe('gets one#stamp one#tag:t one:key\r\n');
  });
});

describe('lifetime', () => {
  test('close lets an unawaited set land, and refuses later calls', async () => {
    const store = open();
    void store.set('key', 'landed');
    await Promise.all([store.close(), store.disconnect()]);
    await expect(store.get('key')).rejects.toMatchObject({ code: 'CLOSED' });
    expect(await open({ namespace: store.namespace }).get('key')).toBe('landed');
  });

  test('namespaces share the sockets, which close with the last of them', async () => {
    const {
      proxies: [proxy],
      servers,
    } = await proxied(cluster.servers.slice(0, 1));
    const store = openStore({ servers });
    const [a, b] = ['a', 'b'].map((name) => store.withNamespace(name));
    await Promise.all([a.set('key', 1), b.set('key', 2)]);
    await a.close();
    expect([await b.get('key'), proxy.listener.accepted]).toEqual([2, 1]);
    await Promise.all([b.close(), store.close()]);
    await expect.poll(() => proxy.listener.sockets.size).toBe(0);
  });

  test('a client that the caller supplied stays open', async () => {
    const client = openClient({ servers: cluster.servers });
    await openStore({ client }).close();
    expect(await client.set('still', 'open')).toBe(true);
  });
});

test('metrics count hits, misses and loads, and show each server', async () => {
  const store = open();
  await store.getOrSet('a', () => 1);
  await store.getMany(['a', 'a', 'b']);
  const nodes = cluster.servers.map((server) => ({ server, state: 'up', pending: 0, journal: 0 }));
  expect(store.metrics()).toMatchObject({ hits: 2, staleHits: 0, misses: 2, loads: 1, errors: 0 });
  // The store also sends commands of its own, which no call waits for.
  await expect.poll(() => store.metrics().nodes).toMatchObject(nodes);
});

test('jitter spreads TTLs, and only shortens them', async () => {
  const store = open({ ttl: 10_000, jitter: 0.5 });
  const advance = fakeClock();
  const keys = numbered(200);
  await store.setMany(keys.map((key) => ({ key, value: 1 })));
  const aliveAfter = async (milliseconds) =>
    advance(milliseconds) && (await store.hasMany(keys)).filter(Boolean).length;
  expect(await aliveAfter(4999)).toBe(200);
  expect(Math.abs((await aliveAfter(2500)) - 100)).toBeLessThan(50);
  expect(await aliveAfter(2501)).toBe(0);
});

test.each([
  [{ namspace: 'a' }, /no option "namspace"/],
  [{ namespace: '' }, /namespace/],
  [{ ttl: '5' }, /ttl/],
  [{ client: {} }, /a MemcachedClient/],
  [{ codec: {} }, /codec.encode/],
  [{ classes: [class Registry extends Map {}] }, /built-in/],
  [{ previousServers: 'a.example' }, /needs warmFor/],
  [{ timeout: -1 }, /timeout/],
  ['app:secret@a', /must be an object, but is a string\.$/],
  [{ discovery: 'app:secret@a' }, /must be an object, but is a string\.$/],
])('the options %o are refused at construction', (options, message) => {
  expect(() => memcachedRing(options)).toThrow(message);
});
