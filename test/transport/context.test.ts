import { AsyncLocalStorage } from 'node:async_hooks';
import { expect, test } from 'vitest';
import { proxied } from '../support/faults.js';
import { runModule } from '../support/processes.js';
import { openClient, openStore, sharedCluster } from '../support/servers.js';

const cluster = sharedCluster({ nodes: 1 });
const request = new AsyncLocalStorage();

test('events do not run in the context of the request that opened the sockets', async () => {
  const { proxies, servers } = await proxied(cluster.servers);
  const client = openClient({ servers });
  const seen = [];
  for (const event of ['nodeDown', 'nodeUp']) client.on(event, () => seen.push(`${event} ${request.getStore()}`));
  await request.run('first', () => client.get('key'));
  proxies[0].cutOff();
  await request.run('second', () => expect.poll(() => client.ping().then(() => seen)).toHaveLength(1));
  proxies[0].restore();
  await expect.poll(() => seen).toEqual(['nodeDown undefined', 'nodeUp undefined']);
});

test('discovery does not run in the context of the request that started it', async () => {
  const seen = [];
  const lookup = (_host, _options, done) => {
    seen.push(request.getStore());
    done(null, '127.0.0.1', 4);
  };
  const client = openClient({ discovery: { dns: `cache.test:${cluster.nodes[0].port}`, interval: 10 }, lookup });
  await request.run('first', () => client.get('key'));
  await expect.poll(() => seen.slice(0, 3)).toStrictEqual([undefined, undefined, undefined]);
});

test('each caller keeps its own context, in its loader and after its call', async () => {
  const store = openStore({ servers: cluster.servers });
  const serve = async (key) => [await store.getOrSet(key, () => request.getStore()), request.getStore()].join();
  expect(await Promise.all(['a', 'b'].map((name) => request.run(name, serve, name)))).toEqual(['a,a', 'b,b']);
});

test("the first request's data is collected while the sockets stay open", async () => {
  const source = `import { AsyncLocalStorage } from 'node:async_hooks';
    import { setImmediate } from 'node:timers/promises';
    import { setFlagsFromString } from 'node:v8';
    import { runInNewContext } from 'node:vm';
    import { MemcachedClient } from 'memcached-ring';
    setFlagsFromString('--expose-gc');
    const [client, request] = [new MemcachedClient(), new AsyncLocalStorage()];
    const data = await new Promise((resolve) =>
      request.run({}, () => client.get('key').then(() => resolve(new WeakRef(request.getStore())))),
    );
    await setImmediate();
    runInNewContext('gc')();
    console.log(data.deref());
    await client.close();`;
  expect(await runModule(source, cluster.servers)).toMatchObject({ stdout: 'undefined\n' });
});
