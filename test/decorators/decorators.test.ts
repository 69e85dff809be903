import 'reflect-metadata';
import { beforeEach, describe, expect, test, vi } from 'vitest';
import { Cacheable, CacheEvict, CachePut, createRing, evict, evictAll } from '../../src/index.js';
import { run } from '../support/processes.js';
import { captureWarnings, fakeClock, openStore, pausedLoader, sharedCluster, withCode } from '../support/servers.js';
import { holdersOf } from '../support/wire.js';

const cluster = sharedCluster();
let store: ReturnType<typeof openStore>;
beforeEach(() => {
  store = openStore({ servers: cluster.servers, ttl: 0 });
});

/** A service whose `find` runs `body`, which counts its runs. */
function serviceWith(options, implementation = (...args) => args) {
  const body = vi.fn(implementation);
  class Users {
    tenant = 'a';
    @Cacheable({ store, ...options })
    async find(...args) {
      return body(...args);
    }
  }
  return { users: new Users(), Users, body };
}

describe('@Cacheable', () => {
  test('puts its entry on the server that the ring names, where a process with standard decorators finds it', async () => {
    const { users } = serviceWith({}, () => 'from the first process');
    await users.find(1);
    const key = store.serverKey('Users.find(1)');
    expect(await holdersOf(cluster.servers, key)).toEqual([createRing(cluster.servers).locate(key).name]);

    const env = { MEMCACHED_SERVERS: String(cluster.servers), NAMESPACE: store.namespace };
    const { stdout, stderr } = await run(process.execPath, ['--import', 'tsx', 'test/decorators/standard/app.ts'], {
      env,
    });
    expect(stderr).toBe('');
    // Keys of format 1, for methods whose class a standard decorator cannot tell.
    expect(await store.getMany(['Admin.role~0()', 'Admin.role~1()'])).toEqual(['base', 'admin base']);
    expect(JSON.parse(stdout)).toEqual({
      shared: 'from the first process',
      hit: ['run 1', 'run 1'],
      afterEvict: 'run 2',
      afterPut: 'put',
      inherited: 'admin run 3',
      static: [4, 4],
      wrapped: ['admin base', 'admin base', 'base'],
      private: ['base', 'admin'],
      observable: [
        [5, 'done'],
        [5, 'done'],
      ],
    });
  });

  test.each([0, false, '', null])('caches %j', async (value) => {
    const { users, body } = serviceWith({}, () => value);
    expect(await users.find()).toEqual(value);
    expect(await users.find()).toEqual(value);
    expect(body).toHaveBeenCalledTimes(1);
  });

  test('rejects with the error of the method, and caches the next value', async () => {
    const { users, body } = serviceWith({});
    const error = new Error('once');
    body.mockRejectedValueOnce(error);
    await expect(users.find(1)).rejects.toBe(error);
    expect(await users.find(1)).toEqual([1]);
    expect(await users.find(1)).toEqual([1]);
    expect(body).toHaveBeenCalledTimes(2);
  });

  test('runs once for a burst', async () => {
    const { users, body } = serviceWith({});
    await Promise.all(Array.from({ length: 100 }, () => users.find(1)));
    expect(body).toHaveBeenCalledOnce();
  });

  test.each([
    [{ ttl: 2000 }, 2000],
    [{ ttl: ([seconds]) => `${seconds}s` }, 3000],
  ])('with %o keeps a result for %i ms', async (options, life) => {
    const [{ users, body }, advance] = [serviceWith(options), fakeClock()];
    for (const [wait, runs] of [
      [0, 1],
      [life - 1, 1],
      [1, 2],
    ]) {
      advance(wait);
      await users.find(3);
      expect(body).toHaveBeenCalledTimes(runs);
    }
  });

  test.each([{ when: (id) => id > 1 }, { unless: ([id]) => id === 1 }, { ttl: ([id]) => (id === 1 ? -1 : 0) }])(
    'with %o spares some calls',
    async (options) => {
      const { users, body } = serviceWith(options);
      for (const id of [1, 1, 2, 2]) await users.find(id);
      expect(body.mock.calls.flat()).toEqual([1, 1, 2]);
    },
  );

  test('serves stale results as getOrSet does', async () => {
    const [{ users, body }, advance] = [serviceWith({ ttl: 10, staleIfError: '1m' }), fakeClock()];
    await users.find(1);
    advance(10);
    body.mockRejectedValue(new Error('origin down'));
    expect(await users.find(1)).toEqual([1]);
    expect(body).toHaveBeenCalledTimes(2);
  });

  test("lets an instance's state into the key", async () => {
    const { users, Users, body } = serviceWith({
      key(id) {
        return [this.tenant, id];
      },
    });
    for (const each of [users, new Users(), Object.assign(new Users(), { tenant: 'b' })]) await each.find(1);
    expect(body).toHaveBeenCalledTimes(2);
  });

  test("takes a string key as the store's key", async () => {
    await serviceWith({ key: (id) => `user:${id}` }).users.find(7);
    expect(await store.get('user:7')).toEqual([7]);
  });

  test('keeps subclasses apart, and an override apart from the method that it calls', async () => {
    class Base {
      @Cacheable({ store })
      async kind() {
        return this.constructor.name;
      }
    }
    class Plain extends Base {}
    class Loud extends Base {
      @Cacheable({ store })
      async kind() {
        return `${await super.kind()}!`;
      }
    }
    for (const _ of ['miss', 'hit'])
      expect(await Promise.all([Base, Plain, Loud].map((Class) => new Class().kind()))).toEqual([
        'Base',
        'Plain',
        'Loud!',
      ]);
  });

  test('refuses a second class of the same name, until it has a name of its own', async () => {
    await serviceWith({}).users.find(1);
    const other = (options) => {
      class Users {
        @Cacheable({ store, ...options })
        async find(_id) {
          return 'another';
        }
      }
      return new Users();
    };
    await expect(other({}).find(1)).rejects.toMatchObject(withCode('INVALID_ARGUMENT', /name/));
    expect(await other({ name: 'OtherUsers.find' }).find(1)).toBe('another');
  });

  test('refuses a second class from the same mixin, and not the subclasses of each', async () => {
    const crud = (table) => {
      class Crud {
        @Cacheable({ store })
        async find() {
          return table;
        }
      }
      return Crud;
    };
    class Users extends crud('users') {}
    class Orders extends crud('orders') {}
    expect(await new Users().find()).toBe('users');
    expect(await new Orders().find()).toBe('orders');
    expect(await new (crud('a'))().find()).toBe('a');
    await expect(new (crud('b'))().find()).rejects.toMatchObject(withCode('INVALID_ARGUMENT', /mixin/));
  });

  test('keeps subclasses apart under an inherited name, and a static method from an instance method', async () => {
    class Repository {
      @Cacheable({ store, name: 'find' })
      async find() {
        return this.constructor.name;
      }
      @Cacheable({ store })
      static async count() {
        return 'static';
      }
      @Cacheable({ store })
      async count() {
        return 'instance';
      }
    }
    class Users extends Repository {}
    class Orders extends Repository {}
    expect(await new Users().find()).toBe('Users');
    expect(await new Orders().find()).toBe('Orders');
    expect(await Repository.count()).toBe('static');
    expect(await new Repository().count()).toBe('instance');
  });

  test.each([{}, { key: (query) => `page:${query.page}` }])(
    'with %o stores no result under arguments that have since changed',
    async (options) => {
      const { users } = serviceWith(options, (query) => query.page);
      const query = { page: 1 };
      const calls = [users.find(query), users.find({ page: 1 })];
      query.page++;
      expect((await Promise.all(calls))[1]).toBe(1);
      expect(await users.find({ page: 1 })).toBe(1);
    },
  );

  test('runs uncached for an argument that has since become unfit for a key', async () => {
    const [{ users }, query] = [serviceWith({}, () => 'found'), {}];
    query.result = users.find(query);
    expect(await Promise.all([query.result, users.find({})])).toEqual(['found', 'found']);
  });

  test.each([{}, { ttl: '1m', tags: ['users'] }])(
    'with %o gives the store one frozen object of options',
    async (options) => {
      const getOrSet = vi.spyOn(store, 'getOrSet');
      const { users } = serviceWith(options);
      await Promise.all([users.find(1), users.find({ id: 2 })]);
      const [first, second] = getOrSet.mock.calls.map(([, , given]) => given);
      expect(second).toBe(first);
      expect(Object.isFrozen(first)).toBe(true);
      expect(Object.isFrozen(first.tags)).toBe(true);
    },
  );

  test('lets one class use a name twice', async () => {
    class Base {
      @Cacheable({ store, ttl: '1m', when: (id) => id === 1 })
      @Cacheable({ store, ttl: '1h', when: (id) => id === 2 })
      async find(id) {
        return id;
      }
    }
    class Users extends Base {}
    await Promise.all([new Users().find(1), new Users().find(2)]);
    expect(await store.getMany(['Users/Base.find(1)', 'Users/Base.find(2)'])).toEqual([1, 2]);
  });

  test('sees through a proxy of the instance or of the class', async () => {
    class Users {
      @Cacheable({ store })
      async find() {
        return 1;
      }
      @Cacheable({ store })
      static async count() {
        return 2;
      }
    }
    const traced = new Proxy(new Users(), {
      get: (target, name) =>
        typeof target[name] === 'function'
          ? function (...args) {
              return target[name].apply(this, args);
            }
          : target[name],
    });
    await Promise.all([traced.find(), traced.find(), new Proxy(Users, {}).count()]);
    expect(await store.getMany(['Users.find()', 'Users::count()'])).toEqual([1, 2]);
  });

  test('rejects if `when` throws', async () => {
    await expect(serviceWith({ when: () => JSON.parse('') }).users.find()).rejects.toThrow(SyntaxError);
  });

  test('gives an instance back with its class on a hit', async () => {
    class Account {}
    const { users, body } = serviceWith({}, () => new Account());
    await users.find();
    expect(await users.find()).toBeInstanceOf(Account);
    expect(body).toHaveBeenCalledOnce();
  });

  test('returns an instance with private fields uncached, and warns once', async () => {
    const warnings = captureWarnings();
    class Secret {
      #word = 'kept';
      word() {
        return this.#word;
      }
    }
    const { users } = serviceWith({}, () => new Secret());
    for (const _ of [1, 2]) expect((await users.find()).word()).toBe('kept');
    expect(warnings).toEqual([expect.stringContaining('Secret')]);
  });

  test('refuses a synchronous method, where no compiler has', async () => {
    class Sums {
      @Cacheable({ store })
      add(a, b) {
        return a + b;
      }
    }
    await expect(new Sums().add(1, 2)).rejects.toMatchObject(withCode('INVALID_ARGUMENT', /Declare it async/));
  });
});

describe('@CacheEvict and @CachePut', () => {
  function repository() {
    const names = new Map([
      [1, 'Ada'],
      [2, 'Bob'],
    ]);
    class Names {
      @Cacheable({ store, tags: (id) => [`user:${id}`] })
      async find(id) {
        return names.get(id);
      }
      @CacheEvict({ store, key: (id) => `Names.find(${id})` })
      async byKey(_id) {}
      @CacheEvict({ store, tags: (id) => [`user:${id}`] })
      async byTag(_id, work?) {
        return work?.();
      }
      @CacheEvict({ method: 'find', args: (id) => [id] })
      async byCall(_id) {}
      @CacheEvict({ method: 'find', all: true })
      async all() {}
      @CacheEvict({ method: 'find', all: true, when: () => false })
      async never() {}
      @CachePut({ method: 'find', args: (id) => [id] })
      async put(_id, name) {
        return name;
      }
      @CachePut({ store, key: (id) => `name:${id}`, ttl: '1m' })
      async putByKey(_id, name) {
        return name;
      }
    }
    return { names, service: new Names() };
  }

  test.each([
    ['by key', (service) => service.byKey(1), ['new', 'Bob']],
    ['by tag', (service) => service.byTag(1), ['new', 'Bob']],
    ["by another method's arguments", (service) => service.byCall(1), ['new', 'Bob']],
    ['of a whole method', (service) => service.all(), ['new', 'new']],
    ['through evict()', (service) => evict(service, 'find', 1), ['new', 'Bob']],
    ['through evictAll()', (service) => evictAll(service, 'find'), ['new', 'new']],
    ['that when turns off', (service) => service.never(), ['Ada', 'Bob']],
    ['after a method that failed', (service) => service.byTag(1, () => JSON.parse('')).catch(() => {}), ['Ada', 'Bob']],
    ['by a put', (service) => service.put(1, 'put'), ['put', 'Bob']],
    ["of a put, by its method's tag", (service) => service.put(1, 'put').then(() => service.byTag(1)), ['new', 'Bob']],
  ])('eviction %s', async (_, act, expected) => {
    const { names, service } = repository();
    const both = () => Promise.all([service.find(1), service.find(2)]);
    await both();
    names.set(1, 'new').set(2, 'new');
    await act(service);
    expect(await both()).toEqual(expected);
  });

  test('a put by key always runs, and is there for the store', async () => {
    const { service } = repository();
    expect(await service.putByKey(1, 'a')).toBe('a');
    expect(await service.putByKey(1, 'b')).toBe('b');
    expect(await store.get('name:1')).toBe('b');
  });

  test('evicting all entries of a method reaches one that a put wrote by its key', async () => {
    class Names {
      @Cacheable({ store, key: 'name' })
      async find() {
        return 'loaded';
      }
      @CachePut({ store, key: 'name' })
      async save() {
        return 'put';
      }
    }
    const names = new Names();
    await names.save();
    expect(await names.find()).toBe('put');
    expect(await evictAll(names, 'find')).toBe(true);
    expect(await names.find()).toBe('loaded');
  });

  test('an eviction during a load is not undone by it', async () => {
    const slow = pausedLoader();
    const { users, body } = serviceWith({}, () => 'v2');
    body.mockImplementationOnce(slow.load);
    const first = users.find(1);
    await slow.began;
    await evict(users, 'find', 1);
    slow.resolve('v1');
    expect(await first).toBe('v1');
    expect(await users.find(1)).toBe('v2');
  });

  test.each([
    [() => CacheEvict({})({}, 'm', { value() {} }), /what to evict/],
    [() => CacheEvict({ method: 'find' })({}, 'm', { value() {} }), /args or all/],
    [() => CachePut({})({}, 'm', { value() {} }), /which entry/],
    [() => Cacheable({ tll: 5 })({}, 'm', { value() {} }), /no option "tll"/],
    [() => Cacheable()({}, 'field', undefined), /only decorate a method/],
  ])('%s is refused when the class is defined', (decorate, message) => {
    expect(decorate).toThrow(message);
  });
});

test('two classes of one name are refused in one namespace, however many store objects stand for it', async () => {
  const usersOf = (tenant) => serviceWith({ store: () => store.withNamespace(tenant) }, () => tenant).users;
  await usersOf('acme').find(1);
  await expect(usersOf('acme').find(1)).rejects.toMatchObject(withCode('INVALID_ARGUMENT', /Two different classes/));
  expect(await usersOf('globex').find(1)).toBe('globex');
});
