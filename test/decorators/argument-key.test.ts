import { EventEmitter } from 'node:events';
import { Decimal } from 'decimal.js';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { spellArguments, spellFields, Unkeyable } from '../../src/decorators/keys/argument-key.js';

const spell = (args, classes = new Map()) => spellArguments(args, classes).text;
const make = (Class, fields = {}) => Object.assign(new Class(), fields);

class Query {}
class Filter {}
class SubQuery extends Query {}
const OtherQuery = class Query {
  isOther() {}
};

test('calls that differ have different keys', () => {
  const [toSelf, toParent] = [{ a: {} }, { a: {} }];
  toSelf.a.b = toSelf.a;
  toParent.a.b = toParent;
  const singleArguments = [
    ...[1, '1', 1n, [1], { 0: 1 }, 0, -0, null, 'null', undefined, NaN, true, '', [], {}, { a: undefined }],
    ...[new Date(1), new Date(2), new URL('https://a.example'), new URL('https://b.example'), 'https://a.example/'],
    ...[new Map([[1, 2]]), new Map([[2, 1]]), new Set([1]), new Set([2]), Buffer.from('a'), new Uint8Array([97])],
    ...[/a/, /a/i, 'a","b', '\ud800', '\ufffd', toSelf, toParent],
    ...[new Query(), new Filter(), new SubQuery(), new OtherQuery(), make(Query, { a: undefined })],
    ...[new Decimal('19.99'), new Decimal('-19.99'), new Decimal('199.9')],
  ];
  const calls = [...singleArguments.map((arg) => [arg]), [], ['a:b', 'c'], ['a', 'b:c'], ['a', 'b']];
  expect(new Set(calls.map((call) => spell(call))).size).toBe(calls.length);
});

test('the order of properties does not matter', () => {
  expect(spell([{ a: 1, b: make(Query, { c: 2, d: 3 }) }])).toBe(spell([{ b: make(Query, { d: 3, c: 2 }), a: 1 }]));
});

const reversed = (object) => Object.fromEntries(Object.entries(object).reverse());

test.each([
  { name: 'ASC', age: 'DESC' },
  { name: 'asc', age: 'asc', id: undefined },
  { name: 'ascending', age: 'DESC NULLS LAST' },
  { name: 'ascend', age: 'desc_nulls_last', id: null, city: '' },
  { name: 1, age: -1 },
  { name: '1', age: '-1' },
  { score: { $meta: 'textScore' }, age: -1 },
  { team: { name: 'ASC' }, age: { direction: 'DESC', nulls: 'LAST' } },
])('the sort order %j has another key in reverse, and the same fields', (order) => {
  expect(spell([{ take: 5, order }])).not.toBe(spell([{ take: 5, order: reversed(order) }]));
  expect(spell([make(Query, order)])).not.toBe(spell([make(Query, reversed(order))]));
  expect(spellFields([order])).toBe(spellFields([reversed(order)]));
});

test.each(['sort', '$sort', 'orderBy'])('under the field %s, ascending numbers alone are a sort order', (field) => {
  expect(spell([{ [field]: { name: 1, age: 1 } }])).not.toBe(spell([{ [field]: { age: 1, name: 1 } }]));
});

test.each([
  { name: 1, age: 1 },
  { name: '1', _id: '1' },
  { userId: 1, createdAt: -1 },
  { order: { total: 'DESC' }, name: 'ASC' },
])('%j is a sort order also as an argument by itself', (order) => {
  expect(spell([order])).not.toBe(spell([reversed(order)]));
});

test.each([
  { page: 1, order: 'ASC' },
  { page: 1, limit: -1 },
  { userId: 1, status: 1 },
  { sort: 'asc', nulls: 'last' },
  { where: { id: 1 }, sort: { name: -1 } },
  { where: {}, order: { age: 'ASC', name: 'DESC' } },
  { userId: 1, page: 1 },
  { sort: { name: 1 }, page: 1 },
  { sort: 'name', order: 'ASC' },
  { page: 1, limit: 20 },
  { page: 1, ids: [1] },
  { page: 1, at: new Date(5) },
  { sort: undefined, page: 1 },
  { take: 5, order: { name: 'ASC', age: 'DESC' } },
])('%j is no sort order, so it has the same key in reverse', (query) => {
  expect(spell([query])).toBe(spell([reversed(query)]));
});

test('a projection is no sort order', () => {
  expect(spell([{ select: { name: 1, age: 1 } }])).toBe('{"select":{"age":1,"name":1}}');
});

test('any two calls with one key have equal arguments, instances included, and a copy has the same key', () => {
  const leaf = fc.constantFrom(0, 1, '1', '', ',', '"', '[1]', '^0', '{}', null, undefined);
  const { value } = fc.letrec((tie) => {
    const fields = fc.dictionary(fc.constantFrom('a', ':', '"'), tie('value'), { maxKeys: 2, noNullPrototype: true });
    const list = fc.array(tie('value'), { maxLength: 2 });
    return {
      value: fc.oneof(
        { maxDepth: 2 },
        leaf,
        list,
        fields,
        list.map((items) => new Set(items)),
        list.map((items) => new Map(items.entries())),
        fc.tuple(fc.constantFrom(Query, Filter, SubQuery, OtherQuery), fields).map(([Class, own]) => make(Class, own)),
      ),
    };
  });
  const [seen, classes] = [new Map(), new Map()];
  let repeatsWithInstances = 0;
  const holds = ([call, copy]) => {
    const { text, isPlain } = spellArguments(call, classes);
    expect(spell(copy)).toBe(text);
    expect(seen.get(text) ?? call).toStrictEqual(call);
    expect(text === (spellFields(call) ?? text)).toBe(isPlain);
    if (text.includes('~') && seen.has(text)) repeatsWithInstances++;
    seen.set(text, call);
  };
  fc.assert(fc.property(fc.clone(fc.array(value, { maxLength: 2 }), 2), holds), { numRuns: 5000 });
  expect(repeatsWithInstances).toBeGreaterThan(50);
});

test('the fields of an instance read as those of a plain object, whatever its class and its unset fields', () => {
  expect(spellFields([make(Query, { page: 1, sort: undefined })])).toBe(spell([{ page: 1 }]));
});

class Money {
  #cents = 1;
  get cents() {
    return this.#cents;
  }
}

/** Each of these refers to all of them. */
const web = Array.from({ length: 30 }, () => new Query());
for (const node of web) node.others = web.slice();

test.each([
  ['a function', () => {}],
  ['a symbol', Symbol('s')],
  ['a promise', { deep: [Promise.resolve()] }],
  ['a symbol property', { [Symbol('s')]: 1 }],
  ['a non-enumerable property', Object.defineProperty({}, 'tenant', { value: 1 })],
  ['inherited fields', Object.create({ tenant: 1 })],
  ['fields inherited from a bare object', Object.create(Object.assign(Object.create(null), { tenant: 1 }))],
  ['an array with a property', Object.assign([1], { total: 2 })],
  ['a subclass of Map', new (class Index extends Map {})()],
  ['private fields', new Money()],
  ['a method in a field', make(Query, { matches() {} })],
  ['a proxy of an instance', new Proxy(new Query(), {})],
  ['an emitter', new EventEmitter()],
  ['a fetch Request', new Request('https://a.example')],
  ['endless paths', web[0]],
])('an argument with %s makes no key', (_, arg) => {
  expect(() => spell([arg])).toThrow(Unkeyable);
});

test('the second class that one function made gets no key, since its source does not tell it from the first', () => {
  const filterOn = (column) =>
    class ColumnFilter {
      column() {
        return column;
      }
    };
  const classes = new Map();
  spell([new (filterOn('name'))()], classes);
  expect(() => spell([new (filterOn('email'))()], classes)).toThrow(/second class/);
});
