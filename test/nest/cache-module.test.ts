import { CacheModule as StockCacheModule } from '@nestjs/cache-manager';
import { ClassSerializerInterceptor, Controller, Get, Inject, Injectable, Res, UseInterceptors } from '@nestjs/common';
import { HealthCheckService, TerminusModule } from '@nestjs/terminus';
import { Exclude } from 'class-transformer';
import Keyv from 'keyv';
import { describe, expect, test } from 'vitest';
import { createRing } from '../../src/index.js';
import {
  CACHE_MANAGER,
  Cache,
  Cacheable,
  CacheInterceptor,
  CacheKey,
  CacheModule,
  CacheTTL,
  MemcachedHealthIndicator,
  MemcachedStore,
  memcachedRing,
} from '../../src/nest/index.js';
import { proxied, silent } from '../support/faults.js';
import { runModule } from '../support/processes.js';
import {
  captureWarnings,
  fakeClock,
  openClient,
  openStore,
  ownCluster,
  sharedCluster,
  unique,
} from '../support/servers.js';
import { holdersOf } from '../support/wire.js';
import { moduleOf, PLATFORMS, startApp } from './apps.js';

const cluster = sharedCluster();
const open = (options = {}) => openStore({ servers: cluster.servers, ...options });

function optionsFactory(store) {
  @Injectable()
  class Options {
    createCacheOptions() {
      return { store };
    }
  }
  return Options;
}

const providing = (provider) => moduleOf({ providers: [provider], exports: [provider.provide ?? provider] });

test.each([
  ['register({ store })', (store) => CacheModule.register({ store })],
  ['register({ stores })', (store) => CacheModule.register({ stores: [store] })],
  [
    'useFactory',
    (store) =>
      CacheModule.registerAsync({
        imports: [providing({ provide: 'STORE', useValue: store })],
        inject: ['STORE'],
        useFactory: async (given) => ({ store: given }),
      }),
  ],
  ['useClass', (store) => CacheModule.registerAsync({ useClass: optionsFactory(store) })],
  [
    'useExisting',
    (store, Options = optionsFactory(store)) =>
      CacheModule.registerAsync({ imports: [providing(Options)], useExisting: Options }),
  ],
  ["the stock module's stores", (store) => StockCacheModule.register({ stores: [store] })],
])('with %s, the bytes are on the server that the ring names, and a second app reads them', async (form, register) => {
  const store = open();
  const { app } = await startApp({ imports: [register(store)] });
  await app.get(CACHE_MANAGER).set('key', 'shared');
  const key = `${store.namespace}:key`;
  expect(await holdersOf(cluster.servers, key)).toEqual([createRing(cluster.servers).locate(key).name]);

  const source = `import { NestFactory } from '@nestjs/core'; import { memcachedRing } from 'memcached-ring';
    import { CacheModule, CACHE_MANAGER } from '${form.includes('stock') ? '@nestjs/cache-manager' : 'memcached-ring/nest'}';
    const stores = [memcachedRing({ namespace: '${store.namespace}' })];
    const app = await NestFactory.createApplicationContext({ module: class App {}, imports: [CacheModule.register({ stores })] }, { logger: false });
    console.log(await app.get(CACHE_MANAGER).get('key'));
    await app.close();`;
  expect(await runModule(source, cluster.servers)).toMatchObject({ code: 0, stdout: 'shared\n' });
});

test.each([
  (store) => CacheModule.register({ store, isGlobal: true }),
  (store) => CacheModule.registerAsync({ isGlobal: true, useFactory: () => ({ store }) }),
])('a global module injects Cache and the store anywhere: %s', async (register) => {
  @Injectable()
  class Consumer {
    constructor(
      readonly cache: Cache,
      readonly store: MemcachedStore,
      @Inject(CACHE_MANAGER) readonly manager,
    ) {}
  }
  const store = open();
  const { app } = await startApp({ imports: [register(store), providing(Consumer)] });
  const consumer = app.get(Consumer);
  expect(consumer.store).toBe(store);
  expect(consumer.cache).toBe(consumer.manager);
});

test("cache-manager's methods work, keep types, and take the module's ttl", async () => {
  const { app } = await startApp({ imports: [CacheModule.register({ store: open(), ttl: 60_000 })] });
  const [cache, advance] = [app.get(Cache), fakeClock()];
  const value = { value: 5, at: new Date(5), ids: new Set([1n]) };
  await cache.wrap('wrapped', async () => value);
  await cache.mset([
    { key: 'brief', value: 1, ttl: 2000 },
    { key: 'deleted', value: 2 },
    { key: 'endless', value: 3, ttl: 0 },
    { key: 'off', value: 4, ttl: -1 },
  ]);
  await cache.del('deleted');
  expect(await cache.wrap('wrapped', async () => 'again')).toEqual(value);
  expect(await cache.ttl('brief')).toEqual(Date.now() + 2000);
  advance(2001);
  expect(await cache.mget(['wrapped', 'brief', 'deleted', 'off'])).toEqual([value, undefined, undefined, undefined]);
  advance(60_000);
  expect(await cache.mget(['wrapped', 'endless'])).toEqual([undefined, 3]);
  await cache.clear();
  expect(await cache.get('endless')).toBeUndefined();
});

test.each([CacheModule, StockCacheModule])(
  "a module's namespace goes inside the store's, and does not replace it",
  async (Module) => {
    const start = async (namespace, inner) =>
      (await startApp({ imports: [Module.register({ stores: [open({ namespace })], namespace: inner })] })).app.get(
        Cache,
      );
    const shared = unique();
    const caches = [await start(shared, 'a'), await start(shared, 'b'), await start(unique(), 'a')];
    await Promise.all(caches.map((cache, at) => cache.set('key', at)));
    await caches[0].clear();
    expect(await Promise.all(caches.map((cache) => cache.get('key')))).toEqual([undefined, 1, 2]);
  },
);

test("the store's withNamespace stays inside the module's namespace", async () => {
  const shared = unique();
  const start = async (namespace) => {
    const { app } = await startApp({
      imports: [CacheModule.register({ store: open({ namespace: shared }), namespace })],
    });
    return app.get(MemcachedStore).withNamespace('sessions').serverKey('key');
  };
  expect(await start('a')).toEqual(`${shared}/a/sessions:key`);
  expect(await start('b')).toEqual(`${shared}/b/sessions:key`);
});

test.each([undefined, 'inner'])(
  'with the namespace %s, Cache and the store read what the other wrote',
  async (namespace) => {
    const [store, value] = [open(), { value: 5, expires: 1 }];
    const cache = (await startApp({ imports: [CacheModule.register({ store, namespace })] })).app.get(Cache);
    await Promise.all([cache.set('a', value), store.set('b', value), store.set('c', 'text')]);
    expect(await store.get('a')).toEqual(value);
    expect(await cache.get('b')).toEqual(value);
    expect(await cache.wrap('c', () => 'again')).toBe('text');
  },
);

test('two modules cannot give one store different namespaces', async () => {
  const store = open();
  const imports = [undefined, 'inner'].map((namespace) => CacheModule.register({ store, namespace }));
  await expect(startApp({ imports })).rejects.toThrow(/withNamespace/);
});

test.each(['60000', '1m'])("the module's ttl may be the text %j, as from an environment variable", async (ttl) => {
  const cache = (await startApp({ imports: [CacheModule.register({ store: open(), ttl })] })).app.get(Cache);
  fakeClock();
  await cache.set('key', 1);
  expect(await cache.ttl('key')).toBe(Date.now() + 60_000);
});

test.each([
  ['set with a bad TTL', (cache) => cache.set('key', 2, NaN), /ttl must be/],
  ['mset with a bad TTL', (cache) => cache.mset([{ key: 'key', value: 2, ttl: 'soon' }]), /ttl must be/],
  ['set of a function', (cache) => cache.set('key', () => {}), /function/],
  ['mset of a function', (cache) => cache.mset([{ key: 'key', value: () => {} }]), /function/],
])('a refused %s is logged, and leaves no old value', async (_, write, message) => {
  const { app, logged } = await startApp({ imports: [CacheModule.register({ store: open() })] });
  await app.get(Cache).set('key', 1);
  await write(app.get(Cache));
  expect(logged).toEqual([expect.stringMatching(message)]);
  expect(await app.get(Cache).get('key')).toBeUndefined();
});

test('an app logs one line for a store as it starts, with the servers, namespace and TTL', async () => {
  const store = open({ namespace: 'shop', ttl: 5000 });
  const imports = [1, 2].map(() => CacheModule.register({ store, namespace: 'inner' }));
  const { announced } = await startApp({ imports });
  expect(announced).toEqual([expect.stringMatching(new RegExp(`${cluster.servers.join('.*')}.*shop/inner.*5000`))]);
});

test('a module without a store says that it caches in memory', async () => {
  const { logged } = await startApp({ imports: [CacheModule.register({ ttl: 5 })] });
  expect(logged).toEqual([expect.stringMatching(/^warn: .*in memory/)]);
});

test('a memory tier can stand in front', async () => {
  const [memory, store] = [new Keyv(), open()];
  const { app } = await startApp({ imports: [CacheModule.register({ stores: [memory, store] })] });
  await app.get(Cache).set('key', 'both');
  expect(await memory.get('key')).toBe('both');
  await memory.clear();
  expect(await app.get(Cache).get('key')).toBe('both');
  expect(app.get(MemcachedStore)).toBe(store);
});

test.each([
  [{ servers: 'cache.example' }, /Give it to the store/],
  [{ store: 42 }, /store must be a store/],
  [{ store: new Keyv(), stores: [] }, /not both/],
  [{ store: memcachedRing({ enabled: false }), ttl: 'soon' }, /The ttl of CacheModule must be/],
  [{ store: memcachedRing({ enabled: false }), ttl: Number(undefined) }, /The ttl of CacheModule must be/],
])('bad options stop the app with their reason (%#)', async (options, message) => {
  await expect(startApp({ imports: [CacheModule.register(options)] })).rejects.toThrow(message);
});

describe.each(Object.keys(PLATFORMS))('on %s', (platform) => {
  class Account {
    name = 'Ada';
    @Exclude() password = 'hunter2';
  }

  function start(store) {
    let runs = 0;
    @Controller()
    @UseInterceptors(ClassSerializerInterceptor)
    class Routes {
      @Get('intercepted')
      @UseInterceptors(CacheInterceptor)
      @CacheTTL(2000)
      intercepted() {
        return ++runs;
      }
      @Get('decorated')
      @Cacheable({ ttl: '1m' })
      async decorated() {
        return ++runs;
      }
      @Get('intercepted-account')
      @UseInterceptors(CacheInterceptor)
      @CacheKey('account')
      interceptedAccount() {
        return new Account();
      }
      @Get('decorated-account')
      @Cacheable({ ttl: '1m' })
      async decoratedAccount() {
        return new Account();
      }
    }
    @Controller()
    class ManualRoutes {
      @Get('manual')
      @UseInterceptors(CacheInterceptor)
      manual(@Res() response) {
        return response.send({ run: ++runs });
      }
    }
    return startApp({ imports: [CacheModule.register({ store })], controllers: [Routes, ManualRoutes] }, platform);
  }

  test('CacheInterceptor caches any URL for its @CacheTTL', async () => {
    const [store, advance] = [open({ ttl: 60_000 }), fakeClock()];
    const { text } = await start(store);
    const path = `/intercepted?q=${'a%20'.repeat(200)}`;
    expect(await text(path)).toBe('1');
    await expect.poll(() => store.has(path)).toBe(true);
    expect(await text(path)).toBe('1');
    advance(2001);
    expect(await text(path)).toBe('2');
  });

  test.each([{}, { classes: [Account] }, { as: 'json' }])(
    'with %o, an excluded field never leaks on a hit',
    async (options) => {
      const store = open(options);
      const { text } = await start(store);
      for (const [path, key] of [
        ['/intercepted-account', 'account'],
        ['/decorated-account', 'Routes.decoratedAccount()'],
      ]) {
        expect(await text(path)).toBe('{"name":"Ada"}');
        await expect.poll(() => store.has(key)).toBe(true);
        expect(await text(path)).toBe('{"name":"Ada"}');
      }
    },
  );

  test('a route that returns its response object is not cached, and the log does not advise to list that class', async () => {
    captureWarnings();
    const { text, logged } = await start(open());
    expect(await text('/manual')).toBe('{"run":1}');
    expect(await text('/manual')).toBe('{"run":2}');
    expect(logged.filter((line) => line.includes('classes'))).toEqual([]);
  });

  test('the app boots and answers from the origin while memcached is silent, and logs why', async () => {
    const server = await silent();
    const { text, logged } = await start(memcachedRing({ servers: server.address, timeout: 100 }));
    expect(await text('/intercepted')).toBe('1');
    expect(await text('/decorated')).toBe('2');
    expect(logged).toContainEqual(expect.stringContaining(`error: ${server.address}: No answer came within 100 ms.`));
  });

  test("closing the app closes the store's sockets, but not those of a client that was supplied", async () => {
    const { proxies, servers } = await proxied(cluster.servers.slice(0, 2));
    const client = openClient({ servers: servers[1] });
    for (const options of [{ servers: servers[0] }, { client }]) {
      const { app, text } = await start(openStore(options));
      await text('/decorated');
      await app.close();
    }
    await expect.poll(() => proxies.map((proxy) => proxy.listener.sockets.size)).toEqual([0, 1]);
  });
});

test('the health indicator fits terminus, and a return is logged', async () => {
  const { servers, nodes } = await ownCluster({ nodes: 2 });
  const { app, logged } = await startApp({
    imports: [TerminusModule, CacheModule.register({ store: memcachedRing({ servers }) })],
  });
  const check = (options?) =>
    app.get(HealthCheckService).check([() => app.get(MemcachedHealthIndicator).isHealthy('cache', options)]);
  expect(await check()).toMatchObject({ status: 'ok', info: { cache: { status: 'up' } } });
  await nodes[0].stop();
  await expect(check()).rejects.toMatchObject({
    status: 503,
    response: { error: { cache: { nodes: { [servers[0]]: 'down' } } } },
  });
  expect(await check({ minNodes: 1 })).toMatchObject({ status: 'ok' });
  await nodes[0].start();
  await expect.poll(() => logged).toContain(`log: ${servers[0]}: The server is back.`);
});
