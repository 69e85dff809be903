import { CacheModule as StockCacheModule } from '@nestjs/cache-manager';
import { Test } from '@nestjs/testing';
import Keyv5 from 'keyv';
import Keyv6 from 'keyv6';
import { describe, expect, onTestFinished, test } from 'vitest';
import { Cache, CacheModule } from '../../src/nest/index.js';
import { failureOf, openStore, openTwins, ownCluster, sharedCluster, withCode } from '../support/servers.js';

const cluster = sharedCluster();
const open = (options = {}) => openStore({ servers: cluster.servers, ...options });
const VALUES = { 'user:1:name': 'Ada', 'user:1:cart': { items: [1] }, 'user:2:name': 'Bruno', plain: 0 };

async function entriesOf(keyv) {
  const entries = [];
  for await (const entry of keyv.iterator()) entries.push(entry);
  return Object.fromEntries(entries);
}

/** What a service does that was written for Redis. */
async function expectDeletionByPrefix(keyv) {
  for (const [key, value] of Object.entries(VALUES)) await keyv.set(key, value);
  expect(await entriesOf(keyv)).toEqual(VALUES);
  for await (const [key] of keyv.iterator()) if (key.startsWith('user:1:')) await keyv.delete(key);
  expect(await keyv.get(Object.keys(VALUES))).toEqual([undefined, undefined, 'Bruno', 0]);
}

async function keyvOf(module, token = 'CACHE_MANAGER') {
  const app = await Test.createTestingModule({ imports: [module] }).compile();
  onTestFinished(() => app.close());
  return (await app.init()).get(token).stores[0];
}

describe.each([
  ['with a namespace', async () => open()],
  ['with no namespace', async () => openStore({ servers: (await ownCluster()).servers, namespace: undefined })],
])('on a store %s, deleting by prefix works through', (_, openOne) => {
  test.each([
    ['Keyv 5', (store) => new Keyv5({ store })],
    ['Keyv 5 with a namespace', (store) => new Keyv5({ store, namespace: 'app' })],
    ['Keyv 5 without prefixes', (store) => new Keyv5({ store, useKeyPrefix: false })],
    ['Keyv 5 without a serializer', (store) => new Keyv5({ store, serialize: undefined, deserialize: undefined })],
    ['Keyv 6', (store) => new Keyv6({ store })],
    ['Keyv 6 with a namespace', (store) => new Keyv6({ store, namespace: 'a:b' })],
    ['Keyv 6 without a serializer', (store) => new Keyv6({ store, serialization: false })],
    ["Nest's own CacheModule", (store) => keyvOf(StockCacheModule.register({ stores: [store] }))],
    ['our CacheModule', (store) => keyvOf(CacheModule.register({ store }), Cache)],
    ['our CacheModule with a namespace', (store) => keyvOf(CacheModule.register({ store, namespace: 'a:b' }))],
  ])('%s', async (_, wrap) => {
    const keyv = await wrap(await openOne());
    await expectDeletionByPrefix(keyv);
  });
});

test("Keyv 5 does not trip over the store's other entries", async () => {
  const store = open();
  const keyv = new Keyv5({ store });
  await Promise.all([store.set('text', 'no JSON'), store.set('object', { id: 1 }), keyv.set('own', 1)]);
  expect(await entriesOf(keyv)).toEqual({ own: 1 });
});

test('our CacheModule gives the key of an instance that it cannot revive', async () => {
  class Invoice {
    total = 5;
  }
  const [writer, store] = openTwins({ servers: cluster.servers });
  await writer.set('invoice', new Invoice());
  expect(await entriesOf(await keyvOf(CacheModule.register({ store })))).toStrictEqual({ invoice: undefined });
});

test.each([
  [{ namespace: 'shop:v2' }, {}, /has a colon/],
  [{}, { namespace: 'a:b' }, /has a colon/],
  [{}, { namespace: undefined, useKeyPrefix: false }, /Leave one out/],
])(
  'on a store with %j, Keyv 5 with %j fails, since its keys would be wrong',
  async (storeOptions, options, message) => {
    const keyv = new Keyv5({ store: open(storeOptions), ...options });
    await keyv.set('key', 1);
    expect(await failureOf(entriesOf(keyv))).toMatchObject(withCode('INVALID_ARGUMENT', message));
  },
);

test('a listing that fails is reported, although Keyv 6 swallows the error', async () => {
  const store = openStore({ servers: (await ownCluster({ nodes: 1, args: ['-X'] })).servers });
  await entriesOf(new Keyv6({ store }).on('error', () => {}));
  expect(store.errors).toMatchObject([withCode('SERVER', /could not be listed/)]);
});
