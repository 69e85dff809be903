// Each subject gives `read(id)`, which is the line that its user would write: it builds the key, the loader and the
// options on every call. `fill(id)` caches a value, where `read` is not enough.
import { setTimeout as sleep } from 'node:timers/promises';
import { crc32 } from 'node:zlib';
import { decorate } from '../decorate.mjs';
import { importLibrary } from '../library.mjs';
import { ENTITY_CLASSES } from '../orders.mjs';
import { createRedisKeyv } from '../redis-keyv.mjs';

/** Ten minutes. Peers get it as a number, which spares them parsing it. */
const TTL = 600_000;

async function openBentocache({ redisUrl, prefix, workload, load }) {
  const { Redis } = await import('ioredis');
  const { BentoCache, bentostore } = await import('bentocache');
  const { redisDriver } = await import('bentocache/drivers/redis');
  const { memoryDriver } = await import('bentocache/drivers/memory');
  const store = bentostore();
  if (workload.hasMemoryTier) store.useL1Layer(memoryDriver({ serialize: false }));
  store.useL2Layer(redisDriver({ connection: new Redis(redisUrl, { enableAutoPipelining: true }) }));
  const cache = new BentoCache({ default: 'cache', prefix, stores: { cache: store } }).use();
  const read = workload.hasTags
    ? (id) => cache.getOrSet({ key: `order:${id}`, factory: () => load(id), ttl: TTL, tags: ['orders', `order:${id}`] })
    : (id) => cache.getOrSet({ key: `order:${id}`, factory: () => load(id), ttl: TTL });
  return { cache, read };
}

const cacheableWith =
  (memoryOptions) =>
  async ({ redisUrl, prefix, load }) => {
    const { Cacheable, createKeyv } = await import('cacheable');
    const cache = new Cacheable({ primary: createKeyv(memoryOptions), secondary: await createRedisKeyv(redisUrl) });
    return { read: (id) => cache.getOrSet(`${prefix}:order:${id}`, () => load(id), { ttl: TTL }) };
  };

const ourStoreWith =
  (options) =>
  async ({ build, servers, prefix, workload, load }) => {
    const { memcachedRing } = await importLibrary(build);
    const store = memcachedRing({ servers, memory: workload.hasMemoryTier, ...options });
    const read = workload.hasTags
      ? (id) => store.getOrSet(`${prefix}:order:${id}`, () => load(id), { ttl: '10m', tags: ['orders', `order:${id}`] })
      : (id) => store.getOrSet(`${prefix}:order:${id}`, () => load(id), { ttl: '10m' });
    return { read, keepsTypes: true };
  };

const decoratedWith =
  (decorators) =>
  async ({ build, servers, load }) => {
    const { Cacheable, memcachedRing } = await importLibrary(build);
    class Orders {
      async find(id) {
        return load(id);
      }
    }
    decorate(Orders, 'find', Cacheable({ store: memcachedRing({ servers, decorators }), ttl: '10m' }));
    const orders = new Orders();
    return { read: (id) => orders.find(id), keepsTypes: true };
  };

export const SUBJECTS = {
  'memcached-ring': ourStoreWith({}),
  'ours, classes listed': ourStoreWith({ classes: ENTITY_CLASSES }),
  'ours, copy: false': ourStoreWith({ memory: { copy: false } }),
  'ours, no tier': ourStoreWith({ memory: false }),

  '@Cacheable': decoratedWith(undefined),
  'ours, with @Cacheable': decoratedWith(undefined),
  'ours, with @Cacheable, a scope and a version': decoratedWith({ scope: () => 'acme', version: 'a1f9' }),

  // No cache of ours can be faster than this. It has no stamps, TTLs, journal or metrics.
  async 'ours, the floor'({ build, servers, prefix, load }) {
    const client = new (await importLibrary(build)).MemcachedClient({ servers });
    const codec = new (await importLibrary(build, 'values')).ValueCodec(new Map(), undefined);
    const [forms, checksums] = [[], []];
    return {
      async read(id) {
        const payload = await client.getBuffer(`${prefix}:order:${id}`);
        return crc32(payload) === checksums[id] ? codec.decode({ form: forms[id], payload }) : undefined;
      },
      async fill(id) {
        const { form, payload } = codec.encode(await load(id));
        [forms[id], checksums[id]] = [form, crc32(payload)];
        await client.set(`${prefix}:order:${id}`, payload);
      },
      keepsTypes: true,
    };
  },

  async 'store.get'({ build, servers, prefix, load }) {
    const store = (await importLibrary(build)).memcachedRing({ servers });
    return {
      read: (id) => store.get(`${prefix}:order:${id}`),
      fill: async (id) => store.set(`${prefix}:order:${id}`, await load(id), { ttl: '10m' }),
      keepsTypes: true,
    };
  },

  bentocache: openBentocache,

  // bentocache asks Redis twice for a tag that was never invalidated, and once for one that was. This is its best case.
  async 'bentocache, tags stored'(settings) {
    const { cache, read } = await openBentocache(settings);
    await cache.deleteByTag({ tags: ['orders'] });
    return {
      read,
      async fill(id) {
        await cache.deleteByTag({ tags: [`order:${id}`] });
        // An entry from the same millisecond as an invalidation counts as invalidated.
        await sleep(3);
        await read(id);
      },
    };
  },

  async 'cache-manager'({ redisUrl, prefix, load }) {
    const { createCache } = await import('cache-manager');
    const cache = createCache({ stores: [await createRedisKeyv(redisUrl)] });
    return { read: (id) => cache.wrap(`${prefix}:order:${id}`, () => load(id), TTL) };
  },

  async 'ioredis by hand'({ redisUrl, prefix, load }) {
    const { Redis } = await import('ioredis6');
    const redis = new Redis(redisUrl, { enableAutoPipelining: true });
    async function getOrSet(key, loader, ttl) {
      const cached = await redis.get(key);
      if (cached !== null) return JSON.parse(cached);
      const value = await loader();
      await redis.set(key, JSON.stringify(value), 'PX', ttl);
      return value;
    }
    return { read: (id) => getOrSet(`${prefix}:order:${id}`, () => load(id), TTL) };
  },

  cacheable: cacheableWith({}),
  'cacheable, no copies': cacheableWith({ useClone: false }),

  async 'layered-loader'({ redisUrl, prefix, load }) {
    const { Redis } = await import('ioredis');
    const { Loader, RedisCache } = await import('layered-loader');
    const redis = new Redis(redisUrl, { enableAutoPipelining: true });
    const loader = new Loader({
      inMemoryCache: { cacheType: 'lru-object', maxItems: 1000, ttlInMsecs: TTL },
      asyncCache: new RedisCache(redis, { json: true, prefix, ttlInMsecs: TTL }),
      dataSourceGetOneFn: (key) => load(Number(key.slice('order:'.length))),
    });
    return { read: (id) => loader.get(`order:${id}`) };
  },
};
