import cookie from '@fastify/cookie';
import rateLimit from '@fastify/rate-limit';
import session from '@fastify/session';
import { describe, expect, test } from 'vitest';
import { rateLimitStore, sessionStore } from '../../src/fastify/index.js';
import { runModule } from '../support/processes.js';
import { fakeClock, ownCluster, sharedCluster, unique } from '../support/servers.js';
import { appWith } from './apps.js';

const cluster = sharedCluster();

describe('@fastify/session', () => {
  async function start(namespace, maxAge?, servers = cluster.servers, beforeLogout = () => {}) {
    const { app, get } = await appWith({ servers, namespace, jitter: 1 });
    await app.register(cookie).register(session, {
      secret: 's'.repeat(32),
      cookie: { secure: false, maxAge },
      store: sessionStore(app.memcached, { ttl: '1h' }),
    });
    app.get('/', async (request) => (request.session.visits = (request.session.visits ?? 0) + 1));
    app.get('/logout', async (request) => {
      await beforeLogout();
      return request.session.destroy().then(() => 'bye');
    });
    app.get('/bad-cookie', async (request) => request.session.options({ domain: 'no domain' }) ?? 'ok');
    return get;
  }
  const login = async (get) => ({ cookie: (await get('/')).headers['set-cookie'].split(';')[0] });

  test('shares a session between apps until it is destroyed', async () => {
    const namespace = unique();
    const [first, second] = [await start(namespace), await start(namespace)];
    const headers = await login(first);
    expect((await second('/', headers)).body).toBe('2');
    await second('/logout', headers);
    expect((await first('/', headers)).body).toBe('1');
  });

  test('fails a logout that did not reach the server', async () => {
    const { servers, stop } = await ownCluster({ nodes: 1 });
    const get = await start(unique(), undefined, servers, stop);
    expect((await get('/logout', await login(get))).json()).toMatchObject({
      statusCode: 500,
      code: 'NODE_UNAVAILABLE',
    });
  });

  test("turns a throw in the plugin's callback into a 500", async () => {
    expect((await (await start(unique()))('/bad-cookie')).statusCode).toBe(500);
  });

  test.each([
    [undefined, 3_600_000],
    [60 * 86_400_000, 60 * 86_400_000],
  ])('with the maxAge %s keeps it for %i ms', async (maxAge, life) => {
    const [get, advance] = [await start(unique(), maxAge), fakeClock()];
    const [kept, ended] = [await login(get), await login(get)];
    advance(life - 1);
    expect((await get('/', kept)).body).toBe('2');
    advance(1);
    expect((await get('/', ended)).body).toBe('1');
  });
});

describe('@fastify/rate-limit', () => {
  async function start(options = {}, servers = cluster.servers) {
    const { app, get } = await appWith({ servers, namespace: unique() });
    await app.register(rateLimit, { max: 2, timeWindow: 60_000, store: rateLimitStore(app.memcached), ...options });
    app.get('/', async () => 'ok');
    app.get('/own', { config: { rateLimit: { max: 1 } } }, async () => 'ok');
    const statuses = async (...paths) => {
      const found = [];
      for (const path of paths) found.push((await get(path)).statusCode);
      return found;
    };
    return { get, statuses };
  }

  test("counts a route's own limit apart, and starts again with the next window", async () => {
    const [{ get, statuses }, advance] = [await start(), fakeClock()];
    expect(await statuses('/', '/', '/', '/own', '/own')).toEqual([200, 200, 429, 200, 429]);
    advance(59_000);
    expect((await get('/')).headers['retry-after']).toBe('1');
    advance(1000);
    expect(await statuses('/', '/', '/')).toEqual([200, 200, 429]);
  });

  test.each([
    [{ continueExceeding: true }, '60'],
    [{ exponentialBackoff: true }, '120'],
  ])('with %j, going on prolongs the wait to %s s', async (options, wait) => {
    const [{ get, statuses }, advance] = [await start(options), fakeClock()];
    await statuses('/', '/', '/');
    advance(30_000);
    expect((await get('/')).headers['retry-after']).toBe(wait);
  });

  test.each([
    [
      'registrations',
      async (app, max, store) => {
        await app.register(rateLimit, { max, store });
        app.get(`/${max}`, async () => 'ok');
      },
    ],
    [
      'limiters whose max is a function',
      async (app, max, store) => {
        await app.register(rateLimit, { global: false, store });
        app.get(`/${max}`, { onRequest: app.rateLimit({ max: max === 1 ? () => 1 : () => 9 }) }, async () => 'ok');
      },
    ],
    [
      'versions of a route',
      async (app, max, store) => {
        await app.register(rateLimit, { global: false, store });
        app.get('/:any', { constraints: { version: `${max}.0.0` }, config: { rateLimit: { max } } }, async () => 'ok');
      },
    ],
  ])('counts two %s apart', async (_, limit) => {
    const { app, get } = await appWith({ servers: cluster.servers, namespace: unique() });
    for (const max of [9, 1]) await app.register((child) => limit(child, max, rateLimitStore(app.memcached)));
    const status = async (max) => (await get(`/${max}`, { 'accept-version': `${max}.0.0` })).statusCode;
    expect([await status(9), await status(1), await status(1)]).toEqual([200, 200, 429]);
  });

  test('lets exactly max requests through across four processes', async () => {
    const source = `import Fastify from 'fastify'; import rateLimit from '@fastify/rate-limit';
      import plugin, { rateLimitStore } from 'memcached-ring/fastify';
      const app = await Fastify().register(plugin, { namespace: '${unique()}', timeout: '5s' });
      await app.register(rateLimit, { max: 150, timeWindow: 60000, store: rateLimitStore(app.memcached) });
      app.get('/', async () => 'ok');
      const replies = await Promise.all(Array.from({ length: 100 }, () => app.inject('/')));
      console.log(replies.map((reply) => reply.statusCode).join());`;
    const outputs = await Promise.all([1, 2, 3, 4].map(() => runModule(source, cluster.servers)));
    const statuses = outputs.flatMap(({ stdout }) => stdout.trim().split(','));
    expect(['200', '429'].map((status) => statuses.filter((each) => each === status).length)).toEqual([150, 250]);
  });

  test('leaves an outage to skipOnError', async () => {
    const { servers, stop } = await ownCluster({ nodes: 1 });
    await stop();
    expect([
      await (await start({}, servers)).statuses('/'),
      await (await start({ skipOnError: true }, servers)).statuses('/'),
    ]).toEqual([[500], [200]]);
  });
});
