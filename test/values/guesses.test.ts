// What is guessed about state outside an instance's fields, and what the options declare in its place.
import 'reflect-metadata';
import { Exclude, instanceToPlain, Transform } from 'class-transformer';
import Decimal from 'decimal.js';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { Cacheable } from '../../src/index.js';
import { run } from '../support/processes.js';
import { captureWarnings, failureOf, openStore, sharedCluster, unique, withCode } from '../support/servers.js';

const cluster = sharedCluster({ nodes: 1 });
const open = (options = {}) => openStore({ servers: cluster.servers, timeout: '10s', ...options });
const refusalOf = (value, options = {}) => failureOf(open(options).set('key', value));

async function copyOf(value, options = {}) {
  const store = open(options);
  await store.set('key', value);
  return store.get('key');
}

/** A cached method that gives the number of its run. */
function counter(store, options = {}) {
  let runs = 0;
  class Service {
    @Cacheable({ store, ttl: '1m', name: unique(), ...options })
    async find(_argument) {
      return ++runs;
    }
  }
  const service = new Service();
  return (argument) => service.find(argument);
}

const table = new WeakMap();
const amountCache = new WeakMap();
const keep = (owner, state) => table.set(owner, state) && owner;
const stateOf = (owner) => table.get(owner);
const take = (owner) => owner.jobs.shift();
const check = (owner) => Object.keys(owner);

describe('state in a WeakMap is refused', () => {
  class Counter {
    start = 1;
    next() {
      table.set(this, (table.get(this) ?? this.start) + 1);
    }
  }
  class Basket {
    items() {
      if (!amountCache.has(this)) amountCache.set(this, []);
      return amountCache.get(this);
    }
  }
  class Aliased {
    read() {
      return amountCache.get(this);
    }
  }
  class Remembering {
    get tenant() {
      this.known ??= stateOf(this);
      return this.known;
    }
  }

  class Annotated {
    get tenant() {
      return Reflect.getMetadata('tenant', this);
    }
  }
  const annotated = new Annotated();
  Reflect.defineMetadata('tenant', 'acme', annotated);
  class Priced {
    rates = new Map([['EUR', { tags: new Set(), source: new URL('a:b'), pattern: /a/ }]]);
    get price() {
      const { tags, source, pattern } = this.rates.get('EUR');
      return tags.size + source.href + pattern.source + stateOf(this);
    }
  }
  class Request {
    enter(name) {
      table.set(this, name);
    }
  }

  test.each([
    ['of reflect-metadata', annotated],
    ['that a getter reads after built-in types', keep(new Priced(), 5)],
    ['that one method both reads and writes', new Counter()],
    ['that is filled on first use, and called a cache', new Basket()],
    ['behind another name for this', new Aliased()],
    ['that the class only writes', new Request()],
    ['that a getter copies into a field', keep(new Remembering(), 'acme')],
  ])('%s', async (_, value) => {
    expect(await refusalOf(value)).toMatchObject(withCode('CODEC', /type: \w+, encode, decode/));
  });

  test('that a method writes and a helper reads, so that two tenants share no key', async () => {
    const [find, runs] = [counter(open()), []];
    captureWarnings();
    for (const name of ['acme', 'initech']) {
      const request = new Request();
      request.enter(name);
      runs.push(await find(request));
    }
    expect(runs).toEqual([1, 2]);
  });

  test('that toJSON reads, after an instance that was too large to try', async () => {
    class Report {
      constructor(length) {
        this.lines = Array(length).fill(1);
      }
      toJSON() {
        return [stateOf(this), ...this.lines];
      }
    }
    await copyOf(new Report(5000));
    expect(await refusalOf(keep(new Report(1), 'acme'))).toMatchObject(withCode('CODEC', /its toJSON/));
  });

  test('in each instance that has some, as a value and as an argument', async () => {
    class Context {
      get tenant() {
        return stateOf(this) ?? 'public';
      }
    }
    const [store, warnings] = [open(), captureWarnings()];
    await store.set('key', new Context());
    await expect(store.set('key', keep(new Context(), 'acme'))).rejects.toMatchObject(withCode('CODEC', /its tenant/));
    const find = counter(store);
    const runs = [];
    for (const tenant of [undefined, 'acme', 'initech', undefined]) runs.push(await find(keep(new Context(), tenant)));
    expect(runs).toEqual([1, 2, 3, 1]);
    expect(warnings).toEqual([expect.stringContaining('its tenant depends on state outside its fields')]);
  });
});

describe('a class that hands out this, but keeps nothing outside, is cached', () => {
  class Checked {
    constructor() {
      this.jobs = [1];
      check(this);
    }
    next() {
      return take(this);
    }
  }
  class Summed {
    lines = [1, 2];
    total() {
      if (!amountCache.has(this)) amountCache.set(this, this.lines[0] + this.lines[1]);
      return amountCache.get(this);
    }
  }
  class Timed {
    get age() {
      return check(this).length + Number(process.hrtime.bigint());
    }
  }

  class Validated {
    constructor() {
      const errors = check(this);
      if (errors.length > 0) throw new Error(errors.join());
    }
    fields() {
      return check(this);
    }
  }
  const byId = new Map();
  class Registered {
    constructor() {
      byId.set(1, this);
    }
    fields() {
      return check(this);
    }
  }
  class Saved {
    constructor() {
      check(this, 'new');
    }
    save(repository) {
      return repository.save(this);
    }
  }
  const fill = (owner, fields) => Object.assign(owner, fields);
  class Filled {
    constructor() {
      fill(this, { name: 'Ada' });
    }
    rename(name) {
      this.name = name;
      return check(this);
    }
  }
  /** Built like the intervals of `pg`. */
  class Span {
    days = 0;
    constructor() {
      fill(this, { days: 2 });
    }
    format() {
      return String.call(this, this.days);
    }
  }
  class Cloned {
    tags = ['a'];
    toJSON() {
      return structuredClone(this);
    }
  }

  const archive = { set: async () => {} };
  class Indexed {
    save(options) {
      return archive.set(this, options);
    }
    addTo(index) {
      index.set(this, 1);
    }
  }
  const omitEmpty = (owner) => Object.entries(owner).filter(([, value]) => value !== undefined);
  /** Built like what Nest's `PartialType` makes, with no field set. */
  class Changes {
    constructor() {
      fill(this, {});
    }
    given() {
      return omitEmpty(this);
    }
  }
  class Page {
    constructor(from = { rows: Array.from({ length: 300 }, (_, id) => ({ id, name: 'Ada', age: 36 })) }) {
      Object.assign(this, from);
      fill(this, from);
    }
    toJSON() {
      return JSON.parse(JSON.stringify(omitEmpty(this)));
    }
  }
  const SOUND = [Checked, Summed, Timed, Validated, Registered, Saved, Filled, Span, Cloned, Indexed, Changes, Page];

  test.each(SOUND)('as a value and as an argument: %o', async (Type) => {
    const find = counter(open());
    expect(await copyOf(new Type())).toStrictEqual(new Type());
    expect([await find(new Type()), await find(new Type())]).toEqual([1, 1]);
  });

  test('once it is listed, as the refusal advises, if it looks like minified private fields', async () => {
    const schema = {};
    class Audited {
      id = 1;
      constructor() {
        check(this, schema);
      }
      fields() {
        return check(this, schema);
      }
    }
    const { message } = await refusalOf(new Audited());
    expect(message).toContain('list it: classes: [Audited]');
    expect(message).not.toContain('private');
    const [find, warnings] = [counter(open({ classes: [Audited] })), captureWarnings()];
    expect((await copyOf(new Audited(), { classes: [Audited] })).fields()).toEqual(['id']);
    expect([await find(new Audited()), await find(new Audited())]).toEqual([1, 1]);
    expect(warnings).toEqual([]);
  });
});

describe.each([false, true])('with listed %s, a toJSON that hands out this', (isListed) => {
  function entities(transform) {
    class Entity {
      static conversions = 0;
      toJSON() {
        Entity.conversions++;
        return instanceToPlain(this);
      }
    }
    if (transform) Transform(transform)(Entity.prototype, 'id');
    const rows = Array.from({ length: 100 }, (_, id) => Object.assign(new Entity(), { id }));
    return { Entity, rows, store: open({ classes: isListed ? [Entity] : [] }) };
  }

  test('is tried on one instance of its class, for values and arguments together', async () => {
    const { Entity, rows, store } = entities();
    const find = counter(store);
    for (const key of ['one', 'two']) await store.getOrSet(key, () => rows);
    for (const row of rows.slice(0, 5)) await find(row);
    expect(await store.get('two')).toStrictEqual(rows);
    expect(Entity.conversions).toBe(2);
  });

  test.each([0, 57])('leaves no rejection unhandled, if an async @Transform fails for row %i', async (failing) => {
    const { rows, store } = entities(async ({ value }) => (value === failing ? Promise.reject(new Error()) : value));
    const onUnhandled = vi.fn();
    process.on('unhandledRejection', onUnhandled);
    onTestFinished(() => void process.off('unhandledRejection', onUnhandled));
    class Page {
      rows = Array(6)
        .fill(rows)
        .flatMap((each) => each.map((row) => Object.assign(new row.constructor(), row)));
      toJSON() {
        return instanceToPlain(this);
      }
    }
    await store.set('page', new Page());
    await store.set('key', rows);
    expect(await store.get('key')).toStrictEqual(rows);
    expect(onUnhandled).not.toHaveBeenCalled();
  });
});

describe('a built-in type with a prototype of its own', () => {
  const dressed = (value) =>
    Object.setPrototypeOf(value, Object.assign(Object.create(Object.getPrototypeOf(value)), { equals() {} }));

  test.each([[[1, 2]], [new Map()], [new Date(5)]])('is refused, since a copy would lack that: %o', async (value) => {
    expect(await refusalOf({ value: dressed(value) })).toMatchObject(withCode('CODEC', /at value .*built-in type/));
  });

  test('is still keyed by its items as an argument', async () => {
    const find = counter(open());
    expect([await find(dressed([1, 2])), await find(dressed([1, 2])), await find(dressed([3]))]).toEqual([1, 1, 2]);
  });
});

describe.each([false, true])("the check leaves the caller's value as it was, with listed %s", (isListed) => {
  const changeDeeply = ({ inner }) => [inner.at.setTime(9), inner.bytes.fill(9)];
  const changeMap = ({ inner }) => inner.map.clear();
  class Queue {
    jobs = [1, 2, 3];
    inner = { at: new Date(5), bytes: Buffer.from([1]), map: new Map([[1, 2]]) };
    get next() {
      return this.pop();
    }
    pop() {
      return this.jobs.shift();
    }
    get taken() {
      return take(this);
    }
    get changed() {
      return changeDeeply(this);
    }
    get cleared() {
      return changeMap(this);
    }
  }

  test('whatever its getters do', async () => {
    const queue = new Queue();
    // Hidden state makes the check try every getter of a listed class.
    if (isListed) Object.defineProperty(queue, 'seen', { value: true });
    const store = open({ classes: isListed ? [Queue] : [] });
    await store.getOrSet('key', () => queue);
    expect({ ...queue }).toStrictEqual({ ...new Queue() });
  });
});

test('instances are cached under --frozen-intrinsics', async () => {
  const source = `import { memcachedRing } from 'memcached-ring';
    class Point { x = 2; toString = 'a field'; twice() { return 2 * this.x; } }
    const store = memcachedRing({ namespace: '${unique()}', timeout: '10s' });
    await store.set('key', Array.from({ length: 20 }, () => new Point()));
    const point = (await store.get('key')).at(-1);
    console.log(point.twice(), point.toString, await store.set('key', new (class extends Error {})()).catch(() => 'refused'));
    await store.close();`;
  const args = ['--frozen-intrinsics', '--no-warnings', '--input-type=module', '-e', source];
  const output = await run(process.execPath, args, {
    env: { MEMCACHED_SERVERS: String(cluster.servers), NO_COLOR: '1', FORCE_COLOR: '0' },
  });
  expect(output).toMatchObject({ stdout: '4 a field refused\n' });
});

describe('a static constant', () => {
  class Status {
    static PAID = new Status('paid');
    static current = new Status('open');
    constructor(name) {
      this.name = name;
    }
  }

  test.each([[[]], [[Status]]])('comes back as itself, with the classes %o', async (classes) => {
    const [paid, other] = await copyOf([Status.PAID, new Status('paid')], { classes });
    expect(paid).toBe(Status.PAID);
    expect(other).not.toBe(Status.PAID);
    expect(await copyOf(new Set([Status.PAID]), { classes })).toContain(Status.PAID);
  });

  class Side {
    static BUY = new Side();
    static SELL = new Side();
    units = 1;
  }
  class Tenant {
    static ACME = keep(new Tenant(), 'acme');
    get name() {
      return stateOf(this);
    }
  }

  test('has a key of its own as an argument, though its fields are those of another instance', async () => {
    const [find, runs] = [counter(open()), []];
    for (const each of [Side.BUY, Side.SELL, Tenant.ACME, new Tenant(), Side.BUY, Tenant.ACME])
      runs.push(await find(each));
    expect(runs).toEqual([1, 2, 3, 4, 1, 3]);
  });

  test('that has changed since does not take the place of what was stored', async () => {
    const store = open();
    await store.set('key', Status.current);
    Status.current.name = 'closed';
    expect(await store.get('key')).toStrictEqual(new Status('open'));
  });
});

describe('a test in place of a type', () => {
  const money = (cents) => ({ cents, twice: () => 2 * cents });
  const codec = {
    test: (value) => 'cents' in value,
    encode: ({ cents }) => ({ cents }),
    decode: ({ cents }) => money(cents),
  };

  test('stores what a factory made, even if it also fits what encode gave', async () => {
    expect((await refusalOf([money(5)])).message).toContain('classes: [{ name, test, encode, decode }]');
    const classes = { Money: codec };
    expect((await copyOf(money(5), { classes })).twice()).toBe(10);
    expect((await copyOf(new Map([[1, money(5)]]), { classes })).get(1).twice()).toBe(10);
  });

  test('is asked about an object that holds only scalars', async () => {
    expect((await copyOf({ cents: 5 }, { classes: { Money: codec } })).twice()).toBe(10);
  });

  test('that throws is named', async () => {
    const classes = { Money: { ...codec, test: (value) => value.price.cents } };
    expect(await refusalOf({}, { classes })).toMatchObject(withCode('CODEC', /the test of "Money" threw/));
  });

  test.each([
    [codec, /needs a name/],
    [{ name: 'Money', test: codec.test }, /encode and decode/],
    [{ ...codec, type: Decimal }, /both type and test/],
  ])('is refused if it is incomplete or unclear: %#', (item, message) => {
    expect(() => open({ classes: [item] })).toThrow(message);
  });
});

describe('with learnClasses: false', () => {
  class Point {
    x = 1;
  }
  const strict = (...classes) => ({ learnClasses: false, classes });

  test('an unlisted class is refused, with advice to list it', async () => {
    expect(await refusalOf([new Point()], strict())).toMatchObject(withCode('CODEC', /classes: \[Point\]/));
  });

  test('listed classes are cached, as results and as arguments, and no source is read', async () => {
    const store = open(strict(Point, Decimal));
    const find = counter(store);
    const sourceOf = vi.spyOn(Function.prototype, 'toString');
    await store.set('key', [new Point(), new Decimal('1.5')]);
    const [point, decimal] = await store.get('key');
    const runs = [await find(new Point()), await find(new Point()), await find(new Decimal(1))];
    expect(sourceOf.mock.contexts.filter((code) => code === Point || code === Decimal)).toEqual([]);
    expect([point instanceof Point, decimal.times(2).toString(), runs]).toEqual([true, '3', [1, 1, 2]]);
  });

  test('an argument of an unlisted class makes no key', async () => {
    const [find, warnings] = [counter(open(strict())), captureWarnings()];
    expect([await find(new Point()), await find(new Point())]).toEqual([1, 2]);
    expect(warnings).toEqual([expect.stringContaining('not listed')]);
  });

  test('arguments of a listed class that differ outside their fields share no key', async () => {
    class Context {
      get tenant() {
        return stateOf(this) ?? 'public';
      }
    }
    const hiding = (value) => Object.defineProperty(new Point(), 'y', { value });
    const [find, runs] = [counter(open(strict(Context, Point))), []];
    captureWarnings();
    const all = [new Context(), keep(new Context(), 'acme'), keep(new Context(), 'initech'), hiding(1), hiding(2)];
    for (const each of [...all, new Context()]) runs.push(await find(each));
    expect(runs).toEqual([1, 2, 3, 4, 5, 1]);
  });

  test('a listed class is still refused if a getter fails on a copy', async () => {
    class Money {
      #cents = 5;
      get cents() {
        return this.#cents;
      }
    }
    expect(await refusalOf(new Money(), strict(Money))).toMatchObject(withCode('CODEC', /its cents/));
  });
});

describe('with toPlain', () => {
  class Account {
    card = '4242';
    password = 'hunter2';
  }
  Exclude()(Account.prototype, 'password');
  Transform(() => '****')(Account.prototype, 'card');
  const options = { toPlain: instanceToPlain, as: 'json' };

  test('set, a miss, a hit, a disabled store and an uncached method all apply @Transform()', async () => {
    const store = open(options);
    class Service {
      @Cacheable({ store, key: () => undefined })
      async find() {
        return new Account();
      }
    }
    captureWarnings();
    const load = (from) => from.getOrSet('key', () => new Account());
    expect([
      await copyOf(new Account(), options),
      await load(store),
      await load(store),
      await load(open({ ...options, enabled: false })),
      await new Service().find(),
    ]).toStrictEqual(Array(5).fill({ card: '****' }));
  });

  test('a promise is refused, since its JSON form would be empty', async () => {
    const error = await refusalOf(new Account(), { as: 'json', toPlain: async (value) => value });
    expect(error).toMatchObject(withCode('CODEC', /not a promise/));
  });
});
