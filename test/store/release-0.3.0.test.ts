// What release 0.3.0 left on the servers. Its own build made the fixture. Never change that, or an expectation here.
import { readFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { Cacheable, evict, evictAll } from '../../src/index.js';
import { openStore, ownCluster, sharedCluster } from '../support/servers.js';
import { raw, rawValue } from '../support/wire.js';

const STORED = JSON.parse(readFileSync('test/fixtures/release-0.3.0.json', 'utf8'));
const cluster = sharedCluster({ nodes: 1 });

/** An item of the fixture is its flags, and its bytes in base64. */
const textOf = ([, base64]) => atob(base64);

async function plant(address, items) {
  const commands = Object.entries(items).map(
    ([key, item]) => `set ${key} ${item[0]} 0 ${textOf(item).length}\r\n${textOf(item)}\r\n`,
  );
  expect(await raw(address, commands.join(''))).toBe('STORED\r\n'.repeat(commands.length));
}

const without = (items, keys) => Object.fromEntries(Object.entries(items).filter(([key]) => !keys.includes(key)));

/** A store on a server that holds nothing but `items`. */
async function storeWith(items, options = {}) {
  const [address] = cluster.servers;
  await raw(address, 'flush_all\r\n');
  await plant(address, items);
  return Object.assign(openStore({ servers: address, namespace: 'v3', timeout: '5s', ...options }), { address });
}

// The list was [a, b] in its first, third and fifth turn, and [a, b, c] in between. Each of those three turns wrote a key
// that c takes and one that it does not. The clock was an hour ahead in the first and third, and an hour behind in the
// fifth, so the times of the writes would give each entry the wrong turn.
describe('after a server has joined and left twice,', () => {
  const { keys, items } = STORED.lists;
  const [LISTS, NUMBER] = ['lists#lists', 'lists#lists:n'];

  /** The servers a, b and c, and a store on the first two. Those hold the fixture, less the keys in `lost`. */
  async function ringWithout(lost = []) {
    const { nodes } = await ownCluster({ nodes: 3 });
    const servers = nodes.map(({ host, port }, at) => ({ host, port, name: 'abc'[at] }));
    await plant(nodes[0].address, without(items.a, lost));
    await plant(nodes[1].address, without(items.b, lost));
    const store = openStore({ servers: servers.slice(0, 2), namespace: 'lists', timeout: '5s' });
    const read = (kind) => store.getMany(['first', 'third', 'fifth'].map((turn) => keys[turn][kind]));
    return { nodes, servers, store, read };
  }

  test('the keys that never moved still read, with flags of 0 and with a list number', async () => {
    const { read, store } = await ringWithout();
    expect(await read('stayed')).toEqual(['first', 'third', 'fifth']);
    expect(store.errors).toEqual([]);
  });

  test('a key that moved away and back is a miss, unless it was written under the newest list', async () => {
    const { read } = await ringWithout();
    expect(await read('moved')).toEqual([undefined, undefined, 'fifth']);
  });

  test('those misses stand for entries that read without the records', async () => {
    const { read } = await ringWithout([LISTS, NUMBER]);
    expect(await read('moved')).toEqual(['first', 'third', 'fifth']);
  });

  test('the number alone makes a miss of every entry from before the newest list', async () => {
    const { read } = await ringWithout([LISTS]);
    expect(await read('stayed')).toEqual([undefined, undefined, 'fifth']);
  });

  test("a new entry still has the newest list's number as its flags", async () => {
    const { nodes, store } = await ringWithout();
    const serverKey = store.serverKey(keys.first.moved);
    await store.set(keys.first.moved, 'new');
    const [{ number }] = JSON.parse(textOf(items.a[LISTS]));
    expect(await raw(nodes[0].address, `get ${serverKey}\r\n`)).toContain(`VALUE ${serverKey} ${number} `);
  });

  test('the next list is still recorded under the same keys, in the same words', async () => {
    const { nodes, servers, store } = await ringWithout();
    await store.setServers(servers);
    await store.delete('unrelated');
    const [two, three] = JSON.parse(textOf(items.a[LISTS]));
    const [newest, previous] = JSON.parse(String(await rawValue(nodes[0].address, LISTS)));
    expect(newest).toMatchObject({ servers, sample: three.sample, number: two.number + 1, since: expect.any(Number) });
    expect(previous).toMatchObject(two);
    expect(String(await rawValue(nodes[0].address, NUMBER))).toBe(String(two.number));
  });
});

test('a machine that had left, and came back under its name, gives only what was written since', async () => {
  const [{ host, port }] = cluster.nodes;
  const store = await storeWith(STORED.away, { namespace: 'away', servers: [{ host, port, name: 'a' }] });
  expect(await store.getMany(['before', 'after'])).toEqual([undefined, 'new']);
});

// The release invalidated the tag `other` and then `news`, which share a guard.
describe('the guards, and the log of invalidations', () => {
  const { guard, other, before, afterOther, afterBoth } = STORED.guards;
  const LOG = 'guards#invalidated';
  const start = () => storeWith(before, { namespace: 'guards' });

  /** What is cached of a result with the tag `news`, if the server gets `items` during its load. */
  async function cachedAfter(items) {
    const store = await start();
    await store.getOrSet('key', () => plant(store.address, items).then(() => 'loaded'), { resultTags: () => ['news'] });
    return store.get('key');
  }

  test('an entry with a tag from its result still reads', async () => {
    expect(await (await start()).get('earlier')).toBe('old');
  });

  test("a result is stored if the log puts its guard's change down to another tag", async () => {
    expect(await cachedAfter(afterOther)).toBe('loaded');
  });

  test('a result is not stored if the log lacks that change', async () => {
    expect(await cachedAfter(without(afterOther, [LOG]))).toBeUndefined();
  });

  test('a result is not stored if the log has its own tag', async () => {
    expect(await cachedAfter(afterBoth)).toBeUndefined();
  });

  test("an invalidation still logs the same checksum, and the step that it adds to the tag's guard", async () => {
    const store = await start();
    const textAt = async (key) => (await rawValue(store.address, key))?.toString();
    // One invalidation in some hundreds drops the log in place of adding to it.
    await expect
      .poll(async () => {
        await plant(store.address, before);
        await store.invalidateTags(other);
        return textAt(LOG);
      })
      .toBeDefined();
    const [checksum] = textOf(afterOther[LOG]).split(' ');
    const step = Number(await textAt(guard)) - Number(textOf(before[guard]));
    expect(await textAt(LOG)).toBe(`${checksum} ${step.toString(36)}\n`);
  });
});

// From text, because keys and tags hold a hash of the source, which a formatter or a compiler would change.
const define = (source) => new Function(`return ${source}`)();
const Page = define('class Page { page = 1; sort = undefined; }');
const Status = define('class Status { static PAID = new Status(); static OPEN = new Status(); }');
const Amount = define('function Amount() { this.constructor = Amount; this.digits = [5]; }');

const north = () => 'north';

// Each row has the store's option `decorators`, the decorator's options, and the arguments. Its result was its name.
describe.each(
  Object.entries({
    "the store's scope": [{ scope: north }, {}, [1]],
    "the decorator's scope": [{}, { scope: () => 7 }, [1]],
    "the store's version": [{ version: 'a1f' }, {}, [1]],
    "the decorator's version": [{}, { version: 2 }, [1]],
    'both scopes and both versions': [{ scope: north, version: 'a1f' }, { scope: () => 7, version: 2 }, [1]],
    'an object as its scope': [{ scope: () => ({ user: 7, tenant: 'two words' }) }, {}, [1]],
    "a version, and no part in the store's scope": [{ scope: north, version: 3 }, { scope: false }, [1]],
    'a scope, an instance and undefined': [{ scope: north }, {}, [new Page(), undefined]],
    'a scope and a string key': [{ scope: north }, { key: 'top' }, []],
    'a string key that looks scoped': [{}, { key: '@for(scope:"north")top' }, []],
    'a sort order': [{}, {}, [{ name: 'ASC', age: 'DESC' }]],
    'a static constant': [{}, {}, [Status.PAID]],
    'an undefined argument': [{}, {}, [2, undefined]],
    'an undefined field': [{}, {}, [{ page: 2, sort: undefined }]],
  }),
)('a call with %s', (name, [decorators, options, args]) => {
  function usersOn(store, given = options) {
    class Users {
      @Cacheable({ store, ttl: 0, ...given })
      async list(..._args) {
        return 'loaded';
      }
    }
    return new Users();
  }

  test.each([
    ['the call', (worker) => evict(worker, 'list', ...args)],
    ['the method', (worker) => evictAll(worker, 'list')],
  ])('hits what the release stored, until a process with no scope or version evicts %s', async (_, remove) => {
    const store = await storeWith(STORED.items, { decorators });
    const users = usersOn(store);
    expect(await users.list(...args)).toBe(name);
    await remove(usersOn(openStore({ servers: store.address, namespace: 'v3', timeout: '5s' }), { key: options.key }));
    expect(await users.list(...args)).toBe('loaded');
  });

  test('is still stored under the same key, with each of the same tags', async () => {
    const store = await storeWith({}, { decorators });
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

describe('class tags', () => {
  const ORIGIN = Symbol.for('origin');
  const row = Object.defineProperty({ id: 1 }, ORIGIN, { value: 'db', writable: true });
  const hidden = Object.defineProperty({ rows: [row] }, 'requestId', { value: 7 });
  const HOLDERS = [
    ['holder', [new Amount()], { classes: [Amount], learnClasses: false }],
    ['holder-in-graph', new Set([new Amount()]), { classes: [Amount], learnClasses: false }],
  ];
  const CONSTANTS = [
    ['constant', [Status.PAID], { classes: [Status] }],
    ['constant-in-graph', new Set([Status.PAID]), { classes: [Status] }],
    ['learned-constant', [Status.PAID], {}],
  ];

  test.each(HOLDERS)('the entry %s still gives an instance that holds its class', async (key, value, options) => {
    const found = await (await storeWith(STORED.items, options)).get(key);
    expect(found).toStrictEqual(value);
    expect(Object.entries([...found][0])).toContainEqual(['constructor', Amount]);
  });

  test.each(CONSTANTS)('the entry %s still gives the constant itself', async (key, _, options) => {
    const store = await storeWith(STORED.items, options);
    await store.set('another', Status.OPEN);
    const [found] = await store.get(key);
    expect(found).toBe(Status.PAID);
  });

  test('hidden properties still come back hidden, under a name and under a symbol', async () => {
    const found = await (await storeWith(STORED.items)).get('hidden');
    const { getOwnPropertyDescriptor: descriptorOf } = Object;
    expect(JSON.stringify(found)).toBe('{"rows":[{"id":1}]}');
    expect(descriptorOf(found, 'requestId')).toEqual(descriptorOf(hidden, 'requestId'));
    expect(descriptorOf(found.rows[0], ORIGIN)).toEqual(descriptorOf(row, ORIGIN));
  });

  // Release 0.2.0 does not know these tags, so it misses what it would give back changed.
  test.each([...HOLDERS, ...CONSTANTS, ['hidden', hidden, {}]])(
    'the value of the entry %s still gets the same tag',
    async (key, value, options) => {
      const store = await storeWith({}, options);
      await store.set(key, value);
      expect(String(await rawValue(store.address, `v3:${key}`))).toContain(`"${STORED.classTags[key]}"`);
    },
  );
});
