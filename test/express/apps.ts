import { once } from 'node:events';
import express from 'express';
import session from 'express-session';
import { onTestFinished } from 'vitest';
import { sessionStore } from '../../src/express/index.js';

export const SECRET = 's'.repeat(32);
export const MONTH = 30 * 86_400_000;

/** An app with sessions, on loopback. `pause` runs in its slow routes and before a logout. */
export async function expressApp(store, { maxAge = undefined, pause = async () => {}, ...storeOptions } = {}) {
  const options = { secret: SECRET, resave: false, saveUninitialized: false, rolling: true, cookie: { maxAge } };
  const app = express().use(session({ ...options, store: sessionStore(store, { ttl: '1h', ...storeOptions }) }));
  const visit = ({ session }, response) => {
    session.visits = (session.visits ?? 0) + 1;
    response.send(String(session.visits));
  };
  const finish = (response, text) => (error) =>
    response.headersSent || response.status(error ? 500 : 200).send(error?.message ?? text);
  app.get('/visit', visit);
  app.get('/slow-visit', (request, response) => pause().then(() => visit(request, response)));
  app.get('/slow-look', ({ session }, response) => pause().then(() => response.send(String(session.visits))));
  app.get('/save', ({ session }, response) => session.save(finish(response, 'saved')));
  app.get('/logout', ({ session }, response) => pause().then(() => session.destroy(finish(response, 'bye'))));
  app.get('/regenerate', ({ session }, response) => session.regenerate(finish(response, 'new')));
  app.get('/fill/:bytes', ({ session, params }, response) => {
    session.filling = 'x'.repeat(Number(params.bytes));
    session.save(finish(response, 'filled'));
  });
  app.get('/remember-me', ({ session }, response) => {
    session.cookie.maxAge = MONTH;
    session.save(finish(response, 'remembered'));
  });
  app.get('/id', ({ sessionID }, response) => response.send(sessionID));
  app.use((error, _request, response, _next) => finish(response, '')(error));
  const server = app.listen(0, '127.0.0.1');
  onTestFinished(() => void server.close().closeAllConnections());
  await once(server, 'listening');
  return async (path, cookie?) => {
    const reply = await fetch(`http://127.0.0.1:${server.address().port}${path}`, {
      headers: cookie ? { cookie } : {},
    });
    return { status: reply.status, body: await reply.text(), cookie: reply.headers.getSetCookie()[0]?.split(';')[0] };
  };
}
