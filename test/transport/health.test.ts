import { once } from 'node:events';
import { expect, test } from 'vitest';
import { createRing } from '../../src/index.js';
import { proxied } from '../support/faults.js';
import { failureOf, keyOn, numbered, openClient, ownCluster, withCode } from '../support/servers.js';
import { holdersOf, raw } from '../support/wire.js';

/** Whether a promise settles without a turn of the event loop, and so without any I/O or timer. */
const settlesAtOnce = (promise) =>
  Promise.race([
    promise.then(
      () => true,
      () => true,
    ),
    new Promise((resolve) => setImmediate(resolve, false)),
  ]);

test('calls in flight settle when their server dies, and it serves again within 2 s of its return', async () => {
  const {
    servers,
    nodes: [node],
  } = await ownCluster({ nodes: 1 });
  const client = openClient({ servers, timeout: '20s' });
  const events = [];
  client
    .on('nodeDown', ({ server }) => events.push(`down ${server}`))
    .on('nodeUp', ({ server }) => events.push(`up ${server}`));
  await client.get('warm');
  process.kill(node.pid, 'SIGSTOP');
  const failures = Promise.all(numbered(50).map((key) => failureOf(client.set(key, 'x'))));
  await node.stop();
  expect(await failures).toMatchObject(Array(50).fill({ code: 'NODE_UNAVAILABLE', server: node.address }));

  await node.start();
  await expect.poll(() => client.set('key', 'x').catch(() => false), { timeout: 2000 }).toBe(true);
  expect(events).toEqual([`down ${node.address}`, `up ${node.address}`]);
});

test('a silent server is marked down, fails its calls at once, and holds up no other', async () => {
  const {
    servers,
    nodes: [frozen, sound],
  } = await ownCluster({ nodes: 2 });
  const client = openClient({ servers, timeout: 300 });
  const [frozenKey, soundKey] = [frozen, sound].map(({ address }) => keyOn(address, servers));
  await client.set(soundKey, 'fine');
  process.kill(frozen.pid, 'SIGSTOP');

  const down = once(client, 'nodeDown');
  const stuck = failureOf(client.get(frozenKey));
  expect(await Promise.race([stuck, client.get(soundKey)])).toBe('fine');
  expect(await stuck).toMatchObject({ code: 'TIMEOUT' });
  await down;
  expect(await settlesAtOnce(client.get(frozenKey))).toBe(true);
  await expect(client.get(frozenKey)).rejects.toMatchObject(withCode('NODE_UNAVAILABLE', /marked down/));

  process.kill(frozen.pid, 'SIGCONT');
  await expect.poll(() => client.set(frozenKey, 'x').catch(() => false), { timeout: 2000 }).toBe(true);
});

test('a down server is probed with backoff, not by each call', async () => {
  const {
    proxies: [proxy],
    servers,
  } = await proxied((await ownCluster({ nodes: 1 })).servers);
  const client = openClient({ servers });
  proxy.cutOff();
  let calls = 0;
  while (proxy.listener.accepted < 7) {
    await failureOf(client.get('key'));
    await new Promise(setImmediate);
    calls++;
  }
  expect(calls).toBeGreaterThan(100);
});

test('with one server of three stopped, getMany gives what it can if asked to; with all stopped, it rejects', async () => {
  const { servers, nodes, stop } = await ownCluster();
  const client = openClient({ servers });
  const keys = servers.map((address) => keyOn(address, servers));
  await client.setMany(keys.map((key) => ({ key, value: key })));
  await nodes[0].stop();
  expect(await client.getMany(keys, { partial: true })).toEqual([undefined, keys[1], keys[2]]);
  await expect(client.getMany(keys)).rejects.toMatchObject({ code: 'NODE_UNAVAILABLE', server: servers[0] });
  await stop();
  await expect(client.getMany(keys, { partial: true })).rejects.toMatchObject({ code: 'NODE_UNAVAILABLE' });
});

test('a name is resolved again at each connection, and keeps its keys', async () => {
  const [first, other] = (await ownCluster({ nodes: 2 })).nodes;
  let address = '127.0.0.1';
  const lookup = (_host, _options, done) => done(null, address, address.includes(':') ? 6 : 4);
  const servers = [`cache.test:${first.port}`, other.address];
  const client = openClient({ servers, lookup });
  const key = keyOn(servers[0], servers);
  await client.set(key, 'first');

  await first.stop();
  // The same port again, and now on IPv6 loopback too, where the name moves.
  await ownCluster({ nodes: 1, port: first.port, args: ['-l', '::1'] });
  await raw(first.address, `set ${key} 0 0 6\r\nsecond\r\n`);
  address = '::1';
  await expect.poll(() => client.get(key).catch(() => {})).toBe('second');
  expect(await raw(first.address, 'stats conns\r\n')).toMatch(/:addr tcp6:\[::1\]:\d+\r\nSTAT \d+:listen_addr/);
});

test("under failover: 'rehash', a down server's keys go to the placement's stand-in, and come home", async () => {
  const {
    servers,
    nodes: [node],
  } = await ownCluster();
  const client = openClient({ servers, failover: 'rehash' });
  const key = keyOn(node.address, servers);
  await node.stop();
  expect(await client.set(key, 'away')).toBe(true);
  const standIn = createRing(servers).locate(key, (server) => server.name !== node.address);
  expect(await holdersOf(servers.slice(1), key)).toEqual([standIn.name]);

  await Promise.all([once(client, 'nodeUp'), node.start()]);
  expect(await client.get(key)).toBeUndefined();
});
