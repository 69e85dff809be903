import { setTimeout as sleep } from 'node:timers/promises';
import Keyv from 'keyv';
import { describe, expect, test, vi } from 'vitest';
import { Cacheable, memcachedRing } from '../../src/index.js';
import { openLinked } from '../support/links.js';
import { run } from '../support/processes.js';
import { fakeClock, numbered, openStore, sharedCluster, skipAhead, unique } from '../support/servers.js';

const cluster = sharedCluster({ nodes: 1 });

/** A store with a memory tier that holds 'old' under 'key', and another process. */
async function remembering(memory = { maxAge: '1h' }, options = {}) {
  const namespace = unique();
  const store = await openLinked(cluster.servers, { namespace, memory, timeout: '5s' });
  const other = openStore({ servers: cluster.servers, namespace });
  await other.set('key', 'old', { tags: ['t'], ...options });
  await store.get('key');
  return { store, other, link: store.links[0] };
}

test('a store has no memory tier by default', () => {
  expect(openStore({ servers: cluster.servers }).metrics()).not.toHaveProperty('memory');
});

test.each([
  ['get', (store) => store.get('key')],
  ['getMany', async (store) => (await store.getMany(['key']))[0]],
  ['has', async (store) => (await store.has('key')) && 'old'],
  ['getOrSet', (store) => store.getOrSet('key', () => 'loaded')],
  ['getOrSetMany', async (store) => (await store.getOrSetMany(['key'], () => ['loaded']))[0]],
])('%s is answered without the server', async (_, read) => {
  const { store, link } = await remembering();
  link.writes.length = 0;
  expect(await read(store)).toBe('old');
  expect(link.writes).toEqual([]);
  expect(store.metrics().memory).toMatchObject({ hits: 1, misses: 1, entries: 1 });
});

test('Keyv and the decorators use it', async () => {
  const { store } = await remembering();
  class Users {
    @Cacheable({ store })
    async find() {
      return 1;
    }
  }
  const keyv = new Keyv({ store: store.withNamespace('keyv') });
  await keyv.set('key', 1);
  for (const _ of [1, 2]) await Promise.all([keyv.get('key'), new Users().find()]);
  expect(store.metrics().memory.hits).toBe(2);
});

test('memory: false on a call asks the server', async () => {
  const { store, other } = await remembering();
  await other.set('key', 'new');
  expect(await store.get('key')).toBe('old');
  expect(await store.get('key', { memory: false })).toBe('new');
  expect(await store.getOrSet('key', () => 'loaded', { memory: false })).toBe('new');
});

test('a load with memory: false replaces what is remembered', async () => {
  const { store, other } = await remembering();
  await other.delete('key');
  await store.getOrSet('key', () => 'loaded', { memory: false });
  expect(await store.get('key')).toBe('loaded');
});

describe.each([
  ['a write', (store) => store.set('key', 'new'), 'new'],
  ['a delete', (store) => store.delete('key'), undefined],
  ['clear()', (store) => store.clear(), undefined],
  ['a tag invalidation', (store) => store.invalidateTags('t'), undefined],
])('%s', (_, change, expected) => {
  test('through this store is seen at once, even before it is awaited', async () => {
    const { store } = await remembering();
    void change(store);
    expect(await store.get('key')).toBe(expected);
  });

  test('is not undone by a read that was under way', async () => {
    const { store, other } = await remembering();
    const inner = store.withNamespace('inner');
    await other.withNamespace('inner').set('key', 'old', { tags: ['t'] });
    await Promise.all([inner.getOrSet('key', () => {}, { tags: ['t'] }), change(store.withNamespace('inner'))]);
    expect(await inner.get('key')).toBe(expected);
  });

  test('by another process is seen after maxAge', async () => {
    const { store, other } = await remembering({ maxAge: 100 });
    await change(other);
    await sleep(101);
    expect(await store.get('key')).toBe(expected);
  });
});

test('maxAge counts from when the read was sent', async () => {
  const { store, other, link } = await remembering({ maxAge: 200 });
  await other.set('slow', 'old');
  const release = link.hold();
  const reading = store.get('slow');
  await sleep(201);
  release();
  await reading;
  await other.delete('slow');
  expect(await store.get('slow')).toBeUndefined();
});

test('neither an outage nor a wall clock that goes back stretches maxAge', async () => {
  const { store, link } = await remembering({ maxAge: 100 });
  link.cutOff();
  fakeClock()(-3_600_000);
  await sleep(60);
  await store.get('key');
  await sleep(41);
  expect(await store.get('key')).toBeUndefined();
});

test('a TTL ends on time', async () => {
  const advance = fakeClock();
  const { store } = await remembering({ maxAge: '1h' }, { ttl: 1000 });
  advance(1000);
  expect(await store.get('key')).toBeUndefined();
});

test('a key in steady use is read again ahead of time, once, while its callers are answered from memory', async () => {
  const { store, other, link } = await remembering({ maxAge: '1h' });
  await other.set('key', 'new');
  skipAhead(31 * 60_000);
  link.writes.length = 0;
  expect(await Promise.all(numbered(10).map(() => store.get('key')))).toEqual(Array(10).fill('old'));
  await expect.poll(() => store.get('key')).toBe('new');
  expect(link.wire().match(/:key/g)).toHaveLength(1);
  expect(store.metrics().memory.misses).toBe(1);
});

class Order {
  lines = [{ quantity: 1 }];
}

test.each([
  [
    'plain data',
    () => ({ lines: [{ quantity: 1 }], at: new Date(5) }),
    (value) => value.lines[0].quantity++ + value.at.setTime(9),
  ],
  ['an instance', () => new Order(), (value) => value.lines[0].quantity++],
  ['bytes', () => Buffer.from([1]), (value) => value[0]++],
  ['a Map', () => new Map([['line', { quantity: 1 }]]), (value) => value.get('line').quantity++],
  [
    'an object that occurs twice',
    () => [new Date(5), { quantity: 1 }].flatMap((each) => [each, each]),
    (value) => value[2].quantity++,
  ],
  ['an own __proto__', () => JSON.parse('{"__proto__":{"quantity":1}}'), (value) => Object.values(value)[0].quantity++],
])('each caller gets its own copy of %s', async (_, make, spoil) => {
  const { store } = await remembering();
  const load = vi.fn(make);
  for (const _ of [1, 2, 3]) {
    const value = await store.getOrSet('value', load);
    expect(value).toStrictEqual(make());
    spoil(value);
  }
  expect(store.metrics().memory.hits).toBe(2);
});

test('the least recently used values make room', async () => {
  const { store } = await remembering({ maxSize: 20_000, maxAge: '1h' });
  for (const key of numbered(100)) {
    await store.getOrSet(key, () => 'x'.repeat(1000));
    await store.get('key');
  }
  expect(store.metrics().memory.bytes).toBeLessThanOrEqual(20_000);
  expect(store.metrics().memory.hits).toBe(100);
});

test('on ever-new keys the heap stays within maxSize and a margin', async () => {
  const source = `import { memcachedRing } from 'memcached-ring';
    const store = memcachedRing({ servers: '${cluster.servers}', timeout: '10s', memory: { maxSize: 4_000_000, maxAge: '1h' } });
    let next = 0;
    const heapAfter = async (count) => {
      for (const end = next + count; next < end; next += 500) {
        const keys = Array.from({ length: 500 }, (_, at) => 'new:' + (next + at));
        await store.getOrSetMany(keys, (missing) => missing.map((key) => ({ key, lines: [{ at: new Date(), text: key.repeat(20) }] })));
      }
      gc();
      return process.memoryUsage().heapUsed;
    };
    const before = await heapAfter(500);
    console.log((await heapAfter(30_000)) - before);`;
  const { stdout } = await run(process.execPath, ['--expose-gc', '--input-type=module', '-e', source]);
  expect(Number.parseInt(stdout, 10)).toBeLessThan(6_000_000);
});

test.each([{ maxSize: 0 }, { maxAge: '5' }, { size: 5 }, 'yes'])('memory: %j is refused', (memory) => {
  expect(() => memcachedRing({ memory })).toThrow(/maxSize|maxAge|memory/);
});

test('a load that is stored while a set waits for its turn does not hide that set', async () => {
  const store = openStore({ servers: cluster.servers, memory: { maxAge: '1h' }, maxPending: 4 });
  const ahead = store.setMany(numbered(50).map((key) => ({ key, value: 1 })));
  await Promise.all([ahead, store.getOrSet('key', () => 'loaded'), store.set('key', 'set')]);
  expect(await store.get('key')).toBe('set');
});

describe('copy: false', () => {
  const sharing = (options = {}) => remembering({ maxAge: '1h', copy: false, ...options });

  test('gives one frozen object to the caller who loads, those who join it, and those who hit', async () => {
    const [{ store }, original] = [await sharing(), { lines: [{ id: 1 }], at: new Date(0) }];
    const ask = () => store.getOrSet('order', () => original);
    const values = [...(await Promise.all([ask(), ask()])), await ask(), await store.get('order')];
    expect(new Set(values).size).toBe(1);
    expect(values[0]).toEqual(original);
    expect(() => values[0].lines.push(2)).toThrow(TypeError);
    expect([original, values[0].at].some(Object.isFrozen)).toBe(false);
  });

  test('gives the same object to reads from the server, until the entry changes', async () => {
    const { store, other } = await sharing({ maxAge: 1 });
    await other.set('key', { id: 1 });
    await expect.poll(() => store.get('key')).toEqual({ id: 1 });
    const first = await store.get('key');
    const { misses } = store.metrics().memory;
    await expect
      .poll(async () => (await store.get('key')) === first && store.metrics().memory.misses > misses)
      .toBe(true);
    expect(Object.isFrozen(first)).toBe(true);
    expect(Object.isFrozen(await store.get('key', { memory: false }))).toBe(false);
  });
});
