import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { memcachedRing } from '../../src/index.js';
import { deploy } from '../support/deployments.js';
import { scripted, untilNode } from '../support/faults.js';
import {
  captureWarnings,
  failureOf,
  fakeClock,
  keyOn,
  numbered,
  openStore,
  openTwins,
  ownCluster,
  pausedLoader,
  sharedCluster,
  withCode,
} from '../support/servers.js';
import { holdersOf } from '../support/wire.js';

const cluster = sharedCluster();
const open = (options = {}) => openStore({ servers: cluster.servers, ...options });
const fill = (store, keys, options = {}) => store.setMany(keys.map((key) => ({ key, value: 1, ...options })));

async function keysOf(store, options?, found = []) {
  for await (const key of store.keys(options)) found.push(key);
  return found.sort();
}

describe.each(['TCP', 'TLS with client certificates', 'authentication', 'a Unix socket', 'the embedded server'])(
  'over %s',
  (name) => {
    const options = deploy(name);

    test('all keys are listed, or those with a prefix', async () => {
      const store = openStore(options);
      const [users, others] = [numbered(600, 'user'), ['a b', '100%', 'żółw/é', 'users']];
      await fill(store, [...users, ...others]);
      expect(await keysOf(store)).toEqual([...users, ...others].sort());
      expect(await keysOf(store, { prefix: 'user:' })).toEqual(users.sort());
      expect(await keysOf(store, { prefix: 'żó' })).toEqual(['żółw/é']);
      expect(store.errors).toEqual([]);
    });
  },
);

test('any key comes back as it was given, in any namespace', async () => {
  const awkward = ['', '%41', '%%', '%u0041', '\ud83d', '\u{1f600}', '\r\nEND\r\n', '#stamp', '+', '\0', '\u0085'];
  const keys = [...new Set([...awkward, ...fc.sample(fc.string({ unit: 'binary', maxLength: 20 }), 300)])];
  for (const namespace of ['a:b #c', 'n'.repeat(300)]) {
    const store = open({ namespace });
    await fill(store, keys);
    expect(await keysOf(store)).toEqual(keys.toSorted());
  }
});

test('a namespace lists only its own entries', async () => {
  const store = open({ maxValueSize: 4_000_000 });
  const [inner, longer] = [store.withNamespace('inner'), open({ namespace: `${store.namespace}x` })];
  const loader = pausedLoader();
  await Promise.all([inner.set('inner', 1), longer.set('longer', 1), store.set('tagged', 1, { tags: ['tag'] })]);
  await store.set('chunked', Buffer.alloc(1_500_000));
  await store.client.set(store.serverKey('plain'), 'not an entry');
  await store.client.set(`${store.namespace}:%zz`, 'not our escaping');
  const loading = store.getOrSet('leased', loader.load);
  await loader.began;
  expect(await keysOf(store)).toEqual(['chunked', 'tagged']);
  expect(await keysOf(inner)).toEqual(['inner']);
  loader.resolve(1);
  await Promise.all([loading, inner.close()]);
});

test('cleared, invalidated, deleted and expired entries are left out, but not those that may be served stale', async () => {
  const [store, advance] = [open(), fakeClock()];
  await store.set('cleared', 1);
  await store.clear();
  await fill(store, ['kept', 'deleted']);
  await store.set('invalidated', 1, { tags: ['old'] });
  await store.set('expired', 1, '1m');
  await store.getOrSet('stale', () => 1, { ttl: '1m', staleWhileRevalidate: '1h' });
  await Promise.all([store.invalidateTags('old'), store.delete('deleted')]);
  advance(61_000);
  expect(await keysOf(store)).toEqual(['kept', 'stale']);
});

test('an entry of a class that this process does not know is listed, and no read is counted', async () => {
  class Invoice {
    total = 5;
  }
  const [writer, lister] = openTwins({ servers: cluster.servers });
  await writer.set('invoice', new Invoice());
  expect(await keysOf(lister)).toEqual(['invoice']);
  expect(lister.metrics()).toMatchObject({ hits: 0, misses: 0, errors: 0 });
});

test('keys that were hashed for their length are reported, if they may have the prefix', async () => {
  const [store, warnings] = [open(), captureWarnings()];
  await fill(store, ['page:short', `page:${'x'.repeat(300)}`, `page:${'y'.repeat(300)}`]);
  expect(await keysOf(store, { prefix: 'user:' })).toEqual([]);
  expect(store.errors).toEqual([]);
  expect(await keysOf(store, { prefix: 'page:' })).toEqual(['page:short']);
  expect(await keysOf(store, { prefix: `page:${'x'.repeat(100)}` })).toEqual([]);
  expect(store.errors).toMatchObject([withCode('INVALID_KEY', /out 2 /), withCode('INVALID_KEY', /out 1 .*page:xx/)]);
  expect(warnings).toEqual([expect.stringMatching(/by a tag or with clear/)]);
});

test('a consumer that pauses holds up neither the server nor another listing', async () => {
  const { servers } = await ownCluster({ nodes: 1, args: ['-t', '1'] });
  const [store, other] = openTwins({ servers });
  // Several blocks of keys, whose lines are more than the sockets' buffers take.
  const keys = numbered(12_000, '~/'.repeat(100));
  await fill(store, keys);
  const paused = store.keys();
  await paused.next();
  expect(await keysOf(other)).toEqual(keys.toSorted());
  await paused.return();
  expect([...store.errors, ...other.errors]).toEqual([]);
});

test('listings at the same time are all whole', async () => {
  const [store, keys] = [open(), numbered(300).sort()];
  await fill(store, keys);
  expect(await Promise.all([keysOf(store), keysOf(store), keysOf(store)])).toEqual([keys, keys, keys]);
});

test('during a warm resize each key is listed once, wherever it is, and none is copied', async () => {
  const store = open({ servers: cluster.servers.slice(0, 2) });
  const [copied, untouched, loaded] = ['copied', 'untouched', 'loaded'].map((name) => numbered(60, name));
  await fill(store, [...copied, ...untouched]);
  await store.setServers(cluster.servers.slice(1), { warmFor: '1m' });
  await store.getMany(copied);
  await store.getOrSetMany(loaded, (missing) => missing);
  expect(await keysOf(store)).toEqual([...copied, ...untouched, ...loaded].sort());
  const holders = await Promise.all(untouched.map((key) => holdersOf(cluster.servers, store.serverKey(key))));
  expect(holders.filter(({ length }) => length !== 1)).toEqual([]);
});

test('an entry that a former owner still holds is not listed', async () => {
  const store = open({ servers: cluster.servers.slice(0, 2) });
  const keys = numbered(100);
  await fill(store, keys);
  await store.setServers(cluster.servers);
  const present = await store.hasMany(keys);
  expect(present).toContain(false);
  expect(await keysOf(store)).toEqual(keys.filter((_, at) => present[at]).sort());
});

test('a change of servers during a listing fails it', async () => {
  const store = open();
  await fill(store, numbered(30));
  const listing = store.keys();
  await listing.next();
  await store.setServers(cluster.servers.slice(1));
  expect(await failureOf(keysOf({ keys: () => listing }))).toMatchObject(withCode('NODE_UNAVAILABLE', /changed/));
});

test.each(['none', 'rehash'])(
  'with failover %s, a dead server fails the listing after the keys of the others',
  async (failover) => {
    const { servers, nodes } = await ownCluster({ nodes: 2 });
    const store = openStore({ servers, failover });
    const [lost, kept] = servers.map((server) => keyOn(server, servers, (key) => store.serverKey(key)));
    await nodes[0].stop();
    await untilNode(store, servers[0], 'down');
    await fill(store, [lost, kept]);
    const found = [];
    const failure = await failureOf(keysOf(store, undefined, found));
    expect(failure).toMatchObject({ code: 'NODE_UNAVAILABLE', server: servers[0] });
    expect(store.errors).toContain(failure);
    expect(found).toEqual([kept]);

    await nodes[0].start();
    await untilNode(store, servers[0], 'up');
    await store.set(lost, 2);
    expect(await keysOf(store)).toEqual([lost, kept].sort());
  },
);

describe('behind twemproxy', () => {
  const options = deploy('twemproxy');

  test('the listing fails, and the cache works on', async () => {
    const store = openStore(options);
    await store.set('key', 1);
    expect((await failureOf(keysOf(store))).message).toMatch(/could not be listed.*no proxy/);
    expect(await store.get('key')).toBe(1);
  });
});

test('a server that forbids dumps fails the listing, with a warning if nobody listens', async () => {
  const [{ servers }, warnings] = [await ownCluster({ nodes: 1, args: ['-X'] }), captureWarnings()];
  const store = memcachedRing({ servers });
  expect(await failureOf(keysOf(store))).toMatchObject(withCode('SERVER', /not allowed.*-X/));
  expect(warnings).toEqual([expect.stringMatching(/could not be listed/)]);
  await store.close();
});

describe('a scripted server', () => {
  const LINE = 'key=other exp=-1 la=1 cas=1 fetch=no cls=1 size=60\n';
  async function listOn(answer, timeout = 1000) {
    const server = await scripted((line, socket) => (line.startsWith('lru_crawler') ? answer(socket) : 'END\r\n'));
    const store = openStore({ servers: server.address, timeout, connectTimeout: 5000 });
    return { server, store, listing: keysOf(store) };
  }

  test('is asked again while it is busy', async () => {
    const answers = ['BUSY currently processing\r\n', 'OK\r\nERROR locked try again later\r\n', `OK\r\n${LINE}END\r\n`];
    expect(await (await listOn(() => answers.shift())).listing).toEqual([]);
    expect(answers).toEqual([]);
  });

  test.each([
    ['stays busy', () => 'BUSY\r\n', withCode('TIMEOUT', /busy with other crawls/)],
    ['falls silent', () => LINE, withCode('TIMEOUT', /sent nothing for 300 ms/)],
    ['hangs up before the end', (socket) => void socket.end(LINE), withCode('NODE_UNAVAILABLE', /was lost/)],
    ['is too old', () => 'BADCLASS invalid class id\r\n', withCode('SERVER', /too old/)],
    ['sends something else', () => `${LINE}STORED\r\n`, withCode('PROTOCOL')],
  ])('that %s fails the listing', async (_, answer, error) => {
    expect(await failureOf((await listOn(answer, 30)).listing)).toMatchObject(error);
  });

  test('may take as long as it keeps sending', async () => {
    const trickle = (socket, left = 40) => {
      if (left === 0) socket.write('END\r\n');
      else socket.write(LINE, () => setTimeout(trickle, 20, socket, left - 1));
    };
    expect(await (await listOn(trickle, 50)).listing).toEqual([]);
  });

  test('that never ends its dump loses the socket when the store closes', async () => {
    const flood = (socket) => void socket.write(LINE, (error) => error || setTimeout(flood, 1, socket));
    const { server, store, listing } = await listOn(flood);
    const failure = failureOf(listing);
    await expect.poll(() => server.lines).toContain('lru_crawler metadump hash');
    await store.close();
    expect(await failure).toMatchObject({ code: 'CLOSED' });
    await expect.poll(() => server.sockets.size).toBe(0);
  });
});

test('a store that is not enabled has no keys', async () => {
  expect(await keysOf(open({ enabled: false }))).toEqual([]);
});

test.each([['user:'], [{ prefix: 1 }], [{ pattern: '*' }]])('the options %j are refused', async (options) => {
  expect(await failureOf(keysOf(open(), options))).toMatchObject({ code: 'INVALID_ARGUMENT' });
});
