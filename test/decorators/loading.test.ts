import 'reflect-metadata';
import { defer, lastValueFrom, Observable, of } from 'rxjs';
import { beforeEach, expect, test, vi } from 'vitest';
import { Cacheable, CachePut } from '../../src/index.js';
import { captureWarnings, fakeClock, openStore, pausedLoader, sharedCluster } from '../support/servers.js';

const cluster = sharedCluster();
let store: ReturnType<typeof openStore>;
beforeEach(() => {
  store = openStore({ servers: cluster.servers, ttl: 0 });
});

function service(options) {
  const body = vi.fn((..._args) => 'old');
  class Users {
    @Cacheable({ store, ...options })
    async find(...args) {
      return body(...args);
    }
  }
  return { users: new Users(), body };
}

const hang = () => new Promise(() => {});

test('with hardTimeout, a method that hangs gives LOAD_TIMEOUT, and gets no extra argument', async () => {
  const { users, body } = service({ hardTimeout: 300 });
  body.mockImplementation(hang);
  await expect(users.find(1)).rejects.toMatchObject({ code: 'LOAD_TIMEOUT' });
  expect(body.mock.calls).toEqual([[1]]);
});

test('with softTimeout, a slow method gives the stale result, and its own is stored later', async () => {
  const { users, body } = service({ ttl: '1m', staleIfError: '1h', softTimeout: 20 });
  const [slow, advance] = [pausedLoader(), fakeClock()];
  await users.find();
  advance(60_000);
  body.mockImplementation(slow.load);
  expect(await users.find()).toBe('old');
  slow.resolve('new');
  await expect.poll(() => store.get('Users.find()')).toBe('new');
});

test('with retryAfter, a failing method is not run on each call', async () => {
  const [{ users, body }, advance] = [service({ ttl: '1m', staleIfError: '1h', retryAfter: '30s' }), fakeClock()];
  await users.find();
  advance(60_000);
  body.mockRejectedValue(new Error('down'));
  await users.find();
  expect(await users.find()).toBe('old');
  expect(body).toHaveBeenCalledTimes(2);
});

test("resultTags sees an Observable's last emission", async () => {
  const source = vi.fn(() => of('first', 'last'));
  class Feed {
    @Cacheable({ store, resultTags: (word) => [word] })
    all(): Observable<string> {
      return defer(source);
    }
  }
  const call = () => lastValueFrom(new Feed().all());
  await call();
  await store.invalidateTags('first');
  await call();
  expect(source).toHaveBeenCalledOnce();
  await store.invalidateTags('last');
  await call();
  expect(source).toHaveBeenCalledTimes(2);
});

test.each(['reader:put', 'writer:put'])("a put carries its own result tags and its reader's: %s", async (tag) => {
  class Users {
    @Cacheable({ store, resultTags: (name) => [`reader:${name}`] })
    async find() {
      return 'loaded';
    }
    @CachePut({ method: 'find', args: () => [], resultTags: (name) => [`writer:${name}`] })
    async save() {
      return 'put';
    }
  }
  await new Users().save();
  expect(await new Users().find()).toBe('put');
  await store.invalidateTags(tag);
  expect(await new Users().find()).toBe('loaded');
});

test('result tags that are no strings leave the result uncached, with one warning', async () => {
  const [{ users, body }, warnings] = [service({ resultTags: () => [7] }), captureWarnings()];
  await users.find();
  expect(await users.find()).toBe('old');
  expect(body).toHaveBeenCalledTimes(2);
  expect(warnings).toEqual([expect.stringMatching(/tag must be a string/)]);
});

/** With this `loadTimeout`, a call that waited for its own lease would outlast the test. */
const sameKey = () => ({ store, key: 'user:1', loadTimeout: '10m', ttl: 0 });

test('a service and the repository that it calls can cache under one key', async () => {
  class Users {
    @Cacheable(sameKey())
    async fromService() {
      return this.fromRepository();
    }
    @Cacheable(sameKey())
    async fromRepository() {
      return 'Ada';
    }
  }
  expect(await new Users().fromService()).toBe('Ada');
});

test('so can two methods that return Observables', async () => {
  class Users {
    @Cacheable(sameKey())
    fromService(): Observable<string> {
      return this.fromRepository();
    }
    @Cacheable(sameKey())
    fromRepository(): Observable<string> {
      return of('Ada');
    }
  }
  expect(await lastValueFrom(new Users().fromService())).toBe('Ada');
});

test('the inner call may come after an await, and by way of another method', async () => {
  class Users {
    @Cacheable(sameKey())
    async fromService() {
      await null;
      return this.between();
    }
    @Cacheable({ store })
    async between() {
      await null;
      return this.fromRepository();
    }
    @Cacheable(sameKey())
    async fromRepository() {
      return 'Ada';
    }
  }
  expect(await new Users().fromService()).toBe('Ada');
});

test('with inherit: false, one after an await ends after loadTimeout, and a warning names the key', async () => {
  const warnings = captureWarnings();
  class Users {
    @Cacheable({ ...sameKey(), loadTimeout: 200, inherit: false })
    async fromService() {
      await null;
      return this.fromRepository();
    }
    @Cacheable({ ...sameKey(), loadTimeout: 200 })
    async fromRepository() {
      return 'Ada';
    }
  }
  expect(await new Users().fromService()).toBe('Ada');
  expect(warnings).toEqual([expect.stringContaining('user:1')]);
});

test.each([
  ['returns undefined', () => undefined],
  ['throws', () => Promise.reject(new Error('not found'))],
])('processes do not queue for a method that %s', async (_, end) => {
  const open = () => openStore({ servers: cluster.servers, namespace: store.namespace, loadTimeout: '10m', ttl: 0 });
  const stores = [open(), open(), open()];
  const [first, ...others] = stores.map((own) => service({ store: own }));
  const [leading, following] = [pausedLoader(), pausedLoader()];
  first.body.mockImplementation(() => leading.load().then(end));
  for (const { body } of others) body.mockImplementation(following.load);
  const calls = [first.users.find()];
  await leading.began;
  calls.push(...others.map(({ users }) => users.find()));
  const settled = Promise.allSettled(calls);
  for (const own of stores) await expect.poll(() => own.metrics().misses).toBe(1);
  leading.resolve();
  await expect.poll(() => following.load.mock.calls.length).toBe(2);
  following.resolve();
  await settled;
});
