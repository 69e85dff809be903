// One contract, for both frameworks.
import { hash } from 'node:crypto';
import cookie from '@fastify/cookie';
import fastifySession from '@fastify/session';
import { describe, expect, test } from 'vitest';
import { sessionStore } from '../../src/fastify/index.js';
import { createRing } from '../../src/index.js';
import { Sessions } from '../../src/sessions/sessions.js';
import { expressApp, MONTH, SECRET } from '../express/apps.js';
import { appWith } from '../fastify/apps.js';
import { proxied, silent, untilNode } from '../support/faults.js';
import { openLinked } from '../support/links.js';
import { fakeClock, openStore, openTwins, pausedLoader, sharedCluster, unique } from '../support/servers.js';
import { raw } from '../support/wire.js';

const cluster = sharedCluster();
const withoutCas = sharedCluster({ args: ['-C'] });
const keyOf = (id) => `session:${hash('sha256', id, 'base64url')}`;
const rawText = async (servers, key) => (await Promise.all(servers.map((each) => raw(each, `get ${key}\r\n`)))).join();

/** The routes of `expressApp`, on Fastify. */
async function fastifyApp(store, { maxAge = undefined, pause = async () => {}, ...storeOptions } = {}) {
  const { app, get } = await appWith({ store });
  await app.register(cookie).register(fastifySession, {
    secret: SECRET,
    cookie: { secure: false, maxAge },
    store: sessionStore(store, { ttl: '1h', ...storeOptions }),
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
  app.get('/fill/:bytes', async ({ session, params }) => session.set('filling', 'x'.repeat(params.bytes)) ?? 'filled');
  app.get('/remember-me', async ({ session }) => session.options({ maxAge: MONTH }) ?? 'remembered');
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

  /** Two processes with links of their own, and a session whose tombstone belongs on another server. */
  async function linkedApps({ servers = cluster.servers, app = {}, ...options } = {}) {
    const given = { namespace: unique(), timeout: '10s', ...options };
    const stores = [await openLinked(servers, given), await openLinked(servers, given)];
    const slow = pausedLoader();
    const [first, second] = [await start(stores[0], { pause: slow.load, ...app }), await start(stores[1], app)];
    const placeOf = (key) => servers.indexOf(createRing(servers).locate(stores[0].serverKey(key)).name);
    for (;;) {
      const { cookie } = await first('/visit');
      const key = keyOf((await first('/id', cookie)).body);
      const [home, away] = [placeOf(key), placeOf(key.replace('session', 'session-ended'))];
      const visits = async (get = second) => (await get('/visit', cookie)).body;
      if (home !== away) return { stores, slow, first, second, cookie, key, home, away, visits };
    }
  }

  /** Holds a link's requests back from the next write of a session on. Resolves with the function that lets them go. */
  function holdAtWrite(link) {
    return new Promise((resolve) => {
      const watch = (socket) =>
        socket.prependListener('data', (chunk) => {
          if (isHeld || !/(cas|set|add|replace) \S+:session:/.test(chunk.toString('latin1'))) return;
          isHeld = true;
          resolve(link.hold());
        });
      let isHeld = false;
      for (const socket of link.listener.sockets) watch(socket);
    });
  }

  /** Moves the session off its server in both processes, with a warm window. */
  const resize = ({ stores, home }) =>
    Promise.all(stores.map((store) => store.setServers(store.client.servers.toSpliced(home, 1), { warmFor: '1h' })));

  describe.each(['/slow-visit', '/slow-look'])("while its tombstone's server is down, a request to %s", (path) => {
    test.each([
      ['by default', () => ({})],
      ["under 'rehash'", () => ({ failover: 'rehash' })],
      ['on servers without CAS', () => ({ servers: withoutCas.servers })],
      ['if it is stored in chunks', () => ({ maxValueSize: 4_000_000 }), 1_500_000],
    ])('does not bring back a session that ends between its check and its write, %s', async (_, options, bytes) => {
      const { stores, slow, first, second, cookie, key, home, away, visits } = await linkedApps(options());
      if (bytes) await second(`/fill/${bytes}`, cookie);
      for (const { links } of stores) links[away].cutOff();
      const request = first(path, cookie);
      await slow.began;
      const holding = holdAtWrite(stores[0].links[home]);
      slow.resolve();
      const letGo = await holding;
      expect((await second('/logout', cookie)).body).toBe('bye');
      letGo();
      expect((await request).status).toBe(200);
      expect(await stores[1].get(key)).toBeUndefined();
      expect(await visits()).toBe('1');
    });

    test('does not bring back a session that was destroyed, and has since passed its expiry', async () => {
      const advance = fakeClock();
      const { stores, slow, first, second, cookie, key, away } = await linkedApps();
      const request = first(path, cookie);
      await slow.began;
      stores[1].links[away].cutOff();
      await second('/logout', cookie);
      advance(3_600_001);
      slow.resolve();
      await request;
      expect(await stores[1].get(key)).toBeUndefined();
    });
  });

  test('a save that timed out does not bring its session back when it arrives after the logout', async () => {
    const { stores, slow, first, second, cookie, key, home, away } = await linkedApps({ timeout: 1500 });
    const request = first('/slow-visit', cookie);
    await slow.began;
    const link = stores[0].links[home];
    const holding = holdAtWrite(link);
    slow.resolve();
    await holding;
    await request;
    const late = link.writes.find(
      (sent) => sent.includes(`cas ${stores[0].serverKey(key)} `) && sent.includes('"visits":2'),
    );
    stores[1].links[away].cutOff();
    await second('/logout', cookie);
    expect(await raw(cluster.servers[home], late)).toBe('NOT_FOUND\r\n');
  });

  test('of two requests that both change a session, the one that ends last is kept', async () => {
    const { stores, slow, first, cookie, home, visits } = await linkedApps();
    const request = first('/slow-visit', cookie);
    await slow.began;
    const holding = holdAtWrite(stores[0].links[home]);
    slow.resolve();
    const letGo = await holding;
    expect([await visits(), await visits()]).toEqual(['2', '3']);
    letGo();
    await request;
    expect(await visits()).toBe('3');
  });

  describe('in a warm resize', () => {
    test('a save that began before it is kept, on the previous server and on the new one', async () => {
      const apps = await linkedApps();
      const request = apps.first('/slow-visit', apps.cookie);
      await apps.slow.began;
      await resize(apps);
      apps.slow.resolve();
      await request;
      const { namespace } = apps.stores[0];
      for (const servers of [cluster.servers.toSpliced(apps.home, 1), [cluster.servers[apps.home]]]) {
        expect(await rawText(servers, `${namespace}:${apps.key}`)).toContain('"visits":2');
      }
      expect(await apps.visits()).toBe('3');
    });

    test('a logout between the check and the write of a save wins', async () => {
      const apps = await linkedApps();
      const request = apps.first('/slow-visit', apps.cookie);
      await apps.slow.began;
      await resize(apps);
      const holding = holdAtWrite(apps.stores[0].links[apps.home]);
      apps.slow.resolve();
      const letGo = await holding;
      await apps.second('/logout', apps.cookie);
      letGo();
      await request;
      expect(await apps.stores[1].get(apps.key)).toBeUndefined();
    });
  });

  describe.each([undefined, 3_600_000])('with the maxAge %s, a slow request that changes nothing', (maxAge) => {
    async function overlapping(path) {
      const apps = await linkedApps({ app: { maxAge } });
      const request = apps.first('/slow-look', apps.cookie);
      await apps.slow.began;
      await apps.first(path, apps.cookie);
      apps.slow.resolve();
      await request;
      return JSON.parse(await apps.stores[1].get(apps.key));
    }

    test("keeps another request's change", async () => {
      expect((await overlapping('/visit')).visits).toBe(2);
    });

    test("keeps another request's change to the cookie", async () => {
      expect((await overlapping('/remember-me')).cookie.originalMaxAge).toBeGreaterThan(MONTH - 60_000);
    });

    test.each([0, 1_500_000])('renews a session of %i bytes', async (bytes) => {
      const advance = fakeClock();
      const { second, cookie, visits } = await linkedApps({ app: { maxAge }, maxValueSize: 4_000_000 });
      await second(`/fill/${bytes}`, cookie);
      for (const _ of [1, 2]) {
        advance(3_000_000);
        await second('/slow-look', cookie);
      }
      expect(await visits()).toBe('2');
    });
  });

  test('a session that was renewed, and then expires during a slow request, is saved', async () => {
    const advance = fakeClock();
    const { slow, first, second, cookie, visits } = await linkedApps();
    advance(3_000_000);
    await second('/slow-look', cookie);
    advance(3_599_000);
    const request = first('/slow-visit', cookie);
    await slow.began;
    advance(2000);
    slow.resolve();
    await request;
    expect(await visits()).toBe('3');
  });

  test('a session is still there after a renewal whose answer was lost', async () => {
    const { stores, slow, first, cookie, home, visits } = await linkedApps();
    const request = first('/slow-look', cookie);
    await slow.began;
    const link = stores[0].links[home];
    const holding = holdAtWrite(link);
    slow.resolve();
    (await holding)();
    link.listener.dropSockets();
    await request;
    await untilNode(stores[0], link.address, 'up');
    expect(await visits(first)).toBe('2');
  });

  test("a request does not wait for its tombstone's server to time out", async () => {
    const { stores, away, visits } = await linkedApps({ app: { failOnOutage: true } });
    expect(await visits()).toBe('2');
    const letGo = stores[1].links[away].hold();
    expect(await visits()).toBe('3');
    expect(stores[1].errors).toEqual([]);
    letGo();
  });

  describe.each([{}, { failover: 'rehash' }])('with failOnOutage and %j', (options) => {
    test('an outage fails the request, shows no address, and leaves the user logged in', async () => {
      const { stores, second, cookie, home, visits } = await linkedApps({ app: { failOnOutage: true }, ...options });
      const link = stores[1].links[home];
      link.cutOff();
      await untilNode(stores[1], link.address, 'down');
      const reply = await second('/visit', cookie);
      expect(reply).toEqual({ status: 500, body: expect.stringContaining('was not read'), cookie: undefined });
      expect(reply.body).not.toContain('127.0.0.1');
      link.restore();
      await untilNode(stores[1], link.address, 'up');
      expect(await visits()).toBe('2');
    });

    test('the outage of another server fails nothing, and neither does a session that is gone', async () => {
      const { stores, second, cookie, away, visits } = await linkedApps({ app: { failOnOutage: true }, ...options });
      stores[1].links[away].cutOff();
      expect(await visits()).toBe('2');
      expect((await second('/logout', cookie)).body).toBe('bye');
      expect(await visits()).toBe('1');
    });
  });

  test("a session that is too large fails its request, without the server's address", async () => {
    const { second, cookie } = await twoApps();
    const { status, body } = await second('/fill/1500000', cookie);
    expect([status, body]).toEqual([500, expect.stringContaining('maxValueSize')]);
    expect(body).not.toContain('127.0.0.1');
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

  test.each([
    ['is saved', () => {}, expect.stringContaining('Ada')],
    ['is not saved after its logout', (sessions) => sessions.destroy('id'), undefined],
  ])('a session of an older release that left its server during a request %s', async (_, meanwhile, expected) => {
    const [{ stores, sessions }, advance] = [open(), fakeClock()];
    await stores[1].set(keyOf('id'), JSON.stringify(lasting(60_000)), 60_000);
    await sessions[0].load('id');
    await meanwhile(sessions[1]);
    advance(60_000);
    await stores[1].delete(keyOf('id'));
    await sessions[0].save('id', lasting(60_000));
    expect(await stores[1].get(keyOf('id'))).toEqual(expected);
  });

  test('saves that are not awaited take effect in their order', async () => {
    const { sessions } = open();
    await Promise.all(Array.from({ length: 100 }, (_, round) => sessions[0].save('id', { round })));
    expect(await sessions[1].load('id')).toEqual({ round: 99 });
    await Promise.all(Array.from({ length: 100 }, (_, round) => sessions[1].save('id', { round: -round })));
    expect(await sessions[0].load('id')).toEqual({ round: -99 });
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

test('a session that this process began stays destroyed, even if its tombstone is lost', async () => {
  const [store, twin] = openTwins({ servers: cluster.servers });
  const [here, elsewhere] = [new Sessions(store, undefined), new Sessions(twin, undefined)];
  await here.save('id', { user: 'Ada' });
  await elsewhere.destroy('id');
  await twin.delete(keyOf('id').replace('session', 'session-ended'));
  await here.save('id', { user: 'Ada' });
  expect(await elsewhere.load('id')).toBeNull();
});
