// Each subject is an app that answers GET /orders/:id, and gives the URL at which it listens.
// Nest and Fastify are not among the benchmark's packages. They come from the project's, so that the apps and the
// library share one copy of each.
import { decorate } from '../decorate.mjs';
import { importLibrary } from '../library.mjs';
import { createRedisKeyv } from '../redis-keyv.mjs';

const LOOPBACK = '127.0.0.1';
const TTL = 600_000;

/** A controller that calls the provider `Orders`. It runs on Nest's Fastify adapter, the faster of the two. */
async function startNest(cacheModule, Orders, ...routeDecorators) {
  const { Controller, Get, Inject, Injectable, Module, Param } = await import('@nestjs/common');
  const { NestFactory } = await import('@nestjs/core');
  const { FastifyAdapter } = await import('@nestjs/platform-fastify');
  class OrdersController {
    constructor(orders) {
      this.orders = orders;
    }
    find(id) {
      return this.orders.find(Number(id));
    }
  }
  class App {}
  Injectable()(Orders);
  Inject(Orders)(OrdersController, undefined, 0);
  Param('id')(OrdersController.prototype, 'find', 0);
  decorate(OrdersController, 'find', Get(':id'), ...routeDecorators);
  Controller('orders')(OrdersController);
  Module({ imports: [cacheModule], controllers: [OrdersController], providers: [Orders] })(App);
  const app = await NestFactory.create(App, new FastifyAdapter(), { logger: ['error', 'warn'] });
  await app.listen(0, LOOPBACK);
  return app.getUrl();
}

const ordersFrom = (load) =>
  class Orders {
    async find(id) {
      return load(id);
    }
  };

async function stockCacheModule(redisUrl) {
  const { CacheModule } = await import('@nestjs/cache-manager');
  return CacheModule.register({ stores: [await createRedisKeyv(redisUrl)], ttl: TTL });
}

async function startCacheable({ build, servers, load }, storeOptions, methodOptions) {
  const { Cacheable, CacheModule, memcachedRing } = await importLibrary(build, 'nest');
  const Orders = ordersFrom(load);
  decorate(Orders, 'find', Cacheable({ ttl: '10m', ...methodOptions }));
  return startNest(CacheModule.register({ store: memcachedRing({ servers, ...storeOptions }) }), Orders);
}

export const APPS = {
  '@Cacheable': (settings) => startCacheable(settings),

  // These two share a server. In one namespace, each would hit what the other had loaded.
  '@Cacheable, the default': (settings) => startCacheable(settings, { namespace: settings.prefix }),
  '@Cacheable, inherit: false': (settings) =>
    startCacheable(settings, { namespace: settings.prefix }, { inherit: false }),

  async 'stock CacheInterceptor'({ redisUrl, load }) {
    const { UseInterceptors } = await import('@nestjs/common');
    const { CacheInterceptor } = await import('@nestjs/cache-manager');
    return startNest(await stockCacheModule(redisUrl), ordersFrom(load), UseInterceptors(CacheInterceptor));
  },

  async 'stock cache.wrap'({ redisUrl, prefix, load }) {
    const { Inject } = await import('@nestjs/common');
    const { CACHE_MANAGER } = await import('@nestjs/cache-manager');
    class Orders {
      constructor(cache) {
        this.cache = cache;
      }
      find(id) {
        return this.cache.wrap(`${prefix}:order:${id}`, () => load(id));
      }
    }
    Inject(CACHE_MANAGER)(Orders, undefined, 0);
    return startNest(await stockCacheModule(redisUrl), Orders);
  },

  async 'cached route'({ build, servers, load }) {
    const { fastify } = await import('fastify');
    const { memcachedPlugin } = await importLibrary(build, 'fastify');
    const app = fastify();
    await app.register(memcachedPlugin, { servers });
    app.get('/orders/:id', { config: { cache: { ttl: '10m' } } }, (request) => load(Number(request.params.id)));
    return app.listen({ host: LOOPBACK, port: 0 });
  },

  async 'constant route'({ constantOf }) {
    const { fastify } = await import('fastify');
    const app = fastify();
    app.get('/orders/:id', (request) => constantOf(Number(request.params.id)));
    return app.listen({ host: LOOPBACK, port: 0 });
  },
};
