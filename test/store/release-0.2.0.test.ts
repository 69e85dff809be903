// What release 0.2.0 left on the servers. Its own build made the fixtures. Never change those, or an expectation here.
import 'reflect-metadata';
import { readFileSync } from 'node:fs';
import { promisify } from 'node:util';
import { Exclude, Expose, Transform, Type } from 'class-transformer';
import { describe, expect, test } from 'vitest';
import { sessionStore } from '../../src/fastify/index.js';
import { Cacheable, createRing, evict } from '../../src/index.js';
import { throttlerStorage } from '../../src/nest/index.js';
import { fakeClock, openStore, ownCluster } from '../support/servers.js';
import { holdersOf, raw, rawValue } from '../support/wire.js';

const STORED = JSON.parse(readFileSync('test/fixtures/release-0.2.0.json', 'utf8'));
/** More of its items, and the server keys that its changes deleted. */
const UPGRADE = JSON.parse(readFileSync('test/fixtures/release-0.2.0-upgrade.json', 'utf8'));

function plant(address, items) {
  const commands = Object.entries(items).map(([key, base64]) => {
    const bytes = Buffer.from(base64, 'base64');
    return `set ${key} 0 0 ${bytes.length}\r\n${bytes.toString('latin1')}\r\n`;
  });
  return raw(address, commands.join(''));
}

/** A store on a server of its own, which holds `items`. */
async function storeWith(items, namespace = 'v2') {
  const [address] = (await ownCluster({ nodes: 1 })).servers;
  await plant(address, items);
  return Object.assign(openStore({ servers: address, namespace, timeout: '5s' }), { address });
}

describe('the journal of the server a, among a, b, c and d', () => {
  const { keys, items } = STORED.journal;
  const names = Object.keys(items);
  const [journalKey] = Object.keys(items.b);
  const keysIn = (copy) => String(copy).replace(/^\S+ /gm, '').trim().split(/\s/);

  async function ringWith(planted) {
    const { servers: addresses, nodes } = await ownCluster({ nodes: names.length });
    await Promise.all(planted.map((name) => plant(addresses[names.indexOf(name)], items[name])));
    const servers = names.map((name, at) => ({ name, host: '127.0.0.1', port: Number(addresses[at].split(':')[1]) }));
    const [store, cleared] = [0, 1].map(() => openStore({ servers, namespace: 'v2', timeout: '5s' }));
    cleared.namespace = 'cleared';
    const readAll = async () => [
      ...(await store.getMany([keys.deleted, keys.tagged, keys.kept])),
      await cleared.get(keys.cleared),
    ];
    return { addresses, nodes, store, cleared, readAll };
  }

  test('stands for entries that read without it', async () => {
    const { readAll } = await ringWith(['a']);
    expect(await readAll()).toEqual(['old', 'old', 'old', 'old']);
  });

  test.each(['b', 'd'])('is replayed from its copy on %s', async (holder) => {
    const { readAll } = await ringWith(['a', holder]);
    expect(await readAll()).toEqual([undefined, undefined, 'old', undefined]);
  });

  test('is still written to the same key on the same servers, with the same lines', async () => {
    const { addresses, nodes, store, cleared } = await ringWith([]);
    await nodes[0].stop();
    await store.delete(keys.deleted);
    await store.invalidateTags('news');
    await cleared.clear();
    expect(await holdersOf(addresses.slice(1), journalKey)).toEqual([addresses[1], addresses[3]]);
    const released = keysIn(Buffer.from(items.b[journalKey], 'base64'));
    expect(keysIn(await rawValue(addresses[1], journalKey))).toEqual(expect.arrayContaining(released));
  });
});

test('each tag still has the same guard', async () => {
  const store = await storeWith({}, 'guards');
  for (const [tag, guard] of Object.entries(STORED.guards)) {
    await plant(store.address, { [guard]: btoa('1') });
    expect(String(await rawValue(store.address, guard))).toBe('1');
    await store.invalidateTags(tag);
    expect(String(await rawValue(store.address, guard)), tag).not.toBe('1');
  }
});

describe('sessions', () => {
  function call(store, method, id) {
    const sessions = sessionStore(store);
    return promisify(sessions[method]).call(sessions, id);
  }

  test('one that is beside its tombstone stays destroyed, and another still reads', async () => {
    const store = await storeWith(STORED.items);
    expect(await call(store, 'get', 'ended')).toBeNull();
    expect(await call(store, 'get', 'live')).toEqual({ user: 1 });
  });

  test('a tombstone still has the same key', async () => {
    const store = await storeWith({});
    await call(store, 'destroy', 'ended');
    expect(await rawValue(store.address, STORED.tombstone)).toBeDefined();
  });
});

// From text, because keys and tags hold a hash of the source, which a formatter or a compiler would change.
const define = (source) => new Function(`return ${source}`)();
const Page = define('class Page { page = 1; sort = undefined; }');
const Account = define('class Account { id = 1; password = "secret"; name = "Ada"; since = new Date(5); }');
Exclude()(Account.prototype, 'password');
Expose({ name: 'login' })(Account.prototype, 'name');
Transform(define('({ value }) => value + 1'))(Account.prototype, 'id');
Type(define('() => Date'))(Account.prototype, 'since');

describe('an instance of a class with class-transformer rules', () => {
  test('still reads', async () => {
    const store = await storeWith(STORED.items);
    await store.set('another', new Account());
    expect(await store.get('account')).toStrictEqual(new Account());
  });

  test('still has the same class tag', async () => {
    const store = await storeWith({});
    await store.set('account', new Account());
    expect(String(await rawValue(store.address, 'v2:account'))).toContain(STORED.classTag);
  });
});

describe.each(
  Object.entries({
    'an instance': [new Page()],
    'an instance and undefined': [new Page(), undefined],
    'nested instances': [{ pages: [new Page()] }],
    'an instance with rules': [new Account()],
    'an undefined argument': [1, undefined],
    'an undefined field': [{ page: 2, sort: undefined }],
  }),
)('a call with %s', (name, args) => {
  function usersOn(store) {
    class Users {
      @Cacheable({ store, ttl: 0 })
      async list(..._args) {
        return 'loaded';
      }
    }
    return new Users();
  }

  test('hits what the release stored, until it is evicted', async () => {
    const users = usersOn(await storeWith(STORED.items));
    expect(await users.list(...args)).toBe('stored');
    await evict(users, 'list', ...args);
    expect(await users.list(...args)).toBe('loaded');
  });

  test('is still stored under the same key, with each of the same tags', async () => {
    const store = await storeWith({});
    const users = usersOn(store);
    const { key, tags } = STORED.calls[name];
    for (const tag of tags) {
      await users.list(...args);
      expect(await store.get(key)).toBe('loaded');
      await store.invalidateTags(tag);
      expect(await store.get(key), tag).toBeUndefined();
    }
  });
});

describe('while its processes still run,', () => {
  const BY_NAME = { name: 'ASC', age: 'DESC' };
  const SCOPED = { scope: () => 'north', version: 2 };
  const replay = (address, deleted) => raw(address, deleted.map((key) => `delete ${key}\r\n`).join(''));

  function usersOn(store, options = {}) {
    class Users {
      loads = 0;

      @Cacheable({ store, ttl: 0, ...options })
      async list(_query, _options?) {
        this.loads++;
        return 'loaded';
      }
    }
    return new Users();
  }

  test.each([
    ['an undefined argument', [1, undefined], {}],
    ['an object and undefined', [new Page(), undefined], {}],
    ['an object and undefined', [{ page: 1 }, undefined], SCOPED],
    ['an object', [{ page: 1, sort: undefined }], {}],
    ['a sort order', [BY_NAME], {}],
  ])("its eviction of %s reaches today's entry for %j", async (eviction, args, options) => {
    const store = await storeWith({});
    const users = usersOn(store, options);
    await users.list(...args);
    await users.list(...args);
    expect(users.loads).toBe(1);
    await replay(store.address, UPGRADE.evictions[eviction]);
    await users.list(...args);
    expect(users.loads).toBe(2);
  });

  test.each([
    [STORED.calls['an undefined argument'].key, [1], {}, STORED.items],
    [STORED.calls['an instance and undefined'].key, [new Page()], {}, STORED.items],
    ['Users.list(1)', [1, undefined], {}, UPGRADE.items],
    ['Users.list(1)', [1], SCOPED, UPGRADE.items],
    ['Users.list({"age":"DESC","name":"ASC"})', [BY_NAME], {}, UPGRADE.items],
  ])("its entry %s is reached by today's eviction of %j", async (key, args, options, items) => {
    const store = await storeWith(items);
    expect(await store.get(key)).toBe('stored');
    await evict(usersOn(store, options), 'list', ...args);
    expect(await store.get(key)).toBeUndefined();
  });

  test('its invalidation, which logs nothing, wins over a load whose result turns out to have that tag', async () => {
    const store = await storeWith({});
    const options = { resultTags: () => ['news'] };
    await store.getOrSet('key', () => replay(store.address, UPGRADE.invalidation).then(() => 'outdated'), options);
    expect(await store.get('key')).toBeUndefined();
    await store.getOrSet('key', () => 'loaded', options);
    expect(await store.get('key')).toBe('loaded');
  });

  test('a request counts in the window that it opened', async () => {
    fakeClock()(UPGRADE.windowOpenedAt + 10_500 - Date.now());
    const storage = throttlerStorage(await storeWith(UPGRADE.items));
    expect(await storage.increment('client', 60_000, 5, 0, 'default')).toMatchObject({
      totalHits: 3,
      timeToExpire: 50,
    });
  });

  describe('of its entries, which have no list number,', () => {
    const keys = Object.values(STORED.calls).map(({ key }) => key);
    const writtenAt = Buffer.from(STORED.items[`v2:${keys[0]}`], 'base64').readDoubleLE(21);

    /** What the server a gives, if b joined it and left again that long after the entries were written. */
    async function readAfterRollback(milliseconds) {
      const { nodes } = await ownCluster({ nodes: 2 });
      const servers = nodes.map(({ host, port }, at) => ({ host, port, name: 'ab'[at] }));
      const start = (count) => openStore({ servers: servers.slice(0, count), namespace: 'v2', timeout: '5s' });
      fakeClock()(Math.round(writtenAt) + milliseconds - Date.now());
      await start(2).delete('unrelated');
      await start(1).delete('unrelated');
      await plant(nodes[0].address, STORED.items);
      return { values: await start(1).getMany(keys), ring: createRing(servers) };
    }

    test('those that moved away and back are misses', async () => {
      const { values, ring } = await readAfterRollback(60_000);
      expect(values).toEqual(keys.map((key) => (ring.locate(`v2:${key}`).name === 'a' ? 'stored' : undefined)));
      expect(new Set(values)).toEqual(new Set(['stored', undefined]));
    });

    test('all read that it wrote after the last change of the list', async () => {
      expect((await readAfterRollback(-60_000)).values).toEqual(keys.map(() => 'stored'));
    });
  });
});
