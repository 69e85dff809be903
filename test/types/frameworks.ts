// The store fits each framework's types without a cast.
import { once } from 'node:events';
import rateLimit from '@fastify/rate-limit';
import session from '@fastify/session';
import { CacheModule as StockCacheModule } from '@nestjs/cache-manager';
import type { HealthCheckService } from '@nestjs/terminus';
import Fastify from 'fastify';
import { Keyv, type KeyvStoreAdapter } from 'keyv';
import { Keyv as Keyv6, type KeyvStorageAdapter } from 'keyv6';
import { memcachedRing } from 'memcached-ring';
import defaultPlugin, { memcachedPlugin, rateLimitStore, sessionStore } from 'memcached-ring/fastify';
import { CacheModule, type MemcachedHealthIndicator } from 'memcached-ring/nest';

const store = memcachedRing({ servers: ['a', { host: 'b', weight: 2 }], ttl: '5m' });

export const adapters: [KeyvStoreAdapter, KeyvStorageAdapter] = [store, store];
new Keyv({ store });
new Keyv(store, { namespace: 'a' });
new Keyv6({ store });
new Keyv6(store);

StockCacheModule.register({ stores: [store] });
CacheModule.register({ store, isGlobal: true, ttl: 1000 });
CacheModule.register({ stores: [new Keyv(), store] });
CacheModule.registerAsync({ useFactory: async () => ({ store }) });
// @ts-expect-error: not a store
CacheModule.register({ store: 42 });

export const check = (health: HealthCheckService, memcached: MemcachedHealthIndicator) =>
  health.check([() => memcached.isHealthy()]);

const app = Fastify();
app.register(memcachedPlugin);
app.register(defaultPlugin, { store, name: 'pages' });
app.register(session, { secret: 'x', store: sessionStore(store) });
app.register(rateLimit, { store: rateLimitStore(store) });
app.get('/', { config: { cache: { ttl: '1m', tags: (request) => [request.url] } } }, async () => {
  const top: number[] = await app.memcached.getOrSet('top', async () => [1], { unless: (list) => list.length === 0 });
  const cleared: boolean = await app.memcached.clear();
  return { top, cleared };
});

store.on('nodeDown', ({ server, error }) => console.log(server, error.code));
void once(store, 'nodeUp');
