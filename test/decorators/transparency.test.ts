// A class acts the same with its decorators as without, whatever overlapping callers do to their arguments and results.
import 'reflect-metadata';
import { setTimeout as sleep } from 'node:timers/promises';
import fc from 'fast-check';
import { defer, lastValueFrom, Observable } from 'rxjs';
import { expect, test } from 'vitest';
import { Cacheable, CacheableMany, CacheEvict, CachePut } from '../../src/index.js';
import { captureWarnings, fakeClock, openStore, sharedCluster, unique } from '../support/servers.js';

const cluster = sharedCluster();
const RUNS = 40;

/** Without a store, it has no decorators. Its methods read their arguments late, as after waiting for a connection. */
function shop(store?, options = {}) {
  const names = new Map([1, 2, 3].map((id) => [id, 'first']));
  const rowOf = (id) => ({ id: Number(id), name: names.get(Number(id)), seen: [new Date(Number(id))] });
  const on = (decorator, given) => (store ? decorator(given) : () => {});
  const cached = (more = {}) => on(Cacheable, { store, ...options, ...more });
  class Shop {
    @cached()
    async find(id) {
      return rowOf(id);
    }
    @on(CacheableMany, { method: 'find', idOf: ({ id }) => id })
    async findMany(ids) {
      return ids.map(rowOf);
    }
    @cached()
    async page(query) {
      await sleep(3);
      return this.find(query.id);
    }
    @cached()
    watch(id): Observable<unknown> {
      return defer(() => this.find(id));
    }
    @cached()
    async download(id) {
      return new Response(String(id));
    }
    @on(CachePut, { method: 'find', args: (id) => [id] })
    async rename(id, name) {
      names.set(Number(id), name);
      return this.find(id);
    }
    @on(CacheEvict, { method: 'find', args: (id) => [id] })
    async change(id, name) {
      names.set(Number(id), name);
      return this.page({ id });
    }
  }
  return new Shop();
}

/** What the caller saw, before it spoilt the row. */
function spoil(row) {
  const seen = structuredClone(row);
  row.name = 'spoilt';
  row.seen[0].setTime(99);
  return seen;
}

const READS = {
  find: async (on, id) => spoil(await on.find(id)),
  async findMany(on, id) {
    const ids = [id, (Number(id) % 3) + 1];
    const rows = await on.findMany(ids);
    ids.length = 0;
    return rows.map(spoil);
  },
  async page(on, id) {
    const query = { id };
    const row = await on.page(query);
    await sleep(1);
    query.id = (Number(id) % 3) + 1;
    return spoil(row);
  },
  watch: async (on, id) => spoil(await lastValueFrom(on.watch(id))),
  download: async (on, id) => (await on.download(id)).text(),
};

const id = fc.constantFrom(1, 2, 3, '1', '2');
const round = fc.record({
  reads: fc.array(fc.tuple(fc.constantFrom(...Object.keys(READS)), id), { minLength: 2, maxLength: 8 }),
  write: fc.option(fc.tuple(fc.constantFrom('rename', 'change'), id, fc.string())),
  ages: fc.boolean(),
});
const options = fc.constantFrom(
  {},
  { memory: false },
  { memory: false, staleWhileRevalidate: '1h' },
  { memory: false, staleIfError: '1h', softTimeout: 1 },
);

test('overlapping callers who change their arguments and results see no difference', async () => {
  captureWarnings();
  const advance = fakeClock();
  const store = openStore({ servers: cluster.servers, ttl: '1m', timeout: '10s', memory: true });
  const isTheSame = async (given, rounds) => {
    const twins = [shop(store.withNamespace(unique()), given), shop()];
    const compare = async (work) => {
      const [decorated, plain] = await Promise.all(twins.map(work));
      expect(decorated).toEqual(plain);
    };
    for (const { reads, write, ages } of rounds) {
      await compare((on) => Promise.all(reads.map(([name, which]) => READS[name](on, which))));
      if (write) await compare(async (on) => spoil(await on[write[0]](write[1], write[2])));
      if (ages) advance(61_000);
    }
  };
  await fc.assert(fc.asyncProperty(options, fc.array(round, { minLength: 3, maxLength: 6 }), isTheSame), {
    numRuns: RUNS,
  });
  const { hits, staleHits } = store.metrics();
  expect([hits > 3 * RUNS, staleHits > 5]).toEqual([true, true]);
}, 60_000);
