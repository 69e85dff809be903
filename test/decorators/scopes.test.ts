import 'reflect-metadata';
import { AsyncLocalStorage } from 'node:async_hooks';
import { setImmediate } from 'node:timers/promises';
import { defer, lastValueFrom, Observable, of } from 'rxjs';
import { beforeEach, describe, expect, test, vi } from 'vitest';
import { Cacheable, CacheableMany, CacheEvict, CachePut, evict, evictAll } from '../../src/index.js';
import { captureWarnings, openStore, pausedLoader, sharedCluster, unique } from '../support/servers.js';

const cluster = sharedCluster();
const context = new AsyncLocalStorage();
const as = (tenant, work) => context.run({ tenant }, work);
const tenant = () => context.getStore()?.tenant;

let namespace: string;
let warnings: string[];
beforeEach(() => {
  namespace = unique();
  warnings = captureWarnings();
});
const open = (decorators = { scope: tenant }, options = {}) =>
  openStore({ servers: cluster.servers, namespace, ttl: '1m', decorators, ...options });

/** Each result says who asked, and which run made it. */
function service(store, options = {}) {
  const body = vi.fn(async () => `${tenant()} ${body.mock.calls.length}`);
  class Users {
    @Cacheable({ store, name: 'Users.find', ...options })
    async find(_id?) {
      return body();
    }
    @CacheableMany({ method: 'find', idOf: () => 1 })
    async findMany(_ids) {
      return [await body()];
    }
    @CachePut({ method: 'find', args: (id) => [id] })
    async save(_id, during = () => {}) {
      during();
      return 'saved';
    }
    @CacheEvict({ method: 'find', args: (id) => [id] })
    async remove(_id) {}
    @CachePut({ store, key: 'user:1' })
    async saveByKey() {
      return 'saved';
    }
    @CacheEvict({ store, key: 'user:1' })
    async removeByKey() {}
  }
  return Object.assign(new Users(), { body });
}

const BY_KEY = { key: (id) => `user:${id}` };

describe.each([
  ['a default key', {}, {}],
  ['a string key', BY_KEY, {}],
  ['a memory tier', {}, { memory: true }],
])('with %s,', (_, options, storeOptions) => {
  const users = (decorators?) => service(open(decorators, storeOptions), options);
  const findAs = (service, ...tenants) => Promise.all(tenants.map((each) => as(each, () => service.find(1))));

  test('scopes share no load and no entry, and each hits its own', async () => {
    const service = users();
    const first = await findAs(service, 'a', 'b');
    expect(first).toEqual([expect.stringMatching(/^a/), expect.stringMatching(/^b/)]);
    expect(await findAs(service, 'a', 'b')).toEqual(first);
  });

  test("a batch shares rows with its own scope's single calls only", async () => {
    const service = users();
    await findAs(service, 'a');
    expect(await as('a', () => service.findMany([1]))).toEqual(['a 1']);
    expect(await as('b', () => service.findMany([1]))).toEqual(['b 2']);
  });

  test.each([
    ['@CacheEvict', (service) => service.remove(1)],
    ['evict', (service) => evict(service, 'find', 1)],
    ['evictAll', (service) => evictAll(service, 'find')],
  ])('%s reaches every scope from a worker that has none, without a warning', async (_, change) => {
    const service = users();
    await findAs(service, 'a', 'b');
    await change(service);
    await findAs(service, 'a', 'b');
    expect(service.body).toHaveBeenCalledTimes(4);
    expect(warnings).toEqual([]);
  });

  test("a put writes its own scope's entry, and evicts the others", async () => {
    const service = users();
    await findAs(service, 'a', 'b');
    await as('a', () => service.save(1));
    expect(await findAs(service, 'a', 'b')).toEqual(['saved', 'b 3']);
  });
});

test('an eviction spares the other calls of each scope, and tells whether its caller had an entry', async () => {
  const users = service(open());
  await as('a', async () => [await users.find(1), await users.find(2)]);
  expect(await as('a', () => evict(users, 'find', 1))).toBe(true);
  expect(await as('a', () => evict(users, 'find', 1))).toBe(false);
  expect(await as('a', () => users.find(2))).toBe('a 2');
});

test('an eviction wins over a load that another scope is running', async () => {
  const [users, loader] = [service(open()), pausedLoader()];
  users.body.mockImplementationOnce(loader.load);
  const loading = as('a', () => users.find(1));
  await loader.began;
  await service(open({})).remove(1);
  loader.resolve('outdated');
  await loading;
  expect(await as('a', () => users.find(1))).toBe('a 2');
});

test('an eviction and a put by key reach every scope and version of that key', async () => {
  const [old, current] = [1, 2].map((version) => service(open({ scope: tenant, version }), BY_KEY));
  await as('b', () => old.find(1));
  await as('a', () => current.saveByKey());
  expect(await as('a', () => current.find(1))).toBe('saved');
  expect(await as('b', () => old.find(1))).toBe('b 2');
  await old.removeByKey();
  expect(await as('a', () => current.find(1))).toBe('a 1');
});

test("a user's text as a string key cannot name the entry of a scope", async () => {
  const store = open();
  const getOrSet = vi.spyOn(store, 'getOrSet');
  await as('a', () => service(store, BY_KEY).find(1));
  const shared = service(store, { scope: false, key: (text) => text });
  expect(await as('b', () => shared.find(getOrSet.mock.calls[0][0]))).toBe('b 1');
});

test("the decorator's scope adds to the store's, and gets the call's this and arguments", async () => {
  const scope = vi.fn(function () {
    return this.user;
  });
  const users = service(open(), { scope });
  const findAs = (tenant, user) => as(tenant, () => Object.assign(users, { user }).find(7));
  expect([await findAs('a', 1), await findAs('a', 2), await findAs('b', 1), await findAs('a', 1)]).toEqual([
    'a 1',
    'a 2',
    'b 3',
    'a 1',
  ]);
  expect(scope).toHaveBeenCalledWith(7);
});

test('with scope: false everybody shares the entry, which has the key that it has without scopes', async () => {
  const store = open();
  const users = service(store, { scope: false });
  await as('a', () => users.find(1));
  expect([await as('b', () => users.find(1)), await users.find(1)]).toEqual(['a 1', 'a 1']);
  expect(await store.get('Users.find(1)')).toBe('a 1');
});

test('the keys of scopes and versions are as the manual of the format says', async () => {
  const store = open({ scope: tenant, version: 'a1f' });
  await as('acme', () => service(store, { scope: () => 7, version: 2 }).find(1));
  const key = '@for(scope:"acme"/7,version:"a1f"/2)Users.find(1)';
  expect(await store.get(key)).toBe('acme 1');
  await store.invalidateTags('@Users.find(1)');
  expect(await store.get(key)).toBeUndefined();
});

describe.each([
  ['undefined', () => undefined, /scope is undefined in a call of Users\.find.*scope: false/],
  ['a promise', async () => 'a', /scope holds .*Promise.* Users\.find.*return an id/],
])('where the scope is %s,', (_, scope, warning) => {
  test('calls and batches run uncached, with one warning', async () => {
    const users = service(open({ scope }));
    await users.find(1);
    await users.find(1);
    await users.findMany([1]);
    expect(users.body).toHaveBeenCalledTimes(3);
    expect(warnings).toEqual([expect.stringMatching(warning)]);
  });
});

describe.each([
  ['is undefined', tenant],
  ['throws', () => context.getStore().tenant],
])('in a worker whose scope %s,', (_, scope) => {
  test.each(['save', 'saveByKey', 'remove', 'removeByKey'])('%s succeeds, and only evicts', async (method) => {
    const store = open({ scope });
    const users = service(store, BY_KEY);
    await as('a', () => users.find(1));
    await users[method](1);
    expect(await store.get('user:1')).toBeUndefined();
    expect(await as('a', () => users.find(1))).toBe('a 2');
  });
});

test("the error of a scope reaches a cached method's caller, as that of any callback does", async () => {
  const users = service(open({ scope: () => context.getStore().tenant }));
  await expect(users.find(1)).rejects.toThrow(TypeError);
});

describe('a result is not cached under a scope that has changed', () => {
  const switchTo = (tenant) => Object.assign(context.getStore(), { tenant });

  test.each([
    ['find', 1],
    ['findMany', [1]],
  ])('between the lookup and the load of %s', async (method, arg) => {
    const users = service(open());
    await as('a', () => Promise.all([users[method](arg), switchTo('b')]));
    expect(await as('a', () => users.find(1))).toBe('a 2');
    expect(warnings).toEqual([expect.stringMatching(/scope of a call of Users\.find changed/)]);
  });

  test('while the method runs, which it does once', async () => {
    const users = service(open());
    users.body.mockImplementationOnce(async () => switchTo('b').tenant);
    expect(await as('a', () => users.find(1))).toBe('b');
    expect(await as('a', () => users.find(1))).toBe('a 2');
  });

  test('while a put runs', async () => {
    const users = service(open());
    await as('a', () => users.find(1));
    await as('a', () => users.save(1, () => switchTo('b')));
    expect(await as('a', () => users.find(1))).toBe('a 2');
  });
});

test('a background refresh runs in the scope of its entry', async () => {
  const users = service(open(), { ttl: 1, staleWhileRevalidate: '1m' });
  for (const each of ['a', 'b']) await as(each, () => users.find(1));
  const seen = { a: new Set(), b: new Set() };
  await expect
    .poll(async () => {
      await Promise.all(['a', 'b'].map((each) => as(each, async () => seen[each].add(await users.find(1)))));
      return Math.min(seen.a.size, seen.b.size);
    })
    .toBeGreaterThan(2);
  for (const each of ['a', 'b']) expect([...seen[each]].filter((result) => !result.startsWith(each))).toEqual([]);
});

describe('an Observable that is subscribed to in another scope', () => {
  function feed() {
    const store = open();
    class Feed {
      @Cacheable({ store })
      declared(): Observable<string> {
        return defer(() => of(tenant()));
      }
      @Cacheable({ store })
      undeclared() {
        return defer(() => of(tenant()));
      }
    }
    return new Feed();
  }

  test("runs and is cached in its subscriber's", async () => {
    const service = feed();
    const made = as('a', () => service.declared());
    expect(await as('b', () => lastValueFrom(made))).toBe('b');
    expect(await as('a', () => lastValueFrom(made))).toBe('a');
  });

  test.each([
    ['at once', () => {}],
    ['in a later turn', () => setImmediate()],
  ])("%s, after it was awaited, leaves nothing in the other scope's entry", async (_, wait) => {
    const service = feed();
    const made = await as('a', () => service.undeclared());
    await wait();
    await as('b', () => lastValueFrom(made));
    for (const each of ['a', 'b']) expect(await as(each, () => lastValueFrom(service.undeclared()))).toBe(each);
  });
});

describe('versions', () => {
  const builds = () => [
    service(open({ version: undefined })),
    service(open({ version: 2 })),
    service(open({}), { version: 2 }),
    service(open({ version: 2 }), { version: 2, scope: false }),
  ];

  test.each([0, 1, 2, 3])('share no entry, and the eviction of build %i reaches them all', async (evicting) => {
    const all = builds();
    const findInAll = async () => {
      for (const users of all) await users.find(1);
      return all.map(({ body }) => body.mock.calls.length);
    };
    expect(await findInAll()).toEqual([1, 1, 1, 1]);
    expect(await findInAll()).toEqual([1, 1, 1, 1]);
    await all[evicting].remove(1);
    expect(await findInAll()).toEqual([2, 2, 2, 2]);
  });
});

test.each([
  [() => Cacheable({ scope: 'acme' })({}, 'find', { value: async () => {} }), /scope must be a function or false/],
  [() => Cacheable({ version: {} })({}, 'find', { value: async () => {} }), /version must be a string or a number/],
  [() => CachePut({ method: 'find', args: () => [], scope: false }), /Give these to its @Cacheable/],
])('mistake %# in these options is named when the class is defined', (define, message) => {
  expect(define).toThrow(message);
});
