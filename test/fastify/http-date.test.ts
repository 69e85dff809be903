import { expect, test, vi } from 'vitest';
import { parseDate } from '../../src/fastify/http-date.js';
import { fakeClock } from '../support/servers.js';

function parseOn(today, text) {
  fakeClock();
  vi.setSystemTime(today);
  return new Date(parseDate(text)).toJSON();
}

test.each([
  ['Thu, 18 Aug 2050 02:01:18 GMT', '2050-08-18T02:01:18'],
  ['THU, 18 aug 2050 02:01:18 gmt', '2050-08-18T02:01:18'],
  ['Thursday, 18-Aug-50 02:01:18 GMT', '2050-08-18T02:01:18'],
  ['Thu Aug 18 02:01:18 2050', '2050-08-18T02:01:18'],
  ['Mon Aug  8 02:01:18 2050', '2050-08-08T02:01:18'],
  ['Sat, 31 Dec 2016 23:59:60 GMT', '2017-01-01T00:00:00'],
  ['Tue, 29 Feb 2028 00:00:00 GMT', '2028-02-29T00:00:00'],
  ['Mon, 01 Jan 0045 00:00:00 GMT', '0045-01-01T00:00:00'],
])('%s is %s', (text, time) => {
  expect(parseOn('2026-12-01', text)).toBe(`${time}.000Z`);
});

test.each([
  ['2026-12-01', 'Monday, 30-Nov-76', '2076'],
  ['2026-12-01', 'Thursday, 02-Dec-76', '1976'],
  ['2026-12-01', 'Sunday, 06-Nov-94', '1994'],
  ['2090-01-01', 'Thursday, 01-Jan-05', '2105'],
])('on %s, %s is in %s', (today, day, year) => {
  expect(parseOn(today, `${day} 00:00:00 GMT`).slice(0, 4)).toBe(year);
});

test.each([
  'Thu, 18-Aug-2050 02:01:18 GMT',
  'Thursday, 18-Aug-2050 02:01:18 GMT',
  'Thursday, 18 Aug 2050 02:01:18 GMT',
  'Thu, 18 Aug 50 02:01:18 GMT',
  'Thu, 18-Aug-50 02:01:18 GMT',
  'Thu, 18 Aug 2050 02:01:18 UTC',
  'Thu, 18 Aug 2050 2:01:18 GMT',
  'Thu, 18 Aug 2050 24:00:00 GMT',
  'Thu, 31 Feb 2050 02:01:18 GMT',
  'Thu, 00 Aug 2050 02:01:18 GMT',
  'Xyz, 18 Aug 2050 02:01:18 GMT',
  'Thu, 18 Aug 2050 02:01:18 GMT,Thu, 18 Aug 2050 02:01:19 GMT',
  '2050-08-18T02:01:18Z',
  '0',
  undefined,
])('%s is no date', (text) => {
  expect(parseDate(text)).toBeNaN();
});
