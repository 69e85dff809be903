import 'reflect-metadata';
import { Injectable } from '@nestjs/common';
import { Test } from '@nestjs/testing';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import {
  Cache,
  Cacheable,
  CacheEvict,
  CacheModule,
  MEMCACHED_STORE,
  MemcachedHealthIndicator,
  MemcachedStore,
  memcachedRing,
} from '../../src/nest/index.js';
import { captureWarnings, openStore, sharedCluster } from '../support/servers.js';
import { moduleOf } from './apps.js';

const cluster = sharedCluster();
const open = () => openStore({ servers: cluster.servers });

function counterClass() {
  let runs = 0;
  @Injectable()
  class Counter {
    @Cacheable({ ttl: '1m' })
    async next() {
      return ++runs;
    }
    @CacheEvict({ method: 'next', all: true })
    async reset() {
      return 'reset';
    }
  }
  return Counter;
}

async function compile(metadata, adjust = (builder) => builder) {
  const module = await adjust(Test.createTestingModule(metadata)).compile();
  onTestFinished(() => module.close());
  return module;
}

test.each([
  ['no mocker', (builder) => builder],
  ['a mocker of empty objects', (builder) => builder.useMocker(() => ({}))],
  [
    'a mocker that answers every name',
    (builder) => builder.useMocker(() => new Proxy({}, { get: (_, name) => (name === 'then' ? undefined : vi.fn()) })),
  ],
])('without CacheModule and with %s, methods run uncached with one warning', async (_, adjust) => {
  const [Counter, warnings] = [counterClass(), captureWarnings()];
  const counter = (await compile({ providers: [Counter] }, adjust)).get(Counter);
  await counter.next();
  expect(await counter.next()).toBe(2);
  expect(await counter.reset()).toBe('reset');
  expect(warnings).toEqual([expect.stringMatching(/^Counter\.next has no cache store/)]);
});

test('a mocker does not hide the store of a CacheModule elsewhere in the app', async () => {
  const [Counter, store] = [counterClass(), open()];
  const imports = [moduleOf({ providers: [Counter] }), CacheModule.register({ store })];
  await (await compile({ imports }, (builder) => builder.useMocker(() => ({})))).get(Counter).next();
  expect(await store.get('Counter.next()')).toBe(1);
});

describe.each([
  ['MemcachedStore', MemcachedStore],
  ['MEMCACHED_STORE', MEMCACHED_STORE],
])('overriding %s', (_, token) => {
  const withValue = (value) => (builder) => builder.overrideProvider(token).useValue(value);
  const withFactory = (value) => (builder) =>
    builder.overrideProvider(token).useFactory({ factory: async () => value });

  describe.each([
    ['a value', withValue],
    ['a factory', withFactory],
  ])('with %s', (_, override) => {
    test.each([
      ["in the store's module", (Counter) => ({ providers: [Counter] })],
      ['in a module that imports nothing', (Counter) => ({ imports: [moduleOf({ providers: [Counter] })] })],
      ['from a factory', (Counter) => ({ providers: [{ provide: Counter, useFactory: () => new Counter() }] })],
    ])('moves Cache, and the decorators of a provider %s', async (_, place) => {
      const [Counter, real, other] = [counterClass(), open(), open()];
      const { imports = [], providers } = place(Counter);
      const module = await compile(
        { imports: [...imports, CacheModule.register({ store: real })], providers },
        override(other),
      );
      await module.get(Counter).next();
      await module.get(Cache).set('key', 2);
      expect(module.get(MemcachedStore)).toBe(other);
      expect(await other.getMany(['Counter.next()', 'key'])).toEqual([1, 2]);
      expect(await real.getMany(['Counter.next()', 'key'])).toEqual([undefined, undefined]);
    });
  });

  test.each([
    ['a store that is turned off', () => memcachedRing({ enabled: false })],
    ['a mock', () => ({ get: vi.fn() })],
  ])('with %s caches nothing', async (_, replacement) => {
    captureWarnings();
    const [Counter, real] = [counterClass(), open()];
    const metadata = { imports: [CacheModule.register({ store: real })], providers: [Counter] };
    const module = await compile(metadata, withValue(replacement()));
    await module.get(Counter).next();
    await module.get(Cache).set('key', 1);
    expect(await module.get(Counter).next()).toBe(2);
    expect(await module.get(Cache).get('key')).toBeUndefined();
    expect(await real.getMany(['Counter.next()', 'key'])).toEqual([undefined, undefined]);
  });

  test('gives a store to a module that has none', async () => {
    const store = open();
    await (await compile({ imports: [CacheModule.register()] }, withValue(store))).get(Cache).set('key', 1);
    expect(await store.get('key')).toBe(1);
  });

  test("closes the module's own store with the app, and leaves the test's open", async () => {
    const [real, other] = [open(), open()];
    await (await compile({ imports: [CacheModule.register({ store: real })] }, withValue(other))).close();
    await expect(real.get('key')).rejects.toMatchObject({ code: 'CLOSED' });
    expect(await other.set('key', 1)).toBe(true);
  });

  test('moves the health indicator, for which a store that is turned off is up', async () => {
    const imports = [CacheModule.register({ store: open() })];
    const module = await compile({ imports }, withValue(memcachedRing({ enabled: false })));
    expect(await module.get(MemcachedHealthIndicator).isHealthy('cache', { minNodes: 1 })).toEqual({
      cache: { status: 'up', nodes: {} },
    });
  });
});
