import { describe, expect, test } from 'vitest';
import { proxied } from '../support/faults.js';
import { fakeClock, openClient, openStore, sharedCluster, unique } from '../support/servers.js';

const DAY = 86_400_000;
const cluster = sharedCluster({ nodes: 1 });

async function watched() {
  const { proxies, servers } = await proxied(cluster.servers);
  const exptime = () => Number([...proxies[0].wire().matchAll(/^set \S+ 0 (-?\d+)/gm)].at(-1)[1]);
  return { client: openClient({ servers }), exptime };
}

describe.each([30 * DAY - 1000, 30 * DAY, 30 * DAY + 1000, '60d', '11y', '100y'])('a TTL of %o', (ttl) => {
  test('keeps an item through set, touch and getAndTouch', async () => {
    const client = openClient({ servers: cluster.servers });
    const key = unique();
    await client.set(key, 'kept', { ttl });
    expect(await client.touch(key, ttl)).toBe(true);
    expect(await client.getAndTouch(key, ttl)).toBe('kept');
    expect(await client.get(key)).toBe('kept');
  });
});

test('a TTL over 30 days goes out as the Unix time of its end', async () => {
  const { client, exptime } = await watched();
  const advance = fakeClock();
  advance(0);
  await client.set(unique(), 'x', { ttl: '60d' });
  expect(exptime()).toBe(Math.ceil((Date.now() + 60 * DAY) / 1000) + 1);
});

test.each([1, 500, 1000])(
  'a TTL of %i ms is never 0 on the wire, outlasts a tick of the clock, and ends',
  async (ttl) => {
    const { client, exptime } = await watched();
    const key = unique();
    await client.set(key, 'brief', { ttl });
    expect(exptime()).toBe(2);
    expect(await client.get(key)).toBe('brief');
    await expect.poll(() => client.get(key), { timeout: 3000 }).toBeUndefined();
  },
);

test('a client whose clock is an hour behind still sends a relative TTL, and hits', async () => {
  const { client, exptime } = await watched();
  fakeClock()(-3_600_000);
  const store = openStore({ client });
  await store.set('key', 'value', '5s');
  expect(exptime()).toBe(6);
  expect(await store.get('key')).toBe('value');
});

test.each([1, 1500, 60 * DAY, 36_500 * DAY])('the store ends a TTL of %i ms to the millisecond', async (ttl) => {
  const store = openStore({ servers: cluster.servers });
  const advance = fakeClock();
  await store.set('key', 'value', ttl);
  advance(ttl - 1);
  expect(await store.get('key')).toBe('value');
  advance(1);
  expect([await store.get('key'), await store.has('key'), await store.delete('key')]).toEqual([
    undefined,
    false,
    false,
  ]);
});

test("in the store, no TTL is the store's, 0 is no expiry, and a negative one is expired", async () => {
  const store = openStore({ servers: cluster.servers, ttl: '1m' });
  const advance = fakeClock();
  await store.set('negative', 'old');
  await Promise.all([
    store.set('none', 1),
    store.set('zero', 2, 0),
    store.set('negative', 3, -1),
    store.set('object', 4, { ttl: 30 }),
  ]);
  advance(30);
  expect(await store.getMany(['none', 'zero', 'negative', 'object'])).toEqual([1, 2, undefined, undefined]);
  advance(60_000);
  expect(await store.getMany(['none', 'zero'])).toEqual([undefined, 2]);
});
