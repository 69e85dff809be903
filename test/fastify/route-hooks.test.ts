import Fastify from 'fastify';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { memcachedPlugin } from '../../src/fastify/index.js';
import { sharedCluster, unique } from '../support/servers.js';

const cluster = sharedCluster({ nodes: 1 });

const onRoutes = (app, hook) =>
  app.addHook('onRoute', (route) => {
    route.onSend = [route.onSend ?? [], hook].flat();
  });
const onApp = (app, hook) => app.addHook('onSend', hook);

describe.each([
  ['before the plugin', onApp, undefined],
  ['after the plugin', undefined, onApp],
  ['to each route by an earlier plugin', onRoutes, undefined],
  ['to each route by a later plugin', undefined, onRoutes],
])('an onSend hook that is added %s', (_, addBefore, addAfter) => {
  /** The route is in a child context, which has its own list of hooks. */
  async function start(hook, implementation = async (_request) => 'hello USER') {
    const [app, handler] = [Fastify(), vi.fn(implementation)];
    onTestFinished(() => app.close());
    addBefore?.(app, hook);
    await app.register(memcachedPlugin, { servers: cluster.servers, namespace: unique() });
    addAfter?.(app, hook);
    app.register(async (child) => child.get('/', { config: { cache: true } }, handler));
    const get = (user) => app.inject({ url: '/', headers: { 'x-user': user } });
    return { handler, replies: [await get('ada'), await get('bob'), await get('ada')] };
  }
  const userOf = (request) => request.headers['x-user'];

  test.each(['text', { json: true }, Buffer.from('bytes')])('gets the same payload on a hit for %j', async (result) => {
    const payloads = [];
    const { handler } = await start(
      async (_request, _reply, payload) => void payloads.push(payload),
      async () => result,
    );
    expect([payloads, handler.mock.calls.length]).toEqual([Array(3).fill(payloads[0]), 1]);
  });

  test('makes the body and headers of each user anew', async () => {
    const { replies, handler } = await start(async (request, reply, payload) => {
      if (userOf(request) === 'ada') reply.header('x-token', 'of ada');
      return payload.replace('USER', userOf(request));
    });
    expect(replies.map(({ body, headers }) => [body, headers['x-token']])).toEqual([
      ['hello ada', 'of ada'],
      ['hello bob', undefined],
      ['hello ada', 'of ada'],
    ]);
    expect(handler).toHaveBeenCalledOnce();
  });

  test('can refuse a hit, whose body then stays hidden', async () => {
    const { replies } = await start(async (request, reply) => {
      if (userOf(request) === 'bob' && reply.statusCode === 200)
        throw Object.assign(new Error('no'), { statusCode: 403 });
    });
    expect([replies[1].statusCode, replies[1].json().message]).toEqual([403, 'no']);
  });

  test.each([
    ['Vary', (reply) => reply.header('vary', 'x-user'), 2],
    ['Vary on the raw response', (reply) => reply.raw.setHeader('vary', 'x-user'), 2],
    ['private', (reply) => reply.header('cache-control', 'private'), 3],
    ['a cookie', (reply) => reply.header('set-cookie', 'id=1'), 3],
  ])('keeps users apart with %s', async (_header, mark, runs) => {
    const { replies, handler } = await start(
      async (_request, reply) => void mark(reply),
      async (request) => userOf(request),
    );
    expect([replies.map(({ body }) => body), handler.mock.calls.length]).toEqual([['ada', 'bob', 'ada'], runs]);
  });
});

test('under a Fastify that keeps its hooks elsewhere, routes work uncached, and the log says so', async () => {
  const logged = [];
  const app = Fastify({ logger: { level: 'warn', stream: { write: (line) => logged.push(line) } } });
  onTestFinished(() => app.close());
  await app.register(memcachedPlugin, { servers: cluster.servers });
  let runs = 0;
  const hidden = vi.spyOn(Object, 'getOwnPropertySymbols').mockReturnValue([]);
  app.get('/', { exposeHeadRoute: false, config: { cache: true } }, async () => ++runs);
  hidden.mockRestore();
  expect([(await app.inject('/')).body, (await app.inject('/')).body]).toEqual(['1', '2']);
  expect(logged).toEqual([expect.stringContaining('does not know Fastify')]);
});
