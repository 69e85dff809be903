import 'reflect-metadata';
import { Exclude, Expose, Type } from 'class-transformer';
import { describe, expect, test } from 'vitest';
import { toJsonValue } from '../../src/values/index.js';

class Account {
  name = 'Ada';
  password = 'hunter2';
}
Exclude()(Account.prototype, 'password');

test('the JSON form is what JSON.parse makes of JSON.stringify', () => {
  expect(toJsonValue({ at: new Date(5), none: undefined, bytes: Buffer.from([1]), password: 'plain' })).toStrictEqual({
    at: '1970-01-01T00:00:00.005Z',
    bytes: { type: 'Buffer', data: [1] },
    password: 'plain',
  });
});

test('undefined has no JSON form', () => {
  expect(toJsonValue(undefined)).toBeUndefined();
});

test('a BigInt and a cycle are refused', () => {
  const cycle = [];
  cycle.push(cycle);
  for (const value of [1n, cycle]) expect(() => toJsonValue(value)).toThrow(expect.objectContaining({ code: 'CODEC' }));
});

test('a collection that throws when it is read is refused', () => {
  const unloaded = { toJSON: () => [{ id: 1 }], [Symbol.iterator]: () => JSON.parse('not loaded') };
  expect(() => toJsonValue({ unloaded })).toThrow(expect.objectContaining({ code: 'CODEC' }));
});

describe('a field that class-transformer hides', () => {
  class Team {
    members = new Set([new Account()]);
    toJSON() {
      return { members: [...this.members].map((member) => ({ ...member })) };
    }
  }
  class OptIn {
    name = 'Ada';
    password = 'hunter2';
  }
  Exclude()(OptIn);
  Expose()(OptIn.prototype, 'name');
  class Staff {
    name = 'Ada';
    salary = 1;
  }
  Expose({ groups: ['admin'] })(Staff.prototype, 'salary');
  class Post {
    readers = [{ ...new Account() }];
  }
  Type(() => Account)(Post.prototype, 'readers');
  class Feed {
    latest = { ...new Post() };
  }
  Type(() => Post)(Feed.prototype, 'latest');
  class Model {
    values = { name: 'Ada', token: 'hunter2' };
    toJSON() {
      return this.values;
    }
  }
  Exclude()(Model);
  Expose()(Model.prototype, 'name');

  test.each([
    ['in the value itself', new Account(), { name: 'Ada' }],
    ['deep in plain data', { rows: [{ owner: new Account() }] }, { rows: [{ owner: { name: 'Ada' } }] }],
    ['in a subclass', new (class Admin extends Account {})(), { name: 'Ada' }],
    ["behind another class's toJSON", new Team(), { members: [{ name: 'Ada' }] }],
    ['by @Exclude() on its class', new OptIn(), { name: 'Ada' }],
    ['by @Exclude() on a class whose toJSON makes the field', new Model(), { name: 'Ada' }],
    ['in plain data that @Type() gives a class', new Post(), { readers: [{ name: 'Ada' }] }],
    ['two levels of @Type() deep', new Feed(), { latest: { readers: [{ name: 'Ada' }] } }],
    ['by a group', new Staff(), { name: 'Ada' }],
  ])('is left out: %s', (_, value, json) => {
    expect(toJsonValue(value)).toStrictEqual(json);
  });

  test('stays if it is only excluded from input', () => {
    class Row {
      id = 1;
    }
    Exclude({ toClassOnly: true })(Row.prototype, 'id');
    expect(toJsonValue(new Row())).toStrictEqual({ id: 1 });
  });

  class Page {
    #owner = new Account();
    toJSON() {
      return { owner: this.#owner };
    }
  }

  test.each([
    ['an instance', new Page()],
    ['a plain object', { toJSON: () => ({ owner: new Account() }) }],
  ])('does not get out through the toJSON of %s that has it from elsewhere', (_, value) => {
    expect(toJsonValue(value)).toStrictEqual({ owner: { name: 'Ada' } });
  });

  test('is refused if a toJSON copied it from somewhere unknown', () => {
    const account = new Account();
    class Wrapper {
      toJSON() {
        return { owner: { ...account } };
      }
    }
    expect(() => toJsonValue(new Wrapper())).toThrow(/at owner\.password .*@Exclude/);
  });
});
