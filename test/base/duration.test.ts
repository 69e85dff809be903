import { expect, test } from 'vitest';
import { toMilliseconds } from '../../src/base/duration.js';

test.each([
  [0, 0],
  [0.2, 1],
  [-0.2, -1],
  [1.5, 2],
  ['250ms', 250],
  ['1.5s', 1500],
  ['5m', 300_000],
  ['2 h', 7_200_000],
  ['60d', 5_184_000_000],
  ['1w', 604_800_000],
  ['100y', 3_153_600_000_000],
  ['-1s', -1000],
])('%o is %i ms', (duration, milliseconds) => {
  expect(toMilliseconds(duration, 'ttl')).toBe(milliseconds);
});

test.each([NaN, Infinity, '10', '', '5 minutes', '5M', '1s\n', null, {}, 10n])('%o is refused by name', (duration) => {
  expect(() => toMilliseconds(duration, 'ttl')).toThrow(/^ttl must be a finite number of milliseconds/);
});
