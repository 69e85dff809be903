// What both frameworks share is in test/sessions.
import { promisify } from 'node:util';
import { expect, test } from 'vitest';
import { sessionStore } from '../../src/express/index.js';
import { sessionStore as fastifySessionStore } from '../../src/fastify/index.js';
import { fakeClock, openStore, pausedLoader, sharedCluster } from '../support/servers.js';
import { expressApp } from './apps.js';

const cluster = sharedCluster({ nodes: 1 });
const open = () => openStore({ servers: cluster.servers });

test('a session that touch has renewed ends when it is no longer used', async () => {
  const [get, advance] = [await expressApp(open(), { maxAge: 3_600_000 }), fakeClock()];
  const { cookie } = await get('/visit');
  advance(3_000_000);
  expect((await get('/slow-look', cookie)).body).toBe('1');
  advance(3_600_000);
  expect((await get('/slow-look', cookie)).body).toBe('undefined');
});

test('session.save() keeps a session that touch has renewed beyond its first expiry', async () => {
  const [get, advance] = [await expressApp(open(), { maxAge: 3_600_000 }), fakeClock()];
  const { cookie } = await get('/visit');
  advance(3_000_000);
  await get('/slow-look', cookie);
  advance(3_000_000);
  await get('/save', cookie);
  expect((await get('/visit', cookie)).body).toBe('2');
});

test('a session that touch renewed beyond its first expiry, and that expires during a request, is saved', async () => {
  const [slow, store, advance] = [pausedLoader(), open(), fakeClock()];
  const get = await expressApp(store, { maxAge: 60_000, pause: slow.load });
  const { cookie } = await get('/visit');
  advance(50_000);
  await get('/id', cookie);
  advance(50_000);
  const request = get('/slow-visit', cookie);
  await slow.began;
  advance(20_000);
  slow.resolve();
  await request;
  expect((await get('/visit', cookie)).body).toBe('3');
});

test("it opens what Fastify's store saved, and destroys it without a callback", async () => {
  const store = open();
  const sessions = sessionStore(store);
  const get = promisify(sessions.get).bind(sessions);
  await promisify(fastifySessionStore(store).set)('id', { cookie: {}, user: 'Ada' });
  expect(await get('id')).toMatchObject({ user: 'Ada' });
  sessions.destroy('id');
  await expect.poll(() => get('id')).toBeNull();
});

test('a wrong store or option is refused by name', () => {
  expect(() => sessionStore({})).toThrow(/a store from memcachedRing/);
  expect(() => sessionStore(open(), { tll: 1 })).toThrow(/no option "tll"/);
  expect(() => sessionStore(open(), { failOnOutage: 'yes' })).toThrow(/failOnOutage must be/);
});
