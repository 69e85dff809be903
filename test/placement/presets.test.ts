import { readFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { createRing } from '../../src/index.js';
import { PRESETS } from '../../src/placement/presets.js';
import { numbered } from '../support/servers.js';

// Documentation addresses. A ring never connects to its servers.
const fleet = (size) => Array.from({ length: size }, (_, at) => `192.0.2.${at + 1}`);

describe.each(Object.keys(PRESETS))('%s', (placement) => {
  const { keys, cases } = JSON.parse(readFileSync(`test/fixtures/placement/${placement}.json`, 'utf8'));

  test.each(cases)('places every key as the real client did: $name', ({ servers, expected, down }) => {
    const ring = createRing(servers, { placement });
    const isUp = down && ((server) => !down.includes(ring.servers.indexOf(server)));
    expect(keys.map((key) => ring.servers.indexOf(ring.locate(key, isUp)))).toEqual(expected);
  });

  test("fails a down server's keys over to live ones, and moves no others", () => {
    const ring = createRing(fleet(5), { placement });
    const dead = ring.servers[2];
    for (const key of keys) {
      const [owner, standIn] = [ring.locate(key), ring.locate(key, (server) => server !== dead)];
      expect(owner === dead ? ring.servers.filter((server) => server !== dead) : [owner]).toContain(standIn);
    }
  });

  test('finds no server when all are down', () => {
    expect(createRing(fleet(3), { placement }).locate('key', () => false)).toBeUndefined();
  });
});

describe('failover rules', () => {
  const keys = numbered(2000);
  const without = (ring, dead) => (key) => ring.locate(key, (server) => server !== dead);

  test('libmemcached rebuilds its ring, which moves other keys too where the digest count changes', () => {
    const ring = createRing(fleet(26), { placement: 'libmemcached' });
    const rebuilt = createRing(fleet(25), { placement: 'libmemcached' });
    expect(keys.map(without(ring, ring.servers[25]))).toEqual(keys.map((key) => rebuilt.locate(key)));
  });

  test('memjs takes the next server in the list, and wraps round', () => {
    const ring = createRing(fleet(3), { placement: 'memjs' });
    const orphans = keys.filter((key) => ring.locate(key) === ring.servers[2]);
    expect(new Set(orphans.map(without(ring, ring.servers[2])))).toEqual(new Set([ring.servers[0]]));
  });

  test.each(Object.keys(PRESETS).filter((name) => name.startsWith('php-')))('%s numbers its attempts', (placement) => {
    const ring = createRing(fleet(3), { placement });
    const [dead] = ring.servers;
    const attempts = (key) => [key, ...Array.from({ length: 20 }, (_, at) => `${key}-${at}`)];
    const firstLive = (key) =>
      attempts(key)
        .map((text) => ring.locate(text))
        .find((server) => server !== dead);
    expect(keys.map(without(ring, dead))).toEqual(keys.map(firstLive));
  });
});
