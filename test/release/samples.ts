// Values and arguments as ordinary programs have them. Each row makes its sample anew, but never its class:
// a store refuses two classes that are alike.
import 'reflect-metadata';
import { format, isDeepStrictEqual } from 'node:util';
import { Exclude, Expose, instanceToPlain, plainToInstance, Transform, Type } from 'class-transformer';
import { IsEmail, IsInt, IsOptional, Min, ValidateNested, validateOrReject, validateSync } from 'class-validator';
import { Decimal } from 'decimal.js';

const AT = 1_700_000_000_000;

/** A row for a class that needs no arguments. */
const instanceOf = (type) => () => new type();

class Page {
  page = 1;
  limit = 20;
  search?: string = undefined;
}

class Address {
  constructor(
    readonly street = 'High Street',
    readonly city = 'Leeds',
  ) {}
}

class Assigned {
  constructor(fields = { id: 1, name: 'Ada' }) {
    Object.assign(this, fields);
  }
}

class Filter {}

const DTOS = {
  'a DTO with defaults': instanceOf(Page),
  'a DTO with parameter properties': instanceOf(Address),
  'a DTO that assigns a partial to itself': instanceOf(Assigned),
  'a DTO that is filled from outside': () => Object.assign(new Filter(), { ids: [1, 2], from: new Date(AT) }),
  'a DTO without fields': instanceOf(class Empty {}),
  'a DTO of a class without a name': instanceOf(
    class {
      id = 1;
    },
  ),
  'a DTO that holds others': instanceOf(
    class Delivery {
      to = new Address();
      stops = [new Address('Mill Lane'), new Address('Quay')];
    },
  ),
  'a DTO that copies its input in a loop': instanceOf(
    class Copied {
      constructor(input = { id: 1, name: 'Ada' }) {
        for (const [name, value] of Object.entries(input)) this[name] = value;
      }
    },
  ),
  'a DTO with a computed offset': instanceOf(
    class Paging extends Page {
      get offset() {
        return (this.page - 1) * this.limit;
      }
    },
  ),
  'a list of DTOs': () => [new Address(), new Address('Quay')],
  'DTOs inside plain data': () => ({ items: [new Address()], paging: new Page(), total: 1 }),
  'DTOs inside a map': () => new Map([['home', new Address()]]),
};

class Entity {
  id = 1;
  createdAt = new Date(AT);
  deletedAt = null;
  get isDeleted() {
    return this.deletedAt !== null;
  }
}

class Person extends Entity {
  first = 'Ada';
  last = 'Lovelace';
  get name() {
    return `${this.first} ${this.last}`;
  }
}

class Author extends Entity {
  books = [new Book(this)];
}

class Book {
  title = 'Notes';
  constructor(readonly author) {}
}

const ENTITIES = {
  'an entity with a getter': instanceOf(Entity),
  'an entity with a getter and a setter over a field': instanceOf(
    class Login {
      _email = 'ada@example.com';
      get email() {
        return this._email;
      }
      set email(text) {
        this._email = text.toLowerCase();
      }
    },
  ),
  'an entity whose getter sums its lines': instanceOf(
    class Order {
      lines = [{ price: 3, count: 2 }];
      get total() {
        return this.lines.reduce((sum, { price, count }) => sum + price * count, 0);
      }
    },
  ),
  'an entity whose getter reads the clock': instanceOf(
    class Token {
      expiresAt = new Date(AT);
      get isExpired() {
        return this.expiresAt.getTime() < Date.now();
      }
    },
  ),
  'an entity whose getter throws without its relation': instanceOf(
    class Review {
      product = undefined;
      get productName() {
        return this.product.name;
      }
    },
  ),
  'an entity whose getter keeps its result in a field': instanceOf(
    class Article {
      title = 'On Tea';
      _slug = undefined;
      get slug() {
        this._slug ??= this.title.toLowerCase().replaceAll(' ', '-');
        return this._slug;
      }
    },
  ),
  'an entity whose getter destructures it': instanceOf(
    class Box {
      width = 2;
      height = 3;
      get area() {
        const { width, height } = this;
        return width * height;
      }
    },
  ),
  'an entity with methods that change it': instanceOf(
    class Cart {
      items = ['tea'];
      add(item) {
        this.items.push(item);
        return this;
      }
    },
  ),
  'an entity with an async hook': instanceOf(
    class Member {
      password = 'secret';
      async beforeInsert() {
        this.password = await Promise.resolve(btoa(this.password));
      }
    },
  ),
  'an entity that reads a field by its name': instanceOf(
    class Row {
      id = 1;
      get(name) {
        return this[name];
      }
    },
  ),
  'an entity with bytes, a BigInt, a map and a set': instanceOf(
    class Upload {
      bytes = Buffer.from('abc');
      size = 2n ** 40n;
      headers = new Map([['type', 'text/plain']]);
      labels = new Set(['new']);
    },
  ),
  'entities that refer to each other': instanceOf(Author),
  'an entity that can be iterated': instanceOf(
    class Playlist {
      songs = ['one', 'two'];
      *[Symbol.iterator]() {
        yield* this.songs;
      }
    },
  ),
};

const CONVERSIONS = {
  'a toJSON that picks fields': instanceOf(
    class Profile extends Person {
      toJSON() {
        return { id: this.id, name: this.name };
      }
    },
  ),
  'a toJSON that leaves a field out': instanceOf(
    class Credentials {
      user = 'ada';
      password = 'secret';
      toJSON() {
        const { password: _, ...rest } = this;
        return rest;
      }
    },
  ),
  'a toJSON that spreads this': instanceOf(
    class Card extends Person {
      toJSON() {
        return { ...this, name: this.name };
      }
    },
  ),
  'a toJSON that walks the entries of this': instanceOf(
    class Sparse extends Page {
      toJSON() {
        return Object.fromEntries(Object.entries(this).filter(([, value]) => value !== undefined));
      }
    },
  ),
  'a toString that calls JSON.stringify': instanceOf(
    class Cursor {
      after = 7;
      toString() {
        return JSON.stringify(this);
      }
    },
  ),
  'a valueOf and a Symbol.toPrimitive': instanceOf(
    class Celsius {
      degrees = 21;
      valueOf() {
        return this.degrees;
      }
      [Symbol.toPrimitive](hint) {
        return hint === 'string' ? `${this.degrees} °C` : this.degrees;
      }
    },
  ),
  'a Symbol.toStringTag': instanceOf(
    class Ticket {
      seat = 12;
      get [Symbol.toStringTag]() {
        return 'Ticket';
      }
    },
  ),
};

class Account {
  @Expose({ name: 'login' }) name = 'ada';
  @Exclude() password = 'secret';
  @Expose({ groups: ['admin'] }) notes = 'none';
}

class Query {
  @Type(() => Number) page = 1;
  @Type(() => Date) since = new Date(AT);
  @Transform(({ value }) => String(value).trim()) search = '';
  @Type(() => Address) near = new Address();
}

@Exclude()
class Summary {
  @Expose() id = 1;
  cost = 5;
  @Expose() get label() {
    return `#${this.id}`;
  }
}

class SignUp {
  @IsEmail() email = 'ada@example.com';
  @IsOptional() @IsInt() @Min(18) age = 36;
}

class Team {
  @ValidateNested({ each: true }) @Type(() => SignUp) members = [];
}

const DECORATED = {
  'a class with @Exclude and @Expose': instanceOf(Account),
  'a class that is excluded as a whole, with an exposed getter': instanceOf(Summary),
  'what plainToInstance makes of a query string': () =>
    plainToInstance(Query, { page: '2', since: new Date(AT).toISOString(), search: ' tea ', near: { city: 'York' } }),
  'a toJSON that calls instanceToPlain': instanceOf(
    class Serialised extends Account {
      toJSON() {
        return instanceToPlain(this);
      }
    },
  ),
  'a class with class-validator rules': instanceOf(SignUp),
  'nested DTOs that have been validated': () => {
    const team = plainToInstance(Team, { members: [{ email: 'bob@example.com' }] });
    validateSync(team);
    return team;
  },
  'a constructor that calls validateSync': instanceOf(
    class Checked extends SignUp {
      constructor() {
        super();
        if (validateSync(this).length > 0) throw new Error('It is not valid.');
      }
    },
  ),
  'a hook that calls validateOrReject': instanceOf(
    class Hooked extends SignUp {
      async beforeInsert() {
        await validateOrReject(this);
      }
    },
  ),
  'a getter that calls validateSync': instanceOf(
    class Form extends SignUp {
      get isValid() {
        return validateSync(this).length === 0;
      }
    },
  ),
};

const timestamped = (Base) =>
  class extends Base {
    updatedAt = new Date(AT);
  };

abstract class Shape {
  abstract get area(): number;
  describe() {
    return `${this.constructor.name} of ${this.area}`;
  }
}

function Legacy(this: { id: number }) {
  this.id = 1;
}
Legacy.prototype.next = function () {
  return this.id + 1;
};
Legacy.prototype.kind = 'legacy';

function LegacyChild(this: { id: number; name: string }) {
  Legacy.call(this);
  this.name = 'child';
}
Object.setPrototypeOf(LegacyChild.prototype, Legacy.prototype);

const INHERITANCE = {
  'a subclass': instanceOf(Person),
  'a third level that calls super': instanceOf(
    class Doctor extends Person {
      override get name() {
        return `Dr ${super.name}`;
      }
    },
  ),
  'a subclass of an abstract class': instanceOf(
    class Square extends Shape {
      side = 2;
      get area() {
        return this.side ** 2;
      }
    },
  ),
  'a class with a mixin': instanceOf(class Post extends timestamped(Entity) {}),
  'a constructor function': instanceOf(Legacy),
  'a constructor function that calls its base': instanceOf(LegacyChild),
  'an instance whose constructor never ran': () => Object.assign(Object.create(Address.prototype), { city: 'York' }),
};

class Role {
  static ADMIN = new Role('admin');
  static GUEST = new Role('guest');
  constructor(readonly name) {}
  get isAdmin() {
    return this === Role.ADMIN;
  }
}

class Direction {
  static UP = new Direction();
  static DOWN = new Direction();
  opposite() {
    return this === Direction.UP ? Direction.DOWN : Direction.UP;
  }
}

class Money {
  static ZERO = new Money(0);
  constructor(
    readonly cents,
    readonly currency = 'EUR',
  ) {
    Object.freeze(this);
  }
  plus(other) {
    return new Money(this.cents + other.cents, this.currency);
  }
  toString() {
    return new Intl.NumberFormat('en', { style: 'currency', currency: this.currency }).format(this.cents / 100);
  }
}

class Invoice {
  static table = 'invoices';
  static #total = 5;
  static create() {
    return Object.assign(new Invoice(), { total: Invoice.#total });
  }
  total = 0;
}

const STATICS = {
  'a static constant': () => Role.ADMIN,
  'a static constant that only its name tells apart': () => Direction.DOWN,
  'an instance that is none of the constants of its class': () => new Role('editor'),
  'an entity that holds constants': () => Object.assign(new Entity(), { role: Role.GUEST, balance: Money.ZERO }),
  'a class with a static text, a factory and a private static field': () => Invoice.create(),
  'a class that reads its static limit': instanceOf(
    class Limited {
      static MOST = 100;
      limit = 500;
      get take() {
        return Math.min(this.limit, Limited.MOST);
      }
    },
  ),
};

const ShortDecimal = Decimal.clone({ precision: 5 });

const VALUE_OBJECTS = {
  'a frozen value object': () => new Money(250),
  'a value object that checks its input': instanceOf(
    class Email {
      constructor(readonly value = 'ada@example.com') {
        if (!/^\S+@\S+$/.test(value)) throw new TypeError('This is no address.');
      }
      equals(other) {
        return other instanceof Email && other.value === this.value;
      }
    },
  ),
  'a value object with frozen props': instanceOf(
    class Period {
      props = Object.freeze({ from: new Date(0), to: new Date(AT) });
      get length() {
        return this.props.to.getTime() - this.props.from.getTime();
      }
    },
  ),
  'a value object that clones itself': instanceOf(
    class Settings {
      theme = 'dark';
      with(changes) {
        return Object.assign(Object.create(Object.getPrototypeOf(this)), this, changes);
      }
    },
  ),
  'an id that wraps bytes': instanceOf(
    class Id {
      bytes = Buffer.from('0123456789ab');
      toJSON() {
        return this.bytes.toString('hex');
      }
    },
  ),
  'a Decimal': () => new Decimal('19.99'),
  'a Decimal that is no number': () => new Decimal(Number.NaN),
  'a Decimal of a clone with its own precision': () => new ShortDecimal('1.5'),
  'an entity that computes with Decimals': instanceOf(
    class Line {
      price = new Decimal('0.1');
      count = 3;
      get total() {
        return this.price.times(this.count);
      }
    },
  ),
};

const fullName = ({ first, last }) => `${first} ${last}`;
const pick = (object, names) => Object.fromEntries(names.map((name) => [name, object[name]]));
const repository = { save: async (entity) => entity };
const LABELS = new Map([[1, 'first']]);

function assertNamed(person) {
  if (!person.first) throw new TypeError('The name is missing.');
}

const HELPERS = {
  'a getter that hands this to a helper': instanceOf(
    class Greeted extends Person {
      get greeting() {
        return `Hello, ${fullName(this)}`;
      }
    },
  ),
  'a toJSON that hands this to a helper': instanceOf(
    class Picked extends Person {
      toJSON() {
        return pick(this, ['id', 'first']);
      }
    },
  ),
  'a toString that hands this to util.format': instanceOf(
    class Logged extends Address {
      override toString() {
        return format('%j', this);
      }
    },
  ),
  'a method that hands this to a repository': instanceOf(
    class Saved extends Entity {
      save() {
        return repository.save(this);
      }
    },
  ),
  'a method that hands this to its argument': instanceOf(
    class Visited extends Entity {
      accept(visitor) {
        return visitor.visit(this);
      }
    },
  ),
  'a method that compares this through a helper': instanceOf(
    class Compared extends Address {
      equals(other) {
        return isDeepStrictEqual(this, other);
      }
    },
  ),
  'a method that hands this to a static of its class': instanceOf(
    class Mapped extends Entity {
      static toRow(entity) {
        return { id: entity.id };
      }
      row() {
        return Mapped.toRow(this);
      }
    },
  ),
  'a method that clones this with structuredClone': instanceOf(
    class Snapshotted extends Entity {
      snapshot() {
        return structuredClone(this);
      }
    },
  ),
  'a constructor that hands this to a check': instanceOf(
    class Named extends Person {
      constructor() {
        super();
        assertNamed(this);
      }
    },
  ),
  'a getter that looks a field up in an outside map': instanceOf(
    class Labelled extends Entity {
      get label() {
        return LABELS.get(this.id);
      }
    },
  ),
};

const shared = { id: 1 };

const PLAIN_DATA = {
  text: () => 'a "quoted" ключ 🌍\n',
  'long text': () => 'tea '.repeat(200),
  'a number': () => -1.5,
  'a boolean': () => false,
  null: () => null,
  'special numbers': () => [Number.NaN, -0, Number.NEGATIVE_INFINITY, 2n ** 70n],
  'empty containers': () => [{}, [], ''],
  'an object whose properties are not sorted': () => ({ name: 'Ada', id: 1, 10: 'ten', 2: 'two' }),
  'a nested filter': () => ({ where: { OR: [{ age: { gte: 18 } }, { roles: { in: ['admin'] } }] }, take: 10 }),
  'undefined fields and items': () => ({ page: 1, search: undefined, ids: [1, undefined] }),
  'an object without a prototype': () => Object.assign(Object.create(null), { q: 'tea' }),
  'a frozen object': () => Object.freeze({ ids: Object.freeze([1, 2]) }),
  'an object that occurs twice': () => ({ owner: shared, editor: shared }),
  'a cycle': () => {
    const parent = { children: [] };
    parent.children.push({ parent });
    return parent;
  },
  'a hundred rows': () => Array.from({ length: 100 }, (_, id) => ({ id, at: new Date(AT + id) })),
  'an object with a hidden property': () => Object.defineProperty({ id: 1 }, '_request_id', { value: 'r1' }),
};

const BUILT_INS = {
  'a Date': () => new Date(AT),
  'a RegExp': () => /^tea/giu,
  'a URL': () => new URL('https://example.com/a?b=c#d'),
  URLSearchParams: () => new URLSearchParams('b=2&a=1&a=3'),
  'a Map with objects as keys': () => new Map([[{ id: 1 }, [new Date(AT)]]]),
  'a Set': () => new Set([3, 1, 2]),
  'a Buffer': () => Buffer.from([0, 193, 255]),
  'a Uint8Array': () => new Uint8Array([1, 2]),
  'a Float32Array': () => new Float32Array([0.5, -1]),
  'an ArrayBuffer': () => new Uint8Array([1, 2]).buffer,
};

const SORT_ORDERS = {
  'a sort order in words': () => ({ name: 'ASC', age: 'DESC' }),
  'a sort order in numbers': () => ({ name: 1, age: -1 }),
  'a sort order from a query string': () => ({ name: '1', age: '-1' }),
  'a sort order of only ones': () => ({ y: 1, x: 1 }),
  'a sort order under a field': () => ({ take: 5, sort: { name: 1, age: 1 } }),
  'a sort order through a relation': () => ({ order: { team: { name: 'asc' }, age: 'desc' } }),
  'a sort order that places nulls': () => ({ name: { sort: 'asc', nulls: 'last' }, age: 'desc' }),
  'a sort order with an empty field': () => ({ name: 'ASC', id: undefined, age: 'DESC' }),
  'a sort order as a list': () => [{ name: 'asc' }, { age: 'desc' }],
  'a sort order as a DTO': instanceOf(
    class Sorting {
      name = 'ASC';
      age = 'DESC';
    },
  ),
  'ones that are ids and paging': () => ({ userId: 1, page: 1 }),
  'a limit of minus one': () => ({ page: 1, limit: -1 }),
};

export const SAMPLES: [name: string, make: () => unknown][] = [
  DTOS,
  ENTITIES,
  CONVERSIONS,
  DECORATED,
  INHERITANCE,
  STATICS,
  VALUE_OBJECTS,
  HELPERS,
  PLAIN_DATA,
  BUILT_INS,
  SORT_ORDERS,
].flatMap(Object.entries);
