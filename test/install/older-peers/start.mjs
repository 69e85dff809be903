// Starts features beside whatever peers are installed, and prints how each went: node start.mjs FORMAT FEATURE…
import { createRequire } from 'node:module';

const [format, ...names] = process.argv.slice(2);
const load = format === 'esm' ? (name) => import(name) : createRequire(import.meta.url);
const { memcachedRing } = await load('memcached-ring');
const store = memcachedRing({ namespace: `older-peers-${process.pid}`, timeout: '30s' });

const FEATURES = {
  store: () => store.getOrSet('key', () => 'value'),
  async nest() {
    const { NestFactory } = await load('@nestjs/core');
    const { Cache, CacheModule } = await load('memcached-ring/nest');
    const module = { module: class App {}, imports: [CacheModule.register({ store })] };
    const app = await NestFactory.createApplicationContext(module, { logger: false, abortOnError: false });
    await app.get(Cache).set('key', 'value');
  },
  throttler: async () => (await load('memcached-ring/nest')).throttlerStorage(store),
  async fastify() {
    const { default: Fastify } = await load('fastify');
    await Fastify().register((await load('memcached-ring/fastify')).memcachedPlugin, { store });
  },
  async otel() {
    (await load('memcached-ring/otel')).instrument(store);
    await store.get('key');
  },
  express: async () => (await load('memcached-ring/express')).sessionStore(store),
  async postgres() {
    const stop = (await load('memcached-ring/postgres')).watchPostgres(await load('pg'), store);
    stop();
  },
};

const outcomes = {};
for (const name of names) {
  outcomes[name] = await FEATURES[name]().then(
    () => 'works',
    (error) => error.message,
  );
}
console.log(JSON.stringify(outcomes));
await store.close();
