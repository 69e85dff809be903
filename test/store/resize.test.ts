import { randomBytes } from 'node:crypto';
import { describe, expect, test } from 'vitest';
import { createRing } from '../../src/index.js';
import { handleOf } from '../../src/store/index.js';
import { proxied } from '../support/faults.js';
import { openLinked } from '../support/links.js';
import { fakeClock, keyOn, numbered, openStore, openTwins, sharedCluster, unique } from '../support/servers.js';
import { holdersOf } from '../support/wire.js';

const cluster = sharedCluster({ nodes: 4 });
const KEYS = numbered(2000);
const WARM = { warmFor: '5m' };
const three = () => cluster.servers.slice(0, 3);

async function filled(options = {}) {
  const store = openStore({ servers: three(), timeout: '10s', ...options });
  await store.setMany(KEYS.map((key) => ({ key, value: key, tags: ['t'] })));
  const ring = createRing(cluster.servers);
  const moving = KEYS.filter((key) => ring.locate(store.serverKey(key)).name === cluster.servers[3]);
  return { store, moving };
}

const hitRate = async (store, keys = KEYS) =>
  (await store.getMany(keys)).filter((value, at) => value === keys[at]).length / keys.length;

test.each([
  ['ketama', undefined, 0.65, 0.85],
  [{ strategy: 'modulo' }, undefined, 0.2, 0.3],
  ['ketama', WARM, 0.99, 1],
  [{ strategy: 'modulo' }, WARM, 0.99, 1],
])('from 3 servers to 4, %j with %j keeps %d to %d of its hits', async (placement, options, least, most) => {
  const { store } = await filled({ placement });
  await store.setServers(cluster.servers, options);
  const rate = await hitRate(store);
  expect(rate).toBeGreaterThanOrEqual(least);
  expect(rate).toBeLessThanOrEqual(most);
});

test('a key that is read moves to its new owner, with its remaining life and its tags', async () => {
  const advance = fakeClock();
  const { store, moving } = await filled({ ttl: '1m' });
  advance(20_000);
  await store.setServers(cluster.servers, WARM);
  await store.getMany(moving);
  const later = openStore({ servers: cluster.servers, namespace: store.namespace });
  advance(39_999);
  expect(await hitRate(later, moving)).toBe(1);
  advance(1);
  expect(await hitRate(later, moving)).toBe(0);
  advance(-1);
  await later.invalidateTags('t');
  expect(await hitRate(later, moving)).toBe(0);
});

test('getOrSet does not load what the previous owner has, be it compressed or in chunks', async () => {
  const {
    store,
    moving: [small, large],
  } = await filled({ maxValueSize: 9_000_000, compress: true });
  const value = randomBytes(1_500_000).toString('hex');
  await store.set(large, value);
  await store.setServers(cluster.servers, WARM);
  expect(await store.getOrSet(small, () => 'loaded')).toBe(small);
  expect((await store.getOrSet(large, () => 'loaded')) === value).toBe(true);
  expect((await openStore({ servers: cluster.servers, namespace: store.namespace }).get(large)) === value).toBe(true);
});

describe.each([
  ['a delete', (store, keys) => store.deleteMany(keys)],
  ['a write', (store, keys) => store.setMany(keys.map((key) => ({ key, value: 'new' })))],
  ['clear()', (store) => store.clear()],
  ['a tag invalidation', (store) => store.invalidateTags('t')],
])('%s in the window', (_, change) => {
  test('reaches both owners, so a process on the old list sees it too', async () => {
    const { store, moving } = await filled();
    await store.setServers(cluster.servers, WARM);
    await store.getMany(moving.slice(0, 100));
    await change(store, moving);
    const behind = openStore({ servers: three(), namespace: store.namespace });
    expect([await hitRate(store, moving), await hitRate(behind, moving)]).toEqual([0, 0]);
  });

  test.each([0, 1, 2, 3, 5, 8])(
    'is not undone by copies that began %i round trips earlier in another process',
    async (trips) => {
      const { store, moving } = await filled();
      await store.setServers(cluster.servers, WARM);
      const copier = openStore({
        servers: cluster.servers,
        namespace: store.namespace,
        previousServers: three(),
        ...WARM,
      });
      const copying = copier.getMany(moving);
      for (let trip = 0; trip < trips; trip++) await store.client.ping();
      await change(store, moving);
      await copying;
      expect([await hitRate(store, moving), await hitRate(copier, moving)]).toEqual([0, 0]);
    },
  );
});

test('a process that starts in the window can be told the previous list', async () => {
  const { store } = await filled();
  expect(
    await hitRate(
      openStore({
        servers: cluster.servers,
        namespace: store.namespace,
        previousServers: three(),
        timeout: '10s',
        ...WARM,
      }),
    ),
  ).toBe(1);
});

test('a server that is being removed is drained, and let go when the window ends', async () => {
  const { store, moving } = await filled({ servers: cluster.servers });
  const [read, unread] = moving;
  await store.setServers(three(), { warmFor: 1000 });
  expect(await store.get(read)).toBe(read);
  expect(await holdersOf(three(), store.serverKey(read))).toHaveLength(1);
  await expect.poll(() => store.metrics().nodes.map((node) => node.server)).toEqual(three());
  expect(await store.getMany([read, unread])).toEqual([read, undefined]);
});

test('a server that comes back after its removal does not serve what it missed, to this process or a later one', async () => {
  const { store, moving } = await filled({ servers: cluster.servers });
  await store.setServers(three());
  await store.deleteMany(moving);
  await store.setServers(cluster.servers);
  expect(await hitRate(store, moving)).toBe(0);
  expect(await hitRate(openStore({ servers: cluster.servers, namespace: store.namespace }), moving)).toBe(0);
});

test('a key that moves away and back is not served as it was before it left', async () => {
  const { store, moving } = await filled();
  await store.setServers(cluster.servers);
  await store.deleteMany(moving);
  await store.setServers(three());
  expect(await hitRate(store, moving)).toBe(0);
  expect(await hitRate(store)).toBe((KEYS.length - moving.length) / KEYS.length);
});

describe.each([
  ['a delete', (store) => store.delete('key')],
  ['clear()', (store) => store.clear()],
  ['a tag invalidation', (store) => store.invalidateTags('t')],
])('%s that does not reach the previous owner is not undone by a process that still reads from it', (_, change) => {
  /** Two stores that move from one server to another. The first reaches the old one through a proxy. */
  async function moved(warmFor) {
    const [from, to] = cluster.servers;
    const {
      proxies: [proxy],
    } = await proxied([from]);
    const namespace = unique();
    const stores = [proxy.listener.port, cluster.nodes[0].port].map((port) =>
      openStore({ servers: [{ host: '127.0.0.1', port, name: 'old' }], namespace }),
    );
    await stores[0].set('key', 'old', { tags: ['t'] });
    await Promise.all([stores[0].setServers([to], { warmFor }), stores[1].setServers([to], WARM)]);
    return { stores, proxy };
  }

  test('because its window has ended', async () => {
    const { stores } = await moved(250);
    await expect.poll(() => stores[0].metrics().nodes).toHaveLength(1);
    await change(stores[0]);
    expect([await stores[1].get('key'), await stores[0].get('key')]).toEqual([undefined, undefined]);
  });

  test('because that server is cut off', async () => {
    const { stores, proxy } = await moved('5m');
    proxy.cutOff();
    await change(stores[0]);
    expect([await stores[1].get('key'), await stores[0].get('key')]).toEqual([undefined, undefined]);
  });
});

test('a namespace that is first opened after the window, among thousands, is not brought back either', async () => {
  const [from, to] = cluster.servers;
  const [first, second] = openTwins({ servers: [from], timeout: '10s' });
  await second.withNamespace('late').set('key', 'old');
  await Promise.all([first.setServers([to], { warmFor: 1500 }), second.setServers([to], WARM)]);
  await expect.poll(() => first.metrics().nodes).toHaveLength(1);
  const late = first.withNamespace('late');
  for (const name of numbered(3000)) first.withNamespace(name);
  expect(await late.clear()).toBe(true);
  expect(await second.withNamespace('late').get('key')).toBeUndefined();
});

test('a cold mark that its server missed is handed on with the change', async () => {
  const [from, ...rest] = cluster.servers;
  const namespace = unique();
  const first = await openLinked(cluster.servers, { namespace });
  const named = first.client.servers;
  const second = openStore({ servers: [from], namespace });
  const key = keyOn(rest[0], rest, (name) => second.serverKey(name));
  await second.set(key, 'old');
  await first.setServers([named[0]]);
  first.links[1].cutOff();
  await Promise.all([first.setServers(named.slice(1), { warmFor: 250 }), second.setServers(rest, WARM)]);
  await expect.poll(() => first.metrics().nodes).toHaveLength(3);
  await first.delete(key);
  expect(await second.get(key)).toBeUndefined();
});

test('a delete reaches the new owner even if the list changes again meanwhile', async () => {
  const [a, b, c] = cluster.servers;
  const store = openStore({ servers: [a] });
  await store.set('key', 'old');
  await store.setServers([b], WARM);
  await store.get('key');
  await Promise.all([store.delete('key'), store.setServers([c], WARM)]);
  expect(await store.get('key')).toBeUndefined();
});

test('a store that is opened again does not read from its previousServers again', async () => {
  const [from, to] = cluster.servers;
  const store = openStore({ servers: [to], previousServers: [from], ...WARM });
  await openStore({ servers: [from], namespace: store.namespace }).set('key', 'old');
  await store.close();
  await handleOf(store).hold({});
  expect(await store.get('key')).toBeUndefined();
});
