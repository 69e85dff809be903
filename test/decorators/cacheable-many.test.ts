import 'reflect-metadata';
import { lastValueFrom, of } from 'rxjs';
import { beforeEach, expect, test, vi } from 'vitest';
import { Cacheable, CacheableMany, evict, evictAll } from '../../src/index.js';
import { captureWarnings, fakeClock, openStore, openTwins, pausedLoader, sharedCluster } from '../support/servers.js';

const cluster = sharedCluster();
let store: ReturnType<typeof openStore>;
let warnings: string[];
beforeEach(() => {
  store = openStore({ servers: cluster.servers, ttl: 0 });
  warnings = captureWarnings();
});

/** The rows 1 to 9 exist. Like a database, `many` returns them in an order of its own. */
function service(singleOptions = {}, manyOptions = {}) {
  const one = vi.fn((id, ..._others) => (id < 10 ? { id } : null));
  const many = vi.fn((ids, ..._others) =>
    ids
      .filter((id) => id < 10)
      .map((id) => ({ id: Number(id) }))
      .reverse(),
  );
  class Users {
    @Cacheable({ store, ...singleOptions })
    async find(...args) {
      return one(...args);
    }
    @CacheableMany({ method: 'find', idOf: (user) => user.id, ...manyOptions })
    async findMany(...args) {
      return many(...args);
    }
  }
  return { users: new Users(), one, many, asked: () => many.mock.calls.map(([ids]) => ids) };
}

const rows = (...ids) => ids.map((id) => ({ id }));

test('runs with the missing ids only, and returns rows in the order of the ids', async () => {
  const { users, asked } = service();
  await users.find(2);
  expect(await users.findMany([3, 2, 1])).toEqual(rows(3, 2, 1));
  expect(await users.findMany([1, 2, 3])).toEqual(rows(1, 2, 3));
  expect(asked()).toEqual([[3, 1]]);
});

test('fills the entries of the single-row method', async () => {
  const { users, one } = service();
  await users.findMany([1, 2]);
  expect(await users.find(2)).toEqual({ id: 2 });
  expect(one).not.toHaveBeenCalled();
});

test('leaves absent rows out, and does not cache their absence', async () => {
  const { users, asked } = service();
  await users.findMany([1, 10]);
  expect(await users.findMany([10, 1])).toEqual(rows(1));
  expect(asked()).toEqual([[1, 10], [10]]);
});

test('takes a null that the single-row method cached for an absent row', async () => {
  const { users, asked } = service();
  await users.find(10);
  expect(await users.findMany([10, 1])).toEqual(rows(1));
  expect(asked()).toEqual([[1]]);
});

test('loads a repeated id once, and returns its row each time', async () => {
  const { users, asked } = service();
  expect(await users.findMany([1, 2, 1])).toEqual(rows(1, 2, 1));
  expect(asked()).toEqual([[1, 2]]);
});

test('matches a row whose id comes back in another case, as a UUID does', async () => {
  const { users, many } = service();
  many.mockReturnValue(rows('a1b2'));
  expect(await users.findMany(['A1B2'])).toEqual(rows('a1b2'));
  expect(warnings).toEqual([]);
});

test('prefers the row whose id is the very one that was asked for', async () => {
  const { users, many } = service();
  many.mockReturnValue(rows('ADA', 'ada'));
  expect(await users.findMany(['ada'])).toEqual(rows('ada'));
});

test('does not run for an empty list', async () => {
  const { users, many } = service();
  expect(await users.findMany([])).toEqual([]);
  expect(many).not.toHaveBeenCalled();
});

test.each([
  ['evict', (users) => evict(users, 'find', 1), [1]],
  ['evictAll', (users) => evictAll(users, 'find'), [1, 2]],
  ["a row's tag", () => store.invalidateTags('user:2'), [2]],
  ["a row's result tag", () => store.invalidateTags('row:1'), [1]],
])('its entries are reached by %s', async (_, invalidate, reloaded) => {
  const { users, asked } = service({ tags: (id) => [`user:${id}`], resultTags: (user) => [`row:${user.id}`] });
  await users.findMany([1, 2]);
  await invalidate(users);
  await users.findMany([1, 2]);
  expect(asked()).toEqual([[1, 2], reloaded]);
});

test("takes each row's TTL from the single-row method", async () => {
  const [{ users, asked }, advance] = [service({ ttl: (user) => `${user.id}m` }), fakeClock()];
  await users.findMany([1, 2]);
  advance(60_000);
  await users.findMany([1, 2]);
  expect(asked()).toEqual([[1, 2], [1]]);
});

test("uses the single-row method's key", async () => {
  await service({ key: (id) => `user:${id}` }).users.findMany([1]);
  expect(await store.get('user:1')).toEqual({ id: 1 });
});

test("does not cache the ids that the single-row method's `when` keeps out", async () => {
  const { users, many } = service({ when: (id) => id > 1 });
  await users.findMany([1, 2]);
  expect(await users.findMany([1, 2])).toEqual(rows(1, 2));
  expect(many.mock.calls.flat(2).sort()).toEqual([1, 1, 2]);
});

test("gives the rows that it does not cache in the store's JSON form too", async () => {
  const { users, many } = service({ store: openStore({ servers: cluster.servers, as: 'json' }), when: () => false });
  many.mockReturnValue([{ id: 1, at: new Date(0) }]);
  expect(await users.findMany([1])).toEqual([{ id: 1, at: '1970-01-01T00:00:00.000Z' }]);
});

test('with a `when` of its own that is false, is the bare method', async () => {
  expect(await service({}, { when: () => false }).users.findMany([1, 2])).toEqual(rows(2, 1));
});

test('passes further arguments to the method, and keys each row by them', async () => {
  const { users, one, many } = service({ hardTimeout: '5s' });
  await users.findMany([1], 'en');
  await users.findMany([1], 'de');
  await users.find(1, 'de');
  expect(many.mock.calls).toEqual([
    [[1], 'en'],
    [[1], 'de'],
  ]);
  expect(one).not.toHaveBeenCalled();
});

test('with `args`, leaves out of the key what the single-row method does not take', async () => {
  await service({}, { args: (id) => [id] }).users.findMany([1], () => 'a logger');
  expect(await store.get('Users.find(1)')).toEqual({ id: 1 });
});

test('stores no rows under arguments that have since changed', async () => {
  const [{ users }, filter] = [service(), { language: 'en' }];
  const call = users.findMany([1], filter);
  filter.language = 'de';
  expect(await call).toEqual(rows(1));
  expect(await store.get('Users.find(1,{"language":"en"})')).toBeUndefined();
});

test('finds the row of an id that the database returns in another type', async () => {
  expect(await service().users.findMany(['1', 2n])).toEqual(rows(1, 2));
});

test('finds the rows of ids that are objects', async () => {
  class ObjectId {
    constructor(readonly hex) {}
    toHexString() {
      return this.hex;
    }
  }
  const { users, many } = service();
  const found = rows(new Date(1), { a: 1, b: 2 }, new ObjectId('0a'), new ObjectId('0b'));
  many.mockReturnValue(found);
  const ids = ['0b', new ObjectId('0a'), { b: 2, a: 1 }, new Date(1)];
  expect(await users.findMany(ids)).toEqual(found.toReversed());
});

test('is not misled by a method that reorders its ids', async () => {
  const { users, many } = service();
  many.mockImplementation((ids) => rows(...ids.sort()));
  await users.findMany([2, 1]);
  expect(await users.find(2)).toEqual({ id: 2 });
});

test('warns once of rows that belong to no id', async () => {
  const { users } = service({}, { idOf: (user) => user.uuid });
  await users.findMany([1]);
  await users.findMany([2]);
  expect(warnings).toEqual([expect.stringMatching(/^findMany returned a row .*idOf/)]);
});

test.each([
  ['no store', () => service({ store: undefined }), /no cache store/],
  ['a closed store', () => store.close().then(() => service()), /refused a call of findMany/],
])('with %s gives the same rows, and warns once', async (_, make, warning) => {
  const { users } = await make();
  await users.findMany([1]);
  expect(await users.findMany([1, 10, 2, 1])).toEqual(rows(1, 2, 1));
  expect(warnings).toEqual([expect.stringMatching(warning)]);
});

test('runs uncached for ids that are no array', async () => {
  const { users, many } = service();
  many.mockReturnValue(rows(1));
  expect(await users.findMany(undefined)).toEqual(rows(1));
  expect(warnings).toEqual([expect.stringMatching(/array of ids/)]);
});

test("rejects with the method's error, and caches the next rows", async () => {
  const [{ users, many }, error] = [service(), new Error('once')];
  many.mockRejectedValueOnce(error);
  await expect(users.findMany([1, 2])).rejects.toBe(error);
  expect(await users.findMany([1, 2])).toEqual(rows(1, 2));
});

test('refuses a result that is no array, and runs the method once', async () => {
  const { users, many } = service();
  many.mockReturnValue(new Map());
  await expect(users.findMany([1])).rejects.toThrow(/result of findMany must be an array/);
  expect(many).toHaveBeenCalledOnce();
});

test('an eviction during the load is not undone by it', async () => {
  const [{ users, many }, slow] = [service(), pausedLoader()];
  many.mockImplementationOnce(slow.load);
  const call = users.findMany([1, 2]);
  await slow.began;
  await evict(users, 'find', 1);
  slow.resolve(rows(1, 2));
  await call;
  expect(await store.getMany(['Users.find(1)', 'Users.find(2)'])).toEqual([undefined, { id: 2 }]);
});

test('two processes with overlapping batches load each row once', async () => {
  const services = openTwins({ servers: cluster.servers }).map((own) => service({ store: own }));
  const results = await Promise.all([services[0].users.findMany([1, 2, 3]), services[1].users.findMany([4, 3, 2])]);
  expect(results).toEqual([rows(1, 2, 3), rows(4, 3, 2)]);
  expect(services.flatMap(({ asked }) => asked().flat()).sort()).toEqual([1, 2, 3, 4]);
});

test('shares the entries of a single-row method that returns an Observable', async () => {
  class Users {
    @Cacheable({ store })
    find(id) {
      return of({ id, by: 'find' });
    }
    @CacheableMany({ method: 'find', idOf: (user) => user.id })
    findMany(ids) {
      return Promise.resolve(rows(...ids));
    }
  }
  await lastValueFrom(new Users().find(1));
  expect(await new Users().findMany([1, 2])).toEqual([{ id: 1, by: 'find' }, { id: 2 }]);
  expect(await lastValueFrom(new Users().find(2))).toEqual({ id: 2 });
});

test('either method may be written in terms of the other', async () => {
  // With this `loadTimeout`, a call that waited for its own lease would outlast the test.
  const options = { store, loadTimeout: '10m' };
  class ByOne {
    @Cacheable(options)
    async find(id) {
      return { id };
    }
    @CacheableMany({ method: 'find', idOf: (user) => user.id })
    async findMany(ids) {
      return Promise.all(ids.map((id) => this.find(id)));
    }
  }
  class ByMany {
    @Cacheable(options)
    async find(id) {
      return (await this.findMany([id]))[0];
    }
    @CacheableMany({ method: 'find', idOf: (user) => user.id })
    async findMany(ids) {
      return rows(...ids);
    }
  }
  expect(await new ByOne().findMany([1, 2])).toEqual(rows(1, 2));
  expect(await new ByMany().find(1)).toEqual({ id: 1 });
}, 5000);

test('needs method and idOf when the class is defined', () => {
  expect(() => CacheableMany({ method: 'find' })).toThrow(/needs method and idOf/);
});
