// How an app starts and closes. vitest.config.ts runs this file on each version of Nest.
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { get } from 'node:http';
import { Controller, Get, Global, Inject, Injectable, Res } from '@nestjs/common';
import { LazyModuleLoader } from '@nestjs/core';
import Keyv from 'keyv';
import { describe, expect, test, vi } from 'vitest';
import { Cache, Cacheable, CacheEvict, CacheModule, MemcachedStore, memcachedRing } from '../../src/nest/index.js';
import { captureWarnings, openStore, openTwins, pausedLoader, sharedCluster, unique } from '../support/servers.js';
import { moduleOf, PLATFORMS, startApp } from './apps.js';

const cluster = sharedCluster();
const open = (options = {}) => openStore({ servers: cluster.servers, ...options });
const expectClosed = (store) => expect(store.get('key')).rejects.toMatchObject({ code: 'CLOSED' });

test('the app runs on the version of Nest that this run is for', async () => {
  const { app } = await startApp({});
  // Only a stack tells where a module was loaded from.
  const { stack } = await app.resolve('MISSING').catch((error) => error);
  const [folder] = /\/[^\s(]*\/@nestjs\/core\//.exec(stack.replaceAll('file://', ''));
  const { version } = JSON.parse(readFileSync(`${folder}package.json`, 'utf8'));
  expect(version.split('.')[0]).toBe(process.env.NEST_MAJOR ?? '12');
});

test('two modules that one helper registers have a store each', async () => {
  const register = (namespace) =>
    CacheModule.registerAsync({
      useFactory: () => ({ store: memcachedRing({ servers: cluster.servers, namespace }) }),
    });
  const namespaces = [unique(), unique()];
  const imports = namespaces.map((namespace) =>
    moduleOf({
      imports: [register(namespace)],
      providers: [{ provide: namespace, inject: [MemcachedStore], useFactory: (store) => store.namespace }],
    }),
  );
  const { app } = await startApp({ imports });
  expect(namespaces.map((namespace) => app.get(namespace))).toEqual(namespaces);
});

describe.each(Object.keys(PLATFORMS))('an app on %s that closes during a request', (platform) => {
  /** `closing` resolves once the app's HTTP server has been told to close. */
  async function startWriter(optionsFor = (store) => ({ store })) {
    const [store, other] = openTwins({ servers: cluster.servers });
    const write = pausedLoader();
    @Controller()
    class Routes {
      constructor(
        readonly store: MemcachedStore,
        readonly cache: Cache,
      ) {}
      @Get('write')
      @CacheEvict({ key: 'row' })
      async write() {
        await write.load();
        await this.cache.set('written', 'yes');
        return this.store.getOrSet('answer', () => 'written');
      }
      @Get('stream')
      stream(@Res() response) {
        (response.raw ?? response).writeHead(200).write('event');
      }
    }
    await other.set('row', 'old');
    const metadata = { imports: [CacheModule.register(optionsFor(store))], controllers: [Routes] };
    const started = await startApp(metadata, platform, { forceCloseConnections: false });
    // Without an agent, the connection ends with its request.
    const send = (path) => get(started.url + path, { agent: false }).on('error', () => {});
    return { ...started, store, other, write, send, server: started.app.getHttpServer() };
  }

  test.each([
    ['the store', (store) => ({ store })],
    ["a Keyv of the app's own", (store) => ({ stores: [new Keyv({ store })] })],
  ])('lets it evict and load through %s, and then closes the store', async (_, optionsFor) => {
    const { app, server, store, other, write, send } = await startWriter(optionsFor);
    const answered = once(send('/write'), 'response');
    await write.began;
    const closed = app.close();
    await expect.poll(() => server.listening).toBe(false);
    write.resolve();
    const [response] = await answered;
    expect(response.resume().statusCode).toBe(200);
    await closed;
    expect(await other.getMany(['row', 'answer'])).toEqual([undefined, 'written']);
    await expectClosed(store);
  });

  test('waits for a handler whose client has gone', async () => {
    const { app, server, store, other, write, send, logged } = await startWriter();
    const request = send('/write');
    await write.began;
    request.destroy();
    const [closed] = [app.close(), await once(server, 'close')];
    // A few round trips give the shutdown the time to close the store, if it did not wait.
    for (let trip = 0; trip < 20; trip++) await other.get('row');
    write.resolve();
    await closed;
    expect(await other.getMany(['row', 'written'])).toEqual([undefined, 'yes']);
    expect(logged).toEqual([]);
    await expectClosed(store);
  });

  test('does not wait for a stream whose client has gone', async () => {
    const { app, send, logged } = await startWriter();
    const request = send('/stream');
    await once(request, 'response');
    request.destroy();
    await app.close();
    expect(logged).toEqual([]);
  });

  if (platform === 'Express') {
    test('gives up on a handler that never ends, and says so', async () => {
      const { app, store, write, send, logged } = await startWriter();
      const request = send('/write');
      await write.began;
      request.destroy();
      const now = performance.now.bind(performance);
      let skipped = 0;
      vi.spyOn(performance, 'now').mockImplementation(() => now() + skipped++ * 100);
      await app.close();
      expect(logged).toEqual([expect.stringMatching(/^warn: The cache is closing while 1 request/)]);
      await expectClosed(store);
    });
  }
});

describe.each(['onModuleDestroy', 'beforeApplicationShutdown', 'onApplicationShutdown'])('in %s', (hook) => {
  const asGlobal = (Module) => {
    Global()(Module);
    return Module;
  };

  test.each([
    ['the root module', (Worker, cache) => ({ imports: [cache], providers: [Worker] })],
    [
      'a deeply imported module',
      (Worker, cache) => ({
        imports: [cache, moduleOf({ imports: [moduleOf({ imports: [moduleOf({ providers: [Worker] })] })] })],
      }),
    ],
    [
      'an earlier global module',
      (Worker, cache) => ({ imports: [asGlobal(moduleOf({ providers: [Worker] })), cache] }),
    ],
  ])('a provider of %s can still use the cache', async (_, place) => {
    const [store, other] = openTwins({ servers: cluster.servers });
    @Injectable()
    class Worker {
      finished: Promise<unknown>;
      constructor(@Inject(Cache) readonly cache) {}
      @Cacheable({ key: 'decorated', ttl: '1m' })
      async finish() {
        return this.cache.set('key', 'set');
      }
      [hook]() {
        // The test's clean-up closes the app once more.
        this.finished ??= this.finish();
        return this.finished;
      }
    }
    const { app } = await startApp(place(Worker, CacheModule.register({ store, isGlobal: true })));
    await app.close();
    expect(await other.getMany(['key', 'decorated'])).toEqual(['set', 'set']);
    await expectClosed(store);
  });
});

test('closing the app disconnects its other tiers, and closes the store of a lazily loaded module', async () => {
  const [memory, lazyStore] = [new Keyv(), open()];
  const disconnect = vi.spyOn(memory, 'disconnect');
  const { app } = await startApp({ imports: [CacheModule.register({ stores: [memory, open()] })] });
  await app.get(LazyModuleLoader).load(() => moduleOf({ imports: [CacheModule.register({ store: lazyStore })] }));
  await app.close();
  expect(disconnect).toHaveBeenCalledOnce();
  await expectClosed(lazyStore);
});

describe.each([
  ['a store', (store) => ({ store })],
  ['a namespace', (store) => ({ store, namespace: 'inner' })],
  ["a store's namespace", (store) => ({ store: store.withNamespace('inner') })],
])('apps that are made from one module with %s', (_, optionsFor) => {
  const starter = () => {
    const imports = [CacheModule.register(optionsFor(open()))];
    return async () => (await startApp({ imports })).app;
  };

  test('can follow one another, and each closes the store', async () => {
    const [start, warnings] = [starter(), captureWarnings()];
    for (let round = 0; round < 12; round++) {
      const app = await start();
      expect(await app.get(Cache).wrap('key', () => round)).toBe(0);
      await app.close();
      await expect(app.get(MemcachedStore).get('key')).rejects.toMatchObject({ code: 'CLOSED' });
    }
    expect(warnings).toEqual([]);
  });

  test('can run side by side, and outlive one another', async () => {
    const start = starter();
    const [first, second] = [await start(), await start()];
    await first.close();
    await first.close();
    expect(await second.get(MemcachedStore).set('key', 1)).toBe(true);
  });
});

test('a store that opens again keeps its latest servers', async () => {
  const store = open();
  const imports = [CacheModule.register({ store })];
  await store.setServers(cluster.servers[0]);
  await (await startApp({ imports })).app.close();
  await startApp({ imports });
  expect(store.client.servers.map(({ name }) => name)).toEqual([cluster.servers[0]]);
});
