// Puts and evictions that overlap, or come in great numbers.
import { setImmediate } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { Cacheable, CacheEvict, CachePut } from '../../src/index.js';
import { openLinked } from '../support/links.js';
import { numbered, openStore, sharedCluster, unique } from '../support/servers.js';

const cluster = sharedCluster();
const open = (options = {}) => openStore({ servers: cluster.servers, ttl: '1m', timeout: '10s', ...options });

function usersOn(store, rows, variant = { version: 1 }) {
  class Users {
    loads = 0;
    @Cacheable({ store, name: 'Users.find', ...variant })
    async find(id) {
      this.loads++;
      return rows.get(id) ?? null;
    }
    @CachePut({ method: 'find', args: (id) => [id] })
    async save(id, name) {
      rows.set(id, name);
      return name;
    }
    @CacheEvict({ method: 'find', args: (id) => [id] })
    async remove(id) {
      rows.delete(id);
    }
  }
  return new Users();
}

describe.each([
  ['a version', { version: 1 }, {}],
  ['a scope', { scope: () => 'acme' }, {}],
  ['a version and a pool', { version: 1 }, { poolSize: 4 }],
])('with %s', (_, variant, options) => {
  const IDS = numbered(20);

  test('a put by itself stores', async () => {
    const users = usersOn(open(options), new Map(), variant);
    for (const id of [...IDS, ...IDS]) {
      await users.save(id, 'Ada');
      expect(await users.find(id)).toBe('Ada');
    }
    expect(users.loads).toBe(0);
  });

  test.each([
    ['a microtask', async () => {}],
    ['a turn of the event loop', () => setImmediate()],
  ])('an eviction %s after a put wins', async (_, pause) => {
    const users = usersOn(open(options), new Map(), variant);
    for (const id of IDS) {
      await Promise.all([users.save(id, 'Ada'), pause().then(() => users.remove(id))]);
      expect(await users.find(id)).toBeNull();
    }
  });

  test('of two overlapping puts, the later stays', async () => {
    const users = usersOn(open(options), new Map(), variant);
    for (const id of IDS) {
      await Promise.all([users.save(id, 'older'), setImmediate().then(() => users.save(id, 'newer'))]);
      expect(await users.find(id)).toBe('newer');
    }
    expect(users.loads).toBe(0);
  });
});

test("another process's eviction wins over a put that still waits for a slow server", async () => {
  const [rows, namespace] = [new Map(), unique()];
  const store = await openLinked(cluster.servers, { namespace, ttl: '1m', timeout: '10s' });
  const [writer, other] = [usersOn(store, rows), usersOn(open({ namespace }), rows)];
  await writer.save(1, 'Ada');
  const slow = store.links.find((link) => !link.wire().includes('Ada'));
  const resume = slow.hold();
  const saving = writer.save(1, 'Grace');
  await expect.poll(() => other.find(1)).toBe('Grace');
  await other.remove(1);
  resume();
  await saving;
  expect(await other.find(1)).toBeNull();
});

test('a put stores during a warm resize too', async () => {
  const store = open({ servers: cluster.servers.slice(1) });
  const users = usersOn(store, new Map());
  await store.setServers(cluster.servers, { warmFor: '1m' });
  for (const id of numbered(20)) {
    await users.save(id, 'Ada');
    expect(await users.find(id)).toBe('Ada');
  }
  expect(users.loads).toBe(0);
});

describe('a burst of 3,000 evictions', () => {
  const IDS = numbered(3000);

  test('reaches every entry, and never has most of its commands under way at once', async () => {
    const store = open();
    const rows = new Map(IDS.map((id) => [id, 'old']));
    const users = usersOn(store, rows);
    await Promise.all(IDS.map((id) => users.find(id)));
    let isOver = false;
    const burst = Promise.all(IDS.map((id) => users.remove(id))).then(() => (isOver = true));
    let mostPending = 0;
    for (; !isOver; await setImmediate()) mostPending = Math.max(mostPending, store.metrics().nodes[0].pending);
    await burst;
    // Sent at once, each server would have three commands for each eviction, and three for each of its own keys.
    expect(mostPending).toBeLessThan(2 * IDS.length);
    expect(new Set(await Promise.all(IDS.map((id) => users.find(id))))).toEqual(new Set([null]));
  });

  test('takes effect in call order, also for a tag that is last in line', async () => {
    const store = open();
    await store.setMany(['read', 'written'].map((key) => ({ key, value: 'old', tags: [key] })));
    const burst = store.invalidateTags([...IDS, 'read', 'written']);
    const later = [store.get('read'), store.set('written', 'new', { tags: ['written'] })];
    expect(await Promise.all([burst, ...later])).toEqual([true, undefined, true]);
    expect(await store.get('written')).toBe('new');
  });
});
