import { spawn } from 'node:child_process';
import { userInfo } from 'node:os';
import { describe, expect, onTestFinished, test } from 'vitest';
import { DEFAULT_SETTINGS, readSlabSettings, Slabs } from '../../src/limits/slabs.js';
import { proxied, scripted } from '../support/faults.js';
import { chunkMaxFlag, failureOf, openClient, ownCluster, sharedCluster, withCode } from '../support/servers.js';
import { raw } from '../support/wire.js';

const KEY = '0123456789';
const rawSet = (address, bytes, flags) => raw(address, `set ${KEY} ${flags} 0 ${bytes}\r\n${'x'.repeat(bytes)}\r\n`);

describe.each([
  [[]],
  [['-I', '4m']],
  [['-C']],
  [['-f', '1.08']],
  [['-f', '2', '-n', '100']],
  [['-I', '64k', '-o', chunkMaxFlag(16)]],
])('memcached %j', (args) => {
  const cluster = sharedCluster({ nodes: 1, args });

  test.each([0, 7])('has the limit that we compute, to the byte, with flags %i', async (flags) => {
    const [address] = cluster.servers;
    const { proxies, servers } = await proxied([address]);
    const client = openClient({ servers });
    const { maxValueSize } = await client.sizeOf(KEY, '', { flags });

    expect(await rawSet(address, maxValueSize, flags)).toBe('STORED\r\n');
    expect(await rawSet(address, maxValueSize + 1, flags)).toMatch(/too large/);
    const error = await failureOf(client.set(KEY, Buffer.alloc(maxValueSize + 1), { flags }));
    expect(error).toMatchObject(
      withCode('VALUE_TOO_LARGE', `${KEY}.* ${maxValueSize + 1} bytes.* ${maxValueSize}\\..* -I`),
    );
    expect(proxies[0].wire()).not.toContain(KEY);
    expect(await client.set(KEY, Buffer.alloc(maxValueSize), { flags })).toBe(true);
  });

  test('prints the slab table that we compute', async () => {
    const child = spawn('memcached', ['-u', userInfo().username, '-l', '127.0.0.1', '-p', '-1', '-vv', ...args]);
    onTestFinished(() => void child.kill('SIGKILL'));
    let printed = '';
    child.stderr.on('data', (text) => (printed += text));
    await expect.poll(() => printed).toContain('server listening');

    const [settings] = Object.values(await openClient({ servers: cluster.servers }).stats('settings'));
    const sizes = Array.from(printed.matchAll(/chunk size +(\d+)/g), ([, size]) => Number(size));
    expect(new Slabs(readSlabSettings(settings, DEFAULT_SETTINGS)).chunkSizes).toEqual(sizes);
  });

  test('puts an item in the class, and with the waste, that sizeOf names', async () => {
    const client = openClient({ servers: cluster.servers });
    const { maxValueSize, wastedBytes: room } = await client.sizeOf(KEY, '');
    for (const bytes of [0, room, room + 1, 1000, 10_000, 60_000, 600_000, maxValueSize].filter(
      (size) => size <= maxValueSize,
    )) {
      const value = Buffer.alloc(bytes);
      await client.set(KEY, value);
      const { itemSize, slabClass, chunkSize, wastedBytes } = await client.sizeOf(KEY, value);
      const [[slabs], [items]] = (await Promise.all([client.stats('slabs'), client.stats('items')])).map(Object.values);
      const taken = Object.keys(slabs)
        .filter((name) => name.endsWith(':used_chunks'))
        .reduce((sum, name) => sum + slabs[name] * slabs[name.replace('used_chunks', 'chunk_size')], 0);
      expect([slabs[`${slabClass}:chunk_size`], items[`items:${slabClass}:mem_requested`], taken].map(Number)).toEqual([
        chunkSize,
        itemSize,
        itemSize + wastedBytes,
      ]);
    }
  });
});

test('a 10-byte key holds 1,048,507 bytes by default', async () => {
  const client = openClient({ servers: (await ownCluster({ nodes: 1 })).servers });
  expect(await client.sizeOf(KEY, Buffer.alloc(1_048_507))).toMatchObject({ fits: true, maxValueSize: 1_048_507 });
  expect(await client.sizeOf(KEY, Buffer.alloc(1_048_508))).toMatchObject({ fits: false });
});

test('each server of a ring has its own limit', async () => {
  const [small, large] = await Promise.all([ownCluster({ nodes: 1 }), ownCluster({ nodes: 1, args: ['-I', '4m'] })]);
  const client = openClient({ servers: [...small.servers, ...large.servers] });
  const sizes = await Promise.all([...'abcdefghijklmnopqrstuvwxyz'].map((key) => client.sizeOf(key, '')));
  expect(new Set(sizes.map((size) => size.maxValueSize))).toEqual(new Set([2 ** 20 - 60, 2 ** 22 - 60]));
});

test.each([
  ['answers ERROR', () => 'ERROR\r\n'],
  ['hangs up', (socket) => void socket.destroy()],
])('maxItemSize stands in for a server that %s when asked for its settings', async (_, refuse) => {
  const server = await scripted((line, socket) => (line.startsWith('stats') ? refuse(socket) : 'STORED\r\n'));
  const client = openClient({ servers: server.address, maxItemSize: 2 ** 21 });
  expect(await client.set(KEY, Buffer.alloc(2 ** 21 - 69))).toBe(true);
  await expect(client.set(KEY, Buffer.alloc(2 ** 21 - 68))).rejects.toMatchObject({ code: 'VALUE_TOO_LARGE' });
});

test("maxItemSize counts behind memcached's own proxy, which reports a limit that is not its backends'", async () => {
  const settings = 'STAT item_size_max 1048576\r\nSTAT proxy_enabled yes\r\nEND\r\n';
  const server = await scripted((line) => (line.startsWith('stats') ? settings : 'STORED\r\n'));
  const client = openClient({ servers: server.address, maxItemSize: 2 ** 22, timeout: '10s' });
  expect(await client.set(KEY, Buffer.alloc(2_000_000))).toBe(true);
  await expect(client.set(KEY, Buffer.alloc(2 ** 22))).rejects.toMatchObject({ code: 'VALUE_TOO_LARGE' });
});

test('a growth factor that the server reports rounded still gives the exact size limit', async () => {
  const client = openClient({ servers: (await ownCluster({ nodes: 1, args: ['-f', '1.125'] })).servers });
  const { maxValueSize } = await client.sizeOf(KEY, '');
  expect(maxValueSize).toBe(1_048_507);
  expect(await client.set(KEY, Buffer.alloc(maxValueSize))).toBe(true);
});
