// One contract, for both frameworks.
import { hash } from 'node:crypto';
import cookie from '@fastify/cookie';
import fastifySession from '@fastify/session';
import { describe, expect, test, vi } from 'vitest';
import { sessionStore } from '../../src/fastify/index.js';
import { Sessions } from '../../src/sessions/sessions.js';
import { expressApp, SECRET } from '../express/apps.js';
import { appWith } from '../fastify/apps.js';
import { proxied, silent, untilNode } from '../support/faults.js';
import { fakeClock, openStore, openTwins, pausedLoader, sharedCluster } from '../support/servers.js';

const cluster = sharedCluster();
const keyOf = (id) => `session:${hash('sha256', id, 'base64url')}`;

/** The routes of `expressApp`, on Fastify. */
async function fastifyApp(store, { maxAge = undefined, pause = async () => {} } = {}) {
  const { app, get } = await appWith({ store });
  await app.register(cookie).register(fastifySession, {
    secret: SECRET,
    cookie: { secure: false, maxAge },
    store: sessionStore(store, { ttl: '1h' }),
  });
  const visit = async ({ session }) => {
    session.visits = (session.visits ?? 0) + 1;
    return String(session.visits);
  };
  app.get('/visit', visit);
  app.get('/slow-visit', (request) => pause().then(() => visit(request)));
  app.get('/slow-look', ({ session }) => pause().then(() => String(session.visits)));
  app.get('/logout', ({ session }) => pause().then(() => session.destroy().then(() => 'bye')));
  app.get('/regenerate', ({ session }) => session.regenerate().then(() => 'new'));
  app.get('/id', async ({ session }) => session.sessionId);
  app.get('/bad-cookie', async ({ session }) => session.options({ domain: 'no domain' }) ?? 'ok');
  return async (path, sent) => {
    const { statusCode, body, headers } = await get(path, sent ? { cookie: sent } : {});
    return { status: statusCode, body, cookie: headers['set-cookie']?.split(';')[0] };
  };
}

describe.each([
  ['@fastify/session', fastifyApp],
  ['express-session', expressApp],
])('%s', (_, start) => {
  /** Two processes, and a user who has visited once. The first process pauses in its slow routes. */
  async function twoApps(options = {}) {
    const stores = openTwins({ servers: cluster.servers, jitter: 1, ...options });
    const slow = pausedLoader();
    const [first, second] = [await start(stores[0], { pause: slow.load }), await start(stores[1])];
    const { cookie } = await first('/visit');
    const key = keyOf((await first('/id', cookie)).body);
    const visits = async (get = second) => (await get('/visit', cookie)).body;
    return { stores, slow, first, second, cookie, key, visits };
  }

  test.each([{}, { memory: true }, { as: 'json' }])(
    'with %j, processes share a session until it ends',
    async (options) => {
      const { first, second, cookie, visits } = await twoApps(options);
      expect(await visits(second)).toBe('2');
      expect(await visits(first)).toBe('3');
      await second('/logout', cookie);
      expect(await visits(first)).toBe('1');
    },
  );

  describe.each(['/slow-visit', '/slow-look'])('a request to %s does not bring back a session', (path) => {
    test.each([
      ['that was destroyed meanwhile', ({ second, cookie }) => second('/logout', cookie)],
      ['that was regenerated meanwhile', ({ second, cookie }) => second('/regenerate', cookie)],
      ['that was deleted with no tombstone, as release 0.1 does', ({ stores, key }) => stores[1].delete(key)],
      ['that clear() removed meanwhile', ({ stores }) => stores[1].clear()],
    ])('%s', async (_, end) => {
      const apps = await twoApps();
      const request = apps.first(path, apps.cookie);
      await apps.slow.began;
      await end(apps);
      apps.slow.resolve();
      expect((await request).status).toBe(200);
      expect(await apps.stores[1].get(apps.key)).toBeUndefined();
      expect(await apps.visits()).toBe('1');
    });
  });

  test('a destroyed session that release 0.1 saves again is refused, and removed for that release too', async () => {
    const { stores, second, cookie, key, visits } = await twoApps();
    const text = await stores[0].get(key);
    await second('/logout', cookie);
    await stores[0].set(key, text);
    expect(await visits()).toBe('1');
    expect(await stores[0].get(key)).toBeUndefined();
  });

  test('a logout that did not reach the server fails, and holds once the server is back', async () => {
    const { proxies, servers } = await proxied([cluster.servers[0]]);
    const { stores, first, slow, cookie, visits } = await twoApps({ servers });
    const logout = first('/logout', cookie);
    await slow.began;
    proxies[0].cutOff();
    slow.resolve();
    expect(await logout).toMatchObject({ status: 500, body: expect.stringContaining('was not ended') });
    proxies[0].restore();
    await untilNode(stores[0], servers[0], 'up');
    expect(await visits(first)).toBe('1');
  });

  test.each([
    [undefined, 3_600_000],
    [60 * 86_400_000, 60 * 86_400_000],
  ])('with the maxAge %s, a session lasts %i ms', async (maxAge, life) => {
    const [get, advance] = [await start(openStore({ servers: cluster.servers, jitter: 1 }), { maxAge }), fakeClock()];
    const [kept, ended] = [await get('/visit'), await get('/visit')];
    advance(life - 1);
    expect((await get('/visit', kept.cookie)).body).toBe('2');
    advance(1);
    expect((await get('/visit', ended.cookie)).body).toBe('1');
  });

  test('a store that is not enabled keeps no session, fails no logout and opens no socket', async () => {
    const server = await silent();
    const { second, cookie, visits } = await twoApps({ servers: server.address, enabled: false });
    expect(await visits()).toBe('1');
    expect((await second('/logout', cookie)).body).toBe('bye');
    expect(server.accepted).toBe(0);
  });
});

test("a throw in @fastify/session's callback is a 500", async () => {
  expect((await (await fastifyApp(openStore({ servers: cluster.servers })))('/bad-cookie')).status).toBe(500);
});

describe('the shared logic', () => {
  function open() {
    const stores = openTwins({ servers: cluster.servers });
    return { stores, sessions: stores.map((store) => new Sessions(store, undefined)) };
  }
  const lasting = (life) => ({ user: 'Ada', cookie: { expires: new Date(Date.now() + life), originalMaxAge: life } });

  test("a destroy between a save's check and its write wins", async () => {
    const { stores, sessions } = open();
    await sessions[0].save('id', { user: 'Ada' });
    const session = await sessions[0].load('id');
    const set = stores[0].set.bind(stores[0]);
    vi.spyOn(stores[0], 'set').mockImplementationOnce((...args) => sessions[1].destroy('id').then(() => set(...args)));
    await sessions[0].save('id', session);
    expect(await stores[1].get(keyOf('id'))).toBeUndefined();
  });

  test('a session that expired during its request is saved with its renewed cookie', async () => {
    const [{ sessions }, advance] = [open(), fakeClock()];
    await sessions[0].save('id', lasting(1000));
    await sessions[0].load('id');
    advance(2000);
    await sessions[0].save('id', lasting(1000));
    expect(await sessions[1].load('id')).toMatchObject({ user: 'Ada' });
  });

  test('a tombstone outlasts the longest session that could be saved after it', async () => {
    const [{ stores, sessions }, advance, month] = [open(), fakeClock(), 30 * 86_400_000];
    await sessions[0].save('id', lasting(month));
    await sessions[0].destroy('id');
    advance(60_000);
    await stores[1].set(keyOf('id'), JSON.stringify(lasting(month)), month);
    advance(month - 1);
    expect(await sessions[0].load('id')).toBeNull();
  });

  test('a touch never undoes a save that runs beside it', async () => {
    const { sessions } = open();
    await sessions[0].save('id', { round: 0 });
    for (let round = 1; round <= 20; round++) {
      await Promise.all([sessions[0].touch('id', { round: 0 }), sessions[round % 2].save('id', { round })]);
      expect(await sessions[1].load('id')).toEqual({ round });
    }
  });
});
