import { once } from 'node:events';
import { describe, expect, test, vi } from 'vitest';
import { memcachedRing } from '../../src/index.js';
import { Fitter } from '../../src/store/shard/fitter.js';
import { proxied, silent, untilNode } from '../support/faults.js';
import { openLinked } from '../support/links.js';
import {
  captureWarnings,
  keyOn,
  numbered,
  openStore,
  ownCluster,
  pausedLoader,
  sharedCluster,
} from '../support/servers.js';
import { raw, rawValue } from '../support/wire.js';

const cluster = sharedCluster();

/** A store behind proxies, and a key on the first server, which `away` cuts off for the length of some work. */
async function scene(options = {}) {
  const { proxies, servers } = await proxied(cluster.servers);
  const store = openStore({ servers, ...options });
  const key = keyOn(servers[0], servers, (name) => store.serverKey(name));
  const away = async (work) => {
    proxies[0].cutOff();
    await untilNode(store, servers[0], 'down');
    const result = await work();
    proxies[0].restore();
    await untilNode(store, servers[0], 'up');
    return result;
  };
  return { store, key, away, proxy: proxies[0], servers };
}

test('against a silent server, reads miss, changes resolve false, loads run, and each failure is reported', async () => {
  const server = await silent();
  const store = openStore({ servers: server.address, timeout: 100 });
  const calls = [
    store.get('a'),
    store.has('a'),
    store.set('b', 1),
    store.delete('c'),
    store.clear(),
    store.invalidateTags('t'),
    store.getOrSet('d', () => 'origin'),
  ];
  expect(await Promise.all(calls)).toEqual([undefined, false, false, false, false, false, 'origin']);
  expect(store.errors.map((error) => error.server)).toEqual(Array(7).fill(server.address));
  expect(store.metrics().errors).toBe(7);
});

test("with one server of three down, the others' keys hit", async () => {
  const { store, away, servers } = await scene();
  const keys = servers.map((address) => keyOn(address, servers, (name) => store.serverKey(name)));
  await store.setMany(keys.map((key) => ({ key, value: key })));
  expect(await away(() => store.getMany(keys))).toEqual([undefined, keys[1], keys[2]]);
  expect(await store.getMany(keys)).toEqual(keys);
});

test('with nobody listening, each outage is one warning', async () => {
  const {
    servers,
    nodes: [node],
  } = await ownCluster({ nodes: 1 });
  const [store, warnings] = [memcachedRing({ servers }), captureWarnings()];
  for (const outages of [1, 2]) {
    await node.stop();
    for (const key of numbered(20)) await store.get(key);
    expect(warnings).toEqual(Array(outages).fill(expect.stringContaining(node.address)));
    await Promise.all([once(store.client, 'nodeUp'), node.start()]);
  }
  await store.close();
});

test('a listener that throws does not break the cache', async () => {
  const warnings = captureWarnings();
  const { store, key, away } = await scene();
  store.on('nodeDown', () => JSON.parse(''));
  expect(await away(() => store.getOrSet(key, () => 1))).toBe(1);
  expect(warnings).toEqual([expect.stringContaining("A 'nodeDown' listener threw")]);
});

describe.each(['none', 'rehash'])("with failover: '%s', a returning server", (failover) => {
  test.each([
    ['overwritten', (store, key) => store.set(key, 'v2')],
    ['deleted', (store, key) => store.delete(key)],
    ['cleared', (store) => store.clear()],
    ['invalidated by tag', (store) => store.invalidateTags('t')],
    ['replaced by a refused value', (store, key) => store.set(key, Symbol()).catch(() => {})],
  ])('does not serve what was %s meanwhile, to this process or another', async (_, change) => {
    const { store, key, away, servers } = await scene({ failover });
    await store.set(key, 'v1', { tags: ['t'] });
    await away(() => change(store, key));
    expect(await openStore({ servers, namespace: store.namespace }).get(key)).toBeUndefined();
    expect(await store.get(key)).toBeUndefined();
  });
});

test('a full journal gives way to clearing the namespace on that server', async () => {
  const { store, key, away } = await scene();
  await store.set(key, 'v1');
  const noted = await away(async () => {
    await store.setMany([...numbered(40_000, 'flood'), key].map((name) => ({ key: name, value: 'v2' })));
    return store.metrics().nodes[0].journal;
  });
  expect([noted, await store.get(key)]).toEqual([1, undefined]);
});

test.each([
  ['timed out', false, () => {}],
  ['lost its socket, and was sent again,', true, (proxy) => proxy.listener.dropSockets()],
])('a write that %s does not count when it arrives after a later one', async (_, outcome, lose) => {
  const { store, key, proxy } = await scene({ timeout: 300 });
  await store.set(key, 'v0');
  proxy.writes.length = 0;
  proxy.mode = 'swallow';
  const first = store.set(key, 'v1');
  const late = await vi.waitUntil(() => proxy.writes[0], { interval: 1 });
  proxy.restore();
  lose(proxy);
  expect(await first).toBe(outcome);
  await expect.poll(() => store.set(key, 'v2')).toBe(true);

  await raw(cluster.servers[0], late);
  expect(String(await rawValue(cluster.servers[0], store.serverKey(key)))).toMatch(/v1$/);
  expect(await store.get(key)).toBeUndefined();
});

test('a slow write is not sent after a later one that failed', async () => {
  const { store, key, away } = await scene({ compress: true });
  const compression = pausedLoader();
  vi.spyOn(Fitter.prototype, 'fit').mockImplementationOnce((_, body) => compression.load().then(() => body));
  const earlier = store.set(key, 'earlier'.repeat(1000));
  await away(() => store.set(key, 'later'));
  compression.resolve();
  expect([await earlier, await store.get(key)]).toEqual([false, undefined]);
});

describe("failover: 'rehash'", () => {
  test('caches on a stand-in during the outage; by default nothing moves', async () => {
    for (const [failover, expected] of [
      ['rehash', [true, 'v2']],
      [undefined, [false, undefined]],
    ]) {
      const { store, key, away } = await scene({ failover });
      expect(await away(async () => [await store.set(key, 'v2'), await store.get(key)])).toEqual(expected);
    }
  });

  test("does not serve the first outage's value in the second", async () => {
    const { store, key, away } = await scene({ failover: 'rehash' });
    await away(() => store.set(key, 'first outage'));
    await store.set(key, 'between');
    expect(await away(() => store.get(key))).toBeUndefined();
    expect(await store.get(key)).toBe('between');
  });
});

test.each([
  ['a value', 'value'],
  ['nothing', undefined],
])('a lease whose load gave %s while the link was cut is released when the link is back', async (_, result) => {
  const { servers } = await ownCluster({ nodes: 1 });
  const owner = await openLinked(servers, { loadTimeout: '1h' });
  const loader = pausedLoader();
  const loading = owner.getOrSet('key', loader.load);
  await loader.began;
  owner.links[0].cutOff();
  loader.resolve(result);
  await loading;
  owner.links[0].restore();
  expect(await openStore({ servers, namespace: owner.namespace, loadTimeout: '1h' }).getOrSet('key', () => 'own')).toBe(
    'own',
  );
});
