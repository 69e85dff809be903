import { once } from 'node:events';
import { connect } from 'node:http2';
import { PassThrough, Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import compress from '@fastify/compress';
import cookie from '@fastify/cookie';
import Fastify from 'fastify';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { memcachedPlugin } from '../../src/fastify/index.js';
import { fakeClock, openStore, pausedLoader, sharedCluster, unique } from '../support/servers.js';
import { appWith, routesOn } from './apps.js';

const cluster = sharedCluster({ nodes: 1 });
const route = routesOn(cluster);

/** A listening app whose page, 'old', has just gone stale. Real sockets, because a late write must meet a real response. */
async function stale(cache, prepare?, headers = {}) {
  const started = await route({ ttl: '1m', ...cache }, async (_, reply) => reply.headers(headers) && 'old', prepare);
  const url = await started.app.listen({ port: 0, host: '127.0.0.1' });
  const get = async (path = '/', sent = {}) => {
    const response = await fetch(url + path, { headers: sent });
    return { status: response.status, headers: Object.fromEntries(response.headers), body: await response.text() };
  };
  const advance = fakeClock();
  await get();
  await expect.poll(async () => (await get()).headers['x-cache']).toBe('HIT');
  advance(60_000);
  const complaints = () => started.logged.filter((line) => /already sent|headers|write after/i.test(line));
  return { ...started, get, advance, complaints, body: async () => (await get()).body };
}

const failure = (statusCode) => Object.assign(new Error('broken'), { statusCode });

/** The ways in which a handler may answer 'new' once `wait` has ended. */
const STYLES = [
  ['returns', (wait) => async (_, reply) => reply.header('x-new', await wait()) && 'new'],
  ['returns JSON', (wait) => async (_, reply) => reply.header('x-new', await wait()) && { toJSON: () => 'new' }],
  ['sends later', (wait) => (_, reply) => void wait().then((value) => reply.header('x-new', value).send('new'))],
  ['awaits its send', (wait) => async (_, reply) => await reply.header('x-new', await wait()).send('new')],
  [
    'keeps the raw response',
    (wait) => async (_, reply) => {
      const { raw } = reply;
      const value = await wait();
      raw.setHeader('x-new', value);
      return 'new';
    },
  ],
];

describe.each([
  ['staleWhileRevalidate', { staleWhileRevalidate: '1h' }],
  ['softTimeout', { staleIfError: '1h', softTimeout: 20 }],
])('with %s', (_, cache) => {
  test.each(STYLES)('clients get the old page while a handler that %s makes the new one', async (_, style) => {
    const { get, handler, complaints } = await stale(cache);
    const slow = pausedLoader();
    handler.mockClear().mockImplementation(style(slow.load));
    for (const reply of await Promise.all([get(), get(), get()]))
      expect(reply).toMatchObject({ status: 200, body: 'old', headers: { 'x-cache': 'HIT', age: '60' } });
    await slow.began;
    slow.resolve('yes');
    await expect
      .poll(get)
      .toMatchObject({ body: expect.stringContaining('new'), headers: { 'x-new': 'yes', age: '0' } });
    expect(handler).toHaveBeenCalledOnce();
    expect(complaints()).toEqual([]);
  });

  async function refreshWith(implementation, prepare?) {
    const started = await stale(cache, prepare, { 'x-old': 'yes' });
    const slow = pausedLoader();
    started.handler.mockImplementation(async () => 'next');
    started.handler.mockImplementationOnce((request, reply) => implementation(request, reply, slow.load));
    const first = await started.get();
    await slow.began;
    slow.resolve();
    return { ...started, first };
  }

  test('neither page has the headers of the other', async () => {
    const { first, get } = await refreshWith(async (_, reply, wait) => {
      reply.code(203).header('x-new', 'yes');
      await wait();
      return 'new';
    });
    expect(first.status).toBe(200);
    expect(first.headers).not.toHaveProperty('x-new');
    await expect.poll(get).toMatchObject({ status: 203, body: 'new', headers: { 'x-new': 'yes' } });
    expect((await get()).headers).not.toHaveProperty('x-old');
  });

  test("the end of the client's response cancels neither request.signal nor slow hooks", async () => {
    const { body } = await refreshWith(
      (request, _, wait) => wait().then(() => `aborted: ${request.signal.aborted}`),
      (app) => app.register(compress).addHook('onSend', () => new Promise((resolve) => setImmediate(resolve))),
    );
    await expect.poll(body).toBe('aborted: false');
  });

  test.each([
    ['is a 404', (reply) => reply.code(404).send('mine')],
    ['calls the not-found handler', (reply) => reply.callNotFound()],
    ['sets a cookie', (reply) => reply.setCookie('id', '1').send('mine')],
    ['is hijacked', (reply) => void reply.hijack().raw.end('mine')],
  ])('a refresh that %s is not shared, and ends the old page', async (_, answer) => {
    const { body, complaints } = await refreshWith(
      (_, reply, wait) => wait().then(() => answer(reply)),
      (app) => app.register(cookie),
    );
    await expect.poll(body).toBe('next');
    expect(complaints()).toEqual([]);
  });

  test('a handler that awaits its reply before it sends goes on once it has sent', async () => {
    const cleanUp = vi.fn();
    const { body } = await refreshWith(async (_, reply, wait) => {
      void wait().then(() => reply.send('new'));
      await reply;
      cleanUp();
    });
    await expect.poll(body).toBe('new');
    await expect.poll(() => cleanUp).toHaveBeenCalledOnce();
  });

  test('a stream that a refresh sends is closed', async () => {
    const endless = new PassThrough();
    await refreshWith((_, _reply, wait) => wait().then(() => endless));
    await expect.poll(() => endless.destroyed).toBe(true);
  });

  test('a refresh that fails is logged, and the old page stays', async () => {
    const { body, logged, handler } = await refreshWith((_, _reply, wait) =>
      wait().then(() => Promise.reject(failure())),
    );
    handler.mockRejectedValue(failure());
    await expect.poll(() => logged).toContain('broken');
    expect(await body()).toBe('old');
  });

  test('an invalidation during the refresh wins', async () => {
    const { app, body, handler } = await stale({ ...cache, tags: ['pages'] });
    const slow = pausedLoader();
    handler.mockResolvedValue('after').mockImplementationOnce(slow.load);
    await body();
    await slow.began;
    await app.memcached.invalidateTags('pages');
    slow.resolve('before');
    expect(await body()).toBe('after');
  });

  test.each([
    ['a stream', async () => Readable.from(['in', 'tact'])],
    ['a hijacked reply', (_, reply) => void reply.hijack().raw.end('intact')],
    ['a pipe to the raw response', (_, reply) => void Readable.from(['in', 'tact']).pipe(reply.raw)],
    ['a 404', (_, reply) => reply.code(404).send('intact')],
  ])('%s reaches its client on a miss', async (_, implementation) => {
    const { get, handler } = await stale(cache);
    handler.mockImplementation(implementation);
    expect((await get('/other')).body).toBe('intact');
  });
});

describe('with staleIfError', () => {
  const cache = { staleIfError: '1h' };

  test.each([
    ['throws', () => Promise.reject(failure())],
    ['sends an error', (_, reply) => void reply.send(failure(502))],
    ['sends a 503', (_, reply) => reply.code(503).header('retry-after', 5).send({ down: true })],
    ['sends a 503 and returns nothing', async (_, reply) => void reply.code(503).send('down')],
  ])('a burst gets the old page from a handler that %s', async (_, implementation) => {
    const { get, handler, complaints } = await stale(cache);
    handler.mockImplementation(implementation);
    for (const reply of await Promise.all([get(), get(), get()])) {
      expect(reply).toMatchObject({
        status: 200,
        body: 'old',
        headers: { 'content-type': 'text/plain; charset=utf-8' },
      });
      expect(reply.headers).not.toHaveProperty('retry-after');
    }
    expect(complaints()).toEqual([]);
  });

  test("an error that the app's error handler makes a 404 goes out", async () => {
    const { get, handler } = await stale(cache, (app) => app.setErrorHandler((_, __, reply) => reply.code(404).send()));
    handler.mockRejectedValue(new Error('no such row'));
    expect((await get()).status).toBe(404);
  });

  test.each([
    ['after that time', ({ advance }) => advance(3_600_000)],
    ['after an invalidation', ({ app }) => app.memcached.clear()],
  ])('%s, each request gets its own error', async (_, end) => {
    const started = await stale(cache);
    started.handler.mockImplementation(async (request, reply) => void reply.code(500).send(request.id));
    await end(started);
    const replies = await Promise.all([started.get(), started.get()]);
    expect(replies.map(({ status }) => status)).toEqual([500, 500]);
    expect(replies[0].body).not.toBe(replies[1].body);
  });

  test('each client gets the old page of its own variant', async () => {
    const { get, handler } = await route({ ttl: '1m', ...cache }, async (request, reply) => {
      reply.header('vary', 'accept-language');
      return request.headers['accept-language'];
    });
    const [advance, ask] = [fakeClock(), async (language) => get('/', { 'accept-language': language })];
    for (const language of ['en', 'fr', 'fr']) await ask(language);
    advance(60_000);
    handler.mockRejectedValue(failure());
    expect((await ask('fr')).body).toBe('fr');
    expect((await ask('en')).body).toBe('en');
    expect((await ask('de')).statusCode).toBe(500);
  });

  test.each([
    [404, 500],
    [403, 500],
    [302, 500],
    [408, 200],
    [429, 200],
  ])('after a %i has reached its client, a failure gives %i', async (first, then) => {
    const { app, get, handler } = await stale(cache);
    handler.mockRejectedValue(failure()).mockImplementationOnce((_, reply) => void reply.code(first).send());
    const url = `http://127.0.0.1:${app.server.address().port}/`;
    expect((await fetch(url, { redirect: 'manual' })).status).toBe(first);
    await expect.poll(async () => (await get()).status).toBe(then);
  });

  test('retryAfter spares the handler', async () => {
    const { body, handler, advance } = await stale({ ...cache, retryAfter: '10s' });
    handler.mockClear().mockRejectedValueOnce(failure()).mockResolvedValue('new');
    await body();
    expect(await body()).toBe('old');
    expect(handler).toHaveBeenCalledOnce();
    advance(10_000);
    expect(await body()).toBe('new');
  });

  test.each([
    ['max-age=60', 200],
    ['max-age=60, must-revalidate', 500],
    ['s-maxage=60', 500],
    ['s-maxage=60, stale-if-error=600', 200],
    ['s-maxage=60, stale-while-revalidate=600', 200],
    ['s-maxage=60, stale-if-error=600, proxy-revalidate', 500],
  ])('on a route without a ttl, a page with %s gives %i', async (directives, status) => {
    const { get, handler } = await stale({ ...cache, ttl: undefined }, undefined, { 'cache-control': directives });
    handler.mockRejectedValue(failure());
    expect((await get()).status).toBe(status);
  });

  test("the old page also takes the place of handlerTimeout's 503", async () => {
    const [{ app, get }, advance] = [await appWith({ servers: cluster.servers, namespace: unique() }), fakeClock()];
    // The test fires Fastify's timer itself, since a real one could run out before the handler has been called.
    const [handlerTimeout, timers] = [123_456, vi.spyOn(globalThis, 'setTimeout')];
    const hanging = pausedLoader();
    const handler = vi.fn(async () => 'old');
    app.get('/', { handlerTimeout, config: { cache: { ttl: '1m', ...cache } } }, handler);
    await expect.poll(async () => (await get('/')).headers['x-cache']).toBe('HIT');
    advance(60_000);
    handler.mockImplementation(hanging.load);
    const reply = Promise.resolve(get('/'));
    await hanging.began;
    const [timeOut] = timers.mock.calls.findLast(([, delay]) => delay === handlerTimeout);
    timeOut();
    expect(await reply).toMatchObject({ statusCode: 200, body: 'old' });
  });
});

describe('with hardTimeout', () => {
  test('a handler that hangs gives 503 to all who wait, and its late answer goes nowhere', async () => {
    const { get, handler, complaints } = await stale({ hardTimeout: 300 });
    const aborts = [];
    handler.mockImplementation((request, reply) => {
      reply.header('cache-control', 'max-age=3600');
      aborts.push(once(request.signal, 'abort').then(() => void reply.header('x-late', 'yes').send('late')));
    });
    for (const { status, body, headers } of await Promise.all([get(), get()])) {
      expect(status).toBe(503);
      expect(JSON.parse(body).code).toBe('LOAD_TIMEOUT');
      expect(headers).not.toHaveProperty('cache-control');
    }
    await Promise.all(aborts);
    handler.mockResolvedValue('next');
    expect((await get()).body).toBe('next');
    expect(complaints()).toEqual([]);
  });

  test('the old page is sent if there is one', async () => {
    const { body, handler } = await stale({ hardTimeout: 300, staleIfError: '1h' });
    handler.mockImplementation(() => new Promise(() => {}));
    expect(await body()).toBe('old');
  });

  test('what an aborted handler answers does not remove the old page', async () => {
    const { body, handler } = await stale({ hardTimeout: 300, staleIfError: '1h' });
    handler.mockImplementation(({ signal }, reply) => once(signal, 'abort').then(() => reply.code(499).send()));
    expect(await body()).toBe('old');
    expect(await body()).toBe('old');
  });

  test('the limit holds for a request that runs the handler after a reply that was not shared', async () => {
    const { get, handler } = await stale({ hardTimeout: 300 });
    handler.mockImplementation(() => new Promise(() => {})).mockRejectedValueOnce(failure(404));
    expect((await Promise.all([get(), get()])).map(({ status }) => status).sort()).toEqual([404, 503]);
  });
});

test('a refresh whose reply has become private removes the page, though the client had that very body', async () => {
  const { get, handler } = await stale({ staleWhileRevalidate: '1h' }, undefined, { etag: '"1"' });
  handler.mockImplementation(async (_, reply) => reply.headers({ etag: '"1"', 'cache-control': 'private' }) && 'old');
  await expect.poll(async () => (await get('/', { 'if-none-match': '"1"' })).headers['x-cache']).toBe('MISS');
});

test('a refresh that throws a plain object with the status 404 removes the page', async () => {
  const { get, handler } = await stale({ staleWhileRevalidate: '1h' });
  handler.mockRejectedValue({ statusCode: 404, message: 'gone' });
  await expect.poll(async () => (await get()).status).toBe(404);
});

test('a hook that fails in a refresh leaves the page', async () => {
  const failOnNew = async (_request, _reply, payload) => (payload === 'new' ? Promise.reject(failure()) : payload);
  const { body, handler } = await stale({ staleWhileRevalidate: '1h' }, (app) => app.addHook('onSend', failOnNew));
  handler.mockClear().mockResolvedValue('new');
  while (handler.mock.calls.length < 2) expect(await body()).toBe('old');
});

test("a handler's own 304 to a refresh leaves the page", async () => {
  const { get, handler } = await stale({ staleWhileRevalidate: '1h' }, undefined, { etag: '"1"' });
  handler.mockClear().mockImplementation((_, reply) => void reply.code(304).send());
  while (handler.mock.calls.length < 2) await get('/', { 'if-none-match': '"1"' });
  expect((await get()).body).toBe('old');
});

test('a burst for a page that must not be served stale waits for one run of the handler', async () => {
  const headers = { 'cache-control': 'max-age=60, must-revalidate' };
  const { app, body, handler } = await stale({ ttl: undefined, staleWhileRevalidate: '1h' }, undefined, headers);
  const [slow, { hits }] = [pausedLoader(), app.memcached.metrics()];
  handler.mockClear().mockImplementation(() => slow.load());
  const bodies = Promise.all([body(), body(), body()]);
  await slow.began;
  await expect.poll(() => app.memcached.metrics().hits).toBe(hits + 3);
  slow.resolve('new');
  expect(await bodies).toEqual(['new', 'new', 'new']);
  expect(handler).toHaveBeenCalledOnce();
});

test('a page is refreshed over HTTP/2', async () => {
  const app = Fastify({ http2: true });
  await app.register(memcachedPlugin, { servers: cluster.servers, namespace: unique() });
  const handler = vi.fn(async () => 'new').mockResolvedValueOnce('old');
  app.get('/', { config: { cache: { ttl: '1m', staleWhileRevalidate: '1h' } } }, handler);
  const client = connect(await app.listen({ port: 0, host: '127.0.0.1' }));
  onTestFinished(() => {
    client.close();
    return app.close();
  });
  const [body, advance] = [() => text(client.request({ ':path': '/' })), fakeClock()];
  await body();
  await body();
  advance(60_000);
  expect(await body()).toBe('old');
  await expect.poll(body).toBe('new');
});

test.each([
  [404, true],
  [500, true],
  [404, { staleIfError: '1h' }],
])('processes that wait for a route that gives %i do not queue, with the cache %j', async (status, cache) => {
  const [namespace, first, rest] = [unique(), pausedLoader(), pausedLoader()];
  const handler = vi.fn(() => rest.load()).mockImplementationOnce(() => first.load());
  const stores = [1, 2, 3, 4].map(() => openStore({ servers: cluster.servers, namespace, loadTimeout: '1h' }));
  const replies = stores.map(async (store) => {
    const { app, get } = await appWith({ store });
    app.get('/', { config: { cache } }, handler);
    return get('/');
  });
  await first.began;
  await expect.poll(() => stores.filter((store) => store.metrics().misses > 0)).toHaveLength(4);
  // A process that has only just missed is not waiting yet. After a round trip it is.
  for (const store of stores) await store.get('any');
  first.resolve(failure(status));
  await expect.poll(() => rest.load).toHaveBeenCalledTimes(3);
  rest.resolve(failure(status));
  for (const reply of await Promise.all(replies)) expect(reply.statusCode).toBe(status);
});
