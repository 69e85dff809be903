import 'reflect-metadata';
import { Controller, Get } from '@nestjs/common';
import { APP_GUARD } from '@nestjs/core';
import { ThrottlerGuard, ThrottlerModule } from '@nestjs/throttler';
import { expect, test } from 'vitest';
import { throttlerStorage } from '../../src/nest/index.js';
import { runModule } from '../support/processes.js';
import { fakeClock, openStore, openTwins, ownCluster, sharedCluster, unique } from '../support/servers.js';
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
  const storage = throttlerStorage(openStore({ servers }), options);
  expect(await (await start([{ ttl: 60_000, limit: 1 }], { storage })).statuses(2)).toEqual([status, status]);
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
