import Fastify from 'fastify';
import { expect, test, vi } from 'vitest';
import plugin, { memcachedPlugin } from '../../src/fastify/index.js';
import { createRing } from '../../src/index.js';
import { proxied, silent } from '../support/faults.js';
import { runModule } from '../support/processes.js';
import { openClient, openStore, sharedCluster, unique } from '../support/servers.js';
import { holdersOf } from '../support/wire.js';
import { appWith } from './apps.js';

const cluster = sharedCluster();

test('without options, the bytes are on the server that the ring names, and a second app reads them', async () => {
  vi.stubEnv('MEMCACHED_SERVERS', String(cluster.servers));
  const { app } = await appWith(undefined);
  await app.memcached.getOrSet('top', () => 'shared');
  expect(await holdersOf(cluster.servers, '@:top')).toEqual([createRing(cluster.servers).locate('@:top').name]);
  const source = `import Fastify from 'fastify'; import plugin from 'memcached-ring/fastify';
    const app = await Fastify().register(plugin);
    console.log(await app.memcached.get('top'));
    await app.close();`;
  expect(await runModule(source, cluster.servers)).toMatchObject({ code: 0, stdout: 'shared\n' });
  expect(plugin).toBe(memcachedPlugin);
});

test.each(['5.0.0', '6.0.0', '6.0.0-alpha.1'])('the plugin starts on a Fastify that says it is %s', async (version) => {
  const app = Object.defineProperty(Fastify(), 'version', { value: version });
  await app.register(memcachedPlugin, { servers: cluster.servers });
  expect(await app.memcached.set(unique(), 1)).toBe(true);
  await app.close();
});

test('the plugin logs one line as it starts, with the servers, namespace and TTL', async () => {
  const { logged } = await appWith({ servers: cluster.servers, namespace: 'shop', ttl: 5000 });
  expect(logged).toEqual([expect.stringMatching(new RegExp(`${cluster.servers.join('.*')}.*shop.*5000`))]);
});

test("named stores stand beside the unnamed one, and a child's stay out of its parent", async () => {
  const options = (name?) => ({ name, servers: cluster.servers, namespace: name ?? 'main' });
  const { app } = await appWith(options());
  await app.register(memcachedPlugin, options('sessions'));
  let seen: string[];
  await app.register(async (child) => {
    await child.register(memcachedPlugin, options('inner'));
    seen = [child.memcached, child.memcachedStores.sessions, child.memcachedStores.inner].map(
      (store) => store.namespace,
    );
  });
  expect([seen, app.memcachedStores.inner]).toEqual([['main', 'sessions', 'inner'], undefined]);
});

test.each([
  [{}, /already registered without a name/],
  [{ name: 'other', sevrers: 'a' }, /no option "sevrers"/],
  [{ name: 'other', store: {} }, /a store from memcachedRing/],
])('a second registration with %j is refused', async (options, message) => {
  const { app } = await appWith({ servers: cluster.servers });
  await expect(Promise.resolve(app.register(memcachedPlugin, options))).rejects.toThrow(message);
});

test.each([
  ['a store that it made', (servers) => ({ servers }), 0],
  ['a store that it was given', (servers) => ({ store: openStore({ servers }) }), 1],
  ['a store that it was told to close', (servers) => ({ store: openStore({ servers }), closeStore: true }), 0],
  ['a client that it was given', (servers) => ({ client: openClient({ servers }) }), 1],
])('closing the app with %s', async (_, options, sockets) => {
  const {
    proxies: [proxy],
    servers,
  } = await proxied(cluster.servers.slice(0, 1));
  const { app } = await appWith(options(servers));
  await app.memcached.get(unique());
  await app.close();
  expect(
    await app.memcached.client.ping().then(
      () => 1,
      () => 0,
    ),
  ).toBe(sockets);
  await expect.poll(() => proxy.listener.sockets.size).toBe(sockets);
});

test("the app boots and answers while memcached is silent, and says why in Fastify's log", async () => {
  const server = await silent();
  const { app, get, logged } = await appWith({ servers: server.address, timeout: 100 });
  app.get('/', { config: { cache: true } }, async () => 'origin');
  expect((await get('/')).body).toBe('origin');
  expect(logged).toContainEqual(expect.stringContaining(`${server.address}: No answer came within 100 ms.`));
});
