import fc from 'fast-check';
import { expect, test } from 'vitest';
import { spellArguments } from '../../src/decorators/argument-key.js';

const spell = (args) => spellArguments(args, 'Users.find');

test('calls that differ have different keys', () => {
  const calls = [
    ...[1, '1', 1n, [1], { 0: 1 }, 0, -0, null, 'null', undefined, NaN, true, '', [], {}, { a: undefined }].map(
      (arg) => [arg],
    ),
    ...[new Date(1), new Date(2), new URL('https://a.example'), new URL('https://b.example'), 'https://a.example/'].map(
      (arg) => [arg],
    ),
    ...[
      new Map([[1, 2]]),
      new Map([[2, 1]]),
      new Set([1]),
      new Set([2]),
      Buffer.from('a'),
      new Uint8Array([97]),
      /a/,
      /a/i,
    ].map((arg) => [arg]),
    [],
    ['a:b', 'c'],
    ['a', 'b:c'],
    ['a","b'],
    ['a', 'b'],
    ['\ud800'],
    ['\ufffd'],
  ];
  expect(new Set(calls.map(spell)).size).toBe(calls.length);
});

test('the order of properties does not matter', () => {
  expect(spell([{ a: 1, b: { c: 2, d: 3 } }])).toBe(spell([{ b: { d: 3, c: 2 }, a: 1 }]));
});

test('any two calls with one key have equal arguments, and a copy has the same key', () => {
  const seen = new Map();
  const values = [fc.constantFrom(0, 1, '1', '', ',', '"', '[1]', null, undefined)];
  const args = fc.array(
    fc.anything({ values, key: fc.constantFrom('a', ':', '"'), maxKeys: 2, maxDepth: 2, withMap: true, withSet: true }),
    { maxLength: 2 },
  );
  const holds = (call) => {
    const key = spell(call);
    expect([spell(structuredClone(call)), seen.get(key) ?? call]).toEqual([key, call]);
    seen.set(key, call);
  };
  fc.assert(fc.property(args, holds), { numRuns: 5000 });
});

const cycle = [];
cycle.push(cycle);

test.each(
  [() => {}, Symbol('s'), new (class Query {})(), { deep: [Promise.resolve()] }, { [Symbol('s')]: 1 }, cycle].map(
    (arg) => [arg],
  ),
)('unkeyable argument %# is refused with a pointer to key', (arg) => {
  expect(() => spell([arg])).toThrow(/Users\.find .* key: /);
});
