import { stringify } from 'devalue';
import { describe, expect, test, vi } from 'vitest';
import { spellArguments, Unkeyable } from '../../src/decorators/keys/argument-key.js';
import { FORM, readClasses, ValueCodec } from '../../src/values/index.js';
import { withLength } from './entries.js';

const codecOf = (...classes) => new ValueCodec(readClasses(classes, 'classes'), undefined);
const nested = (levels, wrap) => Array.from({ length: levels }).reduce(wrap, { end: true });
const doubled = (levels) => nested(levels, (next) => ({ left: next, right: next }));
const depthOf = (value) => {
  let levels = 0;
  for (let at = value; at.next; at = at.next) levels++;
  return levels;
};
const sparse = () => new Array(300_000_000);

class Row {}

describe.each([21, 41])('%i objects that each hold the next one twice', (levels) => {
  test('are stored once each', () => {
    const codec = codecOf();
    const body = codec.encode(doubled(levels));
    expect(body.payload.length).toBeLessThan(2000);
    const hit = codec.decode(body);
    expect(hit.left).toBe(hit.right);
  });

  test("are refused with as: 'json', with advice to store the value itself", () => {
    expect(() => codecOf().jsonValueOf(doubled(levels))).toThrow(/repeats the same objects.*as: 'value'/);
  });

  test('make no key', () => {
    expect(() => spellArguments([doubled(levels)], new Map())).toThrow(Unkeyable);
  });
});

test('repeats are noticed though each visit makes new objects, long before the limit on objects', () => {
  let visits = 0;
  class Pair {
    toJSON() {
      visits++;
      return { both: [this.next, this.next] };
    }
  }
  const pairs = nested(41, (next) => Object.assign(new Pair(), { next }));
  expect(() => codecOf().jsonValueOf(pairs)).toThrow(/repeats the same objects/);
  const counted = Object.defineProperty({}, 'visit', { get: () => visits++, enumerable: true });
  const maps = Array.from({ length: 41 }).reduce((next) => new Map().set(1, next).set(2, next), counted);
  expect(() => spellArguments([maps], new Map())).toThrow(Unkeyable);
  expect(visits).toBeLessThan(100_000);
});

test('rows whose hidden properties all lead to one large object that cannot be stored are cached without them', () => {
  const client = { pool: Array.from({ length: 6000 }, () => ({})), close() {} };
  const rows = Array.from({ length: 1000 }, (_, id) => Object.defineProperty({ id }, 'origin', { value: { client } }));
  const codec = codecOf();
  expect(codec.decode(codec.encode(rows))).toHaveLength(1000);
  expect(codec.losses.counts.droppedProperties).toBe(1000);
});

test('many rows that share one object still have a JSON form and a key', () => {
  const shared = { tags: ['a', 'b'] };
  const rows = Array.from({ length: 20_000 }, (_, id) => ({ id, shared }));
  expect(codecOf().jsonValueOf(rows)).toHaveLength(20_000);
  expect(spellArguments([rows], new Map()).text).toContain('19999');
});

describe.each([
  ['plain data', 2500, (next) => ({ next })],
  ['data with dates', 1000, (next) => ({ next, at: new Date(5) })],
  ['an instance', 500, (next) => Object.assign(new Row(), { next })],
])('%s', (_, levels, wrap) => {
  test(`of ${levels} levels is cached`, () => {
    const codec = codecOf();
    const body = codec.encode(nested(levels, wrap));
    expect([depthOf(codec.decode(body)), depthOf(codec.prepare(body).shared())]).toEqual([levels, levels]);
  });

  test('of 100,000 levels is refused in a short message, with advice to flatten it', () => {
    expect(() => codecOf().encode(nested(100_000, wrap))).toThrow(/^.{0,200}nested too deeply.{0,40}flat list/);
  });
});

test('a value whose getter makes ever new objects is refused', () => {
  const endless = () => Object.defineProperty({}, 'next', { get: endless, enumerable: true });
  expect(() => codecOf().encode(endless())).toThrow(/nested too deeply/);
  expect(() => codecOf().jsonValueOf(endless())).toThrow(/nested too deeply/);
});

describe('instances that all differ in their fields', () => {
  const rows = (count) => Array.from({ length: count }, (_, at) => Object.assign(new Row(), { [`field${at}`]: at }));

  test('come back, up to the limit', () => {
    const codec = codecOf();
    expect(codec.decode(codec.encode(rows(9000))).at(-1)).toStrictEqual(rows(9000).at(-1));
  });

  test('are refused beyond it, and come back once their class is listed', () => {
    expect(() => codecOf().encode(rows(12_000))).toThrow(/different sets of fields.*classes: \[Row\]/);
    const codec = codecOf(Row);
    expect(codec.decode(codec.encode(rows(12_000)))).toHaveLength(12_000);
  });
});

test.each([
  ['its key', [{}, sparse(), false, {}]],
  ["an array's length", [[], 'length', false, { value: sparse() }]],
  ['an item of a typed array', [new Int8Array(1), '0', false, { value: sparse() }]],
])('a hidden property is damage if it has a huge sparse array as %s, which is never spelt out', (_, property) => {
  const text = Buffer.from(stringify({ state: [1, [property]] }, { 'hidden:': (value) => value?.state }));
  const join = vi.spyOn(Array.prototype, 'toString').mockReturnValue('0');
  expect(() => codecOf().decode({ form: FORM.graph, payload: withLength(text.length, text) })).toThrow(
    /cannot be decoded/,
  );
  expect(join).not.toHaveBeenCalled();
});
