import { describe, expect, test } from 'vitest';
import { numbered, openStore, openTwins, ownCluster, sharedCluster } from '../support/servers.js';
import { raw, rawValue } from '../support/wire.js';

const cluster = sharedCluster({ nodes: 1 });
const open = (options = {}) => openStore({ servers: cluster.servers, ...options });

/** The seconds that the server gives a tag's stamp; `Infinity` if it never expires. */
async function lifeOf(store, tag) {
  const seconds = Number(/ t(-?\d+)/.exec(await raw(cluster.servers[0], `mg ${store.namespace}#tag:${tag} t\r\n`))[1]);
  return seconds < 0 ? Infinity : seconds;
}

describe.each([
  ['set', (store, key, options) => store.set(key, 1, { tags: ['t'], ...options })],
  ['getOrSet', (store, key, options) => store.getOrSet(key, () => 1, { tags: ['t'], ...options })],
  ['resultTags', (store, key, options) => store.getOrSet(key, () => 1, { resultTags: () => ['t'], ...options })],
])('the stamp of a tag given to %s', (_, write) => {
  test('outlives its entry, stale time included, and then expires', async () => {
    const store = open();
    await write(store, 'key', { ttl: '10m', staleIfError: '20m' });
    expect(await lifeOf(store, 't')).toBeGreaterThan(1800);
    expect(await lifeOf(store, 't')).toBeLessThan(4000);
  });

  test.each([
    ['2d', 172_800],
    [0, Infinity],
  ])("is prolonged for another process's entry with the TTL %s, and keeps its entries", async (ttl, seconds) => {
    const [store, twin] = openTwins({ servers: cluster.servers });
    await write(store, 'brief', { ttl: '1m' });
    await write(twin, 'lasting', { ttl });
    await expect.poll(() => lifeOf(store, 't')).toBeGreaterThanOrEqual(seconds);
    expect(await store.getMany(['brief', 'lasting'])).toEqual([1, 1]);
  });

  test('is never shortened by a later, briefer entry', async () => {
    const [store, twin] = openTwins({ servers: cluster.servers });
    await write(store, 'lasting', { ttl: '2d' });
    await write(twin, 'brief', { ttl: '1s' });
    expect(await lifeOf(store, 't')).toBeGreaterThan(172_800);
  });
});

test('concurrent writers leave a stamp the longest life that any of them needs', async () => {
  const first = open();
  await first.set('key', 1, { tags: ['t'], ttl: '1s' });
  const days = [1, 9, 2, 5];
  const writers = days.map(() => open({ namespace: first.namespace }));
  await Promise.all(writers.map((store, at) => store.set(`key:${at}`, 1, { tags: ['t'], ttl: `${days[at]}d` })));
  expect(await lifeOf(first, 't')).toBeGreaterThan(9 * 86_400);
});

test("a stamp's bytes are still only its token", async () => {
  const store = open();
  await store.set('key', 1, { tags: ['t'], ttl: '1m' });
  expect(String(await rawValue(cluster.servers[0], `${store.namespace}#tag:t`))).toMatch(/^\d+$/);
});

test('the stamps of expired entries leave the server', async () => {
  const { servers, advanceClock } = await ownCluster({ nodes: 1, engine: 'embedded' });
  const store = openStore({ servers });
  await store.set('key', 1, { tags: ['t'], ttl: '1m' });
  advanceClock('3m');
  expect(await rawValue(servers[0], `${store.namespace}#tag:t`)).toBeUndefined();
});

test('on a server without CAS, a stamp is prolonged too', async () => {
  const { servers } = await ownCluster({ nodes: 1, args: ['-C'] });
  const store = openStore({ servers });
  await store.set('brief', 1, { tags: ['t'], ttl: '1s' });
  await store.set('lasting', 1, { tags: ['t'], ttl: '1h' });
  expect(await raw(servers[0], `mg ${store.namespace}#tag:t t\r\n`)).toBe('HD t-1\r\n');
});

test('a stamp outlives the longest entry of a batch with rising TTLs', async () => {
  const store = open();
  await store.setMany(numbered(600).map((key, at) => ({ key, value: 1, ttl: (at + 1) * 1000, tags: ['t'] })));
  expect(await lifeOf(store, 't')).toBeGreaterThanOrEqual(600);
});
