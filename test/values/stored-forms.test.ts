// What forms 6 and 7 stored. Never change the fixture or an expectation here: give a new form a new number.
import { readFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { readClasses, ValueCodec } from '../../src/values/index.js';

const STORED = JSON.parse(readFileSync('test/fixtures/forms-6-and-7.json', 'utf8'));

// From text, because a stored tag holds a hash of the source, which a formatter or a compiler would change.
const Point = new Function('return class Point { x = 1; y = 2; }')();
const Amount = new Function('return function Amount() { this.constructor = Amount; this.digits = [5]; }')();
const money = { type: class Money {}, encode: ({ cents }) => cents, decode: (cents) => moneyOf(cents) };
const moneyOf = (cents) => Object.assign(new money.type(), { cents });
const now = new Date(5);
const cycle = new Point();
cycle.y = cycle;

const VALUES = {
  plain: { id: 100, name: 'é😀', rows: [{ a: -1.5 }, { a: null }], yes: true, none: undefined, big: 5n },
  'dates and bytes': [now, 'text', Buffer.from([0, 255]), now, new Date(-1)],
  instances: [new Point(), new Amount(), moneyOf(0)],
  graph: new Map([[cycle, [new Amount(), moneyOf(0), Buffer.from('x')]]]),
};

describe.each(Object.entries(VALUES))('the stored value %s', (name, value) => {
  const body = () => ({ form: STORED[name].form, payload: Buffer.from(STORED[name].payload, 'base64') });

  test('still reads in a process that lists its classes', () => {
    const codec = new ValueCodec(readClasses([Point, Amount, money], 'classes'), undefined);
    expect(codec.decode(body())).toStrictEqual(value);
  });

  test('still reads in a process that has learned its classes', () => {
    const codec = new ValueCodec(readClasses([money], 'classes'), undefined);
    codec.encode([new Point(), new Amount()]);
    expect(codec.decode(body())).toStrictEqual(value);
  });
});
