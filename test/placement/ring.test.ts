import { hash } from 'node:crypto';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { createRing } from '../../src/index.js';
import { HASHES } from '../../src/placement/hashes.js';
import { numbered } from '../support/servers.js';

const KEYS = numbered(50_000);
const fleet = (size) => Array.from({ length: size }, (_, at) => `cache-${at}.example:11211`);

/** The new server of each key that moves. */
function moves(from, to, placement) {
  const [before, after] = [from, to].map((size) => createRing(fleet(size), { placement }));
  return KEYS.filter((key) => before.locate(key).name !== after.locate(key).name).map((key) => after.locate(key).name);
}

describe('hashes', () => {
  test('our MD5 agrees with OpenSSL, on both sides of the one-block limit', () => {
    const text = fc.oneof(fc.string({ maxLength: 70, size: 'max' }), fc.string({ unit: 'binary' }));
    const agrees = (key) => void expect(HASHES.md5(key)).toBe(hash('md5', key, 'buffer').readUInt32LE(0));
    fc.assert(fc.property(text, agrees), { numRuns: 2000 });
  });

  test('CRC-32 and FNV-1a give their published check values', () => {
    expect(HASHES.crc32('123456789')).toBe(0xcbf43926);
    expect(HASHES.fnv1a('foobar')).toBe(0xbf9cf968);
  });
});

describe('laws', () => {
  test.each([3, 9, 99])('modulo moves n/(n+1) of the keys from n = %i', (size) => {
    expect(moves(size, size + 1, { strategy: 'modulo' }).length / KEYS.length).toBeCloseTo(size / (size + 1), 1.7);
  });

  test.each([
    [3, 1],
    [10, 2],
    [20, 20],
    [99, 1],
  ])('ketama moves about m/(n+m) of the keys from %i servers to %i more, only onto those', (size, added) => {
    const moved = moves(size, size + added, 'ketama');
    const ideal = added / (size + added);
    expect(Math.abs(moved.length / KEYS.length / ideal - 1)).toBeLessThan(0.2);
    expect(new Set(moved)).toEqual(new Set(fleet(size + added).slice(size)));
  });

  const custom = ['consistent', 'modulo'].flatMap((strategy) =>
    Object.keys(HASHES).map((hash) => ({ strategy, hash })),
  );
  test.each(['ketama', ...custom])('load follows weights under %o', (placement) => {
    const ring = createRing(['a.example:11211:1', 'b.example:11211:2', 'c.example:11211:5'], { placement });
    for (const server of ring.servers) {
      const share = KEYS.filter((key) => ring.locate(key) === server).length / KEYS.length;
      expect(Math.abs(share / (server.weight / 8) - 1)).toBeLessThan(0.25);
    }
  });
});

describe('any consistent ring', () => {
  const server = fc.record({
    host: fc.domain(),
    port: fc.integer({ min: 1, max: 65_535 }),
    weight: fc.integer({ min: 1, max: 4 }),
  });
  const fleets = fc.uniqueArray(server, { minLength: 2, maxLength: 8, selector: ({ host }) => host });
  const keys = fc.array(fc.string({ unit: 'binary' }), { minLength: 20 });
  const place = (ring, list, isUp) => list.map((key) => ring.locate(key, isUp).name);

  test('does not depend on the order of its servers', () => {
    const holds = (servers, list) =>
      void expect(place(createRing(servers.toReversed()), list)).toEqual(place(createRing(servers), list));
    fc.assert(fc.property(fleets, keys, holds));
  });

  test('fails over to where the keys would be without that server', () => {
    const options = { placement: { strategy: 'consistent', points: 20 } };
    const holds = (servers, list) => {
      const ring = createRing(servers, options);
      const failedOver = place(ring, list, (candidate) => candidate !== ring.servers[0]);
      expect(failedOver).toEqual(place(createRing(servers.slice(1), options), list));
    };
    fc.assert(fc.property(fleets, keys, holds));
  });

  test('keeps a named server in its place, whatever its address', () => {
    const named = (subnet) => createRing(['a', 'b', 'c'].map((name, at) => ({ host: `${subnet}.${at}`, name })));
    expect(place(named('192.0.2'), KEYS.slice(0, 500))).toEqual(place(named('198.51.100'), KEYS.slice(0, 500)));
  });
});

test.each([
  ['rendezvous', /one of 'ketama'/],
  [{ strategy: 'modulo', points: 10 }, /has no points/],
  [{ strategy: 'consistent', hash: 'sha1' }, /hash must be one of/],
  [{ hash: 'md5' }, /strategy must be one of/],
  [{ strategy: 'consistent', points: 2 ** 30 }, /fewer points/],
])('the placement %o is refused', (placement, message) => {
  expect(() => createRing(fleet(2), { placement })).toThrow(message);
});
