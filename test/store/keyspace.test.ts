import fc from 'fast-check';
import { expect, test } from 'vitest';
import { isKey } from '../../src/limits/key.js';
import { Keyspace } from '../../src/store/format/keyspace.js';

// Few pieces, most of them meaningful to the mapping, so that near collisions are common.
const PIECES = [
  ...'a:/#@% \né😀',
  '\ud83d',
  '\ude00',
  '\ufffd',
  '%20',
  '%%',
  '#tag:',
  'stamp',
  'x'.repeat(99),
  'é'.repeat(61),
];
const text = (minLength) =>
  fc.array(fc.constantFrom(...PIECES), { minLength, maxLength: 4 }).map((pieces) => pieces.join(''));
const input = fc.tuple(fc.array(text(1), { maxLength: 2 }), fc.constantFrom('entry', 'tagKey', 'stamp'), text(0));

test('every input maps to a valid server key that no other input has', () => {
  const inputs = new Map();
  const holds = ([path, kind, name]) => {
    const space = new Keyspace(path);
    const key = kind === 'stamp' ? space.stampKey : space[kind](name);
    const identity = JSON.stringify([path, kind, kind === 'stamp' || name]);
    expect([isKey(key), inputs.get(key) ?? identity]).toEqual([true, identity]);
    inputs.set(key, identity);
  };
  fc.assert(fc.property(input, holds), { numRuns: 20_000 });
});

test('a server key of 250 bytes stays readable, and one of 251 is hashed', () => {
  const space = new Keyspace(['shop']);
  expect(space.entry('k'.repeat(245))).toBe(`shop:${'k'.repeat(245)}`);
  expect(space.entry('k'.repeat(246))).toMatch(/^shop:k{48}%%[\w-]{43}$/);
});
