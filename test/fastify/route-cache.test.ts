import { hash } from 'node:crypto';
import { once } from 'node:events';
import { Readable } from 'node:stream';
import { gunzipSync, gzipSync } from 'node:zlib';
import compress from '@fastify/compress';
import cookie from '@fastify/cookie';
import Fastify from 'fastify';
import { describe, expect, test, vi } from 'vitest';
import { memcachedPlugin } from '../../src/fastify/index.js';
import { silent } from '../support/faults.js';
import { runModule } from '../support/processes.js';
import { fakeClock, openTwins, pausedLoader, sharedCluster, unique } from '../support/servers.js';
import { appWith, routesOn } from './apps.js';

const cluster = sharedCluster();
const route = routesOn(cluster);
const PNG = Buffer.from('89504e470d0a1a0a00ff', 'hex');

const withHeaders = (...sets) => sets.map((headers) => ({ headers }));

test.each([
  ['JSON', async (_, reply) => reply.header('x-own', ['a', 'b']) && { é: 1 }],
  ['a PNG', async (_, reply) => reply.type('image/png') && PNG],
  ['gzip', async (_, reply) => reply.type('text/plain').header('content-encoding', 'gzip') && gzipSync('text')],
  ['a redirect', (_, reply) => reply.redirect('/elsewhere', 301)],
  ['a plain return of null', () => null],
  ['a header that the handler removed', async (_, reply) => reply.removeHeader('x-frame-options') && 'widget'],
  ['no content', (_, reply) => void reply.code(204).send()],
  ['an empty body', (_, reply) => void reply.send()],
  ['a later reply.send', (_, reply) => void setImmediate(() => reply.send('late'))],
  ['an awaited reply.send', async (_, reply) => await reply.send({ sent: true })],
])('a hit equals the miss for %s', async (_, implementation) => {
  const { get, handler } = await route({}, implementation, (app) =>
    app.addHook('onRequest', async (_, reply) => void reply.header('x-frame-options', 'DENY')),
  );
  const [miss, hit] = [await get('/'), await get('/')];
  expect(hit.statusCode).toBe(miss.statusCode);
  expect(hit.rawPayload).toEqual(miss.rawPayload);
  expect(hit.headers).toEqual({ ...miss.headers, date: expect.any(String), 'x-cache': 'HIT', age: expect.any(String) });
  expect(miss.headers['x-cache']).toBe('MISS');
  expect(handler).toHaveBeenCalledOnce();
});

test('a page ages, ends with its ttl, and goes with its tags', async () => {
  const advance = fakeClock();
  const { app, get } = await route({ ttl: '1m', tags: (request) => [request.url] });
  await get('/a');
  advance(59_000);
  expect(await get('/a')).toMatchObject({ body: '1', headers: { age: '59' } });
  advance(1000);
  expect((await get('/a')).body).toBe('2');
  await app.memcached.invalidateTags('/a');
  expect((await get('/a')).body).toBe('3');
});

test.each([
  [undefined, 'HIT'],
  [false, 'MISS'],
])('with memory: %s, a page that only the memory tier still has is a %s', async (memory, state) => {
  const { app, get } = await routesOn(cluster, { memory: { maxAge: '1h' } })({ memory });
  for (const _ of [1, 2, 3]) await get('/');
  await app.memcached.client.flushAll();
  expect((await get('/')).headers['x-cache']).toBe(state);
});

test('with a store that is not enabled, every request runs the handler, and no socket is opened', async () => {
  const server = await silent();
  const { bodies } = await routesOn({ servers: server.address }, { enabled: false })({ staleWhileRevalidate: '1m' });
  expect(await bodies({}, {})).toEqual(['1', '2']);
  expect(server.accepted).toBe(0);
});

test('a matching If-None-Match is one prompt 304', async () => {
  const { get } = await route();
  const { etag } = (await get('/')).headers;
  expect(await get('/', { 'if-none-match': `"other", ${etag}` })).toMatchObject({
    statusCode: 304,
    body: '',
    headers: { etag },
  });
  expect(await get('/', { 'if-none-match': '"other"' })).toMatchObject({ statusCode: 200, body: '1' });
});

test('HEAD has the headers of GET and no body, whichever comes first', async () => {
  const { app, get } = await route({}, async () => 'body');
  for (const _ of ['miss', 'hit']) {
    expect(await app.inject({ method: 'HEAD', url: '/' })).toMatchObject({
      body: '',
      headers: { 'content-length': '4' },
    });
    expect((await get('/')).body).toBe('body');
  }
});

test("a HEAD handler's own content-length holds on a hit", async () => {
  const { app } = await appWith({ servers: cluster.servers, namespace: unique() });
  app.head('/', { config: { cache: true } }, (_, reply) => void reply.header('content-length', 99).send());
  for (const state of ['MISS', 'HIT']) {
    expect((await app.inject({ method: 'HEAD', url: '/' })).headers).toMatchObject({
      'content-length': '99',
      'x-cache': state,
    });
  }
});

test("a handler's header holds on a hit, even if a hook had set the same value on the miss", async () => {
  const { get } = await route(
    {},
    async (_, reply) => reply.header('Content-Language', 'en') && 'hello',
    (app) =>
      app.addHook('onRequest', async (request, reply) => void reply.header('content-language', request.headers.wants)),
  );
  await get('/', { wants: 'en' });
  expect((await get('/', { wants: 'fr' })).headers).toMatchObject({ 'content-language': 'en', 'x-cache': 'HIT' });
});

test('a burst over three processes runs the handler once', async () => {
  const source = `import Fastify from 'fastify'; import plugin from 'memcached-ring/fastify';
    const app = await Fastify().register(plugin, { namespace: '${unique()}', timeout: '5s' });
    app.get('/', { config: { cache: true } }, () => new Promise((resolve) => setTimeout(resolve, 1000, String(Math.random()))));
    for (const reply of await Promise.all(Array.from({ length: 30 }, () => app.inject('/')))) console.log(reply.body, reply.headers['x-cache']);`;
  const outputs = await Promise.all([1, 2, 3].map(() => runModule(source, cluster.servers)));
  const replies = outputs.flatMap(({ stdout }) => stdout.trim().split('\n')).map((line) => line.split(' '));
  expect([new Set(replies.map(([body]) => body)).size, replies.filter(([, state]) => state === 'HIT').length]).toEqual([
    1, 89,
  ]);
});

describe('the key', () => {
  test('covers host, path and query', async () => {
    const requests = [{}, { url: '/a' }, { url: '/a?b' }, { headers: { host: 'other.example' } }];
    expect(await (await route()).bodies(...requests, ...requests)).toEqual([...'12341234']);
  });

  test.each([
    [true, '["localhost:80",{},"/a?b"]', []],
    [{ key: () => 'own' }, '["localhost:80",{},"/*","own"]', []],
    [{ vary: 'x-theme' }, '["localhost:80",{},"/a?b"]', [['x-theme', null]]],
  ])('for %j is that of release 0.1, whose page is a hit', async (cache, place, varying) => {
    const { app, get } = await route(cache);
    const key = `route:GET:http:${place}#${hash('sha256', JSON.stringify(varying), 'base64url')}`;
    await app.memcached.set(key, { status: 200, headers: {}, body: 'released', storedAt: Date.now(), variant: {} });
    expect((await get('/a?b')).body).toBe('released');
  });

  test("can be the route's own", async () => {
    const { bodies } = await route({ key: (request) => request.query.id });
    expect(await bodies({ url: '/?id=1&ad=x' }, { url: '/?ad=y&id=1' }, { url: '/?id=2' })).toEqual([...'112']);
  });

  test.each([
    ['vary', { vary: ['Accept-Language'] }, () => {}],
    ["the reply's Vary", {}, (reply) => reply.header('vary', 'Accept-Language')],
  ])('covers %s, in a burst too', async (_, cache, announce) => {
    const { get, handler } = await route(cache, async (request, reply) => {
      announce(reply);
      return request.headers['accept-language'];
    });
    const languages = ['en', 'fr', 'en', 'fr', 'de'];
    for (const _round of ['cold', 'warm']) {
      const replies = await Promise.all(languages.map((language) => get('/', { 'accept-language': language })));
      expect(replies.map(({ body, headers }) => [body, headers.vary.toLowerCase()])).toEqual(
        languages.map((language) => [language, 'accept-language']),
      );
    }
    expect(handler).toHaveBeenCalledTimes(3);
  });
});

test('a handler may change a request header that its route varies by', async () => {
  const { bodies, handler } = await route({}, async (request, reply) => {
    reply.header('vary', 'accept-language');
    request.headers['accept-language'] ??= 'en';
    return request.headers['accept-language'];
  });
  expect([await bodies({}, {}), handler.mock.calls.length]).toEqual([['en', 'en'], 1]);
});

describe('nobody waits for loadTimeout', () => {
  test.each([
    ['an async handler', (reply) => once(reply.raw, 'close').then(() => {})],
    ['a handler with callbacks', () => {}],
  ])('behind %s that sends nothing once its client has left', async (_, abandon) => {
    const { app, handler, get } = await route();
    const leaving = new AbortController();
    handler.mockImplementationOnce((_request, reply) => {
      leaving.abort();
      return abandon(reply);
    });
    const url = await app.listen({ port: 0, host: '127.0.0.1' });
    await expect(fetch(url, leaving)).rejects.toThrow(/aborted/);
    expect((await get('/', { host: new URL(url).host })).body).toBe('2');
  });

  test('behind a reply that is compressed for a client that has left', async () => {
    const text = 'compress me '.repeat(20_000);
    const { app, handler, get } = await route(
      {},
      async () => text,
      (started) => started.register(compress),
    );
    const leaving = new AbortController();
    handler.mockImplementationOnce((_request, reply) => {
      leaving.abort();
      return once(reply.raw, 'close').then(() => text);
    });
    const url = await app.listen({ port: 0, host: '127.0.0.1' });
    await expect(fetch(url, leaving)).rejects.toThrow(/aborted/);
    expect((await get('/', { host: new URL(url).host })).body).toBe(text);
  });

  test('behind a hijacked reply that stays open', async () => {
    const { app } = await route({}, (_, reply) => void reply.hijack().raw.write('event'));
    const url = await app.listen({ port: 0, host: '127.0.0.1' });
    expect([(await fetch(url)).status, (await fetch(url)).status]).toEqual([200, 200]);
  });
});

test.each(['one process', 'two'])(
  'a request that met its handlerTimeout while it waited runs no handler, in %s',
  async (where) => {
    const [own, twin] = openTwins({ servers: cluster.servers });
    const [slow, handler, store] = [pausedLoader(), vi.fn(async () => 'late'), where === 'two' ? twin : own];
    const [patient, hasty] = [await appWith({ store: own }), await appWith({ store })];
    patient.app.get('/', { config: { cache: true } }, slow.load);
    hasty.app.get('/', { handlerTimeout: 50, config: { cache: true } }, handler);
    const first = patient.get('/');
    await slow.began;
    const getOrSet = vi.spyOn(store, 'getOrSet');
    expect((await hasty.get('/')).statusCode).toBe(503);
    slow.resolve(new Error('nothing to share'));
    await Promise.all([first, getOrSet.mock.results[0].value]);
    expect(handler).not.toHaveBeenCalled();
  },
);

describe('nothing is shared', () => {
  test.each(['authorization', 'cookie'])('with or from a request that has %s', async (name) => {
    expect(await (await route()).bodies(...withHeaders({ [name]: 'a=1' }, {}, { [name]: 'a=1' }, {}))).toEqual([
      ...'1232',
    ]);
  });

  test('between credentials that the route varies by', async () => {
    const { bodies } = await route({ vary: 'authorization' });
    expect(await bodies(...withHeaders(...[...'abab'].map((authorization) => ({ authorization }))))).toEqual([
      ...'1212',
    ]);
  });

  test.each([
    ['Set-Cookie', (reply) => reply.header('set-cookie', 'id=1')],
    ['a cookie that a hook sets', (reply) => reply.setCookie('id', '1')],
    ['private', (reply) => reply.header('cache-control', 'max-age=5, Private')],
    ['no-store', (reply) => reply.header('cache-control', 'no-store')],
    ['Vary: *', (reply) => reply.header('vary', '*')],
    ['a trailer', (reply) => reply.trailer('x-took', async () => '1')],
    ['404', (reply) => reply.code(404)],
  ])('of a reply with %s, not even in a burst', async (_, mark) => {
    const { get } = await route(
      {},
      async (request, reply) => mark(reply) && request.id,
      (app) => app.register(cookie),
    );
    const replies = [...(await Promise.all([get('/'), get('/'), get('/')])), await get('/')];
    expect(new Set(replies.map((reply) => reply.body)).size).toBe(4);
  });

  test('of an error that its handler answers with 200', async () => {
    const { bodies } = await route(
      {},
      (request, reply) => void reply.send(new Error(request.id)),
      (app) => app.setErrorHandler(async (error, _, reply) => reply.code(200) && error.message),
    );
    expect(await bodies({}, {})).toEqual(['req-1', 'req-2']);
  });

  test('of errors: only the 200 after a 500 and a 429 is stored', async () => {
    const { get, handler } = await route();
    handler
      .mockRejectedValueOnce(new Error('broken'))
      .mockImplementationOnce(async (_, reply) => reply.code(429).send());
    const replies = [await get('/'), await get('/'), await get('/'), await get('/')];
    expect([replies.map((reply) => reply.statusCode), replies[3].body]).toEqual([[500, 429, 200, 200], '3']);
  });

  test.each([
    ['a stream', async () => Readable.from(['in', 'tact'])],
    ['a hijacked reply', (_, reply) => void reply.hijack().raw.end('intact')],
  ])('of %s, which arrives intact', async (_, implementation) => {
    const { bodies, handler } = await route({}, implementation);
    expect([await bodies({}, {}), handler.mock.calls.length]).toEqual([['intact', 'intact'], 2]);
  });
});

test.each(['onRequest', 'preHandler'])('an authentication hook in %s runs on hits', async (hook) => {
  const guard = async (request, reply) =>
    request.headers.authorization === 'good' ? undefined : reply.code(401).send('no');
  const { bodies } = await route({ credentials: true }, undefined, (app) => app.addHook(hook, guard));
  expect(
    await bodies(...withHeaders({ authorization: 'good' }, { authorization: 'bad' }, {}, { authorization: 'good' })),
  ).toEqual(['1', 'no', 'no', '1']);
});

test("a header that a hook sets for each request is that request's on a hit", async () => {
  const { get } = await route({}, undefined, (app) =>
    app.addHook('onRequest', async (request, reply) => void reply.header('x-id', request.id)),
  );
  const [miss, hit] = [await get('/'), await get('/')];
  expect([hit.body, hit.headers['x-id'] === miss.headers['x-id']]).toEqual(['1', false]);
});

test('@fastify/compress gives each client the encoding that it asked for', async () => {
  const text = 'compress me '.repeat(500);
  const { get, handler } = await route(
    {},
    async () => text,
    (app) => app.register(compress),
  );
  for (const _ of ['cold', 'warm']) {
    expect(String(gunzipSync((await get('/', { 'accept-encoding': 'gzip' })).rawPayload))).toBe(text);
    expect((await get('/')).body).toBe(text);
  }
  expect(handler).toHaveBeenCalledOnce();
});

test.each([
  ['get', { tll: 5 }, /no option "tll"/],
  ['get', { store: 'missing' }, /has no store/],
  ['post', true, /Only GET and HEAD/],
])('a %s route with the cache %j is refused when it is declared', async (method, cache, message) => {
  const { app } = await appWith({ servers: cluster.servers });
  expect(() => app[method]('/', { config: { cache } }, async () => '')).toThrow(message);
});

test('a route that was declared before the plugin had loaded is not cached, and the log says how to mend that', async () => {
  const logged = [];
  const app = Fastify({ logger: { level: 'warn', stream: { write: (line) => logged.push(line) } } });
  let runs = 0;
  app.register(memcachedPlugin, { servers: cluster.servers });
  app.get('/', { config: { cache: true } }, async () => ++runs);
  expect([(await app.inject('/')).body, (await app.inject('/')).body]).toEqual(['1', '2']);
  expect(logged).toEqual([expect.stringContaining('Await the register call')]);
  await app.close();
});
