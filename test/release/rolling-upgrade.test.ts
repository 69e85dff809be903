// The release and today's code share servers, as they do in a rolling upgrade. Each has its own modules and sockets.
import { hash, randomBytes } from 'node:crypto';
import { promisify } from 'node:util';
import cookie from '@fastify/cookie';
import rateLimit from '@fastify/rate-limit';
import session from '@fastify/session';
import { Exclude, instanceToPlain } from 'class-transformer';
import Fastify from 'fastify';
import Keyv from 'keyv';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { proxied } from '../support/faults.js';
import { numbered, pausedLoader, sharedCluster, unique } from '../support/servers.js';
import { CURRENT, load, RELEASED } from './released.js';

const cluster = sharedCluster();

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

test('the release reads a listed class that today is packed, and misses what it would give back changed', async () => {
  class Status {
    static PAID = new Status();
    name = 'paid';
  }
  const [released, current] = openStores([RELEASED, CURRENT], { classes: [Product, Status] });
  await current.set('listed', [new Product()]);
  await current.set('constant', [Status.PAID]);
  await current.set('hidden', Object.defineProperty({ id: 1 }, 'requestId', { value: 7 }));
  expect(await released.getMany(['listed', 'constant', 'hidden'])).toStrictEqual([
    [new Product()],
    undefined,
    undefined,
  ]);
});

/** The same service, decorated by the build that `store` comes from. `loads` counts the runs of `find`. */
function usersOn(store) {
  const { Cacheable, CacheableMany, CacheEvict, CachePut } = load(store.root);
  class Users {
    loads = 0;

    @Cacheable({ store, ttl: '1m', tags: () => ['users'] })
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
  app.get('/limited', { config: { rateLimit: { max: 3, timeWindow: 60_000 } } }, async () => 'ok');
  app.get('/login', async (request) => void request.session.set('user', 'Ada'));
  app.get('/logout', async (request) => request.session.destroy());
  app.get('/me', async (request) => request.session.get('user') ?? 'nobody');
  return (url, headers = {}) => app.inject({ url, headers });
}

describe.each([
  ['the release', "today's code", [RELEASED, CURRENT]],
  ["today's code", 'the release', [CURRENT, RELEASED]],
])('%s is first, and %s is second:', (_first, _second, roots) => {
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

  test.each(CHANGES)("the first's %s, which a server missed, holds for the second", async (_, change) => {
    const namespace = unique();
    const { proxies } = await proxied(cluster.servers);
    const servers = proxies.map(({ listener }, at) => ({
      host: '127.0.0.1',
      port: listener.port,
      name: cluster.servers[at],
    }));
    const [first] = openStores([roots[0]], { servers, namespace, timeout: '5s' });
    await first.set('key', 'old', { tags: ['tag'] });
    const owner = load(first.root).createRing(cluster.servers).locate(first.serverKey('key')).name;
    proxies[cluster.servers.indexOf(owner)].cutOff();
    await change(first);
    await first.close();
    const [second] = openStores([roots[1]], { namespace, timeout: '5s' });
    expect(await second.get('key')).toBeUndefined();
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
    const [first, second] = openStores(roots);
    const loader = pausedLoader();
    const loading = first.getOrSet('key', loader.load);
    await loader.began;
    const countReads = async () =>
      Object.values(await first.client.stats()).reduce((sum, stats) => sum + Number(stats.cmd_get), 0);
    const before = await countReads();
    const waiting = second.getOrSet('key', secondLoad);
    await expect.poll(countReads).toBeGreaterThan(before + 6);
    return { loader, loading, waiting };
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
    const [first, second] = openStores(roots).map(usersOn);
    await first.findMany([1]);
    expect(await second.find(1)).toBe('batch');
  });

  test("the second's eviction with a plain object reaches what the first cached for an instance", async () => {
    const [first, second] = openStores(roots).map(usersOn);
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
  ])('with %s as its argument,', (_, query) => {
    test("the second's method hits what the first's cached", async () => {
      const [first, second] = openStores(roots).map(usersOn);
      await first.find(query);
      await second.find(query);
      expect(second.loads).toBe(0);
    });

    test("the first's method gets what the second's @CachePut stored", async () => {
      const [first, second] = openStores(roots).map(usersOn);
      await first.find(query);
      await second.rename(query);
      expect(await first.find(query)).toBe('renamed');
    });

    test.each(['remove', 'removeAll', 'removeByTag'])("the second's %s evicts the first's result", async (method) => {
      const [first, second] = openStores(roots).map(usersOn);
      await first.find(query);
      await second[method](query);
      await first.find(query);
      expect(first.loads).toBe(2);
    });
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

test("today's code serves a page that the release cached", async () => {
  const [released, current] = await Promise.all(openStores([RELEASED, CURRENT]).map(appOn));
  await released('/page');
  await expect.poll(async () => (await released('/page')).headers['x-cache']).toBe('HIT');
  expect((await current('/page')).body).toBe(RELEASED);
});

test("the release serves a page that today's code cached, or renders its own", async () => {
  const [released, current] = await Promise.all(openStores([RELEASED, CURRENT]).map(appOn));
  await current('/page');
  await expect.poll(async () => (await current('/page')).headers['x-cache']).toBe('HIT');
  const { headers, body } = await released('/page');
  expect(body).toBe(headers['x-cache'] === 'HIT' ? CURRENT : RELEASED);
});

describe('where one call has several entries,', () => {
  const ORDER = { name: 'ASC', age: 'DESC' };
  const SCOPED = { decorators: { scope: () => 'acme', version: 2 } };

  /** Whether `remove(...evicted)` in one build reaches `find(...cached)` in the other. */
  async function reaches(roots, cached, evicted, currentOptions = {}) {
    const namespace = unique();
    const [reader, evicter] = roots.map((root) =>
      usersOn(openStores([root], { namespace, ...(root === CURRENT && currentOptions) })[0]),
    );
    await reader.find(...cached);
    await evicter.remove(...evicted);
    await reader.find(...cached);
    return reader.loads === 2;
  }

  test.each([
    [
      [1, undefined],
      [1, undefined],
    ],
    [
      [new Product(), undefined],
      [{ ...new Product() }, undefined],
    ],
    [[{ page: 1, sort: undefined }], [{ page: 1 }]],
    [[ORDER], [ORDER]],
    [[{ page: 1 }, undefined], [{ page: 1 }, undefined], SCOPED],
  ])("what today's code cached for %o is reached by the release's eviction of %o", async (cached, evicted, options) => {
    expect(await reaches([CURRENT, RELEASED], cached, evicted, options)).toBe(true);
  });

  test.each([
    [[1, undefined], [1]],
    [[1], [1, undefined]],
    [[new Product(), undefined], [new Product()]],
    [[ORDER], [ORDER]],
    [[1], [1], SCOPED],
  ])("what the release cached for %o is reached by today's eviction of %o", async (cached, evicted, options) => {
    expect(await reaches([RELEASED, CURRENT], cached, evicted, options)).toBe(true);
  });
});

describe('when the server list changes', () => {
  const keys = numbered(200);
  const fill = (store, value) => store.setMany(keys.map((key) => ({ key, value })));
  const two = () => cluster.servers.slice(0, 2);

  test.each([
    ['the release', "today's code", [RELEASED, CURRENT]],
    ["today's code", 'the release', [CURRENT, RELEASED]],
  ])('what %s writes afterwards, %s reads', async (_writer, _reader, roots) => {
    const [writer, reader] = openStores(roots, { servers: two() });
    await Promise.all([writer.set('key', 1), reader.set('key', 1)]);
    await Promise.all([writer, reader].map((store) => store.setServers(cluster.servers)));
    await Promise.all([writer.set('key', 1), reader.set('key', 1)]);
    const switchedAt = Date.now();
    await expect.poll(Date.now).toBeGreaterThan(switchedAt + 1);
    await fill(writer, 'new');
    expect(await reader.getMany(keys)).toEqual(keys.map(() => 'new'));
  });

  test("the release's entries do not come back for a new process", async () => {
    const namespace = unique();
    const start = (root, servers) => openStores([root], { namespace, servers })[0];
    await fill(start(RELEASED, two()), 'old');
    await start(CURRENT, cluster.servers).deleteMany(keys);
    expect(await start(CURRENT, two()).getMany(keys)).not.toContain('old');
  });
});
