import { hash } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, test, vi } from 'vitest';
import * as timers from '../../src/base/timers.js';
import { createRing, memcachedRing } from '../../src/index.js';
import { untilNode } from '../support/faults.js';
import { countingLink, openLinked } from '../support/links.js';
import { runModule } from '../support/processes.js';
import {
  captureWarnings,
  chunkMaxFlag,
  keyOn,
  numbered,
  openStore,
  ownCluster,
  pausedLoader,
  sharedCluster,
  unique,
  withCode,
} from '../support/servers.js';
import { raw } from '../support/wire.js';

const cluster = sharedCluster({ nodes: 4 });
/** The manual's bound for a process that never lost its connection. */
const BOUND = 2000;

/** A writer with links of its own, and a key on the first server that holds 'old'. */
async function scene(addresses = cluster.servers.slice(0, 3), options = {}) {
  const namespace = unique();
  const writer = await openLinked(addresses, { namespace, timeout: '5s', ...options });
  const key = keyOn(addresses[0], addresses, (name) => writer.serverKey(name));
  await writer.set(key, 'old', { tags: ['t'] });
  return { writer, key, addresses, newReader: () => openStore({ servers: addresses, namespace, timeout: '5s' }) };
}

/** The copies of the first server's journal that still name this store's keys. */
async function journalsOn(store, addresses) {
  const [key] = /@#journal:[\w-]+/.exec(/(?:append|add) \S+journal\S+/.exec(store.links[1].wire())[0]);
  const copies = await Promise.all(addresses.map((address) => raw(address, `get ${key}\r\n`)));
  return copies.filter((copy) => copy.includes(store.namespace));
}

describe.each([
  ['a write', (store, key) => store.set(key, 'new')],
  ['a delete', (store, key) => store.delete(key)],
  ['clear()', (store) => store.clear()],
  ['a tag invalidation', (store) => store.invalidateTags('t')],
])('%s that a server missed', (_, change) => {
  test('holds for a process that starts after the writer has closed', async () => {
    const { writer, key, newReader } = await scene();
    writer.links[0].cutOff();
    await change(writer, key);
    await writer.close();
    expect(await newReader().get(key)).toBeUndefined();
  });

  test('holds from the first read of a process that reconnects', async () => {
    const { writer, key, addresses } = await scene();
    const reader = await openLinked(addresses, { namespace: writer.namespace });
    expect(await reader.get(key)).toBe('old');
    for (const store of [writer, reader]) store.links[0].cutOff();
    await untilNode(reader, reader.links[0].address, 'down');
    await change(writer, key);
    reader.links[0].restore();
    await untilNode(reader, reader.links[0].address, 'up');
    expect(await reader.get(key)).toBeUndefined();
  });
});

test('a missed change holds within the stated time for processes that never lost their connection, busy or idle', async () => {
  const { writer, key, newReader } = await scene();
  const [busy, idle] = [newReader(), newReader()];
  await Promise.all([busy.get(key), idle.get(key)]);
  writer.links[0].cutOff();
  await writer.delete(key);
  await sleep(BOUND);
  expect(await idle.get(key)).toBeUndefined();
  await idle.set(key, 'old again');
  await writer.delete(key);
  await expect.poll(() => busy.get(key)).toBeUndefined();
});

test('a missed change outlives a writer that exits without closing', async () => {
  const { writer, key, newReader, addresses } = await scene();
  writer.links[0].cutOff();
  const servers = writer.client.servers.map(({ host, port, name }) => ({ host, port, name }));
  const source = `import { memcachedRing } from 'memcached-ring';
    const store = memcachedRing(${JSON.stringify({ servers, namespace: writer.namespace })}).on('error', () => {});
    console.log(await store.delete('${key}'));
    process.exit();`;
  expect(await runModule(source, addresses)).toMatchObject({ stdout: 'false\n' });
  expect(await newReader().get(key)).toBeUndefined();
});

test('of 300 keys set during an outage none is old afterwards, and keys that nobody changed stay cached', async () => {
  const { writer, newReader } = await scene();
  const [changed, unchanged] = [numbered(300, 'changed'), numbered(300, 'unchanged')];
  await writer.setMany([...changed, ...unchanged].map((key) => ({ key, value: 'old' })));
  writer.links[0].cutOff();
  await writer.setMany(changed.map((key) => ({ key, value: 'new' })));
  await writer.close();
  const reader = newReader();
  expect(await reader.getMany(changed)).not.toContain('old');
  expect(await reader.getMany(unchanged)).not.toContain(undefined);
});

test('one other server is enough, whichever it is', async () => {
  for (const reachable of [1, 2, 3]) {
    const { writer, key, newReader } = await scene(cluster.servers);
    for (const [at, link] of writer.links.entries()) if (at !== reachable) link.cutOff();
    await writer.delete(key);
    expect(await newReader().get(key)).toBeUndefined();
  }
});

test('a change is handed on later if no other server could be reached at first', async () => {
  const { writer, key, newReader } = await scene();
  for (const link of writer.links) link.cutOff();
  await writer.delete(key);
  writer.links[1].restore();
  const reader = newReader();
  await expect.poll(() => reader.get(key)).toBeUndefined();
});

test('replayed changes are removed from the other servers, so a new value stays cached for new processes', async () => {
  const { writer, key, newReader, addresses } = await scene();
  writer.links[0].cutOff();
  await writer.delete(key);
  expect(await journalsOn(writer, addresses)).not.toEqual([]);
  await newReader().set(key, 'new');
  await expect.poll(() => journalsOn(writer, addresses)).toEqual([]);
  expect(await newReader().get(key)).toBe('new');
});

test('a read is repeated if another process replays the journal between that read and its check', async () => {
  const { writer, key, newReader, addresses } = await scene();
  writer.links[0].cutOff();
  await writer.delete(key);
  const reader = await openLinked(addresses, { namespace: writer.namespace, timeout: '5s' });
  const releaseChecks = reader.links.slice(1).map((link) => link.hold());
  const reading = reader.get(key);
  await expect.poll(() => reader.links[0].wire()).toContain(key);
  await newReader().get(key);
  await expect.poll(() => journalsOn(writer, addresses)).toEqual([]);
  for (const release of releaseChecks) release();
  expect(await reading).toBeUndefined();
});

test.each([
  ['the default item limit', {}, 40_000],
  ['a small item limit', { args: ['-I', '16k', '-o', chunkMaxFlag(8)] }, 6000],
])('with %s, more changes than a journal holds clear the namespace on that server alone', async (_, options, count) => {
  const own = await ownCluster(options);
  const { writer, key, newReader, addresses } = await scene(own.servers);
  const elsewhere = keyOn(addresses[1], addresses, (name) => writer.serverKey(name));
  await writer.set(elsewhere, 'kept');
  writer.links[0].cutOff();
  await writer.deleteMany([...numbered(count, 'flood'), key]);
  await writer.close();
  expect(await newReader().getMany([key, elsewhere])).toEqual([undefined, 'kept']);
});

test('close() reports the changes that no server could take', async () => {
  const { writer, key } = await scene(cluster.servers.slice(0, 1));
  writer.links[0].cutOff();
  await writer.delete(key);
  await writer.close();
  expect(writer.errors.at(-1)).toMatchObject(withCode('NODE_UNAVAILABLE', /closed with 1 missed change .*clear\(\)/));
});

test('close() warns of them if nobody listens, even while a namespace is still open', async () => {
  const { servers, stop } = await ownCluster({ nodes: 2 });
  await stop();
  const [store, warnings] = [memcachedRing({ servers }), captureWarnings()];
  await store.withNamespace('inner').set('key', 1);
  await store.close();
  expect(warnings).toContainEqual(expect.stringContaining('closed with 1 missed change'));
});

test('close() reports nothing once the changes have been handed on', async () => {
  const { writer, key } = await scene();
  writer.links[0].cutOff();
  await writer.delete(key);
  writer.errors.length = 0;
  await writer.close();
  expect(writer.errors).toEqual([]);
});

test("a healthy read is one round trip to its server, be it a process's first or one after a pause", async () => {
  const { servers } = await ownCluster();
  const links = await Promise.all(servers.map(countingLink));
  const linked = links.map(({ address }, at) => ({
    host: '127.0.0.1',
    port: +address.split(':')[1],
    name: servers[at],
  }));
  const writer = openStore({ servers });
  const reader = openStore({ servers: linked, namespace: writer.namespace, timeout: '5s' });
  const own = links[servers.indexOf(createRing(servers).locate(writer.serverKey('key')).name)];
  await writer.set('key', 1);
  expect(await own.tripsOf(() => reader.get('key'))).toBe(1);
  await sleep(BOUND);
  expect(await own.tripsOf(() => reader.get('key'))).toBe(1);
});

test('a silent server holds up no read of the others for its whole timeout', async () => {
  const { writer, key, addresses } = await scene();
  const reader = await openLinked(addresses, { namespace: writer.namespace, timeout: '1h' });
  reader.links[1].mode = 'swallow';
  expect(await reader.get(key)).toBe('old');
  reader.links[1].cutOff();
});

test('a caller who cannot reach the server does not join a load from before the outage', async () => {
  const { writer, key, newReader } = await scene();
  await writer.delete(key);
  const slow = pausedLoader();
  const first = writer.getOrSet(key, slow.load, { tags: ['t'] });
  await slow.began;
  await newReader().invalidateTags('t');
  writer.links[0].cutOff();
  expect(await writer.getOrSet(key, vi.fn().mockResolvedValue('new'), { tags: ['t'] })).toBe('new');
  slow.resolve('old');
  await first;
});

test('a process that lost all of its links checks the other servers before it trusts the first that is back', async () => {
  const { writer, key, addresses } = await scene();
  const reader = await openLinked(addresses, { namespace: writer.namespace });
  await reader.get(key);
  for (const link of [...reader.links, writer.links[0]]) link.cutOff();
  for (const link of reader.links) await untilNode(reader, link.address, 'down');
  await writer.delete(key);
  const found = new Promise((resolve) => {
    reader.once('nodeUp', () => resolve(reader.get(key)));
    // The others return in the very tick in which the first is found back, before their own probes could notice.
    reader.client.prependOnceListener('nodeUp', () => reader.links.map((link) => link.restore()));
  });
  reader.links[0].restore();
  expect(await found).toBeUndefined();
});

test('it checks them even while their probes from the outage still wait for an answer', async () => {
  const { writer, key, addresses } = await scene();
  const reader = await openLinked(addresses, { namespace: writer.namespace, timeout: '5s' });
  await reader.get(key);
  for (const link of [...reader.links, writer.links[0]]) link.cutOff();
  for (const link of reader.links) await untilNode(reader, link.address, 'down');
  await writer.delete(key);
  const holders = reader.links.slice(1);
  for (const link of holders) Object.assign(link, { mode: 'swallow', writes: [] });
  for (const link of holders) await expect.poll(link.wire).toContain('#probe');
  const found = new Promise((resolve) => reader.once('nodeUp', () => resolve(reader.get(key))));
  for (const link of reader.links) link.restore();
  expect(await found).toBeUndefined();
});

test('a delete that is refused as overload is handed on, even if the server has missed a clear() before', async () => {
  const { writer, key, addresses, newReader } = await scene(undefined, { maxPending: 8 });
  writer.links[0].cutOff();
  await untilNode(writer, writer.links[0].address, 'down');
  await writer.clear();
  await newReader().set(key, 'after the clear');
  const ring = createRing(addresses);
  const burst = numbered(200, 'burst').filter((name) => ring.locate(writer.serverKey(name)).name === addresses[0]);
  await Promise.all([...burst, key].map((name) => writer.delete(name)));
  expect(writer.errors.map(({ code }) => code)).toContain('OVERLOADED');
  expect(await newReader().get(key)).toBeUndefined();
});

test('a warm resize does not copy a value whose delete its previous owner has just missed', async () => {
  const { writer, newReader, addresses } = await scene();
  const [before, after] = [createRing(addresses), createRing(cluster.servers)];
  const key = numbered(1000).find(
    (name) =>
      before.locate(writer.serverKey(name)).name === addresses[0] &&
      after.locate(writer.serverKey(name)).name === cluster.servers[3],
  );
  const reader = newReader();
  await reader.set(key, 'old');
  await reader.get(key);
  writer.links[0].cutOff();
  await writer.delete(key);
  await reader.setServers(cluster.servers, { warmFor: '1m' });
  await reader.get(key);
  expect(await openStore({ servers: cluster.servers, namespace: writer.namespace }).get(key)).toBeUndefined();
});

test('the missed changes of a server that leaves the list are reported if nobody took them', async () => {
  const { writer, key } = await scene();
  for (const link of writer.links) link.cutOff();
  await writer.delete(key);
  await writer.setServers(writer.client.servers.slice(1));
  await expect.poll(() => writer.errors.map((error) => error.message).join()).toContain('left the list with 1 missed');
});

describe('a full journal folds only the namespaces that it must', () => {
  test.each([
    ['by the number of its keys', {}, 10_100],
    ['by its size', { args: ['-I', '16k', '-o', chunkMaxFlag(8)] }, 3000],
  ])('%s', async (_, options, count) => {
    const own = await ownCluster(options);
    const { writer, key, newReader } = await scene(own.servers, { timeout: '20s' });
    const flood = writer.withNamespace('flood');
    await flood.setMany(numbered(30).map((name) => ({ key: name, value: 'old', tags: [`tag:${count - 1}`] })));
    writer.links[0].cutOff();
    await writer.deleteMany(numbered(40, 'login'));
    await flood.invalidateTags(numbered(count, 'tag'));
    await Promise.all([flood.close(), writer.close()]);
    const reader = newReader();
    expect(await reader.get(key)).toBe('old');
    expect(await reader.withNamespace('flood').getMany(numbered(30))).not.toContain('old');
  });
});

test('a process that lives through an outage puts back the copies that their holders have lost', async () => {
  const { writer, key, addresses, newReader } = await scene();
  const survivor = await openLinked(addresses, { namespace: writer.namespace });
  for (const store of [writer, survivor]) store.links[0].cutOff();
  await writer.delete(key);
  await writer.close();
  await untilNode(survivor, survivor.links[0].address, 'down');
  await expect.poll(() => survivor.metrics().nodes[0].journal).toBeGreaterThan(0);
  const [journal] = /@#journal:[\w-]+/.exec(/(?:append|add) @#journal:\S+/.exec(writer.links[1].wire())[0]);
  await Promise.all(addresses.map((address) => raw(address, `delete ${journal}\r\ndelete ${journal}:replayed\r\n`)));
  await expect.poll(() => journalsOn(writer, addresses)).not.toEqual([]);
  expect(await newReader().get(key)).toBeUndefined();
});

describe('a process that seldom reads, in a ring of ten', () => {
  const ten = sharedCluster({ nodes: 10 });

  test('adds at most four gets to each read', async () => {
    // The count grows with the time between reads, so a slow machine must not add to that.
    let now = Math.ceil(performance.now());
    vi.spyOn(performance, 'now').mockImplementation(() => now);
    const reader = await openLinked(ten.servers, { timeout: '5s' });
    const keys = ten.servers.map((address) => keyOn(address, ten.servers, (name) => reader.serverKey(name)));
    await reader.getMany(keys);
    await reader.getMany(keys);
    for (const link of reader.links) link.writes.length = 0;
    for (const key of keys.slice(0, 7)) {
      now += 501;
      await reader.get(key);
      // A check goes on after the read that started it.
      await expect.poll(() => reader.metrics().nodes.every(({ pending }) => pending === 0)).toBe(true);
    }
    const gets = reader.links.flatMap((link) => link.wire().match(/ (?:@#journal|\S+#lists)/g) ?? []);
    expect(gets.length / 7).toBeLessThanOrEqual(4);
  });

  test('still learns of a missed change that only the last holder took', async () => {
    const { writer, key, newReader } = await scene(ten.servers);
    const reader = newReader();
    await reader.get(key);
    const rankOf = (address) => hash('md5', `${ten.servers[0]} ${address}`);
    const lastHolder = ten.servers.slice(1).sort((one, other) => (rankOf(one) < rankOf(other) ? -1 : 1))[7];
    for (const [at, link] of writer.links.entries()) if (ten.servers[at] !== lastHolder) link.cutOff();
    await writer.delete(key);
    await sleep(BOUND);
    expect(await reader.get(key)).toBeUndefined();
  });
});

test('a new process goes on once all other servers but a silent one have answered', async () => {
  const { writer, key } = await scene(cluster.servers);
  const reader = await openLinked(cluster.servers, { namespace: writer.namespace, timeout: '1h' });
  reader.links[1].mode = 'swallow';
  const shortOnly = withoutLongTimers(timers.setTimeout);
  vi.spyOn(timers, 'setTimeout').mockImplementation(shortOnly);
  expect(await reader.get(key)).toBe('old');
  expect(await reader.set(key, 'new')).toBe(true);
  reader.links[1].cutOff();
});

/** A wait of a second or more never ends, so a call that needs one fails the test without a stopwatch. */
function withoutLongTimers(setTimeout) {
  return (callback, delay, ...rest) => setTimeout(callback, delay >= 1000 ? 3_600_000 : delay, ...rest);
}
