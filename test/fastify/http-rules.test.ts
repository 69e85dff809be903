import { gzipSync } from 'node:zlib';
import compress from '@fastify/compress';
import helmet from '@fastify/helmet';
import { describe, expect, test } from 'vitest';
import { fakeClock, sharedCluster } from '../support/servers.js';
import { routesOn } from './apps.js';

const cluster = sharedCluster({ nodes: 1 });
const route = routesOn(cluster);
const [NOON, EARLIER, LATER] = ['12:00:00', '11:59:59', '12:00:01'].map((time) => `Tue, 01 Dec 2026 ${time} GMT`);

const sending =
  (headers, body = 'body') =>
  async (_request, reply) => {
    reply.headers(typeof headers === 'function' ? headers() : headers);
    return body;
  };
const inSeconds = (seconds) => new Date(Date.now() + seconds * 1000).toUTCString();
const stateOf = async (get) => (await get('/')).headers['x-cache'];

function clockOnTheSecond() {
  const advance = fakeClock();
  advance(1000 - (Date.now() % 1000));
  return advance;
}

describe('freshness', () => {
  async function expectLife({ get }, seconds) {
    const advance = clockOnTheSecond();
    await get('/');
    advance(seconds * 1000 - 1);
    expect(await stateOf(get)).toBe('HIT');
    advance(1);
    expect(await stateOf(get)).toBe('MISS');
  }

  test.each([
    ['max-age', { 'cache-control': 'public, Max-Age=1' }, 1],
    ['a quoted max-age', { 'cache-control': 'max-age="7"' }, 7],
    ['the first of two max-ages', { 'cache-control': ['max-age=7', 'max-age=70'] }, 7],
    ['s-maxage before max-age', { 'cache-control': 'max-age=0, s-maxage=30' }, 30],
    ['max-age before Expires', { 'cache-control': 'max-age=30', expires: '0' }, 30],
    ['max-age less Age', { 'cache-control': 'max-age=60', age: 55 }, 5],
    ['Expires', () => ({ expires: inSeconds(20) }), 20],
    ['Expires less Date', () => ({ date: inSeconds(100), expires: inSeconds(120) }), 20],
    [
      'Expires with a year of two digits',
      { date: 'Thu Aug 18 02:01:00 2050', expires: 'Thursday, 18-Aug-50 02:01:20 GMT' },
      20,
    ],
    ['max-age, whatever an extension quotes', { 'cache-control': 'note="private, max-age=1", max-age=9' }, 9],
  ])('without a ttl, a page lasts for %s', async (_, headers, seconds) => {
    await expectLife(await route(true, sending(headers)), seconds);
  });

  test.each([
    { 'cache-control': 's-maxage=0, max-age=60' },
    { 'cache-control': 'max-age=soon' },
    { 'cache-control': 'max-age=60', age: 60 },
    { 'cache-control': 'max-age=60', date: 'Sat, 01 Jan 2000 00:00:00 GMT' },
    { expires: '0' },
    { expires: '2999' },
    { expires: 'Thu, 18-Aug-2050 02:01:18 GMT' },
  ])('without a ttl, a reply with %j is not stored', async (headers) => {
    const { get } = await route(true, sending(headers));
    await get('/');
    expect(await stateOf(get)).toBe('MISS');
  });

  test("a hook's max-age counts too", async () => {
    const limit = (app) => app.addHook('onSend', async (_, reply) => void reply.header('cache-control', 'max-age=3'));
    await expectLife(await route(true, undefined, limit), 3);
  });

  test("a route's own ttl wins", async () => {
    await expectLife(await route({ ttl: '1m' }, sending({ 'cache-control': 's-maxage=0' })), 60);
  });

  test.each([
    [3600, 10],
    [5, 5],
  ])("under a store's ttl of 10 s, max-age=%i gives %i s", async (maxAge, seconds) => {
    const started = await routesOn(cluster, { ttl: '10s' })(true, sending({ 'cache-control': `max-age=${maxAge}` }));
    await expectLife(started, seconds);
  });

  test.each([
    [55, '57'],
    ['nonsense', '2'],
  ])("two seconds after a handler's Age of %s, a hit says %s", async (age, expected) => {
    const [{ get }, advance] = [await route(true, sending({ age })), fakeClock()];
    await get('/');
    advance(2000);
    expect((await get('/')).headers.age).toBe(expected);
  });
});

describe.each(['miss', 'hit'])('on a %s', (state) => {
  async function ask(started, headers, method = 'GET') {
    if (state === 'hit') await started.app.inject({ method, url: '/', headers: { accept: '*/*' } });
    const reply = await started.app.inject({ method, url: '/', headers });
    expect(reply.headers['x-cache']).toBe(state.toUpperCase());
    return reply;
  }
  const validated = () => route(true, sending({ etag: '"a,b"', 'last-modified': NOON, 'cache-control': 'max-age=60' }));

  test.each([
    [{ 'if-none-match': '"x", W/"a,b"' }, 304],
    [{ 'if-none-match': '*' }, 304],
    [{ 'if-none-match': '"a"' }, 200],
    [{ 'if-modified-since': NOON }, 304],
    [{ 'if-modified-since': LATER }, 304],
    [{ 'if-modified-since': 'Tuesday, 01-Dec-26 12:00:00 GMT' }, 304],
    [{ 'if-modified-since': 'Tue Dec  1 12:00:00 2026' }, 304],
    [{ 'if-modified-since': EARLIER }, 200],
    [{ 'if-modified-since': '2999' }, 200],
    [{ 'if-modified-since': LATER, 'if-none-match': '"x"' }, 200],
  ])('%j gives %i', async (headers, status) => {
    expect((await ask(await validated(), headers)).statusCode).toBe(status);
  });

  test.each(['GET', 'HEAD'])('the 304 to a %s has the validators, and says nothing of a body', async (method) => {
    const { headers, body } = await ask(await validated(), { 'if-none-match': '"a,b"' }, method);
    expect(headers).toMatchObject({ etag: '"a,b"', 'cache-control': 'max-age=60' });
    expect(headers).not.toHaveProperty('content-length');
    expect(headers).not.toHaveProperty('content-type');
    expect(body).toBe('');
  });

  test('If-Modified-Since is ignored without Last-Modified', async () => {
    expect((await ask(await route(), { 'if-modified-since': inSeconds(60) })).statusCode).toBe(200);
  });

  test('a redirect is never a 304', async () => {
    const started = await route(true, (_, reply) => reply.redirect('/elsewhere', 301));
    expect((await ask(started, { 'if-none-match': '*' })).statusCode).toBe(301);
  });

  test.each([2000, 500_000])("the 304 for %i bytes has @fastify/compress's Vary, and the route's", async (size) => {
    const started = await route({ vary: 'x-theme' }, sending({}, 'a'.repeat(size)), (app) => app.register(compress));
    const reply = await ask(started, { 'if-none-match': '*', 'accept-encoding': 'gzip' });
    expect(reply).toMatchObject({ statusCode: 304, body: '', headers: { vary: 'x-theme, accept-encoding' } });
  });

  test("Vary has the handler's names, a hook's and the route's", async () => {
    const started = await route({ vary: ['Accept-Language'] }, sending({ vary: 'X-Theme' }), (app) =>
      app.addHook('onRequest', async (_, reply) => void reply.header('vary', 'Origin')),
    );
    expect((await ask(started, {})).headers.vary).toBe('X-Theme, origin, accept-language');
  });

  test("a hook that replaces Vary does not lose the route's", async () => {
    const started = await route({ vary: 'accept-language' }, undefined, (app) =>
      app.addHook('onSend', async (_, reply) => void reply.header('vary', 'origin')),
    );
    expect((await ask(started, {})).headers.vary).toBe('origin, accept-language');
  });
});

test("a handler's own 304 to a HEAD has no length, and is not stored", async () => {
  const { app } = await route(true, (_, reply) => reply.code(304).send());
  await app.inject({ method: 'HEAD', url: '/' });
  const { headers } = await app.inject({ method: 'HEAD', url: '/' });
  expect(headers).not.toHaveProperty('content-length');
  expect(headers['x-cache']).toBe('MISS');
});

test('a miss that gave 304 stores the whole page', async () => {
  const { get } = await route();
  await get('/', { 'if-none-match': '*' });
  expect(await get('/')).toMatchObject({ statusCode: 200, body: '1', headers: { 'x-cache': 'HIT' } });
});

test("a request that skips the cache still gets the route's Vary", async () => {
  const { get } = await route({ vary: 'accept-language' });
  expect((await get('/', { cookie: 'a=1' })).headers.vary).toBe('accept-language');
});

test.each(['range', 'if-match', 'if-unmodified-since'])('a request with %s goes to the handler', async (name) => {
  expect(await (await route()).bodies({}, { headers: { [name]: 'x' } }, {})).toEqual([...'121']);
});

test.each(['upgrade', 'proxy-connection', 'proxy-authenticate', 'keep-alive', 'x-hop'])(
  'a hit lacks the hop-by-hop header %s',
  async (name) => {
    const { get } = await route(true, sending({ connection: 'X-Hop', [name]: 'x' }));
    await get('/');
    const { headers } = await get('/');
    expect(headers['x-cache']).toBe('HIT');
    expect(headers).not.toHaveProperty(name);
  },
);

describe('with a nonce in the security policy', () => {
  const withNonces = (app) => app.register(helmet, { enableCSPNonces: true });

  test("each body holds its own header's nonce, in a burst too", async () => {
    const { get } = await route(true, async (_, reply) => reply.cspNonce.script, withNonces);
    for (const { headers, body } of [...(await Promise.all([get('/'), get('/')])), await get('/')])
      expect(headers['content-security-policy']).toContain(`'nonce-${body}'`);
  });

  test('a body without the nonce is shared, under a new nonce', async () => {
    const { get } = await route(true, undefined, withNonces);
    const [miss, hit] = [await get('/'), await get('/')];
    expect(hit.body).toBe('1');
    expect(hit.headers['content-security-policy']).not.toBe(miss.headers['content-security-policy']);
  });

  test.each([
    ['escaped', {}, '<script nonce="ab&#x2F;cdefghij&#x3D;">'],
    ['compressed', { 'content-encoding': 'gzip' }, gzipSync('ab/cdefghij='.repeat(9))],
    ['in a header', { link: '</a.js>; rel=preload; nonce="ab/cdefghij="' }, 'body'],
  ])('a page that holds it %s is not shared', async (_, headers, body) => {
    const announce = async (_, reply) =>
      void reply.header('content-security-policy-report-only', "script-src 'nonce-ab/cdefghij='");
    const { get } = await route(true, sending(headers, body), (app) => app.addHook('onSend', announce));
    await get('/');
    expect(await stateOf(get)).toBe('MISS');
  });
});

test("a store-wide as: 'json' leaves a page's bytes alone", async () => {
  const { get } = await routesOn(cluster, { as: 'json' })(true, sending({}, Buffer.from([0, 255])));
  await get('/');
  expect(await get('/')).toMatchObject({ rawPayload: Buffer.from([0, 255]), headers: { 'x-cache': 'HIT' } });
});

test.each(['private; max-age=60', 'max-age=60;no-store', '"private"'])(
  'a reply with the misspelt Cache-Control %s is not shared',
  async (directives) => {
    const { get } = await route({ ttl: '1m' }, sending({ 'cache-control': directives }));
    await get('/');
    expect(await stateOf(get)).toBe('MISS');
  },
);

describe.each([
  ['a Buffer', (text) => Buffer.from(text)],
  ['a URL', (text) => new URL(`https://example.com/${text}`)],
  ['an object with its own toString', (text) => ({ toString: () => text })],
])('a header whose value is %s', (_, valueFor) => {
  test("stays its user's own if a hook set it", async () => {
    const greet = async ({ headers }, reply) => void reply.header('x-user', valueFor(headers['x-name']));
    const { get } = await route(true, undefined, (app) => app.addHook('onRequest', greet));
    expect((await get('/', { 'x-name': 'ada' })).statusCode).toBe(200);
    const { headers } = await get('/', { 'x-name': 'bob' });
    expect(headers['x-cache']).toBe('HIT');
    expect(String(headers['x-user'])).toBe(String(valueFor('bob')));
  });

  test('is the same on a hit if the handler set it', async () => {
    const { get } = await route(true, sending({ 'x-author': valueFor('ada') }));
    await get('/');
    const { headers } = await get('/');
    expect(headers['x-cache']).toBe('HIT');
    expect(headers['x-author']).toBe(String(valueFor('ada')));
  });
});
