import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { echo, item, proxied, scripted, silent } from '../support/faults.js';
import { failureOf, numbered, openClient, sharedCluster, unique, withCode } from '../support/servers.js';
import { raw } from '../support/wire.js';

const cluster = sharedCluster({ nodes: 1 });
const codesOf = async (calls) => (await Promise.allSettled(calls)).map(({ value, reason }) => reason?.code ?? value);

describe('replies', () => {
  test("10,000 gets through delays and resets give their own value or an error, never another's", async () => {
    const keys = numbered(10_000, unique());
    await openClient({ servers: cluster.servers, timeout: '10s' }).setMany(keys.map((key) => ({ key, value: key })));
    const {
      proxies: [proxy],
      servers,
    } = await proxied(cluster.servers);
    const client = openClient({ servers, poolSize: 2 });
    proxy.mode = 'delay';
    const calls = [];
    for (let wave = 0; wave < 50; wave++) {
      calls.push(...keys.slice(200 * wave, 200 * wave + 200).map((key) => client.get(key).catch((error) => error)));
      await sleep(5);
      if (wave % 8 === 7) proxy.listener.dropSockets();
    }
    const results = await Promise.all(calls);
    expect(results.filter((result, at) => result !== keys[at] && !result?.code)).toEqual([]);
    expect(results.filter((result) => typeof result === 'string').length).toBeGreaterThan(1000);
    expect(proxy.listener.accepted).toBeGreaterThan(2);
  });

  test('a late answer is not taken for that of the next call', async () => {
    // A socket gets the answer that it is owed only when it sends its next command.
    const owed = new Map();
    const server = await scripted((line, socket) =>
      line === 'get a' ? void owed.set(socket, echo(line)) : (owed.get(socket) ?? '') + echo(line),
    );
    const client = openClient({ servers: server.address });
    await expect(client.get('a')).rejects.toMatchObject({ code: 'TIMEOUT', server: server.address });
    expect(await client.get('b')).toBe('b');
  });

  test.each([
    ['another key', (socket) => socket.write(`${item('a', 'a')}END\r\n`), 'PROTOCOL'],
    ['STORED', (socket) => socket.write('STORED\r\n'), 'PROTOCOL'],
    ['part of a value', (socket) => socket.end('VALUE bad 0 10\r\nfour'), 'NODE_UNAVAILABLE'],
    ['an absurd length', (socket) => socket.write('VALUE bad 0 4000000000\r\n'), 'PROTOCOL'],
    ['an endless line', (socket) => socket.write(Buffer.alloc(5_000_000, 'x')), 'PROTOCOL'],
  ])('a get that is answered with %s fails, ends the socket, and spares the next call', async (_, misbehave, code) => {
    const server = await scripted((line, socket) => (line === 'get bad' ? void misbehave(socket) : echo(line)));
    const client = openClient({ servers: server.address });
    await expect(client.get('bad')).rejects.toMatchObject({ code, server: server.address });
    expect(await client.get('good')).toBe('good');
    expect(server.accepted).toBe(2);
  });

  test('errors in the middle of a pipeline settle every call', async () => {
    const replies = ['STORED\r\n', 'CLIENT_ERROR bad data chunk\r\nERROR\r\n', 'STORED\r\n'];
    const server = await scripted(() => replies.shift());
    const client = openClient({ servers: server.address });
    expect(await codesOf(['a', 'b', 'c'].map((key) => client.set(key, 'x')))).toEqual([
      true,
      'SERVER',
      'NODE_UNAVAILABLE',
    ]);
  });

  test.each([`${item('b', 'planted')}END\r\n`, 'VALUE b 0 7'])('the unsolicited %j ends the socket', async (extra) => {
    const server = await scripted((line) => echo(line) + (line === 'get a' ? extra : ''));
    const client = openClient({ servers: server.address });
    expect([await client.get('a'), await client.get('b')]).toEqual(['a', 'b']);
    expect(server.accepted).toBe(2);
  });
});

describe('a socket that the server closes', () => {
  test('while idle costs the caller nothing, even for a command that cannot be repeated', async () => {
    const server = await scripted(() => '1\r\n');
    const client = openClient({ servers: server.address });
    for (let round = 0; round < 5; round++) {
      expect(await client.incr('count')).toBe(1n);
      await sleep(30);
      server.dropSockets();
    }
    expect(server.accepted).toBe(5);
  });

  test.each([
    ['incr', [], 1],
    ['append', ['x'], 1],
    ['add', ['x'], 1],
    ['cas', ['x', 1n], 1],
    ['get', [], 2],
    ['set', ['x'], 2],
    ['delete', [], 2],
  ])('after reading %s %o has been sent it %i time(s)', async (method, args, times) => {
    const server = await scripted((line, socket) => (line.includes(' key') ? void socket.destroy() : 'END\r\n'));
    const client = openClient({ servers: server.address });
    await client.get('warm');
    await expect(client[method]('key', ...args)).rejects.toMatchObject({ code: 'NODE_UNAVAILABLE' });
    expect(server.lines.filter((line) => line.includes(' key'))).toHaveLength(times);
  });
});

test('a read is not sent again when a later write of its key may have run', async () => {
  const server = await scripted((line, socket) => {
    if (server.accepted === 1) socket.destroy();
    else return line.startsWith('get') ? echo(line) : 'STORED\r\n';
  });
  const client = openClient({ servers: server.address });
  expect(await codesOf([client.get('a'), client.get('b'), client.set('a', 'later')])).toEqual([
    'NODE_UNAVAILABLE',
    'b',
    true,
  ]);
});

describe('deadlines', () => {
  test('belong to each call: a later read outlives the timeout of an earlier one', async () => {
    const server = await scripted((line) => (server.accepted === 1 ? undefined : echo(line)));
    const client = openClient({ servers: server.address, timeout: 600 });
    const early = failureOf(client.get('early'));
    await sleep(400);
    expect(await client.get('late')).toBe('late');
    expect(await early).toMatchObject({ code: 'TIMEOUT' });
  });

  test('hold against a reply that trickles in for ever', async () => {
    const server = await scripted((_, socket) => {
      const timer = setInterval(() => socket.write('x'), 10);
      socket.on('close', () => clearInterval(timer));
      return 'VALUE key 0 1000000\r\n';
    });
    await expect(openClient({ servers: server.address, timeout: 100 }).get('key')).rejects.toMatchObject({
      code: 'TIMEOUT',
    });
  });

  test.each([
    ['before the call leaves', () => {}],
    ['while it is in flight', () => new Promise(setImmediate)],
  ])('do not count a blocked event loop %s', async (_, wait) => {
    const client = openClient({ servers: cluster.servers, timeout: 100 });
    const downs = [];
    client.on('nodeDown', (event) => downs.push(event));
    await raw(cluster.servers[0], 'set blocked 0 0 2\r\nok\r\n');
    for (const _socket of ['cold', 'warm']) {
      const value = client.get('blocked');
      await wait();
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 500);
      expect(await value).toBe('ok');
    }
    expect(downs).toEqual([]);
  });
});

describe('backpressure', () => {
  test('100,000 calls at once fit within the default limits', async () => {
    const client = openClient({ servers: cluster.servers, timeout: '25s' });
    const results = await Promise.all(
      numbered(100_000, unique()).map((key, at) => (at % 2 ? client.get(key) : client.set(key, 'x'))),
    );
    expect(results.filter(Boolean)).toHaveLength(50_000);
  });

  test('calls beyond maxPending are refused before the others end', async () => {
    const client = openClient({ servers: (await silent()).address, maxPending: 10, timeout: 100 });
    const admitted = numbered(10).map((key) => client.get(key));
    await expect(Promise.race([...admitted, client.get('one-more')])).rejects.toMatchObject(
      withCode('OVERLOADED', /maxPending/),
    );
    expect(await codesOf(admitted)).toEqual(Array(10).fill('TIMEOUT'));
  });

  test('bytes beyond maxPendingBytes are refused, until there is room again', async () => {
    const client = openClient({ servers: cluster.servers, maxPendingBytes: 2000 });
    const burst = () => codesOf(numbered(3).map((key) => client.set(key, Buffer.alloc(800))));
    expect([await burst(), await burst()]).toEqual(Array(2).fill([true, true, 'OVERLOADED']));
  });
});
