import { describe, expect, test, vi } from 'vitest';
import { TagGuards } from '../../src/store/shard/tag-guards.js';
import {
  captureWarnings,
  numbered,
  openStore,
  openTwins,
  ownCluster,
  pausedLoader,
  sharedCluster,
  withCode,
} from '../support/servers.js';
import { raw } from '../support/wire.js';

const cluster = sharedCluster();
const twins = () => openTwins({ servers: cluster.servers, loadTimeout: '1h' });
const OPTIONS = { tags: ['lists'], resultTags: (ids) => ids.map((id) => `user:${id}`) };

describe.each([
  ['getOrSet', (store, value) => store.getOrSet('team', () => value, OPTIONS)],
  ['getOrSetMany', (store, value) => store.getOrSetMany(['team'], () => [value], OPTIONS)],
  ['put', (store, value) => store.put('team', value, OPTIONS)],
])('an entry from %s', (_, write) => {
  test.each(['user:2', 'lists'])('is cached at once, and invalidated by %s', async (tag) => {
    const [store, twin] = twins();
    await write(store, [1, 2]);
    await twin.invalidateTags('user:3');
    expect(await twin.get('team')).toEqual([1, 2]);
    await twin.invalidateTags(tag);
    expect(await store.get('team')).toBeUndefined();
  });
});

describe.each([
  ['had no stamp', () => {}, () => {}],
  ['had a stamp', (twin) => twin.set('user', 1, { tags: ['user:1'] }), () => {}],
  ['has got a new stamp since', () => {}, (twin) => twin.set('user', 1, { tags: ['user:1'] })],
])('an invalidation during the load, of a result tag that %s,', (_, before, after) => {
  async function invalidatedLoad() {
    const [[store, twin], slow] = [twins(), pausedLoader()];
    await before(twin);
    const first = store.getOrSet('team', slow.load, OPTIONS);
    await slow.began;
    await twin.invalidateTags('user:1');
    await after(twin);
    return { store, slow, first };
  }

  test('keeps the value from being stored', async () => {
    const { store, slow, first } = await invalidatedLoad();
    slow.resolve([1]);
    expect(await first).toEqual([1]);
    expect(await store.get('team')).toBeUndefined();
  });

  test('keeps the value from a caller who came after it', async () => {
    const { store, slow } = await invalidatedLoad();
    const later = store.getOrSet('team', () => [1, 2], OPTIONS);
    await expect.poll(() => store.metrics().misses).toBe(2);
    slow.resolve([1]);
    expect(await later).toEqual([1, 2]);
  });
});

test('a caller who comes during an undisturbed load shares it', async () => {
  const [[store], slow] = [twins(), pausedLoader()];
  const first = store.getOrSet('team', slow.load, OPTIONS);
  await slow.began;
  const later = store.getOrSet('team', slow.load, OPTIONS);
  await expect.poll(() => store.metrics().misses).toBe(2);
  slow.resolve([1]);
  await Promise.all([first, later]);
  expect(slow.load).toHaveBeenCalledOnce();
});

test('resultTags is not called when there is no value', async () => {
  const resultTags = vi.fn();
  await twins()[0].getOrSet('team', () => undefined, { resultTags });
  expect(resultTags).not.toHaveBeenCalled();
});

test('a result with too many tags is returned uncached, and reported', async () => {
  captureWarnings();
  const [store] = twins();
  expect(await store.getOrSet('team', () => numbered(1001), OPTIONS)).toHaveLength(1001);
  expect(await store.has('team')).toBe(false);
  expect(store.errors).toMatchObject([withCode('INVALID_ARGUMENT', /fewer, broader tags/)]);
});

test('resultTags that returns no list rejects, and frees the key', async () => {
  const [store, twin] = twins();
  await expect(store.getOrSet('team', () => 1, { resultTags: () => 'user:1' })).rejects.toThrow(/resultTags must be/);
  expect(await twin.getOrSet('team', () => 2)).toBe(2);
});

test('a caller who comes after an invalidation, just before the value is stored, does not get it', async () => {
  const [store, twin] = twins();
  const { stampsFor } = TagGuards.prototype;
  let later: Promise<unknown>;
  vi.spyOn(TagGuards.prototype, 'stampsFor').mockImplementationOnce(async function (...args) {
    const stamps = await stampsFor.apply(this, args);
    await twin.invalidateTags('user:1');
    later = store.getOrSet('team', () => [1, 2], OPTIONS);
    await expect.poll(() => store.metrics().misses).toBe(2);
    return stamps;
  });
  await store.getOrSet('team', () => [1], OPTIONS);
  expect(await later).toEqual([1, 2]);
});

describe('a result with 50 tags, during whose load six other tags are invalidated', () => {
  const IDS = numbered(50, 'row');
  const others = (round) => numbered(6, `other:${round}`);

  test('is nearly always stored', async () => {
    const [store, twin] = twins();
    const keys = numbered(100);
    for (const key of keys) await store.getOrSet(key, () => twin.invalidateTags(others(key)).then(() => IDS), OPTIONS);
    expect((await store.hasMany(keys)).filter(Boolean).length).toBeGreaterThanOrEqual(90);
  });

  test('is never stored if one of its own is among them', async () => {
    const [store, twin] = twins();
    for (const id of IDS) {
      const tags = [...numbered(100, 'before'), `user:${id}`, ...numbered(100, 'after')];
      await store.getOrSet(id, () => twin.invalidateTags(tags).then(() => IDS), OPTIONS);
      expect(await store.get(id)).toBeUndefined();
    }
  });

  test('is not stored if the log has lost the invalidation of its own tag', async () => {
    const [store, twin] = twins();
    const log = `${store.namespace}#invalidated`;
    const load = async () => {
      await twin.invalidateTags(`user:${IDS[0]}`);
      await Promise.all(cluster.servers.map((address) => raw(address, `set ${log} 0 0 0\r\n\r\n`)));
      await twin.invalidateTags(numbered(200, 'after'));
      return IDS;
    };
    await store.getOrSet('key', load, OPTIONS);
    expect(await store.get('key')).toBeUndefined();
  });
});

test("on a full server, the stamps of tags do not push out a namespace's stamp", async () => {
  const { servers } = await ownCluster({ nodes: 1, args: ['-m', '2'] });
  const [idle, busy] = [openStore({ servers, timeout: '20s' }), openStore({ servers, namespace: 'a', timeout: '20s' })];
  await idle.set('session', 'x'.repeat(3000));
  await busy.client.set('filler', Buffer.alloc(400_000));
  await Promise.all(
    numbered(250).map((key) => busy.getOrSet(key, () => 1, { resultTags: () => numbered(50, key.slice(4)) })),
  );
  expect(Number((await busy.client.stats())[servers[0]].evictions)).toBeGreaterThan(0);
  expect(await idle.has('session')).toBe(true);
});
