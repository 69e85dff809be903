// A failure here means that Fastify has moved something that src/fastify/internals.ts relies on. Mend that file.
import Fastify from 'fastify';
import { expect, onTestFinished, test } from 'vitest';
import { detachedCopyOf } from '../../src/fastify/detached-reply.js';
import {
  appendSendHook,
  forwardingReply,
  hasRoutes,
  onHeaderSet,
  onHeadWritten,
  prependSendHook,
  setSignal,
} from '../../src/fastify/internals.js';

function newApp() {
  const app = Fastify();
  onTestFinished(() => app.close());
  return app;
}

test("Fastify keeps its onSend hooks in an array under the symbol 'fastify.hooks'", async () => {
  const app = newApp();
  app.addHook('onSend', async (_request, _reply, payload) => `${payload} second`).get('/', async () => 'body');
  expect(prependSendHook(app, (_request, _reply, payload, done) => done(null, `${payload} first`))).toBe(true);
  expect((await app.inject('/')).body).toBe('body first second');
});

test("Fastify reads a route's onSend after the callbacks that its onRoute hooks gave to after()", async () => {
  const app = newApp();
  app.addHook('onRoute', (route) => appendSendHook(app, route, async (_request, _reply, payload) => `${payload} last`));
  app.addHook('onRoute', (route) => {
    route.onSend = [route.onSend ?? [], async (_request, _reply, payload) => `${payload} first`].flat();
  });
  expect((await app.get('/', async () => 'body').inject('/')).body).toBe('body first last');
});

test('Fastify sets headers through reply.header, and then writes the head through raw.writeHead', async () => {
  const [app, seen] = [newApp(), []];
  app.get('/', async (_request, reply) => {
    onHeaderSet(reply, (name) => seen.push(name));
    onHeadWritten(reply, () => seen.push('the head'));
    return reply.headers({ 'x-one': '1' }).send();
  });
  await app.inject('/');
  expect(seen).toEqual(['x-one', 'the head']);
});

test("Fastify lets a request's own field hide its signal", async () => {
  const app = newApp().get('/', async (request) => {
    setSignal(request, AbortSignal.abort('ours'));
    return request.signal.reason;
  });
  expect((await app.inject('/')).body).toBe('ours');
});

test("Fastify's reply works through a proxy", async () => {
  const app = newApp().get('/', async (_request, reply) => {
    const forwarding = forwardingReply(
      () => reply,
      () => {},
    );
    await forwarding.code(201).header('x-one', '1').send('body');
  });
  expect(await app.inject('/')).toMatchObject({ statusCode: 201, headers: { 'x-one': '1' }, body: 'body' });
});

test("Fastify prints '(empty tree)' only while it has no routes", () => {
  const app = newApp();
  expect(hasRoutes(app)).toBe(false);
  expect(hasRoutes(app.get('/', async () => ''))).toBe(true);
});

test("Fastify keeps a reply's state in its own fields, so a copy can be sent apart from it", async () => {
  const app = newApp();
  let copy: ReturnType<typeof detachedCopyOf>;
  app.get('/', async (_request, reply) => {
    copy = detachedCopyOf(reply, {}, 200).code(201).header('x-copy', 'yes').send({ copy: true });
    return 'original';
  });
  const original = await app.inject('/');
  expect(original).toMatchObject({ statusCode: 200, body: 'original' });
  expect(original.headers).not.toHaveProperty('x-copy');
  expect(copy.sent).toBe(true);
});

test("Fastify keeps handlerTimeout's timer under the symbol 'fastify.request.timeoutTimer'", async () => {
  const app = newApp();
  const hasTimer = (request) => Object.getOwnPropertySymbols(request).some((field) => request[field]?.hasRef);
  app.get('/', { handlerTimeout: 60_000 }, async (request, reply) => ({
    original: hasTimer(request),
    copy: hasTimer(detachedCopyOf(reply, {}, 200).request),
  }));
  expect((await app.inject('/')).json()).toEqual({ original: true, copy: false });
});
