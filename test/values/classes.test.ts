import { once } from 'node:events';
import { createServer } from 'node:http';
import { Socket } from 'node:net';
import { inspect } from 'node:util';
import { Exclude, instanceToPlain, Transform } from 'class-transformer';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { FORM } from '../../src/values/index.js';
import { runModule } from '../support/processes.js';
import { captureWarnings, failureOf, openStore, sharedCluster, withCode } from '../support/servers.js';
import { entryOf } from './entries.js';

const cluster = sharedCluster({ nodes: 1 });
const open = (options = {}) => openStore({ servers: cluster.servers, timeout: '10s', ...options });
const beside = (store, options = {}) => open({ namespace: store.namespace, ...options });
const refusalOf = (value, options = {}) => failureOf(open(options).set('key', value));
/** A class from source, so that two can have one name. */
const define = (source) => new Function(`return ${source}`)();

async function copyOf(value, options = {}) {
  const store = open(options);
  await store.set('key', value);
  return store.get('key');
}

class User {
  name = 'Ada';
  friends = [];
  greet() {
    return `Hello, ${this.name}`;
  }
}

class Admin extends User {}

class Money {
  #cents;
  constructor(cents) {
    this.#cents = cents;
  }
  get cents() {
    return this.#cents;
  }
}

const moneyCodec = { type: Money, encode: (money) => money.cents, decode: (cents) => new Money(cents) };

describe.each([
  ['unlisted', []],
  ['listed', [User, Admin]],
])('an instance whose class is %s', (_, classes) => {
  test.each([
    ['alone', new User()],
    ['of a subclass', [new Admin(), new User()]],
    ['in a Map', new Map([[new User(), new Set([new Admin()])]])],
  ])('comes back with its prototype: %s', async (_, value) => {
    expect(await copyOf(value, { classes })).toStrictEqual(value);
  });

  test('is not changed by the search for hidden state', async () => {
    class Queue {
      jobs = [3, 1, 2];
      get first() {
        return this.jobs.sort()[0];
      }
    }
    const store = open({ classes: classes.length > 0 ? [Queue] : [] });
    expect((await store.getOrSet('key', () => new Queue())).jobs).toEqual([3, 1, 2]);
  });

  test('keeps its place in a cycle', async () => {
    const user = new User();
    user.friends.push(new Admin(), user);
    const hit = await copyOf(user, { classes });
    expect(hit.friends[0].greet()).toBe('Hello, Ada');
    expect(hit.friends[1]).toBe(hit);
  });
});

test('no constructor or setter runs for a hit, not even in a cycle', async () => {
  const ran = vi.fn();
  class Node {
    self = this;
    label = 'own';
    constructor() {
      ran();
    }
  }
  const node = new Node();
  Object.defineProperty(Node.prototype, 'label', { set: ran });
  expect((await copyOf(node)).label).toBe('own');
  expect(ran).toHaveBeenCalledTimes(1);
});

describe('a process that has not met a class', () => {
  test.each([
    ['a tree', new User(), []],
    ['a Map', new Map([[1, new User()]]), []],
    ['an entry of a process that lists it', new User(), [User]],
    ['an entry of a process that has a codec for it', new Money(5), [moneyCodec]],
  ])('sees a quiet miss for %s', async (_, value, classes) => {
    const writer = open({ classes });
    const reader = beside(writer);
    await writer.set('key', value);
    expect(await reader.get('key')).toBeUndefined();
    expect(reader.errors).toEqual([]);
  });

  test('loads once for each class of a polymorphic result, and then hits what others stored', async () => {
    const writer = open();
    const reader = beside(writer);
    const make = (key) => (key.startsWith('admin') ? new Admin() : new User());
    const keys = ['user:1', 'user:2', 'admin:1', 'admin:2', 'user:3'];
    for (const key of keys) await writer.set(key, make(key));
    const load = vi.fn(make);
    for (const key of keys) expect(await reader.getOrSet(key, () => load(key))).toStrictEqual(make(key));
    expect(load.mock.calls.flat()).toEqual(['user:1', 'admin:1']);
    expect(await writer.get('admin:1')).toStrictEqual(new Admin());
  });

  test('reads it at once if it lists it', async () => {
    const writer = open();
    await writer.set('key', [new User()]);
    expect(await beside(writer, { classes: { Renamed: User } }).get('key')).toStrictEqual([new User()]);
  });

  test('knows it by its source, in a real second process', async () => {
    const source = 'class Point { x = 1; twice() { return 2 * this.x; } }';
    const store = open();
    await store.set('key', Object.assign(new (define(source))(), { x: 21 }));
    const { stdout } = await runModule(
      `import { memcachedRing } from 'memcached-ring';
       const store = memcachedRing({ namespace: '${store.namespace}', timeout: '10s' });
       await store.set('another', new (${source})());
       console.log(String((await store.get('key')).twice()));
       await store.close();`,
      cluster.servers,
    );
    expect(stdout).toBe('42\n');
  });
});

describe('two classes of one name', () => {
  const bare = (fields) => Object.assign(new (define('class Row {}'))(), fields);
  const fromFactory = (table) =>
    new (class Row {
      static table = table;
      id = 1;
    })();
  const changed = (change) => {
    const row = bare({ id: 1 });
    change(Object.getPrototypeOf(row));
    return row;
  };
  const ofKind = (kind) => changed((prototype) => Object.assign(prototype, { kind }));
  const decorated = (decorator) => changed((prototype) => decorator(prototype, 'id'));
  const withBase = (method) => new (define(`class Row extends (class { ${method}() {} }) {}`))();

  describe.each([
    ['their source', new (define('class Row { a() {} }'))(), new (define('class Row { b() {} }'))()],
    ['their base class', withBase('a'), withBase('b')],
    ['their fields', bare({ id: 1 }), bare({ id: 1, password: 'x' })],
    ['a static text', fromFactory('users'), fromFactory('orders')],
    ['a constant on the prototype', ofKind(1), ofKind(2)],
    ['an @Exclude()', decorated(Exclude()), bare({ id: 1 })],
    ['a @Transform()', decorated(Transform(() => '***')), decorated(Transform(({ value }) => value))],
  ])('that differ in %s', (_, one, other) => {
    test("never take each other's entries in two processes", async () => {
      const writer = open();
      const reader = beside(writer);
      await Promise.all([writer.set('key', one), reader.set('another', other)]);
      expect(await reader.get('key')).toBeUndefined();
    });

    test('are both cached in one process', async () => {
      expect(await copyOf([one, other])).toStrictEqual([one, other]);
    });
  });

  test('never show on a hit what only one of them excludes', async () => {
    const store = open();
    await store.set('open', bare({ id: 1 }));
    await store.set('guarded', decorated(Exclude()));
    expect(instanceToPlain(await store.get('guarded'))).toEqual({});
  });

  test('that differ in nothing are refused and missed, until each is listed under a name', async () => {
    const [one, other] = [bare({ id: 1 }), bare({ id: 1 })];
    const store = open();
    await store.set('one', one);
    await expect(store.set('other', other)).rejects.toMatchObject(withCode('CODEC', /name of its own/));
    expect(await store.get('one')).toBeUndefined();
    const classes = { First: one.constructor, Second: other.constructor };
    expect(await copyOf([one, other], { classes })).toStrictEqual([one, other]);
  });
});

describe('an unlisted instance with state that a copy would lose', () => {
  const secrets = new WeakMap();
  const secretOf = (instance) => secrets.get(instance);
  const keep = (instance, secret) => secrets.set(instance, secret);
  class Weak {
    reveal() {
      return secrets.get(this);
    }
  }
  class Indirect {
    constructor() {
      keep(this, 'secret');
    }
    get secret() {
      return secretOf(this);
    }
  }
  class ViaMethod {
    constructor() {
      keep(this, 'secret');
    }
    get secret() {
      return this.read();
    }
    read() {
      return secretOf(this);
    }
  }
  const userWith = (key, property) => Object.defineProperty(new User(), key, property);

  test.each(
    [
      [new Money(5), /Money at rows\[0\]\.price .*private fields.*classes: \[\{ type: Money, encode, decode \}\]/],
      [new (class Euros extends Money {})(5), /Euros .*private fields/],
      [new Weak(), /state in a WeakMap/],
      [new Indirect(), /its secret depends on state outside its fields/],
      [new RangeError('x'), /built-in type.*type: RangeError/],
      [new (class List extends Array {})(), /built-in type.*plain array with Array\.from/],
      [new (define('class { #a; b() { return this.#a; } }'))(), /type: ItsClass, encode/],
      [new ViaMethod(), /its secret depends on state outside its fields/],
      [new Intl.NumberFormat(), /built-in type/],
      [new WeakRef({}), /built-in type/],
      [[1].values(), /built-in type/],
      [new Proxy(new User(), {}), /a proxy/],
      [Object.assign(new User(), { friends: new Proxy([], {}) }), /at rows\[0\]\.price\.friends .*a proxy.*type: User/],
      [userWith('salt', { value: 1 }), /hidden property salt/],
      [userWith(Symbol('salt'), { value: 1, enumerable: true }), /hidden property Symbol\(salt\)/],
      [userWith('age', { get: () => 1, enumerable: true }), /field age is a getter/],
      [Object.assign(new User(), { notify() {} }), /field notify is a function/],
      [Object.create({ inherited: 1 }), /not a class\. Leave it out/],
      [Promise.resolve(), /a promise\. Await it/],
      [new Socket(), /live object.*Leave it out/],
    ].map(([price, message]) => [message, { rows: [{ price }] }]),
  )('is refused: %s', async (message, value) => {
    expect(await refusalOf(value)).toMatchObject(withCode('CODEC', message));
  });

  test('is returned uncached by getOrSet, which warns once', async () => {
    const [store, warnings, load] = [open(), captureWarnings(), vi.fn(() => new Money(5))];
    for (const _ of [1, 2]) expect((await store.getOrSet('key', load)).cents).toBe(5);
    expect(load).toHaveBeenCalledTimes(2);
    expect(warnings).toEqual([expect.stringContaining('type: Money')]);
  });

  test('gets no advice to list it if it is an HTTP response', async () => {
    const server = createServer().listen(0, '127.0.0.1');
    onTestFinished(() => void server.close().closeAllConnections());
    await once(server, 'listening');
    const replied = fetch(`http://127.0.0.1:${server.address().port}`);
    const [, response] = await once(server, 'request');
    const { message } = await refusalOf(response.end());
    await replied;
    expect(message).toMatch(/ServerResponse cannot be cached, because it is a live object/);
    expect(message).not.toMatch(/classes|json/);
  });

  test('does not include one with a static private field, or with # in a text', async () => {
    const Theme = define(`class Theme { static #made = 0; colour = '#fff'; count() { return Theme.#made; } }`);
    expect(await copyOf(new Theme())).toBeInstanceOf(Theme);
  });
});

describe('a listed class', () => {
  test('has a getter of the instance itself as a fixed field on a hit', async () => {
    class Box {
      side = 2;
      constructor() {
        Object.defineProperty(this, 'area', { get: () => this.side ** 2, enumerable: true });
      }
    }
    const store = openStore({ servers: cluster.servers, classes: [Box] });
    await store.set('box', new Box());
    expect(Object.assign(await store.get('box'), { side: 3 })).toMatchObject({ side: 3, area: 4 });
  });

  test('is refused if a getter fails on the copy', async () => {
    expect(await refusalOf(new Money(5), { classes: [Money] })).toMatchObject(
      withCode('CODEC', /its cents would be different.*type: Money, encode, decode/),
    );
  });

  test('is refused whenever toJSON differs on the copy, also after a sound one', async () => {
    class Note {
      toJSON() {
        return { draft: this.draft };
      }
    }
    const store = open({ classes: [Note] });
    await store.set('sound', new Note());
    await expect(store.set('key', Object.defineProperty(new Note(), 'draft', { value: true }))).rejects.toMatchObject(
      withCode('CODEC', /its toJSON would be different.*as: 'json'/),
    );
  });

  test('is cached if its hidden state makes no difference, whatever the clock does to its getters', async () => {
    class Report {
      #views = 0;
      total = 9;
      get readAt() {
        return process.hrtime.bigint();
      }
      view() {
        return ++this.#views;
      }
    }
    captureWarnings();
    expect(await copyOf(new Report(), { classes: [Report] })).toStrictEqual(new Report());
  });

  test('warns once if only its methods use a private field', async () => {
    class Price {
      #cents = 5;
      times(factor) {
        return this.#cents * factor;
      }
    }
    const [store, warnings] = [open({ classes: [Price] }), captureWarnings()];
    for (const key of ['one', 'two']) await store.set(key, new Price());
    expect(warnings).toEqual([expect.stringMatching(/Price has private fields.*fails on a hit.*encode, decode/)]);
  });

  test('is packed', async () => {
    const store = open({ classes: [User] });
    await store.set('key', { user: new User() });
    expect((await entryOf(store, 'key')).form).toBe(FORM.packed);
  });
});

describe('a class with encode and decode', () => {
  test.each([5, 0, null, undefined, new Date(5), new Map([[1, new User()]])].map((cents) => [cents]))(
    'comes back through them, when encode gives %o',
    async (cents) => {
      const options = { classes: [moneyCodec] };
      expect((await copyOf(new Money(cents), options)).cents).toStrictEqual(cents);
      expect([...(await copyOf(new Set([new Money(cents)]), options))][0].cents).toStrictEqual(cents);
    },
  );

  test('may extend a built-in type', async () => {
    const codec = { type: RangeError, encode: (error) => error.message, decode: (text) => new RangeError(text) };
    expect(await copyOf([new RangeError('x')], { classes: [codec] })).toStrictEqual([new RangeError('x')]);
  });

  test('is found by its stored name', async () => {
    const writer = open({ classes: [{ ...moneyCodec, name: 'cash' }] });
    await writer.set('key', new Money(5));
    expect((await beside(writer, { classes: { cash: moneyCodec } }).get('key')).cents).toBe(5);
  });

  test('never gets the fields that were stored before it had them', async () => {
    const [writer, decode] = [open({ classes: [User] }), vi.fn()];
    await writer.set('key', new User());
    expect(await beside(writer, { classes: [{ type: User, encode: String, decode }] }).get('key')).toBeUndefined();
    expect(decode).not.toHaveBeenCalled();
  });

  test('is refused if encode leads back to the instance', async () => {
    const classes = [{ ...moneyCodec, encode: (money) => ({ money }) }];
    expect(await refusalOf(new Money(5), { classes })).toMatchObject(withCode('CODEC', /leads back/));
  });

  test("is refused if encode throws, without that error's text", async () => {
    const error = await refusalOf(new Money(5), { classes: [{ ...moneyCodec, encode: () => JSON.parse('hunter2') }] });
    expect(error).toMatchObject(withCode('CODEC', /encode of "Money" threw/));
    expect(error.message).not.toContain('hunter2');
    expect(inspect(error.cause)).toContain('SyntaxError');
  });
});

test.each([
  [[class Own extends Error {}], /built-in type/],
  [[class Own extends Float32Array {}], /built-in type/],
  [[class Own extends URLSearchParams {}], /built-in type/],
  [[{ type: Money, encode: String }], /both encode and decode/],
  [[{ ...moneyCodec, type: Object }], /plain data/],
  [[{ ...moneyCodec, decode: 1 }], /decode must be a function/],
  [[{ type: Money, serialize: String }], /no option "serialize"/],
  [[undefined], /must be a class/],
  [[User, { type: Admin, name: 'User' }], /distinct name/],
])('the option classes refuses %o', (classes, message) => {
  expect(() => open({ classes })).toThrow(message);
});
