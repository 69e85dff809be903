import { expect, test, vi } from 'vitest';
import { countingLink } from '../support/links.js';
import { startPeer } from '../support/processes.js';
import {
  failureOf,
  fakeClock,
  numbered,
  openStore,
  openTwins,
  ownCluster,
  pausedLoader,
  sharedCluster,
  unique,
} from '../support/servers.js';

const cluster = sharedCluster();
const open = (options = {}) => openStore({ servers: cluster.servers, timeout: '5s', ...options });
const twins = () => openTwins({ servers: cluster.servers, timeout: '5s', loadTimeout: '1h' });
const upperCase = () => vi.fn((keys) => keys.map((key) => key.toUpperCase()));

test('the loader runs once, with the missing keys in their order, and the values line up with the keys', async () => {
  const [store, load] = [open(), upperCase()];
  await store.getOrSet('b', () => 'cached');
  expect(await store.getOrSetMany(['d', 'b', 'a', 'd', 'c'], load)).toEqual(['D', 'cached', 'A', 'D', 'C']);
  expect(load.mock.calls).toEqual([[['d', 'a', 'c']]]);
  expect(await store.getOrSet('a', () => 'loaded again')).toBe('A');
  expect(store.metrics().loads).toBe(2);
});

test('a key that a Map leaves out is undefined, and is not cached', async () => {
  const store = open();
  expect(await store.getOrSetMany(['a', 'b'], () => new Map([['b', null]]))).toEqual([undefined, null]);
  expect(await store.hasMany(['a', 'b'])).toEqual([false, true]);
});

test('no keys, or only hits, run no loader', async () => {
  const [store, load] = [open(), upperCase()];
  await store.set('a', 1);
  expect(await store.getOrSetMany([], load)).toEqual([]);
  expect(await store.getOrSetMany(['a'], load)).toEqual([1]);
  expect(load).not.toHaveBeenCalled();
});

test('a key that is asked for twice gives two copies', async () => {
  const [one, other] = await open().getOrSetMany(['a', 'a'], () => [{ id: 1 }]);
  expect(one).toEqual(other);
  expect(one).not.toBe(other);
});

test('tags may be a function of the key', async () => {
  const store = open();
  await store.getOrSetMany(['a', 'b'], upperCase(), { tags: (key) => [`tag of ${key}`] });
  await store.invalidateTags('tag of a');
  expect(await store.getMany(['a', 'b'])).toEqual([undefined, 'B']);
});

test.each([
  ['throws', () => JSON.parse(''), /JSON/],
  ['returns too few values', () => ['only one'], /given 2 keys, and returned 1 values/],
  ['returns an object', () => ({ a: 1, b: 2 }), /Return a Map by key, or an array/],
])('a loader that %s rejects the call, caches nothing and frees its keys', async (_, load, message) => {
  const [store, twin] = twins();
  await expect(store.getOrSetMany(['a', 'b'], load)).rejects.toThrow(message);
  expect(await twin.getOrSetMany(['a', 'b'], upperCase())).toEqual(['A', 'B']);
});

test('a call right after a failed one does not get its error, though some leases are still being released', async () => {
  const store = open();
  for (const prefix of numbered(30)) {
    const keys = numbered(6, prefix);
    await failureOf(store.getOrSetMany(keys, () => JSON.parse('')));
    expect(await store.getOrSetMany(keys, (missing) => missing)).toEqual(keys);
  }
});

test('a batch loads its own keys while it waits for those of another', async () => {
  const [[store, twin], slow, load] = [twins(), pausedLoader(), upperCase()];
  const first = twin.getOrSetMany(['a'], slow.load);
  await slow.began;
  const second = store.getOrSetMany(['a', 'b'], load);
  await expect.poll(() => twin.get('b')).toBe('B');
  slow.resolve(['from the twin']);
  expect(await second).toEqual(['from the twin', 'B']);
  expect(load.mock.calls).toEqual([[['b']]]);
  await first;
});

test('a change during the load wins for its key alone', async () => {
  const [store, twin] = twins();
  await store.getOrSetMany(['a', 'b'], async (keys) => {
    await twin.delete('a');
    return keys;
  });
  expect(await store.getMany(['a', 'b'])).toEqual([undefined, 'b']);
});

test('a loader may call getOrSet for its own keys', async () => {
  const [store] = twins();
  const load = (keys) => Promise.all(keys.map((key) => store.getOrSet(key, () => key.toUpperCase())));
  expect(await store.getOrSetMany(['a', 'b'], load)).toEqual(['A', 'B']);
});

test('stale keys are served at once, and refreshed in one load', async () => {
  const [store, advance, load] = [open(), fakeClock(), upperCase()];
  const options = { ttl: 1000, staleWhileRevalidate: '1m' };
  await store.getOrSetMany(['a', 'b'], (keys) => keys, options);
  advance(1000);
  expect(await store.getOrSetMany(['a', 'b'], load, options)).toEqual(['a', 'b']);
  await expect.poll(() => store.getMany(['a', 'b'])).toEqual(['A', 'B']);
  expect(load).toHaveBeenCalledOnce();
});

test("hardTimeout aborts the batch's signal", async () => {
  const load = vi.fn(() => new Promise(() => {}));
  const error = await failureOf(open().getOrSetMany(['a', 'b'], load, { hardTimeout: 200 }));
  expect(error.code).toBe('LOAD_TIMEOUT');
  await expect.poll(() => load.mock.calls[0][1].signal.aborted).toBe(true);
});

test.each([
  ['the servers are down', {}],
  ['the store is disabled', { enabled: false }],
])('while %s, a batch is still one load', async (_, options) => {
  const { servers, stop } = await ownCluster();
  await stop();
  const load = upperCase();
  expect(await open({ servers, ...options }).getOrSetMany(['a', 'b', 'c', 'a'], load)).toEqual(['A', 'B', 'C', 'A']);
  expect(load).toHaveBeenCalledOnce();
});

test('8 processes that ask for overlapping batches of 1,000 cold keys load each key once', async () => {
  const options = { servers: cluster.servers, namespace: unique(), timeout: '10s', loadTimeout: '1h' };
  const peers = await Promise.all(Array.from({ length: 8 }, () => startPeer(options)));
  const ask = async (store, keys) => {
    const loaded = [];
    const load = async (missing) => {
      loaded.push(...missing);
      await new Promise((resolve) => setTimeout(resolve, 50));
      return missing;
    };
    return { values: await store.getOrSetMany(keys, load, { tags: ['all'] }), loaded };
  };
  const all = numbered(1700);
  const batches = peers
    .map((_, at) => all.slice(100 * at, 100 * at + 1000))
    .map((keys, at) => (at % 2 ? keys.reverse() : keys));
  const results = await Promise.all(peers.map((peer, at) => peer.call(ask, batches[at])));
  expect(results.map(({ values }) => values)).toEqual(batches);
  expect(results.flatMap(({ loaded }) => loaded).sort()).toEqual(all.sort());
});

test('a warm batch of 1,000 keys is one round trip to each server', async () => {
  const links = await Promise.all(cluster.servers.map(countingLink));
  const store = open({ servers: links.map(({ address }) => address) });
  const ask = () => store.getOrSetMany(numbered(1000), upperCase(), { tags: (key) => [key], ttl: '1h' });
  await ask();
  await store.client.ping();
  const asking = ask();
  expect(await Promise.all(links.map((link) => link.tripsOf(() => asking)))).toEqual([1, 1, 1]);
});
