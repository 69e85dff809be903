import { expect, onTestFinished, test } from 'vitest';
import { proxied } from '../support/faults.js';
import { slowLink } from '../support/links.js';
import { numbered, openStore, ownCluster, sharedCluster, withCode } from '../support/servers.js';

const cluster = sharedCluster({ nodes: 1, args: ['-m', '1024'] });
const open = (options = {}) => openStore({ servers: cluster.servers, ...options });
const entries = (keys, value) => keys.map((key) => ({ key, value: value ?? key }));

test('batches far beyond maxPending succeed', async () => {
  const store = open({ maxPending: 20 });
  const keys = numbered(2000);
  expect(await store.setMany(keys.map((key) => ({ key, value: key, tags: [key] })))).not.toContain(false);
  expect(await store.getMany(keys)).toEqual(keys);
  expect(await store.deleteMany(keys)).toBe(true);
  expect(await store.getOrSetMany(keys, (missing) => missing)).toEqual(keys);
  expect(await store.invalidateTags(keys)).toBe(true);
  expect(store.errors).toEqual([]);
});

test('unawaited batches and single calls on the same keys take effect in call order', async () => {
  const store = open({ maxPending: 200, poolSize: 2 });
  const keys = numbered(2000);
  const last = keys.at(-1);
  const [, afterFirst, , single, , afterDelete] = await Promise.all([
    store.setMany(entries(keys, 'first')),
    store.getMany(keys),
    store.setMany(entries(keys, 'second')),
    store.get(last),
    store.deleteMany(keys),
    store.getMany(keys),
    store.setMany(entries([last], 'third')),
  ]);
  expect(new Set(afterFirst)).toEqual(new Set(['first']));
  expect(single).toBe('second');
  expect(new Set(afterDelete)).toEqual(new Set([undefined]));
  expect(await store.get(last)).toBe('third');
});

test('an object in a long batch is stored as it was at the call', async () => {
  const store = open({ maxPending: 20 });
  const value = { count: 1 };
  const storing = store.setMany(entries(numbered(500), value));
  value.count = 2;
  await storing;
  expect(await store.get('key:499')).toEqual({ count: 1 });
});

test("writes that are refused as overload lose their own keys, and nobody else's, in any process", async () => {
  const { servers } = await ownCluster({ nodes: 2 });
  const store = open({ servers, maxPending: 100, timeout: '10s' });
  const [keys, others] = [numbered(24_000, 'burst:of:single:writes'), numbered(50, 'other')];
  await store.setMany([...entries(keys.slice(-10), 'old'), ...entries(others)]);
  const results = await Promise.all(keys.map((key) => store.set(key, 'new')));
  expect(results.filter((isStored) => !isStored).length).toBeGreaterThan(22_000);
  const reader = open({ servers, namespace: store.namespace, timeout: '10s' });
  expect(await reader.getMany(keys.slice(-10))).not.toContain('old');
  expect(await reader.getMany(others)).toEqual(others);
});

test('a long batch does not get a single write refused', async () => {
  const store = open({ maxPending: 100 });
  const batch = store.setMany(entries(numbered(300)));
  expect(await store.set('single', 1)).toBe(true);
  await batch;
});

test('maxPendingBytes bounds the single writes that wait', async () => {
  const store = open({ maxPendingBytes: 1_000_000 });
  await Promise.all(numbered(50).map((key) => store.set(key, 'x'.repeat(100_000))));
  expect(store.errors[0]).toMatchObject(withCode('OVERLOADED', /maxPendingBytes/));
});

test.each([
  ['reads', 'TIMEOUT', (store, at) => store.getMany([`a${at}`, `b${at}`])],
  ['writes', 'OVERLOADED', (store, at) => store.setMany(entries([`a${at}`, `b${at}`]))],
])(
  'steady small batches of %s to a server that falls behind fail with %s, and build no endless queue',
  async (_, code, call) => {
    const server = await slowLink(cluster.servers[0], 10);
    const store = open({ servers: server.address, timeout: 300, maxPending: 4 });
    const calls = [];
    const feeder = setInterval(() => calls.push(call(store, calls.length)), 2);
    onTestFinished(() => clearInterval(feeder));
    await expect.poll(() => store.errors.map((error) => error.code)).toContain(code);
    clearInterval(feeder);
    await server.close();
    await Promise.all(calls);
  },
);

test('a batch to a silent server fails, and does not wait for each window in turn', async () => {
  const { proxies, servers } = await proxied(cluster.servers);
  const store = open({ servers, maxPending: 4, timeout: 200 });
  proxies[0].mode = 'swallow';
  expect(await store.setMany(entries(numbered(1000)))).not.toContain(true);
});
