// The recipes of docs/testing.md are tests themselves, so importing them runs them.
import { Module } from '@nestjs/common';
import { Test } from '@nestjs/testing';
import { CacheModule, MemcachedStore, memcachedRing } from 'memcached-ring/nest';
import { beforeAll, expect, test, vi } from 'vitest';
import { sharedCluster } from '../support/servers.js';
import { importSnippet } from './snippets.js';

const PAGE = 'docs/testing.md';
const cluster = sharedCluster({ nodes: 1 });

const { Tickets } = await importSnippet(PAGE, 0);

@Module({
  imports: [
    CacheModule.registerAsync({
      useFactory: () => ({ store: memcachedRing({ servers: cluster.servers, namespace: 'app' }) }),
    }),
  ],
  providers: [Tickets],
})
class AppModule {}

beforeAll(() => void vi.stubGlobal('Tickets', Tickets).stubGlobal('AppModule', AppModule));

await importSnippet(PAGE, 1);
await importSnippet(PAGE, 2);

test('without a namespace of its own, an app gets what the app before it cached', async () => {
  const startApp = () => Test.createTestingModule({ imports: [AppModule] }).compile();
  const first = await startApp();
  await first.get(Tickets).next();
  await first.close();

  const second = await startApp();
  await second.get(Tickets).next();
  expect(second.get(MemcachedStore).metrics().loads).toBe(0);
  await second.close();
});
