import { Socket } from 'node:net';
import { describe, expect, test, vi } from 'vitest';
import { MemcachedClient, MemcachedError } from '../../src/index.js';
import { proxied, scripted } from '../support/faults.js';
import { failureOf, numbered, openClient, sharedCluster, unique, withCode } from '../support/servers.js';
import { rawValue } from '../support/wire.js';

const cluster = sharedCluster({ nodes: 1 });

async function watched(options = {}) {
  const { proxies, servers } = await proxied(cluster.servers);
  return { proxy: proxies[0], client: openClient({ servers, ...options }) };
}

describe('bad input is refused before a byte is sent', () => {
  const withKey = (client, key) => [
    ...['get', 'getBuffer', 'gets', 'delete', 'incr', 'decr'].map((method) => client[method](key)),
    ...['set', 'add', 'replace', 'append', 'prepend', 'sizeOf'].map((method) => client[method](key, 'flush_all')),
    client.cas(key, 'x', 1n),
    client.touch(key, 1),
    client.getAndTouch(key, 1),
    client.getMany(['good', key]),
    client.deleteMany(['good', key]),
    client.setMany([
      { key: 'good', value: 'x' },
      { key, value: 'x' },
    ]),
  ];

  test.each([
    'a\r\nflush_all',
    'a b',
    'a\n',
    'a\0',
    'a\x7f',
    '',
    'k'.repeat(251),
    'é'.repeat(126),
    '\ud800',
    5,
    undefined,
  ])('the key %j, by every command', async (key) => {
    const { proxy, client } = await watched();
    for (const error of await Promise.all(withKey(client, key).map(failureOf))) {
      expect(error).toMatchObject(withCode('INVALID_KEY', /1 to 250 bytes/));
    }
    await client.get('canary');
    expect(proxy.wire()).toBe('get canary\r\n');
  });

  test.each([
    ...[NaN, Infinity, '10', null].map((ttl) => ['set', ['x', { ttl }], /ttl/]),
    ...[2 ** 32, -1, 1.5, '1'].map((flags) => ['set', ['x', { flags }], /flags/]),
    ['set', ['x', { lifetime: 5 }], /no option "lifetime"/],
    ['set', ['x', 5], /must be an object/],
    ['set', [{ password: 'hunter2' }], /^(?!.*hunter2).*memcachedRing/],
    ['touch', [undefined], /ttl/],
    ['incr', [-1], /delta/],
    ['incr', [2n ** 64n], /delta/],
    ['decr', [0.5], /delta/],
    ['cas', ['x', '1 noreply'], /cas/],
  ])('%s with %o', async (method, args, message) => {
    const { proxy, client } = await watched();
    await expect(client[method]('key', ...args)).rejects.toMatchObject(withCode('INVALID_ARGUMENT', message));
    await client.get('canary');
    expect(proxy.wire()).toBe('get canary\r\n');
  });
});

test('a fractional TTL is rounded up, and a negative one is already expired', async () => {
  const { proxy, client } = await watched();
  await client.set('key', 'x', { ttl: 1.5 });
  await client.set('key', 'y', { ttl: -5 });
  expect(await client.get('key')).toBeUndefined();
  expect(proxy.wire()).toBe('set key 0 2 1\r\nx\r\nset key 0 -1 1\r\ny\r\nget key\r\n');
});

test.each(['k'.repeat(250), 'é'.repeat(125)])('a key of 250 bytes works', async (key) => {
  const client = openClient({ servers: cluster.servers });
  await client.set(key, key);
  expect(await client.get(key)).toBe(key);
});

test.each(['a\r\nEND\r\nb', 'a\\nb', '', 'é😀'])('other clients see %j as it was given', async (value) => {
  const key = unique();
  await openClient({ servers: cluster.servers }).set(key, value);
  expect(await rawValue(cluster.servers[0], key)).toEqual(Buffer.from(value));
});

test('bytes are shared neither with the caller of set nor with the socket', async () => {
  const client = openClient({ servers: cluster.servers });
  const bytes = Buffer.from('first');
  const stored = client.set('one', bytes);
  bytes.fill('!');
  await Promise.all([stored, client.set('two', 'other')]);
  const first = await client.getBuffer('one');
  await client.getBuffer('two');
  expect(String(first)).toBe('first');
});

test('sizes just under the item limit never put the socket out of step', async () => {
  const client = openClient({ servers: cluster.servers, timeout: '10s' });
  await client.set('canary', 'alive');
  for (let bytes = 2 ** 20 - 75; bytes <= 2 ** 20; bytes += 3) {
    const [set, get] = await Promise.allSettled([client.set('0123456789', Buffer.alloc(bytes)), client.get('canary')]);
    expect([set.value ?? set.reason.code, get.value]).toEqual([bytes <= 1_048_507 || 'VALUE_TOO_LARGE', 'alive']);
  }
});

test('a CAS token keeps all 64 bits', async () => {
  const server = await scripted((line) =>
    line.startsWith('gets') ? 'VALUE k 0 1 18446744073709551615\r\nx\r\nEND\r\n' : 'STORED\r\n',
  );
  const client = openClient({ servers: server.address });
  await client.cas('k', 'y', (await client.gets('k')).cas);
  expect(server.lines[1]).toBe('cas k 0 0 1 18446744073709551615');
});

test("a tick's calls leave in one write, on a socket without Nagle's delay", async () => {
  const [write, setNoDelay] = ['write', 'setNoDelay'].map((method) => vi.spyOn(Socket.prototype, method));
  const client = openClient({ servers: cluster.servers });
  await Promise.all([
    client.get('a'),
    client.get('b'),
    client.set('c', 'x'),
    Promise.resolve().then(() => client.get('d')),
  ]);
  const socket = setNoDelay.mock.contexts[0];
  expect(setNoDelay.mock.calls[0]).toEqual([true]);
  expect(write.mock.calls.filter((_, at) => write.mock.contexts[at] === socket)).toEqual([
    ['get a b\r\nset c 0 0 1\r\nx\r\nget d\r\n'],
  ]);
});

test('a cold pool of 2 serves 1,000 sets on two sockets, and opens none before', async () => {
  const { proxy, client } = await watched({ poolSize: 2 });
  await rawValue(cluster.servers[0], 'meanwhile');
  expect(proxy.listener.accepted).toBe(0);
  expect(await Promise.all(numbered(1000).map((key) => client.set(key, key)))).toEqual(Array(1000).fill(true));
  expect(proxy.listener.accepted).toBe(2);
});

test('close lets an unawaited set land, refuses later calls, and can be repeated', async () => {
  const { proxy, client } = await watched();
  const key = unique();
  void client.set(key, 'landed'.padEnd(5000));
  const closing = client.close();
  await expect(client.get(key)).rejects.toMatchObject({ code: 'CLOSED' });
  await Promise.all([closing, client.close()]);
  expect(String(await rawValue(cluster.servers[0], key))).toMatch(/^landed/);
  await expect.poll(() => proxy.listener.sockets.size).toBe(0);
});

describe('options', () => {
  test('the servers come from MEMCACHED_SERVERS, or else are the local default', () => {
    const names = () => new MemcachedClient().servers.map((server) => server.name);
    vi.stubEnv('MEMCACHED_SERVERS', 'a.example b.example:5');
    expect(names()).toEqual(['a.example:11211', 'b.example:5']);
    vi.stubEnv('MEMCACHED_SERVERS', ' ');
    expect(names()).toEqual(['127.0.0.1:11211']);
  });

  test.each([
    [{ timout: 5 }, /no option "timout"/],
    [{ timeout: 0 }, /timeout/],
    [{ poolSize: 1.5 }, /poolSize/],
    [{ failover: true }, /failover/],
    [{ discovery: {} }, /discovery.endpoint/],
    [{ tls: { key: 'hunter2' } }, /tls/],
    [{ auth: 'me:hunter2' }, /auth/],
    [{ auth: { username: 'a b', password: 'hunter2' } }, /auth/],
  ])('%j is refused at construction, by name and without its secrets', (options, message) => {
    const make = () => new MemcachedClient(options);
    expect(make).toThrow(MemcachedError);
    expect(make).toThrow(message);
    expect(make).not.toThrow(/hunter2/);
  });
});
