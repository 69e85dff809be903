import { once } from 'node:events';
import { describe, expect, test } from 'vitest';
import { createRing } from '../../src/index.js';
import { proxied, scripted } from '../support/faults.js';
import { numbered, openClient, openStore, sharedCluster, unique, withCode } from '../support/servers.js';
import { holdersOf } from '../support/wire.js';

const cluster = sharedCluster();

test('setServers loses no call in flight, keeps the sockets of servers that stay, and closes the others', async () => {
  const {
    proxies: [stays, leaves],
    servers: [a, b, c],
  } = await proxied(cluster.servers);
  const client = openClient({ servers: [a, b] });
  await client.ping();
  leaves.mode = 'delay';
  const calls = numbered(500, unique()).map((key) => client.set(key, 'x'));
  await client.setServers([a, c]);
  expect(await Promise.all(calls)).toEqual(Array(500).fill(true));
  expect(Object.keys(await client.ping())).toEqual([a, c]);
  expect(stays.listener.accepted).toBe(1);
  await expect.poll(() => leaves.listener.sockets.size).toBe(0);
});

test('close waits for the calls of a server that has just been removed', async () => {
  const server = await scripted((_, socket) => void setTimeout(() => socket.write('STORED\r\n'), 50));
  const client = openClient({ servers: server.address });
  const stored = client.set('key', 'x');
  void client.setServers(cluster.servers);
  expect(await Promise.race([stored, client.close()])).toBe(true);
});

test('a bad list is refused, and the old one stays', async () => {
  const client = openClient({ servers: cluster.servers });
  await expect(client.setServers([])).rejects.toMatchObject({ code: 'INVALID_ARGUMENT' });
  expect(client.servers).toHaveLength(3);
});

describe('discovery', () => {
  const frame = (body) => `CONFIG cluster 0 ${body.length}\r\n${body}\r\nEND\r\n`;
  const rows = (addresses, spell = (port) => `${port}node.example|127.0.0.1|${port}`) =>
    addresses.map((address) => spell(address.split(':')[1])).join(' ');
  const config = (version, addresses) => frame(`${version}\n${rows(addresses)}\n`);
  const addressesOf = (client) => client.servers.map(({ host, port }) => `${host}:${port}`);

  async function endpoint(reply) {
    const server = Object.assign(await scripted((line) => (line === 'config get cluster' ? server.reply : 'END\r\n')), {
      reply,
    });
    return Object.assign(server, { discovery: { endpoint: server.address, interval: 20 } });
  }

  test('follows the endpoint, places keys by host name, and closes the sockets of a server that left', async () => {
    const {
      proxies,
      servers: [a, b, c],
    } = await proxied(cluster.servers);
    const server = await endpoint(config(1, [a, b]));
    const client = openClient({ discovery: server.discovery });
    const key = unique();
    await client.set(key, 'x');
    await client.ping();
    const { port } = createRing([a, b].map((address) => address.replace(/.*:(\d+)/, '$1node.example:$1'))).locate(key);
    expect(await holdersOf([a, b], key)).toEqual([`127.0.0.1:${port}`]);

    server.reply = config(2, [a, c]);
    await expect.poll(() => addressesOf(client)).toEqual([a, c]);
    await expect.poll(() => proxies[1].listener.sockets.size).toBe(0);
  });

  test.each([
    ['an empty IP', '\n', (port) => `127.0.0.1||${port}`],
    ['the IP twice, and CRLF after the version', '\r\n', (port) => `127.0.0.1|127.0.0.1|${port}`],
  ])('reads a list with %s', async (_, lineEnd, spell) => {
    const { discovery } = await endpoint(frame(`7${lineEnd}${rows(cluster.servers, spell)}\n`));
    expect(Object.keys(await openClient({ discovery }).version())).toEqual(cluster.servers);
  });

  test.each([
    ['empty', () => frame('9\n\n')],
    ['without a version', () => frame(`${rows(cluster.servers)}\n`)],
    ['without a port', () => frame('9\nnode.example|127.0.0.1\n')],
    ['an error', () => 'ERROR\r\n'],
    ['a miss', () => 'END\r\n'],
  ])('keeps the last good list when the answer is %s', async (_, reply) => {
    const good = cluster.servers.slice(0, 2);
    const server = await endpoint(config(5, good));
    const client = openClient({ discovery: server.discovery });
    await client.ping();
    server.reply = reply();
    await expect.poll(() => server.lines.length).toBeGreaterThan(server.lines.length + 2);
    expect(addressesOf(client)).toEqual(good);
  });

  test.each([
    ['ERROR\r\n', 'SERVER', /discovery endpoint/],
    [undefined, 'TIMEOUT', /No answer/],
  ])('rejects calls while the endpoint answers %j, and works once it answers', async (reply, code, why) => {
    const server = await endpoint(reply);
    const client = openClient({ discovery: server.discovery, timeout: 200 });
    const reported = once(client, 'error');
    await expect(client.get('key')).rejects.toMatchObject({ ...withCode(code, why), server: server.address });
    expect(await reported).toMatchObject([{ code }]);
    server.reply = config(1, cluster.servers);
    await expect.poll(() => client.set('key', 'x').catch(() => false)).toBe(true);
  });

  test('ignores an older list that comes now and then', async () => {
    const [good, older] = [cluster.servers.slice(0, 2), cluster.servers.slice(2)];
    const seen = new Set();
    const server = await scripted(() => {
      seen.add(String(addressesOf(client)));
      return server.lines.length % 3 === 1 ? config(5, good) : config(4, older);
    });
    const client = openClient({ discovery: { endpoint: server.address, interval: 5 } });
    await client.ping();
    await expect.poll(() => server.lines.length).toBeGreaterThan(9);
    expect([...seen]).toEqual(['', String(good)]);
  });

  test.each([1, 5])('follows a cluster that was made anew, once its version %i persists', async (version) => {
    const server = await endpoint(config(5, cluster.servers.slice(0, 2)));
    const client = openClient({ discovery: server.discovery });
    await client.ping();
    server.reply = config(version, cluster.servers.slice(2));
    await expect.poll(() => addressesOf(client)).toEqual(cluster.servers.slice(2));
  });

  test('fails a store open while the endpoint is down', async () => {
    const {
      proxies: [proxy],
    } = await proxied([(await endpoint(config(1, cluster.servers))).address]);
    const store = openStore({ discovery: { endpoint: proxy.address } });
    proxy.cutOff();
    expect([await store.set('key', 1), await store.getOrSet('key', () => 2), await store.clear()]).toEqual([
      false,
      2,
      false,
    ]);
    proxy.restore();
    await expect.poll(() => store.set('key', 3)).toBe(true);
  });

  test('keeps a store from serving what it changed before the first list came', async () => {
    const [server, direct] = await Promise.all([endpoint('ERROR\r\n'), endpoint(config(1, cluster.servers))]);
    const store = openStore({ discovery: server.discovery });
    const writer = openStore({ discovery: direct.discovery, namespace: store.namespace });
    await writer.setMany(['set', 'deleted', 'tagged', 'kept'].map((key) => ({ key, value: 'old', tags: [key] })));
    await Promise.all([store.set('set', 'new'), store.delete('deleted'), store.invalidateTags('tagged')]);
    server.reply = direct.reply;
    await expect.poll(() => store.get('kept')).toBe('old');
    expect(await store.hasMany(['set', 'deleted', 'tagged'])).toEqual([false, false, false]);
  });

  test('resizes a store warmly', async () => {
    const server = await endpoint(config(1, cluster.servers.slice(0, 2)));
    const store = openStore({ discovery: server.discovery, warmFor: '1m' });
    const keys = numbered(200);
    await store.setMany(keys.map((key) => ({ key, value: key })));
    server.reply = config(2, cluster.servers);
    await expect.poll(() => store.client.servers.length).toBe(3);
    expect(await store.getMany(keys)).toEqual(keys);
  });
});
