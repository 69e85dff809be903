import { readFileSync } from 'node:fs';
import { inspect, isDeepStrictEqual } from 'node:util';
import { deserialize, serialize } from 'node:v8';
import { runInNewContext } from 'node:vm';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { FORM, ValueCodec } from '../../src/values/index.js';
import { captureWarnings, failureOf, openStore, sharedCluster, withCode } from '../support/servers.js';
import { plant, withLength } from './entries.js';

const cluster = sharedCluster({ nodes: 1 });
const open = (options = {}) => openStore({ servers: cluster.servers, timeout: '10s', ...options });
const codec = new ValueCodec(new Map(), undefined);
const copyOf = (value) => codec.decode(codec.encode(value));
const withKeys = (count, prefix = 'key') =>
  Object.fromEntries(Array.from({ length: count }, (_, index) => [prefix + index, new Date(index)]));

describe('cached values keep their types', () => {
  const cycle = { name: 'loop' };
  cycle.self = cycle;
  const values = [
    ...[0, -0, NaN, Infinity, 123, '123', '', '\ud800', '\ufeffx', false, null, 2n ** 70n, new Date(5), /a/gi, cycle],
    ...[64, 127, -33, 2 ** 32, -(2 ** 31) - 1, 0.1, 5n, -(2n ** 63n), 2n ** 63n, new Date(-8.64e15), 'é😀'],
    ...[Buffer.from([0, 255]), new Uint8Array([1, 2]), new Float64Array([1.5])],
    ...[new URL('https://example.com/a'), new URLSearchParams('a=1')],
    new Map([[{ id: 1 }, new Set([1n])]]),
    { at: new Date(5), bytes: [Buffer.from('nested'), Buffer.alloc(0)], missing: undefined, list: [1, undefined] },
    { type: 'Buffer', data: [1] },
    { hasOwnProperty: 1, toJSON: 2, '': 3, 'a"b\u2028': 4, '\ud800': 5 },
    ['\ud83d', '\ude00'],
    Object.assign([], { 1: 'after a hole' }),
    Object.assign(Object.create(null), { a: 1 }),
    JSON.parse('{"__proto__": {"admin": true}}'),
    withKeys(200),
    Array.from({ length: 40 }, (_, index) => withKeys(1, `shape${index}`)),
  ];

  test.each(values.map((value) => [value]))('%o, alone and inside an object', async (value) => {
    const store = open();
    await Promise.all([store.set('alone', value), store.getOrSet('inside', () => ({ value }), { tags: ['t'] })]);
    expect(await store.get('alone')).toStrictEqual(value);
    expect(await store.get('inside')).toStrictEqual({ value });
  });

  test('any mix of built-in types', () => {
    const anything = fc.anything({
      withBigInt: true,
      withDate: true,
      withMap: true,
      withSet: true,
      withTypedArray: true,
      withSparseArray: true,
      withNullPrototype: true,
      withUnicodeString: true,
    });
    const holds = (value) => {
      fc.pre(!fc.stringify(value).includes('"__proto__"'));
      expect(fc.stringify(copyOf(value))).toBe(fc.stringify(value));
    };
    const common = fc.anything({ withDate: true, withUnicodeString: true });
    fc.assert(fc.property(fc.oneof(anything, common), holds), { numRuns: 1000 });
  });

  test('a field named constructor', () => {
    expect(Object.entries(copyOf([{ constructor: 'Ferrari' }])[0])).toEqual([['constructor', 'Ferrari']]);
  });

  test.each([new Date(5), { at: new Date(5) }, [new Date(5)], Buffer.from('x')].map((part) => [part]))(
    'a part that occurs twice is one object: %o',
    (part) => {
      const [, first, second] = copyOf([new Date(1), part, part]);
      expect(first).toStrictEqual(part);
      expect(second).toBe(first);
    },
  );

  test('the objects of another realm, as under Jest', () => {
    const body = codec.encode(runInNewContext('({ at: new Date(5), list: [{ a: 1 }] })'));
    expect(body.form).toBe(FORM.packed);
    expect(codec.decode(body)).toStrictEqual({ at: new Date(5), list: [{ a: 1 }] });
  });

  test('a view, without the rest of the buffer under it', () => {
    const bytes = new TextEncoder().encode('SECRETSECRETmine').buffer;
    const [floats, view] = copyOf([new Float32Array(bytes, 12, 1), new DataView(bytes, 12, 4)]);
    expect(floats).toBeInstanceOf(Float32Array);
    expect(view).toBeInstanceOf(DataView);
    expect(Buffer.from(floats.buffer).toString()).toBe('mine');
    expect(Buffer.from(view.buffer).toString()).toBe('mine');
  });
});

test.each([
  [{ id: 1, name: 'Ada' }, 'json'],
  [{ id: 1, born: new Date(5) }, 'packed'],
  [[{ id: 1 }], 'packed'],
  [new Set([1]), 'rich'],
])('%o takes the form %s', (value, form) => {
  expect(codec.encode(value).form).toBe(FORM[form]);
});

test('what somebody has added to Object.prototype is not stored', () => {
  const codec = new ValueCodec(new Map(), undefined);
  Object.prototype.added = 'inherited';
  let body: ReturnType<typeof codec.encode>;
  try {
    body = codec.encode([{ name: 'Ada' }]);
  } finally {
    delete Object.prototype.added;
  }
  expect(codec.decode(body)).toStrictEqual([{ name: 'Ada' }]);
});

test('what the caller changes after the call does not reach the entry', async () => {
  const store = open();
  const value = { count: 1, bytes: Buffer.from('a') };
  const stored = store.set('key', value);
  value.count = 2;
  value.bytes.fill('b');
  await stored;
  expect(await store.get('key')).toEqual({ count: 1, bytes: Buffer.from('a') });
});

test.each([
  [Object.assign([1], { total: 9 })],
  [Object.assign([], { 1: 'one hole and one field', total: 9 })],
  [{ match: /(?<year>\d+)/.exec('2026') }],
  [Object.assign(new Map(), { total: 9 })],
  [{ at: Object.assign(new Date(5), { zone: 'UTC' }) }],
])('set refuses the extra fields of %o', async (value) => {
  await expect(open().set('key', value)).rejects.toMatchObject(withCode('CODEC', /fields of its own/));
});

test.each([
  [{ password: 'hunter2', run() {} }],
  [{ 'hunter2@example.com': Symbol('x') }],
  [new Map([['hunter2', () => {}]])],
])('no error quotes the value %#', async (value) => {
  const error = await failureOf(open().set('key', value));
  expect(error.code).toBe('CODEC');
  expect(inspect(error, { depth: 9 })).not.toContain('hunter2');
});

test.each([
  [FORM.json, Buffer.from('{"broken')],
  [FORM.packed, Buffer.alloc(20, 0xff)],
  ...[
    '[{"__proto__":1},{"polluted":2},true]',
    '[["null","__proto__",1],{"polluted":2},true]',
    '[["Function",1],"globalThis.polluted=1"]',
    '[["constructor",1],1]',
  ].map((text) => [FORM.rich, withLength(text.length, Buffer.from(text))]),
])('a broken or hostile payload of form %i is a miss, and changes nothing: %s', async (form, payload) => {
  captureWarnings();
  const store = open();
  await plant(store, 'key', form, payload);
  expect(await store.get('key')).toBeUndefined();
  expect(globalThis.polluted).toBeUndefined();
  expect(store.errors).toMatchObject([{ code: 'CODEC' }]);
});

test("a codec of one's own replaces the built-in one, and neither reads the other's entries", async () => {
  const store = open({ codec: { encode: serialize, decode: deserialize } });
  const builtIn = open({ namespace: store.namespace });
  await Promise.all([store.set('own', new RangeError('x')), builtIn.set('built-in', { a: 1 })]);
  expect(await store.get('own')).toEqual(new RangeError('x'));
  expect(await store.get('built-in')).toBeUndefined();
  expect(await builtIn.get('own')).toBeUndefined();
});

test("the manual's codec caches what node:v8 restores, and refuses an instance", async () => {
  const [, options] = /## Your own codec[\s\S]*?memcachedRing\(([\s\S]*?)\);\n```/.exec(
    readFileSync('docs/values.md', 'utf8'),
  );
  const given = { isDeepStrictEqual, serialize, deserialize };
  const store = open(new Function(...Object.keys(given), `return ${options}`)(...Object.values(given)));
  await store.set('key', new Map([[1, new Date(5)]]));
  expect(await store.get('key')).toStrictEqual(new Map([[1, new Date(5)]]));
  await expect(store.set('key', { id: new (class ObjectId {})() })).rejects.toMatchObject(withCode('CODEC'));
});
