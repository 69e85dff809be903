// The release and today's code share servers, as they do in a rolling upgrade. Each has its own modules and sockets.
import { hash, randomBytes } from 'node:crypto';
import { promisify } from 'node:util';
import { crc32 } from 'node:zlib';
import cookie from '@fastify/cookie';
import rateLimit from '@fastify/rate-limit';
import session from '@fastify/session';
import { Exclude, instanceToPlain } from 'class-transformer';
import { Decimal } from 'decimal.js';
import Fastify from 'fastify';
import Keyv from 'keyv';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { proxied } from '../support/faults.js';
import { numbered, ownCluster, pausedLoader, sharedCluster, unique } from '../support/servers.js';
import { raw } from '../support/wire.js';
import { CURRENT, load, RELEASED } from './released.js';

const cluster = sharedCluster();

const ORDERS = [
  ['the release', "today's code", [RELEASED, CURRENT]],
  ["today's code", 'the release', [CURRENT, RELEASED]],
];

/** A store of each build in `roots`, in one namespace. `root` says whose it is. */
function openStores(roots, options = {}) {
  const namespace = unique();
  return roots.map((root) => {
    const store = load(root).memcachedRing({ servers: cluster.servers, namespace, ...options });
    // An entry in a newer form may be reported. What counts here is what callers get.
    store.on('error', () => {});
    onTestFinished(() => store.close());
    return Object.assign(store, { root });
  });
}

class Product {
  name = 'Tea';
  addedAt = new Date(5);
}

class Account {
  name = 'Ada';
  @Exclude() password = 'secret';
}

class Status {
  static PAID = new Status();
  static OPEN = new Status();
  isPaid() {
    return this === Status.PAID;
  }
}

const BY_NAME = { name: 'ASC', age: 'DESC' };
const BY_AGE = { age: 'DESC', name: 'ASC' };
const withHidden = Object.defineProperty({ id: 1 }, 'requestId', { value: 7 });
const cycle = { name: 'loop' };
cycle.self = cycle;
const orders = numbered(50).map((id, at) => ({ id, total: at / 4, placedAt: new Date(at), lines: [{ count: at }] }));

/** Each kind of value that the release stores, with the options that its store needs. */
const VALUES = [
  ['text', 'héllo 🌍'],
  ['empty text', ''],
  ['bytes', Buffer.from([0, 0xc1, 255])],
  ['a number', 1.5],
  ['null', null],
  ['JSON', { name: 'Ada', roles: ['admin'], age: 36, active: true }],
  ['special numbers', [Number.NaN, -0, Number.POSITIVE_INFINITY, 2n ** 70n, undefined]],
  ['rows with dates', orders],
  ['collections', new Map([[{ id: 1 }, new Set([/a/gi, new URL('https://example.com/a?b=c')])]])],
  ['bytes in an object', { file: Buffer.from('abc'), samples: new Float64Array([0.5]) }],
  ['a cycle', cycle],
  ['an instance of a listed class', [new Product()], { classes: [Product] }],
  ['an instance of a class with a stored name', new Product(), { classes: { Item: Product } }],
  [
    'an instance that its class encodes',
    [new Product(), new Map([[1, new Product()]])],
    { classes: [{ type: Product, encode: ({ name }) => name, decode: () => new Product() }] },
  ],
  [
    'an object that a test picks for its codec',
    [{ cents: 5, format: String }],
    {
      classes: [
        {
          name: 'Price',
          test: (value) => 'format' in value,
          encode: ({ cents }) => cents,
          decode: (cents) => ({ cents, format: String }),
        },
      ],
    },
  ],
  ['an instance that holds its class', [new Decimal('1.5')], { classes: [Decimal] }],
  ['such an instance without learning', [new Decimal('1.5')], { classes: [Decimal], learnClasses: false }],
  ['a static constant', [Status.PAID], { classes: [Status] }],
  ['a hidden property', withHidden],
  ['a JSON form', { name: 'Tea' }, { as: 'json' }],
  ["a codec's value", { id: 1 }, { codec: { encode: JSON.stringify, decode: JSON.parse } }],
  ['compressed text', 'tea '.repeat(10_000), { compress: true }],
  ['compressed rows', orders, { compress: true }],
  ['text in chunks', randomBytes(1_200_000).toString('hex'), { maxValueSize: 2 ** 22 }],
];

test.each(VALUES)("today's code reads %s that the release wrote", async (_, value, options) => {
  const [released, current] = openStores([RELEASED, CURRENT], options);
  await released.set('key', value, { ttl: '1m', tags: ['tag'] });
  expect(await current.get('key')).toStrictEqual(value);
});

describe.each(VALUES)("where today's code wrote %s, the release", (_, value, options) => {
  async function written() {
    const [released, current] = openStores([RELEASED, CURRENT], options);
    expect(await current.set('key', value, { ttl: '1m', tags: ['tag'] })).toBe(true);
    return { released, current };
  }

  test('reads it or misses', async () => {
    const found = await (await written()).released.get('key');
    if (found !== undefined) expect(found).toStrictEqual(value);
  });

  test('gets it from getOrSet, and leaves an entry that both read', async () => {
    const { released, current } = await written();
    expect(await released.getOrSet('key', () => value)).toStrictEqual(value);
    expect(await released.get('key')).toStrictEqual(value);
    expect(await current.get('key')).toStrictEqual(value);
  });
});

/** The same service, decorated by the build that `store` comes from. `loads` counts the runs of `find`. */
function usersOn(store, options = {}) {
  const { Cacheable, CacheableMany, CacheEvict, CachePut } = load(store.root);
  class Users {
    loads = 0;

    @Cacheable({ store, ttl: '1m', tags: () => ['users'], ...options })
    async find(_query, _options?) {
      this.loads++;
      return 'loaded';
    }

    @CacheableMany({ method: 'find', idOf: () => 1 })
    async findMany(_ids) {
      return ['batch'];
    }

    @CachePut({ method: 'find', args: (query) => [query] })
    async rename(_query) {
      return 'renamed';
    }

    @CacheEvict({ store, method: 'find', args: (...args) => args })
    async remove(..._args) {}

    @CacheEvict({ store, method: 'find', all: true })
    async removeAll() {}

    @CacheEvict({ store, tags: ['users'] })
    async removeByTag() {}
  }
  return new Users();
}

/** The same Fastify app, on the build that `store` comes from. */
async function appOn(store) {
  const { memcachedPlugin, rateLimitStore, sessionStore } = load(store.root, './fastify');
  const app = Fastify();
  onTestFinished(() => app.close());
  await app.register(memcachedPlugin, { store });
  await app.register(cookie);
  await app.register(session, {
    secret: 'a secret of at least thirty-two characters',
    cookie: { secure: false },
    saveUninitialized: false,
    store: sessionStore(store),
  });
  await app.register(rateLimit, { global: false, store: rateLimitStore(store) });
  app.get('/page', { config: { cache: { ttl: '1m', tags: ['pages'] } } }, async () => store.root);
  app.get('/fresh', { config: { cache: true } }, async (_, reply) => {
    reply.header('cache-control', 'max-age=60');
    return store.root;
  });
  app.get('/limited', { config: { rateLimit: { max: 3, timeWindow: 60_000 } } }, async () => 'ok');
  app.get('/login', async (request) => void request.session.set('user', 'Ada'));
  app.get('/logout', async (request) => request.session.destroy());
  app.get('/me', async (request) => request.session.get('user') ?? 'nobody');
  return (url, headers = {}) => app.inject({ url, headers });
}

describe.each(ORDERS)('%s is first, and %s is second:', (_first, _second, roots) => {
  const CHANGES = [
    ['delete', (store) => store.delete('key')],
    ['deleteMany', (store) => store.deleteMany(['key', 'other'])],
    ['clear', (store) => store.clear()],
    ['invalidateTags', (store) => store.invalidateTags(['tag'])],
  ];

  test('the second finds any key, in any namespace, where the first put it', async () => {
    const [first, second] = openStores(roots).map((store) => store.withNamespace('a:b/c'));
    onTestFinished(() => Promise.all([first.close(), second.close()]));
    const keys = [...numbered(100), '', 'two words', '100%', 'ключ', '\ud800', 'long'.repeat(100)];
    await first.setMany(keys.map((key, value) => ({ key, value: String(value) })));
    expect(await second.getMany(keys)).toEqual(keys.map((_, value) => String(value)));
  });

  test("the second lists the first's keys", async () => {
    const [first, second] = openStores(roots);
    const keys = ['100%', 'long'.repeat(10), 'two words', 'ключ'];
    await first.setMany(keys.map((key) => ({ key, value: 1, tags: ['tag'] })));
    const listed = [];
    for await (const key of second.keys()) listed.push(key);
    expect(listed.sort()).toEqual(keys);
  });

  test.each(CHANGES)("the second's %s removes the first's entry", async (_, change) => {
    const [first, second] = openStores(roots);
    await first.set('key', orders, { tags: ['tag'] });
    expect(await first.get('key')).toEqual(orders);
    await change(second);
    expect(await first.get('key')).toBeUndefined();
  });

  test.each(CHANGES)("the second's %s wins over a load that the first is running", async (_, change) => {
    const [first, second] = openStores(roots);
    const loader = pausedLoader();
    const loading = first.getOrSet('key', loader.load, { tags: ['tag'] });
    await loader.began;
    await change(second);
    loader.resolve('outdated');
    await loading;
    expect(await first.get('key')).toBeUndefined();
    expect(await second.get('key')).toBeUndefined();
  });

  test("the second's invalidation reaches a tag that came from the first's result", async () => {
    const [first, second] = openStores(roots);
    await first.getOrSet('key', () => 'old', { resultTags: () => ['tag'] });
    expect(await first.get('key')).toBe('old');
    await second.invalidateTags(['tag']);
    expect(await first.get('key')).toBeUndefined();
  });

  test("the second's invalidation wins over a load whose result turns out to have that tag", async () => {
    const [first, second] = openStores(roots);
    const loader = pausedLoader();
    const loading = first.getOrSet('key', loader.load, { resultTags: () => ['tag'] });
    await loader.began;
    await second.invalidateTags(['tag']);
    loader.resolve('outdated');
    await loading;
    expect(await first.get('key')).toBeUndefined();
  });

  test("the second's invalidation of another tag with the same guard lets the first's result be stored", async () => {
    const [first, second] = openStores(roots);
    const guardOf = (tag) => crc32(`${first.namespace}#tag:${tag}`) % 64;
    const neighbour = numbered(5000).find((tag) => guardOf(tag) === guardOf('tag'));
    const loader = async () => (await second.invalidateTags([neighbour])) && 'loaded';
    // One invalidation in some hundreds drops the log, which costs that load its entry.
    const attempts = numbered(4);
    for (const key of attempts) await first.getOrSet(key, loader, { resultTags: () => ['tag'] });
    expect(await second.getMany(attempts)).toContain('loaded');
  });

  test("the second's delete wins over one key of the first's batch load", async () => {
    const [first, second] = openStores(roots);
    const loader = pausedLoader();
    const loading = first.getOrSetMany(['deleted', 'kept'], loader.load);
    await loader.began;
    await second.delete('deleted');
    loader.resolve(['outdated', 'loaded']);
    await loading;
    expect(await second.getMany(['deleted', 'kept'])).toEqual([undefined, 'loaded']);
  });

  test("the second's delete reaches the first's memory tier", async () => {
    const [first, second] = openStores(roots, { memory: { maxAge: 100 } });
    await second.set('key', 'old');
    expect(await first.get('key')).toBe('old');
    await second.delete('key');
    await expect.poll(() => first.get('key')).toBeUndefined();
  });

  /** A store of the first's, which has written `key` to the server `owner`. It can lose its link to any server. */
  async function firstBehindLinks(addresses) {
    const { proxies } = await proxied(addresses);
    const servers = proxies.map(({ listener }, at) => ({
      host: '127.0.0.1',
      port: listener.port,
      name: addresses[at],
    }));
    const [first] = openStores([roots[0]], { servers, timeout: '5s' });
    await first.set('key', 'old', { tags: ['tag'] });
    const owner = load(first.root).createRing(addresses).locate(first.serverKey('key')).name;
    return { first, owner, cutOff: (name) => proxies[addresses.indexOf(name)].cutOff() };
  }

  test.each(CHANGES)("the first's %s, which a server missed, holds for the second", async (_, change) => {
    const { first, owner, cutOff } = await firstBehindLinks(cluster.servers);
    cutOff(owner);
    await change(first);
    await first.close();
    const [second] = openStores([roots[1]], { namespace: first.namespace, timeout: '5s' });
    expect(await second.get('key')).toBeUndefined();
  });

  test("the first's missed delete reaches a second that seldom reads, through the least likely holder", async () => {
    const { servers } = await ownCluster({ nodes: 6 });
    const { first, owner, cutOff } = await firstBehindLinks(servers);
    const [second] = openStores([roots[1]], { servers, namespace: first.namespace, timeout: '5s' });
    expect(await second.get('key')).toBe('old');
    const rankOf = (holder) => hash('md5', `${owner} ${holder}`);
    const holders = servers.filter((name) => name !== owner).sort((a, b) => (rankOf(a) < rankOf(b) ? -1 : 1));
    for (const name of [owner, ...holders.slice(0, -1)]) cutOff(name);
    await first.delete('key');
    await first.close();
    // A process that reads more often looks at every copy of the journal, and needs no notice of a new line.
    await expect.poll(() => second.get('key'), { interval: 200 }).toBeUndefined();
  });

  test.each([
    ['rows', () => [new Product()]],
    ['a graph', () => new Map([[1, new Product()]])],
  ])('the second revives %s of a class that both have learned', async (_, make) => {
    const [first, second] = openStores(roots);
    await second.set('another', make());
    await first.set('key', make());
    expect(await second.get('key')).toStrictEqual(make());
  });

  test.each([
    ['listed', { classes: [Status] }],
    ['learned', {}],
  ])("the second gets the first's constant of a %s class as itself", async (_, options) => {
    const [first, second] = openStores(roots, options);
    await second.set('another', Status.OPEN);
    await first.set('key', Status.PAID);
    expect(await second.get('key')).toBe(Status.PAID);
  });

  test("the second keeps a hidden property of the first's value", async () => {
    const [first, second] = openStores(roots);
    await first.set('key', withHidden);
    expect(Object.getOwnPropertyDescriptors(await second.get('key'))).toEqual(
      Object.getOwnPropertyDescriptors(withHidden),
    );
  });

  test("the second keeps the class-transformer rules of the first's instance", async () => {
    const [first, second] = openStores(roots);
    await second.set('another', new Account());
    await first.set('key', new Account());
    expect(instanceToPlain(await second.get('key'))).toEqual({ name: 'Ada' });
  });

  test('the second never takes an instance of a class that it has not met for a plain object', async () => {
    const [first, second] = openStores(roots);
    await first.getOrSet('key', () => new Product());
    expect(await second.getOrSet('key', () => new Product())).toBeInstanceOf(Product);
  });

  test("the first's tombstone ends a session that the second saves without having read it", async () => {
    const [first, second] = openStores(roots).map((store) => load(store.root, './fastify').sessionStore(store));
    const call = (sessions, method, ...args) => promisify(sessions[method]).call(sessions, 'id', ...args);
    await call(first, 'set', { user: 'Ada' });
    await call(first, 'destroy');
    await call(second, 'set', { user: 'Ada' });
    expect(await call(first, 'get')).toBeNull();
    expect(await call(second, 'get')).toBeNull();
  });

  test("the first's logout stops the second's late save, even if the tombstone is lost", async () => {
    const stores = openStores(roots);
    const [first, second] = stores.map((store) => load(store.root, './fastify').sessionStore(store));
    const call = (sessions, method, ...args) => promisify(sessions[method]).call(sessions, 'id', ...args);
    await call(first, 'set', { user: 'Ada' });
    const session = await call(second, 'get');
    await call(first, 'destroy');
    expect(await stores[0].delete(`session-ended:${hash('sha256', 'id', 'base64url')}`)).toBe(true);
    await call(second, 'set', session);
    expect(await call(first, 'get')).toBeNull();
  });

  test("the second's write under a tag leaves the first's entries with that tag alone", async () => {
    const [first, second] = openStores(roots);
    await first.set('early', 'kept', { ttl: '1m', tags: ['tag'] });
    await second.set('late', 'kept', { ttl: '1h', tags: ['tag'] });
    expect(await first.getMany(['early', 'late'])).toEqual(['kept', 'kept']);
  });

  /** The first takes the lease on a key, and the second has asked for that key and is polling it. */
  async function contend(secondLoad) {
    // No lease runs out within a test.
    const [first, second] = openStores(roots, { loadTimeout: '1h' });
    const loader = pausedLoader();
    const loading = first.getOrSet('key', loader.load);
    await loader.began;
    const countReads = async () =>
      Object.values(await first.client.stats()).reduce((sum, stats) => sum + Number(stats.cmd_get), 0);
    const before = await countReads();
    const waiting = second.getOrSet('key', secondLoad);
    await expect.poll(countReads).toBeGreaterThan(before + 6);
    return { first, loader, loading, waiting };
  }

  test("the second waits on the first's lease, and gets its value", async () => {
    const secondLoad = vi.fn(() => 'second');
    const { loader, waiting } = await contend(secondLoad);
    loader.resolve('first');
    expect(await waiting).toBe('first');
    expect(secondLoad).not.toHaveBeenCalled();
  });

  test('the second loads once the first gives up its lease without a value', async () => {
    const { loader, waiting } = await contend(() => 'second');
    loader.resolve(undefined);
    expect(await waiting).toBe('second');
  });

  test('the second loads once the first is closed in the middle of its load', async () => {
    const { first, loader, waiting } = await contend(() => 'second');
    await first.close();
    expect(await waiting).toBe('second');
    loader.resolve('first');
  });

  test("the second serves the first's stale value while the origin fails", async () => {
    const [first, second] = openStores(roots);
    const options = { ttl: 1, staleIfError: '1m' };
    await first.set('key', 'stale', options);
    await expect.poll(() => second.has('key')).toBe(false);
    const fail = () => Promise.reject(new Error('The origin is down.'));
    expect(await first.getOrSet('key', fail, options)).toBe('stale');
    expect(await second.getOrSet('key', fail, options)).toBe('stale');
  });

  test("the second's Keyv reads and clears the entries of the first's", async () => {
    const [first, second] = openStores(roots).map((store) => new Keyv({ store, namespace: 'carts' }));
    await first.set('ada', ['tea']);
    expect(await second.get('ada')).toEqual(['tea']);
    await second.clear();
    expect(await first.get('ada')).toBeUndefined();
  });

  test("the second's method hits a row that the first's batch cached", async () => {
    const [first, second] = openStores(roots).map((store) => usersOn(store));
    await first.findMany([1]);
    expect(await second.find(1)).toBe('batch');
  });

  test("the second's eviction with a plain object reaches what the first cached for an instance", async () => {
    const [first, second] = openStores(roots).map((store) => usersOn(store));
    await first.find(new Product());
    await second.remove({ ...new Product() });
    await first.find(new Product());
    expect(first.loads).toBe(2);
  });

  describe.each([
    ['data', { ids: [1, 'two', 3n], since: new Date(5), flags: new Map([['new', new Set([true])]]), by: null }],
    ['an instance', new Product()],
    ['an instance with class-transformer rules', new Account()],
    ['undefined', undefined],
    ['an undefined field', { page: 1, sort: undefined }],
    ['a sort order', BY_NAME],
    ['a static constant', Status.PAID],
  ])('with %s as its argument,', (_, query) => {
    test("the second's method hits what the first's cached", async () => {
      const [first, second] = openStores(roots).map((store) => usersOn(store));
      await first.find(query);
      await second.find(query);
      expect(second.loads).toBe(0);
    });

    test("the first's method gets what the second's @CachePut stored", async () => {
      const [first, second] = openStores(roots).map((store) => usersOn(store));
      await first.find(query);
      await second.rename(query);
      expect(await first.find(query)).toBe('renamed');
    });

    test.each(['remove', 'removeAll', 'removeByTag'])("the second's %s evicts the first's result", async (method) => {
      const [first, second] = openStores(roots).map((store) => usersOn(store));
      await first.find(query);
      await second[method](query);
      await first.find(query);
      expect(first.loads).toBe(2);
    });
  });

  test.each([
    ['sort order', BY_NAME, BY_AGE],
    ['static constant', Status.PAID, Status.OPEN],
  ])("the second's method does not get the first's result for another %s", async (_, one, other) => {
    const [first, second] = openStores(roots).map((store) => usersOn(store));
    await first.find(one);
    await second.find(other);
    expect(second.loads).toBe(1);
  });

  describe.each([
    ["the store's scope", (id) => [{ scope: () => id }, {}]],
    ["the store's version", (id) => [{ version: id }, {}]],
    ["the decorator's scope", (id) => [{}, { scope: () => ({ id }) }]],
    ["the decorator's version", (id) => [{}, { version: id }]],
    [
      'all four',
      (id) => [
        { scope: () => 'north', version: 'a1f' },
        { scope: () => id, version: 2 },
      ],
    ],
    ['a scope and a string key', (id) => [{ scope: () => id }, { key: 'top' }]],
  ])('with %s,', (_, optionsFor) => {
    /** The first's service in the variant 1, after one call, and the second's in the variant `id`. */
    async function services(id) {
      const namespace = unique();
      const [first, second] = [1, id].map(optionsFor).map(([decorators, own], at) => {
        return usersOn(openStores([roots[at]], { namespace, decorators })[0], own);
      });
      await first.find(7);
      return [first, second];
    }

    test("the second's method hits what the first's cached in the same variant", async () => {
      const [, second] = await services(1);
      await second.find(7);
      expect(second.loads).toBe(0);
    });

    test("the second's method in another variant neither gets nor replaces the first's result", async () => {
      const [first, second] = await services(2);
      await second.find(7);
      await first.find(7);
      expect([first.loads, second.loads]).toEqual([1, 1]);
    });

    test("the first's method gets what the second's @CachePut stored in the same variant", async () => {
      const [first, second] = await services(1);
      await second.rename(7);
      expect(await first.find(7)).toBe('renamed');
    });

    test.each(['remove', 'removeAll', 'removeByTag', 'rename'])(
      "the second's %s in another variant evicts the first's result",
      async (method) => {
        const [first, second] = await services(2);
        await second[method](7);
        await first.find(7);
        expect(first.loads).toBe(2);
      },
    );
  });

  test("the second's throttler adds to the first's count, and its block holds for the first", async () => {
    const [first, second] = openStores(roots).map((store) => load(store.root, './nest').throttlerStorage(store));
    const hit = (storage) => storage.increment('client', 60_000, 2, 600_000, 'default');
    await hit(first);
    expect(await hit(second)).toMatchObject({ totalHits: 2, isBlocked: false });
    await hit(second);
    expect((await hit(first)).timeToBlockExpire).toBeGreaterThan(60);
  });

  describe('Fastify', () => {
    const startApps = () => Promise.all(openStores(roots).map(appOn));

    test('a session that the first began holds in the second, until the second ends it', async () => {
      const [first, second] = await startApps();
      const [{ name, value }] = (await first('/login')).cookies;
      const cookies = { cookie: `${name}=${encodeURIComponent(value)}` };
      expect((await second('/me', cookies)).body).toBe('Ada');
      await second('/logout', cookies);
      expect((await first('/me', cookies)).body).toBe('nobody');
      expect((await second('/me', cookies)).body).toBe('nobody');
    });

    test('both count towards one rate limit', async () => {
      const [first, second] = await startApps();
      const statuses = [];
      for (const get of [first, second, first, second, first]) statuses.push((await get('/limited')).statusCode);
      expect(statuses).toEqual([200, 200, 200, 429, 429]);
    });

    test("the second's invalidation removes the first's page", async () => {
      const stores = openStores(roots);
      const get = await appOn(stores[0]);
      await get('/page');
      await expect.poll(async () => (await get('/page')).headers['x-cache']).toBe('HIT');
      await stores[1].invalidateTags(['pages']);
      expect((await get('/page')).headers['x-cache']).toBe('MISS');
    });
  });
});

describe.each([
  ["its route's ttl", '/page'],
  ['a freshness from its own headers', '/fresh'],
])('where a page has %s,', (_, url) => {
  test("today's code serves the one that the release cached", async () => {
    const [released, current] = await Promise.all(openStores([RELEASED, CURRENT]).map(appOn));
    await released(url);
    await expect.poll(async () => (await released(url)).headers['x-cache']).toBe('HIT');
    expect((await current(url)).body).toBe(RELEASED);
  });

  test("the release serves the one that today's code cached, or renders its own", async () => {
    const [released, current] = await Promise.all(openStores([RELEASED, CURRENT]).map(appOn));
    await current(url);
    await expect.poll(async () => (await current(url)).headers['x-cache']).toBe('HIT');
    const { headers, body } = await released(url);
    expect(body).toBe(headers['x-cache'] === 'HIT' ? CURRENT : RELEASED);
  });
});

describe.each(ORDERS)('where one call has several entries, %s caches and %s evicts:', (_reader, _evicter, roots) => {
  test.each([
    [
      [1, undefined],
      [1, undefined],
    ],
    [[1, undefined], [1]],
    [[1], [1, undefined]],
    [[new Product(), undefined], [new Product()]],
    [
      [new Product(), undefined],
      [{ ...new Product() }, undefined],
    ],
    [[{ page: 1, sort: undefined }], [{ page: 1 }]],
    [[{ page: 1 }], [{ page: 1, sort: undefined }]],
    [[BY_NAME], [BY_AGE]],
    [[BY_AGE], [BY_NAME]],
  ])('the entry of %o is reached by an eviction of %o, also in a scope', async (cached, evicted) => {
    const namespace = unique();
    const readers = [{}, { scope: () => 'north', version: 2 }].map((decorators) =>
      usersOn(openStores([roots[0]], { namespace, decorators })[0]),
    );
    const loadsAfterReading = async () => {
      for (const reader of readers) await reader.find(...cached);
      return readers.map(({ loads }) => loads);
    };
    await loadsAfterReading();
    expect(await loadsAfterReading()).toEqual([1, 1]);
    await usersOn(openStores([roots[1]], { namespace })[0]).remove(...evicted);
    expect(await loadsAfterReading()).toEqual([2, 2]);
  });
});

describe.each([
  ['one server', () => ({ servers: cluster.servers.slice(0, 1) })],
  ['several servers', () => ({})],
  ['a scope', () => ({ decorators: { scope: () => 'north' } })],
])('where a cached method calls others, with %s,', (_, optionsOf) => {
  const IDS = [1, 2, 3, 4, 5, 6];
  const OLD = IDS.map(() => 'old');
  const changed = (id) => IDS.map((each) => (each === id ? 'new' : 'old'));

  /** `rows` is the database. `builds` counts the runs of `team`, which is in a namespace of its own if `isApart`. */
  function teamsOn(store, rows, isApart) {
    const { Cacheable, CachePut } = load(store.root);
    const outerStore = isApart ? store.withNamespace('teams') : store;
    onTestFinished(() => outerStore.close());
    class Teams {
      store = store;
      rows = rows;
      builds = 0;

      @Cacheable({ store, ttl: '1m', tags: (id) => [`user:${id}`], resultTags: ({ id }) => [`row:${id}`] })
      async find(id) {
        return { id, name: rows.get(id) ?? 'old' };
      }

      @Cacheable({ store: outerStore, ttl: '1m' })
      async team(ids) {
        this.builds++;
        return (await Promise.all(ids.map((id) => this.find(id)))).map(({ name }) => name);
      }

      @CachePut({ method: 'find', args: (id) => [id] })
      async rename(id) {
        return { id, name: rows.get(id) };
      }
    }
    return new Teams();
  }

  /** The services of both builds, once the one that is named has cached the team. */
  async function cachedBy(root, { isApart = false } = {}) {
    const rows = new Map();
    const [released, current] = openStores([RELEASED, CURRENT], optionsOf()).map((store) =>
      teamsOn(store, rows, isApart),
    );
    const first = root === RELEASED ? released : current;
    await first.team(IDS);
    expect([await first.team(IDS), first.builds]).toEqual([OLD, 1]);
    return { released, current };
  }

  test("the release takes today's outer entry for a miss, and stores its own", async () => {
    const { released } = await cachedBy(CURRENT);
    expect([await released.team(IDS), released.builds]).toEqual([OLD, 1]);
    expect([await released.team(IDS), released.builds]).toEqual([OLD, 1]);
  });

  test("the release does not serve today's outer entry after an inner eviction", async () => {
    const { released, current } = await cachedBy(CURRENT);
    current.rows.set(1, 'new');
    await load(CURRENT).evict(current, 'find', 1);
    expect(await released.team(IDS)).toEqual(changed(1));
  });

  test("today's code hits the outer entry that the release stored", async () => {
    const { current } = await cachedBy(RELEASED);
    expect([await current.team(IDS), current.builds]).toEqual([OLD, 0]);
  });

  test.each([
    ['invalidation of a tag', (teams, id) => teams.store.invalidateTags([`user:${id}`])],
    ['invalidation of a result tag', (teams, id) => teams.store.invalidateTags([`row:${id}`])],
    ['evict', (teams, id) => load(RELEASED).evict(teams, 'find', id)],
    ['@CachePut', (teams, id) => teams.rename(id)],
    ['evictAll', (teams) => load(RELEASED).evictAll(teams, 'find')],
    ['clear', (teams) => teams.store.clear()],
  ])("the release's %s of an inner call reaches today's outer entry", async (_, evictUser) => {
    // In one namespace, `clear` would reach the outer entry without its dependencies.
    const { released, current } = await cachedBy(CURRENT, { isApart: true });
    for (const id of IDS) {
      released.rows.set(id, 'new');
      await evictUser(released, id);
      expect(await current.team(IDS)).toEqual(IDS.map((each) => (each <= id ? 'new' : 'old')));
      await current.team(IDS);
      expect(current.builds).toBe(1 + id);
    }
  });

  test.each([
    ['evict', (teams) => load(RELEASED).evict(teams, 'team', IDS)],
    ['evictAll', (teams) => load(RELEASED).evictAll(teams, 'team')],
    ['clear', (teams) => teams.store.clear()],
  ])("the release's %s of the outer call reaches today's outer entry", async (_, evictTeam) => {
    const { released, current } = await cachedBy(CURRENT);
    await evictTeam(released);
    await current.team(IDS);
    expect(current.builds).toBe(2);
  });
});

test("the release's plain reads miss today's outer entry, and report no error", async () => {
  const [released, current] = openStores([RELEASED, CURRENT]);
  const errors = [];
  released.on('error', (error) => errors.push(error));
  await current.getOrSet('outer', () => current.getOrSet('inner', () => 'value'), { inherit: true });
  expect(await released.get('outer')).toBeUndefined();
  expect(await released.has('outer')).toBe(false);
  expect(await released.getMany(['outer', 'inner'])).toEqual([undefined, 'value']);
  expect(await current.get('outer')).toBe('value');
  expect(errors).toEqual([]);
});

describe.each(ORDERS)('when the server list changes, and %s is first and %s is second,', (_first, _second, roots) => {
  const keys = numbered(200);
  const fill = (store, value) => store.setMany(keys.map((key) => ({ key, value })));
  const two = () => cluster.servers.slice(0, 2);

  /** Starts processes of either build, in one namespace. */
  function starters() {
    const namespace = unique();
    return roots.map((root) => (servers, options?) => openStores([root], { namespace, servers, ...options })[0]);
  }

  /** `value` for each key that the third server does not take, and a miss for the rest. */
  function whereUnmoved(store, value) {
    const ring = load(RELEASED).createRing(cluster.servers);
    return keys.map((key) => (two().includes(ring.locate(store.serverKey(key)).name) ? value : undefined));
  }

  test('the second reads what the first writes afterwards', async () => {
    const [first, second] = openStores(roots, { servers: two() });
    await Promise.all([first.set('key', 1), second.set('key', 1)]);
    await Promise.all([first, second].map((store) => store.setServers(cluster.servers)));
    await fill(first, 'new');
    expect(await second.getMany(keys)).toEqual(keys.map(() => 'new'));
  });

  test('a list that the second had in between costs the first just the keys that moved away and back', async () => {
    const [startFirst, startSecond] = starters();
    await fill(startFirst(two()), 'old');
    await startSecond(cluster.servers).delete('unrelated');
    const returned = startFirst(two());
    expect(await returned.getMany(keys)).toEqual(whereUnmoved(returned, 'old'));
  });

  test("the second tells the first's entries from before a rollback from those after it", async () => {
    const [startFirst, startSecond] = starters();
    const first = startFirst(two());
    await fill(first, 'old');
    await first.setServers(cluster.servers);
    await first.delete('unrelated');
    await first.setServers(two());
    await first.delete('unrelated');
    expect(await startSecond(two()).getMany(keys)).toEqual(whereUnmoved(first, 'old'));
    await fill(first, 'new');
    expect(await startSecond(two()).getMany(keys)).toEqual(keys.map(() => 'new'));
  });

  test("the second brings nothing back if the servers have evicted the first's record of the lists", async () => {
    const [startFirst, startSecond] = starters();
    await fill(startFirst(two()), 'old');
    const between = startFirst(cluster.servers);
    await between.delete('unrelated');
    for (const address of cluster.servers)
      expect(await raw(address, `delete ${between.namespace}#lists\r\n`)).toBe('DELETED\r\n');
    expect(await startSecond(two()).getMany(keys)).not.toContain('old');
  });

  test("in a warm window, the second finds the first's entries, and its deletes reach the old list", async () => {
    const [startFirst, startSecond] = starters();
    const first = startFirst(two());
    await fill(first, 'old');
    const second = startSecond(cluster.servers, { previousServers: two(), warmFor: '1m' });
    expect(await second.getMany(keys)).toEqual(keys.map(() => 'old'));
    await second.deleteMany(keys);
    expect(await first.getMany(keys)).not.toContain('old');
  });
});
