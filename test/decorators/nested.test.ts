// An outer result depends on the cached calls that its method made.
import 'reflect-metadata';
import { setTimeout as sleep } from 'node:timers/promises';
import { defer, lastValueFrom, map, Observable } from 'rxjs';
import { describe, expect, test, vi } from 'vitest';
import { Cacheable, CacheableMany, CacheEvict, CachePut, createRing, evict, evictAll } from '../../src/index.js';
import { openLinked } from '../support/links.js';
import {
  captureWarnings,
  openStore,
  openTwins,
  ownCluster,
  pausedLoader,
  sharedCluster,
  unique,
} from '../support/servers.js';

const cluster = sharedCluster({ nodes: 3 });
const IDS = [1, 2, 3, 4, 5, 6];

/** `rows` is the database, which the services of several stores may share. */
function service(store, { rows = new Map(), inner = {}, outer = {} } = {}) {
  const read = vi.fn(async (id) => rows.get(id) ?? 'old');
  const built = vi.fn((value) => value);
  class Users {
    @Cacheable({ store, tags: (id) => [`user:${id}`], ...inner })
    async find(id) {
      return { id, name: await read(id) };
    }
    @CacheableMany({ method: 'find', idOf: ({ id }) => id })
    async findMany(ids) {
      return Promise.all(ids.map(async (id) => ({ id, name: await read(id) })));
    }
    @Cacheable({ store, ...outer })
    async team(ids) {
      await null;
      return built((await Promise.all(ids.map((id) => this.find(id)))).map((user) => user?.name));
    }
    @Cacheable({ store })
    async batchTeam(ids) {
      return (await this.findMany(ids)).map(({ name }) => name);
    }
    @Cacheable({ store })
    async company(ids) {
      return this.team(ids);
    }
    @Cacheable({ store })
    stream(ids): Observable<string[]> {
      return defer(() => this.team(ids)).pipe(map((names) => names));
    }
    @CachePut({ method: 'find', args: (id) => [id] })
    async rename(id, name) {
      rows.set(id, name);
      return this.find(id);
    }
    @CacheEvict({ method: 'find', args: (id) => [id] })
    async change(id, work) {
      rows.set(id, 'new');
      return work();
    }
    @CachePut({ method: 'team', args: (ids) => [ids] })
    async rebuild(ids) {
      return (await this.findMany(ids)).map(({ name }) => name);
    }
  }
  return Object.assign(new Users(), { store, rows, read, built });
}

const open = (options = {}) => openStore({ servers: cluster.servers, ttl: '1m', ...options });
const OLD = IDS.map(() => 'old');
const changed = (id) => IDS.map((each) => (each === id ? 'new' : 'old'));

const EVICTIONS = {
  'a tag': (users, id) => users.store.invalidateTags(`user:${id}`),
  evict: (users, id) => evict(users, 'find', id),
  '@CacheEvict': (users, id) => users.change(id, () => {}),
  '@CachePut': (users, id) => users.rename(id, 'new'),
  evictAll: (users) => evictAll(users, 'find'),
};
const OUTERS = {
  'a method': (users) => users.team(IDS),
  'a method two levels up': (users) => users.company(IDS),
  'a method that made a batch call': (users) => users.batchTeam(IDS),
  'an Observable': (users) => lastValueFrom(users.stream(IDS)),
  'getOrSet with inherit': (users) => users.store.getOrSet('team', () => users.team(IDS), { inherit: true }),
  getOrSetMany: async (users) =>
    (
      await users.store.getOrSetMany(['a', 'b'], async (keys) => Promise.all(keys.map(() => users.team(IDS))), {
        inherit: true,
      })
    )[1],
};

describe.each(Object.entries(EVICTIONS))('%s in another process', (_, evictUser) => {
  test.each(Object.entries(OUTERS))('reaches %s, whether the inner calls loaded or hit', async (_, outer) => {
    const rows = new Map();
    const [reader, writer] = openTwins({ servers: cluster.servers, ttl: '1m' }).map((store) =>
      service(store, { rows }),
    );
    expect(await outer(reader)).toEqual(OLD);
    for (const id of IDS) {
      rows.set(id, 'new');
      await evictUser(writer, id);
      expect(await outer(reader)).toEqual(IDS.map((each) => (each <= id ? 'new' : 'old')));
    }
    const { loads } = reader.store.metrics();
    await outer(reader);
    expect(reader.store.metrics().loads).toBe(loads);
  });
});

test('an outer miss uses the inner hits, and an outer hit asks for none', async () => {
  const users = service(open());
  await users.team(IDS);
  await evict(users, 'find', 1);
  await users.team(IDS);
  await users.team(IDS);
  expect([users.read.mock.calls.length, users.built.mock.calls.length]).toEqual([IDS.length + 1, 2]);
});

test('the eviction of a call that it did not make leaves it', async () => {
  const users = service(open());
  await users.team([1, 2]);
  await evict(users, 'find', 3);
  await users.team([1, 2]);
  expect(users.built).toHaveBeenCalledOnce();
});

test('it outlives the TTL of its inner calls, and of their stamps', async () => {
  const users = service(open(), { inner: { ttl: 50 } });
  for (const id of IDS)
    await users.store.set(`Users.find(${id})`, { name: 'old' }, { ttl: 1000, tags: [`short:${id}`] });
  await users.team(IDS);
  await sleep(4100);
  expect(await users.team(IDS)).toEqual(OLD);
  expect(users.built).toHaveBeenCalledOnce();
}, 10_000);

test.each([
  ['has a scope', { scope: () => 'acme' }],
  ['has a version', { version: 2 }],
  ['is never stored', { unless: () => true }],
  ['has a negative TTL', { ttl: -1 }],
  ['has a hardTimeout', { hardTimeout: '5s' }],
])('an inner call that %s is followed', async (_, inner) => {
  const users = service(open(), { inner, outer: { scope: false } });
  await users.team(IDS);
  await users.team(IDS);
  expect(users.built).toHaveBeenCalledOnce();
  await users.change(2, () => {});
  expect(await users.team(IDS)).toEqual(changed(2));
});

test('so is one that threw', async () => {
  const store = open();
  let exists = false;
  const find = () => store.getOrSet('user', () => exists || Promise.reject(new Error('no')), { tags: ['users'] });
  const outer = () => store.getOrSet('outer', () => find().catch(() => false), { inherit: true });
  expect(await outer()).toBe(false);
  exists = true;
  expect(await outer()).toBe(false);
  await store.invalidateTags('users');
  expect(await outer()).toBe(true);
});

test.each(['loaded', 'hit'])('the result tags of an inner call that %s are followed', async (how) => {
  const users = service(open(), { inner: { resultTags: ({ id }) => [`row:${id}`] } });
  if (how === 'hit') await users.findMany(IDS);
  await users.team(IDS);
  users.rows.set(3, 'new');
  await users.store.invalidateTags('row:3');
  expect(await users.team(IDS)).toEqual(changed(3));
});

test('an inner call that joins a load gets the dependencies of that load', async () => {
  const users = service(open());
  const paused = pausedLoader();
  users.built.mockImplementationOnce((names) => paused.load().then(() => names));
  const first = users.team(IDS);
  const second = users.company(IDS);
  await paused.began;
  await sleep(20);
  paused.resolve();
  await Promise.all([first, second]);
  await users.change(4, () => {});
  expect(await users.company(IDS)).toEqual(changed(4));
});

test('a caller who comes after an inner eviction does not get the outer load from before it', async () => {
  const users = service(open());
  const paused = pausedLoader();
  users.built.mockImplementationOnce((names) => paused.load().then(() => names));
  const early = users.team(IDS);
  await paused.began;
  await users.change(1, () => {});
  const late = users.team(IDS);
  await sleep(20);
  paused.resolve();
  expect(await Promise.all([early, late])).toEqual([OLD, changed(1)]);
});

test('clear() of another namespace of the store reaches it', async () => {
  const store = open();
  const users = service(store.withNamespace('users'));
  const outer = () => store.withNamespace('pages').getOrSet('page', () => users.team(IDS), { inherit: true });
  await outer();
  users.rows.set(1, 'new');
  expect(await outer()).toEqual(OLD);
  await users.store.clear();
  expect(await outer()).toEqual(changed(1));
});

test('inherit: false, and getOrSet by default, keep their result', async () => {
  const users = service(open(), { outer: { inherit: false } });
  const direct = () => users.store.getOrSet('direct', async () => (await users.find(1)).name);
  await Promise.all([users.company(IDS), direct()]);
  await users.change(1, () => {});
  expect([await users.team(IDS), await direct()]).toEqual([OLD, 'old']);
  await evictAll(users, 'team');
  expect(await users.company(IDS)).toEqual(changed(1));
});

test('a task that outlives its load adds nothing to it, and calls its key as any caller does', async () => {
  const store = open();
  let task: Promise<unknown>;
  const load = vi.fn(() => {
    task ??= sleep(30).then(outer);
    return 'value';
  });
  const outer = () => store.getOrSet('outer', load, { inherit: true });
  await outer();
  expect(await task).toBe('value');
  expect(load).toHaveBeenCalledOnce();
});

describe('with a memory tier', () => {
  const memory = { maxAge: '1m' };

  test("an inner value in memory does not carry another process's old row into the outer entry", async () => {
    const [rows, namespace] = [new Map(), unique()];
    const [reader, writer] = [open({ namespace, memory }), open({ namespace })].map((store) =>
      service(store, { rows }),
    );
    await reader.find(1);
    await writer.change(1, () => {});
    expect([await reader.team(IDS), await writer.team(IDS)]).toEqual([changed(1), changed(1)]);
  });

  test("this process's inner eviction reaches an outer value in memory at once", async () => {
    const users = service(open({ memory }));
    await users.company(IDS);
    await users.company(IDS);
    expect(users.store.metrics().memory.hits).toBe(1);
    await users.change(5, () => {});
    expect(await users.company(IDS)).toEqual(changed(5));
  });
});

describe('the result is not stored', () => {
  test('with too many dependencies, and one warning gives the way out', async () => {
    const warnings = captureWarnings();
    const users = service(open());
    const ids = Array.from({ length: 2600 }, (_, at) => at);
    await users.batchTeam(ids);
    await users.batchTeam(ids);
    expect(users.store.metrics().reasons['too-many-tags']).toBe(2);
    expect(warnings).toEqual([expect.stringMatching(/Users\.batchTeam: .*more than 5000.*inherit: false/)]);
  });

  test('if an inner result has result tags and is not stored itself', async () => {
    const warnings = captureWarnings();
    const users = service(open(), { inner: { resultTags: () => ['rows'], unless: () => true } });
    await users.team([1]);
    users.rows.set(1, 'new');
    await users.store.invalidateTags('rows');
    expect(await users.team([1])).toEqual(['new']);
    expect(warnings).toEqual([expect.stringMatching(/resultTags.*inherit: false/)]);
  });

  test('while the server of an inner call is down, and one from before is not served', async () => {
    const own = await ownCluster({ nodes: 2 });
    const users = service(open({ servers: own.servers }));
    const ids = Array.from({ length: 40 }, (_, at) => at);
    await users.team(ids);
    const home = createRing(own.servers).locate(users.store.serverKey(`Users.team(${JSON.stringify(ids)})`)).name;
    await own.nodes.find(({ address }) => address !== home).stop();
    const events = [];
    users.store.on('notStored', (event) => events.push(event));
    await users.team(ids);
    expect(users.built).toHaveBeenCalledTimes(2);
    expect(events).toContainEqual(expect.objectContaining({ method: 'Users.team', reason: 'outage' }));
  });
});

test('a server that has been out of the list vouches for no outer entry from before', async () => {
  const [rows, namespace] = [new Map(), unique()];
  const users = service(open({ namespace }), { rows });
  const teams = Array.from({ length: 30 }, (_, id) => [id]);
  await Promise.all(teams.map((ids) => users.team(ids)));
  await users.store.setServers(cluster.servers.slice(0, 2));
  for (const [id] of teams) await users.change(id, () => {});
  const fresh = service(open({ namespace }), { rows });
  expect(await Promise.all(teams.map((ids) => fresh.team(ids)))).toEqual(teams.map(() => ['new']));
});

test.each([
  [{}, 1],
  [{ scope: false }, 0],
  [{ scope: () => 'acme' }, 0],
])('an outer method with %o that makes a scoped call gets %i warning', async (outer, count) => {
  const warnings = captureWarnings();
  const users = service(open(), { inner: { scope: () => 'acme' }, outer });
  await users.team([1, 2]);
  await users.team([3]);
  expect(warnings).toEqual(Array(count).fill(expect.stringMatching(/Users\.team has no scope, but calls Users\.find/)));
});

describe('a write reads its own change', () => {
  test.each([{}, { memory: { maxAge: '1m' } }])(
    'directly and through outer results, in a store with %o',
    async (options) => {
      const users = service(open(options));
      await users.company(IDS);
      const work = () => Promise.all([users.find(1), users.findMany([1]), users.company(IDS), users.batchTeam(IDS)]);
      const row = { id: 1, name: 'new' };
      expect(await users.change(1, work)).toEqual([row, [row], changed(1), changed(1)]);
      expect(users.store.metrics().reasons.writing).toBeGreaterThanOrEqual(4);
    },
  );

  test('by a tag of the call or of its result', async () => {
    const users = service(open(), { inner: { resultTags: ({ id }) => [`row:${id}`] } });
    class Writer {
      @CacheEvict({ store: users.store, tags: ['user:1', 'row:2'] })
      async write() {
        for (const id of [1, 2, 3]) users.rows.set(id, 'new');
        return users.findMany([1, 2, 3]);
      }
    }
    await users.findMany([1, 2, 3]);
    expect((await new Writer().write()).map(({ name }) => name)).toEqual(['new', 'new', 'old']);
  });

  test('other calls in it hit or are stored, and other callers meanwhile hit', async () => {
    const users = service(open());
    await users.team([1, 2]);
    const paused = pausedLoader();
    const writing = users.change(1, async () => {
      await users.team([2, 3]);
      await paused.load();
    });
    await paused.began;
    expect(await users.find(1)).toEqual({ id: 1, name: 'old' });
    paused.resolve();
    await writing;
    await users.team([2, 3]);
    expect([users.read.mock.calls.flat().sort(), users.built.mock.calls.length]).toEqual([[1, 2, 3], 2]);
  });

  test("it does not take another caller's load that was built on the old row", async () => {
    const users = service(open());
    await users.find(1);
    const [inside, outside] = await Promise.all([
      users.change(1, () => sleep(1).then(() => users.team(IDS))),
      users.team(IDS),
    ]);
    expect([inside, outside]).toEqual([changed(1), OLD]);
  });

  test('@CachePut stores the row that find gave it', async () => {
    const users = service(open());
    await users.find(1);
    expect(await users.rename(1, 'Ada')).toEqual({ id: 1, name: 'Ada' });
    expect(await users.find(1)).toEqual({ id: 1, name: 'Ada' });
    expect(users.read).toHaveBeenCalledTimes(2);
  });

  test('what @CachePut stores depends on the calls of its method', async () => {
    const users = service(open());
    await users.rebuild(IDS);
    expect(await users.team(IDS)).toEqual(OLD);
    expect(users.built).not.toHaveBeenCalled();
    await users.change(6, () => {});
    expect(await users.team(IDS)).toEqual(changed(6));
  });
});

test('the tags of an inner call under the same key are followed', async () => {
  const store = open();
  let name = 'old';
  const inner = () => store.getOrSet('user', () => name, { tags: ['users'] });
  const outer = () => store.getOrSet('user', inner, { inherit: true });
  await outer();
  name = 'new';
  await store.invalidateTags('users');
  expect(await outer()).toBe('new');
});

test('of two stacked puts, neither outlives the eviction of the call that gave their result', async () => {
  const store = open();
  let name = 'old';
  class Users {
    @Cacheable({ store })
    async find() {
      return name;
    }
    @Cacheable({ store })
    async byMail() {
      return this.find();
    }
    @CachePut({ method: 'find', args: () => [] })
    @CachePut({ method: 'byMail', args: () => [] })
    async update() {
      return this.find();
    }
  }
  const users = new Users();
  await users.update();
  name = 'new';
  await evict(users, 'find');
  expect(await users.byMail()).toBe('new');
});

describe('a load inside a write, which reads the row being written,', () => {
  test('is not stored even if it does not inherit, since the write may be rolled back', async () => {
    const users = service(open());
    const card = () => users.store.getOrSet('card', async () => (await users.find(1)).name);
    const rollBack = async () => {
      await card();
      users.rows.delete(1);
      throw new Error('rolled back');
    };
    await expect(users.change(1, rollBack)).rejects.toThrow('rolled back');
    expect(await card()).toBe('old');
  });

  test('is not given to those who joined it, who share one more load', async () => {
    const users = service(open());
    await users.find(1);
    const [paused, ending] = [pausedLoader(), pausedLoader()];
    users.built.mockImplementationOnce((names) => paused.load().then(() => names));
    const writing = users.change(1, () => users.team([1]).then(ending.load));
    await paused.began;
    const outside = Promise.all(Array.from({ length: 50 }, () => users.team([1])));
    await sleep(20);
    paused.resolve();
    expect(await outside).toEqual(Array(50).fill(['old']));
    expect(users.built).toHaveBeenCalledTimes(2);
    ending.resolve();
    await writing;
  });
});

describe('with all servers down', () => {
  async function cutOff(storeOptions, serviceOptions = {}) {
    const own = await ownCluster({ nodes: 1 });
    await own.stop();
    return service(open({ servers: own.servers, ...storeOptions }), serviceOptions);
  }

  test('a late caller shares the outer load, unless this process has evicted something since it began', async () => {
    const users = await cutOff({});
    const paused = pausedLoader();
    users.built.mockImplementation((names) => paused.load().then(() => names));
    const calls = [users.team([1])];
    await paused.began;
    calls.push(users.team([1]));
    await sleep(20);
    paused.resolve();
    await Promise.all(calls);
    expect(users.built).toHaveBeenCalledOnce();

    const next = pausedLoader();
    users.built.mockImplementationOnce((names) => next.load().then(() => names));
    const early = users.team([1]);
    await next.began;
    await users.change(1, () => {});
    const late = users.team([1]);
    await sleep(20);
    next.resolve();
    expect(await Promise.all([early, late])).toEqual([['old'], ['new']]);
  });

  test('the memory tier keeps an outer result until this process evicts something', async () => {
    const users = await cutOff({ memory: { maxAge: '1m' } });
    for (let call = 0; call < 5; call++) await users.company(IDS);
    expect(users.built).toHaveBeenCalledOnce();
    expect(await users.change(1, () => users.company(IDS))).toEqual(changed(1));
    expect(await users.company(IDS)).toEqual(changed(1));
  });
});

describe('a process that reads an old inner value on another server than its owner gives it to nobody else', () => {
  const ownerOf = (store, key, servers = cluster.servers) => createRing(servers).locate(store.serverKey(key)).name;
  const findId = (suits) =>
    Array.from({ length: 200 }, (_, id) => id).find((id) => suits(`Users.find(${id})`, `Users.team([${id}])`));

  test('on the server list from before a resize', async () => {
    const [rows, before] = [new Map(), cluster.servers.slice(0, 2)];
    const [behind, ahead] = openTwins({ servers: before, ttl: '1m' }).map((store) => service(store, { rows }));
    const moves = (key) => ownerOf(behind.store, key, before) !== ownerOf(behind.store, key);
    const id = findId((inner, outer) => moves(inner) && !moves(outer));
    await behind.find(id);
    await ahead.store.setServers(cluster.servers);
    await ahead.change(id, () => {});
    await behind.team([id]);
    expect(await ahead.team([id])).toEqual(['new']);
  });

  test('on a stand-in', async () => {
    const [rows, options] = [new Map(), { namespace: unique(), ttl: '1m', failover: 'rehash' }];
    const [cutOff, other] = [
      service(await openLinked(cluster.servers, options), { rows }),
      service(open(options), { rows }),
    ];
    const isOnFirst = (key) => ownerOf(other.store, key) === cluster.servers[0];
    const id = findId((inner, outer) => isOnFirst(inner) && !isOnFirst(outer));
    cutOff.store.links[0].cutOff();
    await expect.poll(() => cutOff.store.client.ping().then(() => cutOff.store.metrics().nodes[0].state)).toBe('down');
    await cutOff.find(id);
    await other.change(id, () => {});
    await cutOff.team([id]);
    expect(await other.team([id])).toEqual(['new']);
  });
});
