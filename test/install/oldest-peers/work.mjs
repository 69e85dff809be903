// Puts features to work on whatever peers are installed, and prints how each went: node work.mjs FORMAT FEATURE…
// Each feature runs twice over, on two stores that share only the servers, so nothing can pass by caching in memory.
import assert from 'node:assert';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { createRequire } from 'node:module';

const [format, ...names] = process.argv.slice(2);
const load = format === 'esm' ? (name) => import(name) : createRequire(import.meta.url);
const loadDefault = async (name) => (await load(name)).default ?? (await load(name));
const { memcachedRing } = await load('memcached-ring');

/** What ends the servers and the stores. */
const stops = [];

/** Applies decorators as TypeScript would. */
function decorate(type, method, ...decorators) {
  const descriptor = Object.getOwnPropertyDescriptor(type.prototype, method);
  Object.defineProperty(type.prototype, method, Reflect.decorate(decorators, type.prototype, method, descriptor));
}

async function startNest(metadata) {
  const { NestFactory } = await load('@nestjs/core');
  const { Module } = await load('@nestjs/common');
  class App {}
  Module(metadata)(App);
  const app = await NestFactory.create(App, { logger: false, abortOnError: false, forceCloseConnections: true });
  stops.push(() => app.close());
  await app.listen(0, '127.0.0.1');
  return app;
}

async function get(server, path, cookie = '') {
  const reply = await fetch(`http://127.0.0.1:${server.address().port}${path}`, { headers: { cookie } });
  return { status: reply.status, body: await reply.text(), cookie: reply.headers.getSetCookie()[0]?.split(';')[0] };
}

const FEATURES = {
  async keyv(stores) {
    const Keyv = await loadDefault('keyv');
    const [first, second] = stores.map((store) => new Keyv({ store }));
    for (const key of ['deleted', 'cleared']) await first.set(key, { key }, 60_000);
    assert.deepStrictEqual(await second.get('deleted'), { key: 'deleted' });
    assert.strictEqual(await second.delete('deleted'), true);
    assert.deepStrictEqual(await first.get(['deleted', 'cleared']), [undefined, { key: 'cleared' }]);
    const entries = [];
    for await (const entry of second.iterator()) entries.push(entry);
    assert.deepStrictEqual(entries, [['cleared', { key: 'cleared' }]]);
    await second.clear();
    assert.strictEqual(await first.get('cleared'), undefined);
  },

  async 'cache-manager'(stores) {
    const { createCache } = await load('cache-manager');
    const Keyv = await loadDefault('keyv');
    const wrapped = stores.map((store) => new Keyv({ store: store.withNamespace('keyv') }));
    for (const tiers of [wrapped, stores]) {
      const [first, second] = tiers.map((tier) => createCache({ stores: [tier] }));
      await first.wrap('key', () => ({ from: 'first' }), 60_000);
      assert.deepStrictEqual(await second.wrap('key', () => ({ from: 'second' }), 60_000), { from: 'first' });
      await second.del('key');
      assert.strictEqual((await first.get('key')) ?? undefined, undefined);
    }
    for (const keyv of wrapped) await keyv.disconnect();
  },

  async nest(stores) {
    const { Controller, Get, UseInterceptors } = await load('@nestjs/common');
    const { CACHE_MANAGER, Cacheable, CacheInterceptor, CacheModule } = await load('memcached-ring/nest');
    class Words {
      async first(text) {
        return text;
      }
    }
    decorate(Words, 'first', Cacheable({ key: 'word', ttl: '1m' }));
    let renders = 0;
    class Pages {
      page() {
        return `render ${++renders}`;
      }
    }
    decorate(Pages, 'page', Get('page'), UseInterceptors(CacheInterceptor));
    Controller()(Pages);
    const start = (cacheModule) => startNest({ imports: [cacheModule], providers: [Words], controllers: [Pages] });
    const first = await start(CacheModule.register({ store: stores[0], ttl: 60_000 }));
    const second = await start(CacheModule.registerAsync({ useFactory: () => ({ store: stores[1] }) }));

    await first.get(Words).first('first');
    assert.strictEqual(await second.get(Words).first('second'), 'first');

    const caches = [first, second].map((app) => app.get(CACHE_MANAGER));
    await caches[0].wrap('wrapped', () => new Date(5));
    assert.deepStrictEqual(await caches[1].wrap('wrapped', () => new Date(6)), new Date(5));
    await caches[1].del('wrapped');
    assert.strictEqual(await stores[0].has('wrapped'), false);

    await get(first.getHttpServer(), '/page');
    // The interceptor does not wait for its write, but a read on the same socket comes after it.
    assert.strictEqual(await caches[0].get('/page'), 'render 1');
    assert.strictEqual((await get(second.getHttpServer(), '/page')).body, 'render 1');
    await caches[1].clear();
    assert.strictEqual(await first.get(Words).first('again'), 'again');
  },

  async throttler(stores) {
    const { Controller, Get } = await load('@nestjs/common');
    const { APP_GUARD } = await load('@nestjs/core');
    const { ThrottlerGuard, ThrottlerModule } = await load('@nestjs/throttler');
    const { throttlerStorage } = await load('memcached-ring/nest');
    class Pages {
      page() {}
    }
    decorate(Pages, 'page', Get('page'));
    Controller()(Pages);
    const apps = [];
    for (const store of stores) {
      const module = ThrottlerModule.forRoot({
        throttlers: [{ ttl: 60_000, limit: 3 }],
        storage: throttlerStorage(store),
      });
      const providers = [{ provide: APP_GUARD, useClass: ThrottlerGuard }];
      apps.push(await startNest({ imports: [module], providers, controllers: [Pages] }));
    }
    const statuses = [];
    for (const at of [0, 1, 0, 1, 0]) statuses.push((await get(apps[at].getHttpServer(), '/page')).status);
    assert.deepStrictEqual(statuses, [200, 200, 200, 429, 429]);
  },

  async fastify(stores) {
    const Fastify = await loadDefault('fastify');
    const { memcachedPlugin } = await load('memcached-ring/fastify');
    let renders = 0;
    const start = async (store) => {
      const app = await Fastify().register(memcachedPlugin, { store });
      stops.push(() => app.close());
      app.addHook('onSend', async (_, reply) => void reply.header('x-hook', 'ran'));
      app.get('/page', { config: { cache: { ttl: '1m', tags: ['pages'] } } }, async () => ({ render: ++renders }));
      return (headers) => app.inject({ url: '/page', headers });
    };
    const [first, second] = await Promise.all(stores.map(start));
    await first();
    const hit = await second();
    assert.deepStrictEqual([hit.json(), hit.headers['x-cache'], hit.headers['x-hook']], [{ render: 1 }, 'HIT', 'ran']);
    assert.strictEqual((await second({ 'if-none-match': hit.headers.etag })).statusCode, 304);
    await stores[0].invalidateTags('pages');
    assert.deepStrictEqual((await second()).json(), { render: 2 });
  },

  async express(stores) {
    const [express, session] = await Promise.all(['express', 'express-session'].map(loadDefault));
    const { sessionStore } = await load('memcached-ring/express');
    const start = async (store) => {
      const options = { secret: 's'.repeat(32), resave: false, saveUninitialized: false, cookie: { maxAge: 60_000 } };
      const app = express().use(session({ ...options, store: sessionStore(store) }));
      app.get('/login', (request, response) => {
        request.session.user = 'Ada';
        response.end();
      });
      app.get('/me', (request, response) => response.end(request.session.user ?? 'nobody'));
      app.get('/logout', (request, response) => request.session.destroy(() => response.end()));
      const server = app.listen(0, '127.0.0.1');
      stops.push(() => server.close().closeAllConnections());
      await once(server, 'listening');
      return server;
    };
    const [first, second] = await Promise.all(stores.map(start));
    const { cookie } = await get(first, '/login');
    // Each read renews the session, which must leave it whole.
    for (const server of [second, first]) assert.strictEqual((await get(server, '/me', cookie)).body, 'Ada');
    await get(second, '/logout', cookie);
    assert.strictEqual((await get(first, '/me', cookie)).body, 'nobody');
  },

  async postgres([writer, reader]) {
    const pg = await loadDefault('pg');
    const { watchPostgres } = await load('memcached-ring/postgres');
    stops.push(watchPostgres(pg, writer));
    const pool = new pg.Pool({ connectionString: process.env.DATABASE_URL });
    stops.push(() => pool.end());
    await pool.query("drop table if exists words; create table words as select 'first' as word");
    const select = async () => (await pool.query('select word from words')).rows[0].word;
    // Only one store watches, so the other can learn of a write only from the servers.
    async function expectEvictedAndLoad(word) {
      assert.strictEqual(await reader.get('word'), undefined);
      await writer.getOrSet('word', select, { ttl: '1m', tables: ['words'] });
      assert.strictEqual(await reader.get('word'), word);
    }
    await expectEvictedAndLoad('first');
    await pool.query('update words set word = $1', ['second']);
    await expectEvictedAndLoad('second');

    const client = await pool.connect();
    try {
      for (const sql of ['begin', "update words set word = 'third'"]) await client.query(sql);
      assert.strictEqual(await reader.get('word'), 'second');
      await client.query('commit');
    } finally {
      client.release();
    }
    await expectEvictedAndLoad('third');
  },

  async otel(stores) {
    const api = await load('@opentelemetry/api');
    const { MeterProvider, MetricReader } = await load('@opentelemetry/sdk-metrics');
    const { BasicTracerProvider, InMemorySpanExporter, SimpleSpanProcessor } = await load(
      '@opentelemetry/sdk-trace-base',
    );
    const { instrument } = await load('memcached-ring/otel');
    // It comes before the SDK, and so has to find the global providers later.
    stops.push(instrument(stores[1]));
    const [reader, exporter] = [new MetricReader(), new InMemorySpanExporter()];
    const [meters, tracers] = [new MeterProvider(), new BasicTracerProvider()];
    meters.addMetricReader(reader);
    tracers.addSpanProcessor(new SimpleSpanProcessor(exporter));
    api.metrics.setGlobalMeterProvider(meters);
    api.trace.setGlobalTracerProvider(tracers);

    await stores[0].set('hit', 1);
    for (const key of ['hit', 'miss']) await stores[1].getOrSet(key, () => 2);
    const results = exporter.getFinishedSpans().map(({ attributes }) => attributes['cache.result']);
    assert.deepStrictEqual(results, ['hit', 'miss']);
    const { metrics } = (await reader.collect()).resourceMetrics.scopeMetrics[0];
    const firstValueOf = (name) =>
      metrics.find(({ descriptor }) => descriptor.name === `memcached_ring.${name}`)?.dataPoints[0]?.value;
    assert.deepStrictEqual(['hits', 'misses', 'server.up'].map(firstValueOf), [1, 1, 1]);
  },
};

const outcomes = {};
for (const name of names) {
  const namespace = randomUUID();
  const stores = [0, 1].map(() => memcachedRing({ namespace, timeout: '30s' }));
  outcomes[name] = await FEATURES[name](stores).then(
    () => 'works',
    (error) => error.stack,
  );
  for (const stop of stops.splice(0)) await stop();
  for (const store of stores) await store.close();
}
console.log(JSON.stringify(outcomes));
