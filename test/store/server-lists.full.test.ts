import { describe, expect, test } from 'vitest';
import { createRing } from '../../src/index.js';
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
import { raw, rawValue } from '../support/wire.js';

const cluster = sharedCluster({ nodes: 5 });
const KEYS = numbered(300);
/** `'abc'` is the first three servers. */
const listOf = (letters) => Array.from(letters, (letter) => cluster.servers['abcde'.indexOf(letter)]);
const start = (letters, namespace = unique(), options = {}) =>
  openStore({ servers: listOf(letters), namespace, timeout: '10s', ...options });
const fill = (store, value) => store.setMany(KEYS.map((key) => ({ key, value, tags: ['t'] })));

/** The keys that have one owner under all of these lists. */
function unmoved(store, lists) {
  const rings = lists.map((letters) => createRing(listOf(letters)));
  return KEYS.filter((key) => new Set(rings.map((ring) => ring.locate(store.serverKey(key)).name)).size === 1);
}

async function keysWith(value, store) {
  const values = await store.getMany(KEYS);
  return KEYS.filter((_, at) => values[at] === value);
}

const SWITCHES = {
  'a restart': async (store, letters) => {
    await store.close();
    return start(letters, store.namespace);
  },
  setServers: async (store, letters) => {
    await store.setServers(listOf(letters));
    return store;
  },
};

describe.each(Object.entries(SWITCHES))('when the list changes by %s', (_, switchTo) => {
  describe.each([
    ['a pod is replaced twice', ['abc', 'abd', 'abe']],
    ['a new server is taken out again', ['abc', 'abcd', 'abc']],
    ['a server leaves and returns', ['abc', 'ab', 'abc']],
  ])('and %s, a new process', (_, [first, second, third]) => {
    test.each([
      ['rewritten', (store) => fill(store, 'new')],
      ['deleted', (store) => store.deleteMany(KEYS)],
      ['invalidated', (store) => store.invalidateTags('t')],
    ])('gets none of the old values that were %s in between', async (_, change) => {
      const before = start(first);
      await fill(before, 'old');
      const between = await switchTo(before, second);
      await change(between);
      expect(await keysWith('old', start(third, before.namespace))).toEqual([]);
    });

    test('finds all keys that never moved', async () => {
      const before = start(first);
      await fill(before, 'old');
      await (await switchTo(before, second)).delete('unrelated');
      expect(await keysWith('old', start(third, before.namespace))).toEqual(unmoved(before, [first, second, third]));
    });
  });
});

test('a server that was left by setServers tells of it, even if no other server of that time is on the list', async () => {
  const store = start('a');
  await fill(store, 'old');
  await store.setServers(listOf('b'));
  await store.deleteMany(KEYS);
  expect(await keysWith('old', start('a', store.namespace))).toEqual([]);
});

test('a machine that returns under its old name brings nothing back', async () => {
  const named = (at) => [{ host: '127.0.0.1', port: cluster.nodes[at].port, name: 'cache-0' }];
  const store = openStore({ servers: named(0) });
  await store.set('key', 'old');
  await store.setServers(named(1));
  await store.delete('key');
  await store.setServers(named(0));
  expect(await store.get('key')).toBeUndefined();
  await store.set('other', 'new');
  expect(await openStore({ servers: named(0), namespace: store.namespace }).getMany(['key', 'other'])).toEqual([
    undefined,
    'new',
  ]);
});

test('a machine that returns brings nothing back for a process that has another name for the only server', async () => {
  const named = (at, name) => [{ host: '127.0.0.1', port: cluster.nodes[at].port, name }];
  const store = openStore({ servers: named(0, 'cache-0') });
  await store.set('key', 'old');
  await store.setServers(named(1, 'cache-0'));
  await store.delete('key');
  await store.setServers(named(0, 'cache-0'));
  await store.delete('unrelated');
  expect(await openStore({ servers: named(0, 'proxy'), namespace: store.namespace }).get('key')).toBeUndefined();
});

test('a warm rollback does not copy what the previous owner has held since an earlier turn', async () => {
  const store = start('abcd');
  await fill(store, 'old');
  await store.setServers(listOf('abc'));
  await store.deleteMany(KEYS);
  await store.setServers(listOf('abcd'));
  await store.setServers(listOf('abc'), { warmFor: '1m' });
  expect(await keysWith('old', store)).toEqual([]);
});

test('the writes of a process whose clock is behind are visible just after a resize', async () => {
  const advance = fakeClock();
  const reader = start('abc');
  const writer = start('abc', reader.namespace);
  await Promise.all([reader.set('key', 1), writer.set('key', 1)]);
  await reader.setServers(listOf('abcd'));
  advance(-5000);
  await writer.setServers(listOf('abcd'));
  await fill(writer, 'new');
  advance(5000);
  expect(await keysWith('new', reader)).toEqual(KEYS);
});

test('the old values of a process whose clock is ahead do not come back', async () => {
  const advance = fakeClock();
  advance(3_600_000);
  const ahead = start('abc');
  await fill(ahead, 'old');
  advance(-3_600_000);
  await start('abcd', ahead.namespace).deleteMany(KEYS);
  expect(await keysWith('old', start('abc', ahead.namespace))).toEqual([]);
});

test('a process that stayed on its list learns that others left it and came back', async () => {
  const stayer = start('abc');
  await fill(stayer, 'old');
  await start('abcd', stayer.namespace).deleteMany(KEYS);
  const returned = start('abc', stayer.namespace);
  await returned.delete('unrelated');
  await expect.poll(() => keysWith('old', stayer), { timeout: 10_000 }).toEqual([]);
  await fill(stayer, 'new');
  expect(await keysWith('new', returned)).toEqual(KEYS);
});

test('a process that a roll-out has not reached goes on caching all of its keys', async () => {
  const behind = start('abc');
  await fill(behind, 'old');
  await start('abcd', behind.namespace).delete('unrelated');
  await fill(behind, 'new');
  expect(await keysWith('new', behind)).toEqual(KEYS);
});

test.each([
  ['only reads', (namespace) => start('ad', namespace).get('key')],
  ['has another namespace', () => start('ad').set('key', 1)],
])('a process with another list that %s costs nothing', async (_, use) => {
  const store = start('abc');
  await fill(store, 'old');
  await use(store.namespace);
  expect(await keysWith('old', start('abc', store.namespace))).toEqual(KEYS);
});

test('going back and forth between two lists does not make the record grow', async () => {
  const store = start('ab');
  for (let round = 0; round < 10; round++) {
    await store.setServers(listOf(round % 2 ? 'ab' : 'abc'));
    await store.delete('key');
  }
  expect(JSON.parse(await rawValue(cluster.servers[0], `${store.namespace}#lists`))).toHaveLength(3);
});

test('a damaged record is reported, and written anew', async () => {
  captureWarnings();
  const store = start('a');
  await raw(cluster.servers[0], `set ${store.namespace}#lists 0 0 4\r\n[{}]\r\n`);
  expect(await store.set('key', 1)).toBe(true);
  expect(store.errors[0].message).toContain('#lists is damaged');
  expect(JSON.parse(await rawValue(cluster.servers[0], `${store.namespace}#lists`))).toHaveLength(1);
});

test('a new process that could not ask at first takes in what the servers tell later', async () => {
  const before = start('abc');
  await fill(before, 'old');
  await start('ab', before.namespace).deleteMany(KEYS);
  const reader = await openLinked(listOf('abc'), { namespace: before.namespace, timeout: '10s' });
  for (const link of reader.links) link.cutOff();
  await reader.delete('unrelated');
  for (const link of reader.links) link.restore();
  await expect.poll(() => reader.metrics().nodes.every(({ state }) => state === 'up')).toBe(true);
  expect(await keysWith('old', reader)).toEqual([]);
});

test.each([
  ['a tag invalidation', (store) => store.invalidateTags('unrelated')],
  ['deletes', (store) => store.deleteMany(numbered(50, 'unrelated'))],
])('when a dead server is replaced with warmFor, %s that it misses cost only its own keys', async (_, change) => {
  const { servers, nodes } = await ownCluster({ nodes: 4 });
  const [a, b, c, d] = servers;
  const store = openStore({ servers: [a, b, c], timeout: '10s' });
  await fill(store, 'old');
  await nodes[2].stop();
  await store.setServers([a, b, d], { warmFor: '1m' });
  await change(store);
  const ring = createRing([a, b, c]);
  expect(await keysWith('old', store)).toEqual(KEYS.filter((key) => ring.locate(store.serverKey(key)).name !== c));
});

test('processes that each have a name of their own for the only server share its entries', async () => {
  const namespace = unique();
  for (const name of numbered(40, 'proxy')) {
    const store = openStore({ servers: [{ host: '127.0.0.1', port: cluster.nodes[0].port, name }], namespace });
    await store.set(name, 'kept');
    expect(await store.get('proxy:0')).toBe('kept');
  }
});

test('a list that is still in use is recorded again above that of a straggler', async () => {
  captureWarnings();
  const store = start('abd');
  await store.delete('unrelated');
  const straggler = start('abc', store.namespace);
  await fill(straggler, 'old');
  const newestList = async () => JSON.parse(await rawValue(cluster.servers[0], `${store.namespace}#lists`))[0].servers;
  await expect
    .poll(() => store.delete(unique()).then(newestList), { timeout: 20_000, interval: 100 })
    .toMatchObject(listOf('abd').map((name) => ({ name })));
  await store.deleteMany(KEYS);
  expect(await keysWith('old', start('abc', store.namespace))).toEqual([]);
});

test('a process that has only read, and switches later than the others, keeps their window warm', async () => {
  const writer = start('abc');
  await fill(writer, 'value');
  const reader = await openLinked(listOf('abc'), { namespace: writer.namespace, timeout: '10s' });
  await reader.get('key');
  await writer.setServers(listOf('abcd'), { warmFor: '1m' });
  await writer.delete('unrelated');
  for (const link of reader.links) link.writes.length = 0;
  await expect
    .poll(() => reader.get('key').then(() => reader.links.map((link) => link.wire()).join()))
    .toContain('#lists');
  await reader.setServers([...reader.client.servers, cluster.servers[3]], { warmFor: '1m' });
  expect(await keysWith('value', reader)).toEqual(KEYS);
});

test('a list that no server took at first is recorded before the next change', async () => {
  const before = start('abc');
  await fill(before, 'old');
  const between = await openLinked(listOf('abd'), { namespace: before.namespace, timeout: '10s' });
  await between.get('key');
  for (const link of between.links) link.cutOff();
  await between.delete('unrelated');
  for (const link of between.links) link.restore();
  await expect.poll(() => between.metrics().nodes.every(({ state }) => state === 'up')).toBe(true);
  await between.deleteMany(KEYS);
  expect(await keysWith('old', start('abc', before.namespace))).toEqual([]);
});

describe('when servers have evicted their record', () => {
  const evict = ({ namespace }, letters) =>
    Promise.all(listOf(letters).map((at) => raw(at, `delete ${namespace}#lists\r\n`)));

  test('no old value comes back', async () => {
    const store = start('abc');
    await fill(store, 'old');
    await start('abd', store.namespace).deleteMany(KEYS);
    await evict(store, 'abcd');
    expect(await keysWith('old', start('abe', store.namespace))).toEqual([]);
  });

  test('nothing is lost if one copy is left', async () => {
    const store = start('abc');
    await fill(store, 'old');
    await start('abd', store.namespace).delete('unrelated');
    await evict(store, 'ad');
    expect(await keysWith('old', start('abd', store.namespace))).toEqual(unmoved(store, ['abc', 'abd']));
  });

  test('nothing is lost if the list never changed', async () => {
    const store = start('abc');
    await fill(store, 'old');
    await evict(store, 'abc');
    expect(await keysWith('old', start('abc', store.namespace))).toEqual(KEYS);
  });
});

test('going back to an earlier placement brings nothing back', async () => {
  const store = start('abc');
  await fill(store, 'old');
  await start('abc', store.namespace, { placement: 'memjs' }).deleteMany(KEYS);
  expect(await keysWith('old', start('abc', store.namespace))).toEqual([]);
});

test('the same servers in another order are the same list, if they get the same keys', async () => {
  const namespace = unique();
  for (const letters of ['abc', 'cba', 'bca']) await start(letters, namespace).delete('key');
  expect(JSON.parse(await rawValue(cluster.servers[0], `${namespace}#lists`))).toHaveLength(1);
});
