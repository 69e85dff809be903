import rateLimit from '@fastify/rate-limit';
import { describe, expect, test } from 'vitest';
import { rateLimitStore } from '../../src/fastify/index.js';
import { runModule } from '../support/processes.js';
import { captureWarnings, fakeClock, ownCluster, sharedCluster, unique } from '../support/servers.js';
import { appWith } from './apps.js';

const cluster = sharedCluster();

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
    return { get, statuses, store: app.memcached };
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

  test('counts the routes of one groupId together, and other groups apart', async () => {
    const { app, get } = await appWith({ servers: cluster.servers, namespace: unique() });
    await app.register(rateLimit, { global: false, store: rateLimitStore(app.memcached) });
    for (const [path, groupId] of Object.entries({ '/send': 'codes', '/resend': 'codes', '/login': 'logins' }))
      app.get(path, { config: { rateLimit: { max: 2, groupId } } }, async () => 'ok');
    const statuses = [];
    for (const path of ['/send', '/resend', '/send', '/resend', '/login']) statuses.push((await get(path)).statusCode);
    expect(statuses).toEqual([200, 200, 429, 429, 200]);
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

  test.each([
    [false, 500],
    [true, 200],
  ])('with skipOnError: %s, an outage gives %i, is reported, and shows no address', async (skipOnError, status) => {
    const { servers, stop } = await ownCluster({ nodes: 1 });
    await stop();
    const [{ get, store }, errors] = [await start({ skipOnError }, servers), []];
    store.on('error', (error) => errors.push(error));
    const { statusCode, body } = await get('/');
    expect(statusCode).toBe(status);
    expect(body).not.toContain('127.0.0.1');
    expect(errors).toMatchObject([{ code: 'NODE_UNAVAILABLE', server: servers[0] }]);
    expect(store.metrics().errors).toBe(1);
  });

  test.each([
    [0, [200, 200, 200]],
    [() => Infinity, [200, 200, 429]],
    [() => '60000', [200, 200, 429]],
  ])('takes the timeWindow %s', async (timeWindow, expected) => {
    expect(await (await start({ timeWindow })).statuses('/', '/', '/')).toEqual(expected);
  });

  test.each(['timeWindow', 'max'])(
    'warns once of a %s that is no number, which skipOnError would hide',
    async (name) => {
      const warnings = captureWarnings();
      await (await start({ [name]: () => 'many', skipOnError: true })).statuses('/', '/');
      expect(warnings).toEqual([expect.stringContaining(`The rate limit's ${name} must be a number`)]);
    },
  );
});
