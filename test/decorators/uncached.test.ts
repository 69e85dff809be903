// A cache is never the reason that a call fails.
import 'reflect-metadata';
import { lastValueFrom, Observable, of } from 'rxjs';
import { beforeEach, describe, expect, test, vi } from 'vitest';
import { Cacheable, CacheEvict, CachePut, evict, evictAll, MemcachedError, memcachedRing } from '../../src/index.js';
import { captureWarnings, numbered, openStore, sharedCluster } from '../support/servers.js';

const cluster = sharedCluster();
let store: ReturnType<typeof openStore>;
let warnings: string[];
beforeEach(() => {
  store = openStore({ servers: cluster.servers, ttl: 0 });
  warnings = captureWarnings();
});

function service(options = {}, storeOption = { store }) {
  const body = vi.fn(() => `run ${body.mock.calls.length}`);
  class Users {
    @Cacheable({ ...storeOption, ...options })
    async find(_arg?) {
      return body();
    }
    @CachePut({ method: 'find', args: (arg) => [arg] })
    async save(_arg?) {
      return 'saved';
    }
    @CacheEvict({ method: 'find', args: (arg) => [arg] })
    @CacheEvict({ ...storeOption, key: 'user', tags: ['users'] })
    async remove(_arg?) {
      return 'removed';
    }
  }
  return { users: new Users(), body };
}

class Session {
  #user = 'ada';
  user() {
    return this.#user;
  }
}

const unreadable = {
  get id() {
    throw new Error('not loaded');
  },
};

describe.each([
  ['an argument with private state', {}, new Session(), /Users\.find holds an instance of Session.*private.* key: /],
  ['a callback among its arguments', {}, () => {}, /holds a function.* key: /],
  ['a getter that throws', {}, unreadable, /cannot be read.* key: /],
  ['an argument deeper than the stack', {}, JSON.parse('['.repeat(9000) + ']'.repeat(9000)), /cannot be read/],
  ['a key of undefined', { key: (query) => query.id }, {}, /key of Users\.find returned undefined/],
  ['a tag that is no string', { tags: (id) => [id] }, 7, /Users\.find .*tag must be a string/],
  ['too many tags', { tags: () => numbered(1000) }, 1, /refused a call of .*number of tags/],
  ['a TTL of NaN', { ttl: () => NaN }, 1, /refused a call of .*ttl must be/],
  ['no store', { store: undefined }, 1, /^Users\.\w+ has no cache store.*\{ store:.*CacheModule/],
  ['a store field that a test left unset', { store: (users) => users.cache }, 1, /has no cache store/],
  ['a mock for a store', { store: () => ({ get: vi.fn() }) }, 1, /has no cache store/],
])('with %s,', (_, options, arg, warning) => {
  test('the method runs once for each call, and one warning says why', async () => {
    const { users } = service(options);
    expect(await users.find(arg)).toBe('run 1');
    expect(await users.find(arg)).toBe('run 2');
    expect(warnings).toEqual([expect.stringMatching(warning)]);
  });

  test('a put and an eviction let their methods succeed', async () => {
    const { users } = service(options);
    expect(await users.save(arg)).toBe('saved');
    expect(await users.remove(arg)).toBe('removed');
    expect(await evict(users, 'find', arg)).toBe(false);
  });
});

test('the advice to give a key works', async () => {
  const { users } = service({ key: (session) => [session.user()] });
  await users.find(new Session());
  expect(await users.find(new Session())).toBe('run 1');
  expect(warnings).toEqual([]);
});

test('an eviction does not warn of arguments that `when` keeps out of the cache', async () => {
  expect(await evict(service({ when: Number.isInteger }).users, 'find', () => {})).toBe(false);
  expect(warnings).toEqual([]);
});

test('a class with no store warns once for all of its methods and instances', async () => {
  const { users } = service({}, {});
  await Promise.all([users.find(), users.save(), users.remove(), new users.constructor().find()]);
  expect(await evictAll(users, 'find')).toBe(true);
  expect(warnings).toHaveLength(1);
});

test('a store that is turned off runs the method without a warning', async () => {
  const { users } = service({}, { store: memcachedRing({ enabled: false }) });
  await Promise.all([users.find(), users.save(), users.remove()]);
  expect(await users.find()).toBe('run 2');
  expect(warnings).toEqual([]);
});

test('an Observable with no store is still one', async () => {
  class Feed {
    @Cacheable()
    declared(): Observable<number> {
      return of(1);
    }
    @Cacheable()
    inferred() {
      return of(2);
    }
  }
  expect(new Feed().declared()).toBeInstanceOf(Observable);
  expect(await lastValueFrom(new Feed().declared())).toBe(1);
  expect(await lastValueFrom(new Feed().inferred())).toBe(2);
});

test("as: 'json' gives the JSON form without a store too, so a unit test sees what production does", async () => {
  const { users, body } = service({ as: 'json' }, {});
  body.mockReturnValue({ at: new Date(0) });
  expect(await users.find()).toEqual({ at: '1970-01-01T00:00:00.000Z' });
});

test.each([
  [undefined, '1970-01-01T00:00:00.000Z'],
  ['value', new Date(0)],
])("on a store with as: 'json', an uncached call with as: %s gives what a cached one would", async (as, at) => {
  const { users, body } = service({ as }, { store: openStore({ servers: cluster.servers, as: 'json' }) });
  body.mockReturnValue({ at: new Date(0) });
  expect(await users.find(new Session())).toEqual({ at });
});

test('calls that are under way during a shutdown succeed on the closed store', async () => {
  const { users } = service();
  await store.close();
  expect(await users.find()).toBe('run 1');
  expect(await users.save()).toBe('saved');
  expect(await users.remove()).toBe('removed');
  expect(warnings[0]).toMatch(/refused a call of find.*after close/);
});

test('a method that was taken off its object runs', async () => {
  const { find } = service().users;
  expect(await find()).toBe('run 1');
  expect(warnings).toEqual([expect.stringMatching(/without its object/)]);
});

test("the method's own MemcachedError is not taken for the store's", async () => {
  const [{ users, body }, error] = [service(), new MemcachedError('CLOSED', 'Another store is closed.')];
  body.mockRejectedValue(error);
  await expect(users.find()).rejects.toBe(error);
  expect(body).toHaveBeenCalledOnce();
  expect(warnings).toEqual([]);
});

test('an eviction that cannot be worked out fails before its method changes anything', async () => {
  const change = vi.fn();
  class Users {
    @CacheEvict({ store, tags: (user) => [user.tag] })
    async remove(_user) {
      change();
    }
  }
  await expect(new Users().remove({})).rejects.toThrow(/tag must be a string/);
  expect(change).not.toHaveBeenCalled();
});

test.each([
  ['no-key', {}, new Session()],
  ['no-scope', { scope: () => undefined }, 1],
  ['bad-tags', { tags: (id) => [id] }, 1],
  ['when', { when: () => false }, 1],
])('each call that runs uncached is counted, as %s', async (reason, options, arg) => {
  const { users } = service(options);
  await users.find(arg);
  await users.find(arg);
  expect(store.metrics().reasons[reason]).toBe(2);
});

test.each([
  ['is missing', undefined],
  ['cannot be found', () => JSON.parse('')],
])('a call that `when` keeps out does not mind if its store %s', async (_, store) => {
  expect(await service({ when: () => false }, { store }).users.find()).toBe('run 1');
  expect(warnings).toEqual([]);
});

describe('a method with no ttl', () => {
  async function callTwice(options, storeOptions) {
    const { users } = service(options, { store: openStore({ servers: cluster.servers, ...storeOptions }) });
    return [await users.find(), await users.find()];
  }

  test('is cached, and one warning says where to set it', async () => {
    expect(await callTwice({}, {})).toEqual(['run 1', 'run 1']);
    expect(warnings).toEqual([
      expect.stringMatching(/^Users\.find has no ttl.*memcachedRing\(\).*CacheModule.*ttl: 0/),
    ]);
  });

  test.each([
    [{ ttl: 0 }, {}],
    [{ ttl: () => '1m' }, {}],
    [{}, { ttl: 0 }],
    [{}, { ttl: '1m' }],
  ])('gives no warning with %o on it and %o on its store', async (options, storeOptions) => {
    await callTwice(options, storeOptions);
    expect(warnings).toEqual([]);
  });
});
