import 'reflect-metadata';
import { Controller, Get } from '@nestjs/common';
import { APP_GUARD } from '@nestjs/core';
import { ThrottlerGuard, ThrottlerModule, ThrottlerStorageService } from '@nestjs/throttler';
import { expect, onTestFinished, test, vi } from 'vitest';
import { createRing } from '../../src/index.js';
import { throttlerStorage } from '../../src/nest/index.js';
import { runModule } from '../support/processes.js';
import {
  failureOf,
  fakeClock,
  numbered,
  openStore,
  openTwins,
  ownCluster,
  sharedCluster,
  unique,
} from '../support/servers.js';
import { PLATFORMS, startApp } from './apps.js';

const cluster = sharedCluster();

@Controller()
class Home {
  @Get()
  home() {
    return 'ok';
  }
}

async function start(throttlers, { storage = undefined, platform = undefined, ...options } = {}) {
  storage ??= throttlerStorage(openStore({ servers: cluster.servers }));
  const { request } = await startApp(
    {
      imports: [ThrottlerModule.forRoot({ throttlers, storage, ...options })],
      controllers: [Home],
      providers: [{ provide: APP_GUARD, useClass: ThrottlerGuard }],
    },
    platform,
  );
  const statuses = async (count) => {
    const found = [];
    while (found.length < count) found.push((await request('/')).status);
    return found;
  };
  return { statuses, header: async (name) => (await request('/')).headers.get(name) };
}

test.each(Object.keys(PLATFORMS))('two apps on %s share one limit, which starts again', async (platform) => {
  const [first, second] = await Promise.all(
    openTwins({ servers: cluster.servers }).map((store) =>
      start([{ ttl: 60_000, limit: 3 }], { storage: throttlerStorage(store), platform }),
    ),
  );
  const advance = fakeClock();
  expect(await first.header('x-ratelimit-remaining')).toBe('2');
  advance(20_000);
  expect(await second.header('x-ratelimit-reset')).toBe('40');
  advance(40_000);
  expect(await first.statuses(2)).toEqual([200, 200]);
  expect(await second.statuses(2)).toEqual([200, 429]);
});

test.each([
  [undefined, 60],
  [600_000, 600],
  [5000, 5],
  [0, 50],
])('with the blockDuration %s, a block lasts %i s however often the client tries', async (blockDuration, seconds) => {
  const [{ statuses, header }, advance] = [await start([{ ttl: 60_000, limit: 2, blockDuration }]), fakeClock()];
  await statuses(2);
  advance(10_000);
  expect(await header('retry-after')).toBe(String(seconds));
  advance(seconds * 1000 - 1);
  expect(await header('retry-after')).toBe('1');
  advance(1);
  expect(await statuses(3)).toEqual([200, 200, 429]);
});

test('named throttlers count apart, even under one key', async () => {
  const throttlers = [
    { name: 'short', ttl: 10_000, limit: 2 },
    { name: 'long', ttl: 60_000, limit: 3 },
  ];
  const [{ statuses, header }, advance] = [await start(throttlers, { generateKey: () => 'one key' }), fakeClock()];
  expect(await statuses(3)).toEqual([200, 200, 429]);
  advance(10_000);
  expect(await statuses(1)).toEqual([200]);
  expect(await header('retry-after-long')).toBe('60');
});

test('exactly the limit passes across four processes', async () => {
  const source = `import { memcachedRing, throttlerStorage } from 'memcached-ring/nest';
    const storage = throttlerStorage(memcachedRing({ namespace: '${unique()}', timeout: '5s' }));
    const hits = Array.from({ length: 100 }, () => storage.increment('key', 60000, 150, 60000, 'default'));
    console.log((await Promise.all(hits)).filter(({ isBlocked }) => !isBlocked).length);`;
  const outputs = await Promise.all([1, 2, 3, 4].map(() => runModule(source, cluster.servers)));
  expect(outputs.reduce((sum, { stdout }) => sum + Number.parseInt(stdout, 10), 0)).toBe(150);
});

test.each([
  [undefined, 500],
  [{ skipOnError: true }, 200],
])('in an outage, with the options %j, a request gets %i', async (options, status) => {
  const { servers, stop } = await ownCluster({ nodes: 1 });
  await stop();
  const store = openStore({ servers });
  const storage = throttlerStorage(store, options);
  expect(await (await start([{ ttl: 60_000, limit: 1 }], { storage })).statuses(2)).toEqual([status, status]);
  expect(store.errors).toMatchObject(Array(2).fill({ code: 'NODE_UNAVAILABLE', server: servers[0] }));
  expect(store.metrics().errors).toBe(2);
});

test.each([false, true])('with skipOnError: %s, limits from environment variables are numbers', async (skipOnError) => {
  const storage = throttlerStorage(openStore({ servers: cluster.servers }), { skipOnError });
  const [{ statuses }, advance] = [await start([{ ttl: '60000', limit: '2' }], { storage }), fakeClock()];
  expect(await statuses(4)).toEqual([200, 200, 429, 429]);
  advance(60_000);
  expect(await statuses(1)).toEqual([200]);
});

test.each([
  ['ttl', ['1m', 2, 0]],
  ['limit', [1000, undefined, 0]],
  ['blockDuration', [1000, 2, Number.NaN]],
])('a %s that is no number is refused by name, even with skipOnError', async (name, numbers) => {
  const storage = throttlerStorage(openStore({ servers: cluster.servers }), { skipOnError: true });
  await expect(storage.increment('key', ...numbers, 'default')).rejects.toThrow(`The throttler's ${name} must be`);
});

test.each([
  [Infinity, 2, Infinity],
  [Infinity, 2, 0],
  [60_000, 2, Infinity],
  [60_000, Infinity, 60_000],
  [0, 2, 0],
  [0, 2, 60_000],
  [0, 0, 0],
  [-1, 2, -1],
])(
  "with the ttl %d, limit %d and blockDuration %d, a burst fares as in the throttler's own storage",
  async (...limits) => {
    fakeClock();
    const own = new ThrottlerStorageService();
    onTestFinished(() => own.onApplicationShutdown());
    const outcomes = async (storage) => {
      const hits = await Promise.all(numbered(50).map(() => storage.increment('key', ...limits, 'default')));
      return hits
        .map((hit) => (hit.isBlocked ? `retry after ${hit.timeToBlockExpire}` : `hit ${hit.totalHits}`))
        .sort();
    };
    expect(await outcomes(throttlerStorage(openStore({ servers: cluster.servers })))).toEqual(await outcomes(own));
  },
);

test('a burst is counted although each window ends before the other requests have seen it', async () => {
  const storage = throttlerStorage(openStore({ servers: cluster.servers }));
  let now = Date.now();
  vi.spyOn(Date, 'now').mockImplementation(() => (now += 2));
  const hits = await Promise.all(numbered(50).map(() => storage.increment('key', 1, 100, 1, 'default')));
  expect(hits.filter(({ isBlocked }) => !isBlocked)).toHaveLength(50);
});

test('with one of three servers dead, only the counters whose window it holds fail', async () => {
  const { servers, nodes } = await ownCluster({ nodes: 3 });
  const store = openStore({ servers });
  const [storage, ring, keys] = [throttlerStorage(store), createRing(servers), numbered(200)];
  const hit = (key) => storage.increment(key, 60_000, 5, 60_000, 'default');
  await Promise.all(keys.slice(0, 100).map(hit));
  await nodes[0].stop();
  const isOnDead = (key) => ring.locate(store.serverKey(`window:throttler:["default","${key}"]`)).name === servers[0];
  const outcomes = await Promise.allSettled(keys.map(hit));
  expect(outcomes.map(({ status }) => status === 'rejected')).toEqual(keys.map(isOnDead));
  expect((await failureOf(hit(keys.find(isOnDead)))).message).not.toContain('127.0.0.1');
});
