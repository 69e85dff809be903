// A failure here means that Fastify has moved something that src/fastify/internals.ts relies on. Mend that file.
import Fastify from 'fastify';
import { expect, onTestFinished, test } from 'vitest';
import { detachedCopyOf } from '../../src/fastify/detached-reply.js';
import { hasRoutes, prependSendHook } from '../../src/fastify/internals.js';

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
