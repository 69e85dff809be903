// What version 1 of the format stored. Never change an expectation here: add a migration.
import { readFileSync } from 'node:fs';
import Keyv from 'keyv';
import { lastValueFrom, of, toArray } from 'rxjs';
import { beforeAll, expect, test, vi } from 'vitest';
import { rateLimitStore, sessionStore } from '../../src/fastify/index.js';
import { Cacheable, createRing, MemcachedClient } from '../../src/index.js';
import { Cache, CacheModule } from '../../src/nest/index.js';
import { Keyspace } from '../../src/store/format/keyspace.js';
import { ValueCodec } from '../../src/values/codec.js';
import { appWith } from '../fastify/apps.js';
import { startApp } from '../nest/apps.js';
import { numbered, openStore, sharedCluster } from '../support/servers.js';

const cluster = sharedCluster({ nodes: 1 });
const open = (options = {}) => openStore({ servers: cluster.servers, namespace: 'v1', ...options });

beforeAll(async () => {
  const items = Object.entries(JSON.parse(readFileSync('test/fixtures/format-1.json', 'utf8')));
  const client = new MemcachedClient({ servers: cluster.servers });
  await client.setMany(items.map(([key, bytes]) => ({ key, value: Buffer.from(bytes, 'base64') })));
  await client.close();
});

class User {
  name = 'Ada';
}

test.each([
  ['text', 'é😀'],
  ['bytes', Buffer.from([0, 255])],
  ['json', { a: [1, null, true] }],
  [
    'rich',
    {
      at: new Date(5),
      ids: new Map([[1n, new Set(['a'])]]),
      bytes: Buffer.from('x'),
      view: new Uint8Array([1]),
      none: undefined,
      nan: NaN,
    },
  ],
  ['instance', new User()],
  ['tagged', 'news'],
  ['chunked', '0123456789'.repeat(300)],
  ['compressed', 'abc'.repeat(1000)],
  ['century', 'lasts'],
  ['stale', undefined],
])('the entry %s still reads', async (key, value) => {
  expect(await open({ classes: [User] }).get(key)).toStrictEqual(value);
});

test("a stale entry, and a custom codec's, still read", async () => {
  expect(await open().getOrSet('stale', () => JSON.parse(''), { staleIfError: '100y' })).toBe('old');
  expect(await open({ codec: { encode: String, decode: Number } }).get('custom')).toBe(42);
});

test('a part of a typed array still reads', () => {
  const payload = Buffer.from('NAAAAFtbIlBhcnQiLDFdLFsiSW50MTZBcnJheSIsMl0sWyJBcnJheUJ1ZmZlciIsIkFnQT0iXV0=', 'base64');
  expect(new ValueCodec(new Map(), undefined).decode({ form: 4, payload })).toStrictEqual(new Int16Array([2]));
});

test("a rate limit's key is unchanged", async () => {
  const store = open({ namespace: 'limits' });
  const Limiter = rateLimitStore(store);
  const route = new Limiter({ max: 9, timeWindow: 60_000 }).child({ routeInfo: { method: 'GET', url: '/a' } });
  await new Promise((resolve) => route.incr('ip', resolve, 60_000, 9));
  expect(await store.client.get('limits:window:rate-limit:["9","60000",["GET","/a",{}],"ip"]')).toMatch(/^\w+ \d+$/);
});

test('what the adapters stored still reads', async () => {
  const store = open();
  class Feed {
    @Cacheable({ store })
    all() {
      return of(0);
    }
  }
  const nest = await startApp({ imports: [CacheModule.register({ store: open() })] });
  const fastify = await appWith({ store });
  fastify.app.get('/page', { config: { cache: { vary: 'accept-language' } } }, async () => 'not cached');

  expect(await new Keyv({ store: open() }).get('key')).toEqual({ from: 'Keyv' });
  expect(await nest.app.get(Cache).get('nest')).toEqual(new Date(5));
  expect(await lastValueFrom(new Feed().all().pipe(toArray()))).toEqual([1, 2]);
  expect((await fastify.get('/page?a=1', { 'accept-language': 'en' })).json()).toEqual({ cached: true });
  expect(await new Promise((resolve) => sessionStore(store).get('id', (_, session) => resolve(session)))).toEqual({
    user: 1,
  });
});

test.each([
  [[], 'key', '@:key'],
  [['shop', 'a:b/c#@'], 'a b\n%é\ud800', 'shop/a%3Ab%2Fc%23%40:a%20b%0A%25é%uD800'],
  [['v1'], 'é'.repeat(200), 'v1:%%3yCyqmJi6Z4TOqfzYUvnB9NcQVXRfiqny7SdpVWkVMM'],
  [
    ['v1'],
    `https://example.com/?q=${'a'.repeat(250)}`,
    `v1:https://example.com/?q=${'a'.repeat(25)}%%cXtVGD3a0wUdUVXPe6boperLFrHaUT-O6GYHD2liBr4`,
  ],
  [['n'.repeat(101)], 'k', `${'n'.repeat(48)}%%HC_6dC1hAbeI8FBWFxN1UtrFesLzkmdAipo0V_637fQ:k`],
])('server key %# is unchanged', (path, key, serverKey) => {
  expect(new Keyspace(path).entry(key)).toBe(serverKey);
});

test('decorator keys and tags are unchanged', async () => {
  const store = open({ namespace: 'keys' });
  const getOrSet = vi.spyOn(store, 'getOrSet');
  class Users {
    @Cacheable({ store })
    async find(..._args) {}
    @Cacheable({ store, key: (id) => ({ id }) })
    async picked(_id) {}
    @Cacheable({ store, name: 'chosen' })
    async named() {}
    @Cacheable({ store })
    static async count() {}
  }
  class Admins extends Users {}
  await new Users().find(1, '1', 1n, -0, null, undefined, true, [{ b: 1, a: 2 }]);
  await new Admins().find(
    new Date(5),
    new Map([[1, 2]]),
    new Set([3]),
    Buffer.from('x'),
    new URL('https://a.example'),
    /a/i,
  );
  await new Users().picked(7);
  await new Users().named();
  await new Admins().named();
  await Users.count();
  expect(getOrSet.mock.calls.map(([key, , { tags }]) => [key, ...tags])).toEqual([
    ['Users.find(1,"1",1n,-0,null,undefined,true,[{"a":2,"b":1}])', '@Users.find'],
    [
      'Admins/Users.find(Date(5),Map([1,2]),Set(3),Buffer(eA),URL("https://a.example/"),RegExp("/a/i"))',
      '@Admins/Users.find',
    ],
    ['Users.picked({"id":7})', '@Users.picked'],
    ['chosen()', '@chosen'],
    ['Admins/chosen()', '@Admins/chosen'],
    ['Users::count()', '@Users::count'],
  ]);
});

// The presets have fixtures of their own, from the real clients.
test.each([
  [{ strategy: 'consistent', hash: 'md5' }, '2110121010011121200011222022110211111110'],
  [{ strategy: 'consistent', hash: 'crc32' }, '2101210212010011002102102211101121112111'],
  [{ strategy: 'consistent', hash: 'fnv1a' }, '0101110110110111100121121002212111010112'],
  [{ strategy: 'modulo', hash: 'md5' }, '2112011011002111121011110010101011211211'],
  [{ strategy: 'modulo', hash: 'crc32' }, '1010212101121201012110102121012121101012'],
  [{ strategy: 'modulo', hash: 'fnv1a' }, '1102110211201120112002110211021120112011'],
  ['ketama', '2110121010011122200011212022110211011110'],
])('the placement %j of named, IPv6 and socket servers is unchanged', (placement, owners) => {
  const ring = createRing([{ host: 'a.example', name: 'first' }, '[2001:db8::1]:11211:2', '/run/cache.sock'], {
    placement,
  });
  expect(
    numbered(40)
      .map((key) => ring.servers.indexOf(ring.locate(key)))
      .join(''),
  ).toBe(owners);
});
