// Processes that start, or stay, with another server list than the rest.
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, test, vi } from 'vitest';
import { memcachedRing } from '../../src/index.js';
import { openLinked } from '../support/links.js';
import {
  captureWarnings,
  fakeClock,
  numbered,
  openStore,
  ownCluster,
  sharedCluster,
  unique,
} from '../support/servers.js';
import { raw } from '../support/wire.js';

const cluster = sharedCluster({ nodes: 4 });
const KEYS = numbered(400);
/** `'abc'` is the first three servers. */
const listOf = (letters) => Array.from(letters, (letter) => cluster.servers['abcd'.indexOf(letter)]);
const start = (letters, namespace = unique(), options = {}) =>
  openStore({ servers: listOf(letters), namespace, timeout: '10s', ...options });
const fill = (store, value) => store.setMany(KEYS.map((key) => ({ key, value, tags: ['t'] })));

async function keysWith(value, store) {
  const values = await store.getMany(KEYS);
  return KEYS.filter((_, at) => values[at] === value);
}

/** An app that has filled the cache on one list, and is now in the warm window of another. */
async function inWindow(from, to, warmFor = '1m') {
  const app = start(from);
  await fill(app, 'old');
  await app.setServers(listOf(to), { warmFor });
  await app.delete('unrelated');
  return app;
}

describe.each([
  ['grows', 'abc', 'abcd'],
  ['shrinks', 'abcd', 'abc'],
])('while the ring %s in a warm window', (_, from, to) => {
  test.each([0, -3_600_000, 3_600_000])(
    'a process that starts on the old list, %i ms off, loses nothing',
    async (skew) => {
      const advance = fakeClock();
      const app = await inWindow(from, to);
      await app.getMany(KEYS.slice(0, 200));
      advance(skew);
      const straggler = start(from, app.namespace);
      await straggler.set('unrelated', 1);
      expect(await keysWith('old', straggler)).toEqual(KEYS);
      advance(-skew);
      const options = { previousServers: listOf(from), warmFor: '1m' };
      expect(await keysWith('old', start(to, app.namespace, options))).toEqual(KEYS);
    },
  );

  test('a process that starts on the old list sees the changes of those in the window', async () => {
    const app = await inWindow(from, to);
    const straggler = start(from, app.namespace);
    await straggler.set('unrelated', 1);
    await fill(app, 'new');
    expect(await keysWith('new', straggler)).toEqual(KEYS);
  });

  test.each([
    ['rewrites', (store) => fill(store, 'new'), 'new'],
    ['deletes', (store) => store.deleteMany(KEYS), undefined],
    ['invalidates', (store) => store.invalidateTags('t'), undefined],
  ])(
    'what a process that starts on the old list %s holds on the new one, though it was copied',
    async (_, change, value) => {
      const app = await inWindow(from, to);
      await app.getMany(KEYS);
      const straggler = start(from, app.namespace);
      await change(straggler);
      await straggler.close();
      expect(await keysWith(value, start(to, app.namespace))).toEqual(KEYS);
    },
  );

  describe.each([
    ['deletes', (job) => job.deleteMany(KEYS)],
    ['invalidates', (job) => job.invalidateTags('t')],
    ['clears', (job) => job.clear()],
  ])('what a job on the new list %s stays gone', (_, change) => {
    test.each([0, -30_000, 90_000])('with its clock %i ms off', async (skew) => {
      const advance = fakeClock();
      const app = await inWindow(from, to);
      advance(skew);
      const job = start(to, app.namespace);
      await change(job);
      await job.close();
      advance(-skew);
      expect(await keysWith('old', app)).toEqual([]);
    });
  });

  test('a job on the new list leaves the window open for the keys that it does not change', async () => {
    const app = await inWindow(from, to);
    const job = start(to, app.namespace);
    await job.deleteMany(KEYS.slice(200));
    await job.close();
    expect(await keysWith('old', app)).toEqual(KEYS.slice(0, 200));
  });
});

test("a job's changes succeed though the server that is leaving has gone", async () => {
  const { servers, nodes } = await ownCluster({ nodes: 3 });
  const app = openStore({ servers, timeout: '10s' });
  await fill(app, 'old');
  await app.setServers(servers.slice(1), { warmFor: '1m' });
  await app.delete('unrelated');
  await nodes[0].stop();
  const job = openStore({ servers: servers.slice(1), namespace: app.namespace, timeout: '10s' });
  expect([await job.invalidateTags('t'), ...new Set(await fill(job, 'new'))]).toEqual([true, true]);
  await job.close();
  expect(job.errors).toEqual([]);
});

test('a job that has no address for a previous server closes the window, and its changes hold', async () => {
  const named = (letters) =>
    Array.from(letters, (name) => ({ name, host: '127.0.0.1', port: cluster.nodes['abcd'.indexOf(name)].port }));
  const app = openStore({ servers: named('abcd'), timeout: '10s' });
  await fill(app, 'old');
  await app.setServers(named('abc'), { warmFor: '1m' });
  await app.delete('unrelated');
  await openStore({ servers: named('abc'), namespace: app.namespace, timeout: '10s' }).deleteMany(KEYS);
  expect(await keysWith('old', app)).toEqual([]);
});

test.each([
  [
    'its time is over',
    (app) => Promise.all(listOf('abc').map((at) => raw(at, `delete ${app.namespace}#lists:warm\r\n`))),
  ],
  ['a process has left it', (app) => app.setServers(listOf('abcd').toReversed())],
])('a restart on the old list brings nothing back once the window is closed, because %s', async (_, close) => {
  const app = await inWindow('abc', 'abcd');
  await close(app);
  await app.deleteMany(KEYS);
  const restarted = start('abc', app.namespace);
  await restarted.delete('unrelated');
  const [{ servers }] = JSON.parse((await raw(cluster.servers[0], `get ${app.namespace}#lists\r\n`)).split('\r\n')[1]);
  expect(servers).toHaveLength(3);
  expect(await keysWith('old', restarted)).toEqual([]);
});

test('a process that restarts with previousServers long after the resize brings no deleted value back', async () => {
  const advance = fakeClock();
  const before = start('abc');
  await fill(before, 'old');
  await before.close();
  // The servers are as they would be once a window and its cold mark have ended.
  await start('abcd', before.namespace).deleteMany(KEYS);
  advance(3_600_000);

  const restarted = start('abcd', before.namespace, { previousServers: listOf('abc'), warmFor: '1m' });
  expect(await keysWith('old', restarted)).toEqual([]);
});

test('two applications that share a namespace but not their list get one warning each, which names both', async () => {
  const warnings = captureWarnings();
  const now = performance.now.bind(performance);
  let skipped = 0;
  vi.spyOn(performance, 'now').mockImplementation(() => now() + skipped);
  const first = start('ab');
  const second = start('bc', first.namespace);
  // Each asks the server of the key at hand, so with ever-new keys both come to the one that they share.
  for (const key of KEYS.slice(0, 100)) {
    for (const store of [first, second]) await store.setMany([key, 'other'].map((key) => ({ key, value: 1 })));
    skipped += 3000;
  }
  const [ab, bc] = ['ab', 'bc'].map((letters) => listOf(letters).sort().join(', '));
  expect(warnings).toHaveLength(2);
  expect(warnings).toContainEqual(expect.stringContaining(`[${ab}] here, and [${bc}] elsewhere`));
  expect(warnings).toContainEqual(expect.stringContaining(`[${bc}] here, and [${ab}] elsewhere`));
  expect(warnings[0]).toContain('a namespace of its own');
});

describe('with a namespace for each of 2,500 tenants', () => {
  const readAll = (store) => Promise.all(numbered(2500, unique()).map((name) => store.withNamespace(name).get('key')));

  test('a store without a namespace is told once to get one', async () => {
    const warnings = captureWarnings();
    const store = memcachedRing({ servers: listOf('a'), timeout: '10s', maxPending: 100_000 });
    await readAll(store);
    await store.close();
    expect(warnings).toEqual([expect.stringContaining('Give the store a namespace')]);
  });

  test('a store with one asks for one record, and gets no warning', async () => {
    const warnings = captureWarnings();
    const store = await openLinked(listOf('a'), { timeout: '10s', maxPending: 100_000 });
    await readAll(store);
    expect(new Set(store.links[0].wire().match(/\S+#lists\b/g)).size).toBe(1);
    expect(warnings).toEqual([]);
  });
});

test("a process that has had a warm window of its own still joins the others' next one", async () => {
  const slow = start('ab');
  await slow.set('unrelated', 1);
  await slow.setServers(listOf('abc'), { warmFor: 200 });
  await sleep(500);
  await fill(slow, 'old');
  const fast = start('abcd', slow.namespace, { previousServers: listOf('abc'), warmFor: '1m' });
  await fast.set('unrelated', 2);
  expect(await keysWith('old', fast)).toEqual(KEYS);
  // Its reads let it learn of the new list.
  for (let read = 0; read < 25; read++) await Promise.all([slow.getMany(KEYS.slice(0, 20)), sleep(120)]);
  await fill(slow, 'new');
  expect(await keysWith('old', fast)).toEqual([]);
});
