import { beforeEach, expect, test, vi } from 'vitest';
import { Cacheable, CachePut, evict } from '../../src/index.js';
import { runModule } from '../support/processes.js';
import { openStore, sharedCluster } from '../support/servers.js';

const cluster = sharedCluster();
let store: ReturnType<typeof openStore>;
beforeEach(() => {
  store = openStore({ servers: cluster.servers, ttl: 0 });
});

class PageDto {
  page = 1;
}

/** The same class after a deploy that gave it a method and an optional field. */
const EditedDto = class PageDto {
  page = 1;
  sort = undefined;
  offset() {}
};

function service() {
  const body = vi.fn(() => `run ${body.mock.calls.length}`);
  class Users {
    @Cacheable({ store, name: 'Users.list' })
    async list(_query) {
      return body();
    }
    @CachePut({ method: 'list', args: (query) => [query] })
    async save(_query) {
      return 'put';
    }
  }
  return new Users();
}

test('equal instances share an entry, and others do not', async () => {
  const users = service();
  await users.list(new PageDto());
  expect(await users.list(new PageDto())).toBe('run 1');
  expect(await users.list(Object.assign(new PageDto(), { page: 2 }))).toBe('run 2');
  expect(await users.list(new EditedDto())).toBe('run 3');
  expect(await users.list({ page: 1 })).toBe('run 4');
});

test('an instance has the same key in another process', async () => {
  const ask = (answer) =>
    runModule(
      `import { Cacheable, memcachedRing } from 'memcached-ring';
      const store = memcachedRing({ namespace: '${store.namespace}', ttl: 0 });
      class PageDto { page = 1; }
      class Users {}
      const list = Cacheable({ store })(Users.prototype, 'list', { value: async () => '${answer}' }).value;
      console.log(await list.call(new Users(), new PageDto()));
      await store.close();`,
      cluster.servers,
    );
  await ask('first');
  expect(await ask('second')).toMatchObject({ stdout: 'first\n', stderr: '' });
});

const FORMS = {
  'an instance': () => new PageDto(),
  'an edited class': () => new EditedDto(),
  'a literal': () => ({ page: 1 }),
};
const PAIRS = Object.keys(FORMS).flatMap((first) => Object.keys(FORMS).map((second) => [first, second]));

test.each(PAIRS)('what was cached for %s is evicted for %s with the same fields', async (cached, evicted) => {
  const users = service();
  await users.list(FORMS[cached]());
  await evict(users, 'list', FORMS[evicted]());
  expect(await users.list(FORMS[cached]())).toBe('run 2');
});

test.each(PAIRS)('what was cached for %s does not outlive a put for %s', async (cached, put) => {
  const users = service();
  await users.list(FORMS[cached]());
  await users.save(FORMS[put]());
  expect(await users.list(FORMS[put]())).toBe('put');
  expect(await users.list(FORMS[cached]())).toBe(cached === put ? 'put' : 'run 2');
});

test('an eviction spares instances with other fields, and tells whether it found its entry', async () => {
  const [users, second] = [service(), Object.assign(new PageDto(), { page: 2 })];
  await users.list(second);
  expect(await evict(users, 'list', new PageDto())).toBe(false);
  expect(await users.list(second)).toBe('run 1');
  expect(await evict(users, 'list', second)).toBe(true);
});

test('making the key does not change the argument', async () => {
  class Query {
    ids = [3, 1, 2];
    get lowest() {
      return this.ids.sort()[0];
    }
  }
  const query = new Query();
  await service().list(query);
  expect(query.ids).toEqual([3, 1, 2]);
});

test('entities that refer to each other are cached', async () => {
  class Order {
    lines = [{ order: this }];
  }
  const users = service();
  await users.list(new Order());
  expect(await users.list(new Order())).toBe('run 1');
});
