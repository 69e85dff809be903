// What the memory tier and the command line make of a body.
import Decimal from 'decimal.js';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { describeBody, readClasses, ValueCodec } from '../../src/values/index.js';

class Order {
  lines = [{ price: 1.5 }];
  at = new Date(5);
}
class Status {
  static PAID = new Status();
  isPaid() {}
}
class Money {
  constructor(cents) {
    this.cents = cents;
  }
}
const money = { type: Money, encode: ({ cents }) => [cents], decode: ([cents]) => new Money(cents) };
const codec = new ValueCodec(readClasses([money], 'classes'), undefined);
const prepare = (value) => codec.prepare(codec.encode(value));

describe('a prepared value', () => {
  test('gives copies that equal the value', () => {
    const leaves = [new Order(), new Money(1), new Decimal(2), Buffer.from('a'), 5n, -40_000, 'x'.repeat(70)];
    const anything = fc.anything({ withDate: true, values: [fc.constantFrom(...leaves), fc.double(), fc.integer()] });
    const holds = (value) => {
      fc.pre(!fc.stringify(value).includes('"__proto__"'));
      expect(prepare([value]).copy()).toStrictEqual([value]);
    };
    fc.assert(fc.property(anything, holds), { numRuns: 500 });
  });

  test.each([
    ['packed', () => ({ orders: [new Order()], bytes: Buffer.from('a') })],
    ['a graph', () => ({ orders: [new Order()], bytes: Buffer.from('a'), set: new Set() })],
  ])('that is %s gives copies that share nothing', (_, make) => {
    const prepared = prepare(make());
    const changed = prepared.copy();
    changed.orders[0].lines[0].price++;
    changed.orders[0].at.setTime(9);
    changed.bytes.fill(0);
    expect(prepared.copy()).toStrictEqual(make());
  });

  test('keeps a constant itself, and a date that occurs twice one object', () => {
    const now = new Date(5);
    const [status, , first, second] = prepare([Status.PAID, new Date(1), now, now]).copy();
    expect(status).toBe(Status.PAID);
    expect(second).toBe(first);
    expect(first).toEqual(now);
  });

  test('gives all callers one shared value, frozen but for its instances and dates', () => {
    const prepared = prepare({ rows: [{ at: new Date(5) }], order: new Order() });
    const shared = prepared.shared();
    const { rows, order } = shared;
    expect(prepared.shared()).toBe(shared);
    expect([shared, rows, rows[0]].map(Object.isFrozen)).toEqual([true, true, true]);
    expect([rows[0].at, order, order.lines].map(Object.isFrozen)).toEqual([false, false, false]);
  });
});

describe('the description of a body', () => {
  const ORDER = { $class: 'Order', lines: [{ price: 1.5 }], at: new Date(5) };

  test('names its classes, and shows instances as plain objects', () => {
    expect(describeBody(codec.encode([new Order(), new Money(5), Status.PAID]))).toStrictEqual({
      classes: ['Order', 'Money', 'Status'],
      data: [ORDER, { $class: 'Money', $encoded: [5] }, { $class: 'Status' }],
    });
  });

  test('keeps a cycle', () => {
    const order = new Order();
    order.self = order;
    const { data } = describeBody(codec.encode(order));
    expect(data.self).toBe(data);
    expect(data.$class).toBe('Order');
  });

  test("gives the bytes of a custom codec's value", () => {
    const body = new ValueCodec(new Map(), { encode: String, decode: Number }).encode(42);
    expect(describeBody(body)).toEqual({ classes: [], data: Buffer.from('42') });
  });
});
