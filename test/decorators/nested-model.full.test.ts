// Several processes read and write through random graphs of cached methods, and a model judges every answer.
// The seed fixes the graphs and each caller's choices, but not the timing.
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { evict, evictAll } from '../../src/index.js';
import { openLinked } from '../support/links.js';
import { SEED, seeded } from '../support/random.js';
import { captureWarnings, sharedCluster, unique } from '../support/servers.js';
import { IDS, randomGraph, resultTagOf, rowOf, servicesOf, sourcesOf, TENANTS, tenants } from './nested-graph.js';

const cluster = sharedCluster({ nodes: 3 });

const MAX_AGE = 100;
/** The longest delay of each link, in milliseconds. The processes differ in which server gets which. */
const DELAYS = [0, 0, 2];
/** That of one link of a process while it writes, so that the eviction reaches the other servers well before. */
const LAG = 30;

/** Each way to change a row. `change` writes it, and `changeAndRead` then reads it back through the cache. */
const WRITES = {
  invalidateTags: ({ service, tag, change }) => change().then(() => service.store.invalidateTags([tag])),
  evict: ({ service, id, change }) => change().then(() => evict(service, 'find', id)),
  evictAll: ({ service, change }) => change().then(() => evictAll(service, 'find')),
  clear: ({ service, change }) => change().then(() => service.store.clear()),
  '@CacheEvict of a tag': ({ service, id, tag, changeAndRead }) => service.evictTag(id, changeAndRead, tag),
  '@CacheEvict of a call': ({ service, id, changeAndRead }) => service.evictCall(id, changeAndRead),
  '@CacheEvict of all': ({ service, id, changeAndRead }) => service.evictMethod(id, changeAndRead),
  '@CachePut': ({ service, id, changeAndRead }) => service.put(id, changeAndRead),
};
/** These empty much of the cache, which would hide the old values that the others leave. */
const SWEEPING = ['evictAll', 'clear', '@CacheEvict of all'];
const NARROW = Object.keys(WRITES).filter((kind) => !SWEEPING.includes(kind));
const TURNS = SWEEPING.flatMap((kind) => [...NARROW, kind]);

/** Slows a link down, until the function that it returns is called. */
function lag(link) {
  const slowBy = (milliseconds) => {
    link.longestDelay += milliseconds;
    link.mode = link.longestDelay > 0 ? 'delay' : 'pass';
  };
  slowBy(LAG);
  return () => slowBy(-LAG);
}

class Model {
  violations = [];
  counts = { outerReads: 0, outerHits: 0, readsAfterChange: 0, ownReads: 0 };
  /** The database: the version of each row. */
  versions = new Map();
  /** The row of each write that is under way. Puts of one row that overlap may land in any order, so none do. */
  #writing = new Set();
  /** The writes whose evictions have resolved, by row. */
  #writes = new Map();
  #turn = 0;
  #processes = [];
  #tables;
  #outerCalls;

  constructor(graph) {
    this.graph = graph;
    const calls = graph.flatMap((method) =>
      IDS.map((id) => ({ method, id, rows: sourcesOf(method, id).map((each) => rowOf(each.table, each.id)) })),
    );
    this.#tables = calls.filter(({ method }) => method.level === 0);
    this.#outerCalls = calls.filter(({ method }) => method.level > 0);
    for (const { rows } of this.#tables) {
      this.versions.set(rows[0], 0);
      this.#writes.set(rows[0], []);
    }
  }

  add(process) {
    this.#processes.push(process);
  }

  read(process, random) {
    return this.#read(process, random.pick(random() < 0.15 ? this.#tables : this.#outerCalls), random);
  }

  /** A `@CachePut` of an outer method, which changes no row. */
  rebuild(process, random) {
    const { method, id } = random.pick(this.#outerCalls);
    return process.services[method.name].put(id, () => {});
  }

  async write(process, random, { readsBack, isRaced }) {
    const { method, id, rows } = random.pick(this.#tables.filter(({ rows }) => !this.#writing.has(rows[0])));
    const [row] = rows;
    const write = { process, kind: TURNS[this.#turn++ % TURNS.length], version: this.versions.get(row) + 1 };
    let endLag: () => void;
    const change = async (isReadBack = false) => {
      this.versions.set(row, write.version);
      if (isReadBack)
        await this.#read(process, random.pick([{ method, id }, ...this.#callsOn(row)]), random, { row, write });
      if (isRaced) endLag = lag(random.pick(process.store.links));
    };
    const changeAndRead = () => change(readsBack);
    const tag = method.hasResultTags && random() < 0.7 ? resultTagOf(row) : row;
    this.#writing.add(row);
    // By chance alone, few reads would fall into the eviction, and what they left would seldom be read in time.
    const watched = this.#callsOn(row).slice(0, 3);
    const others = this.#processes.filter((each) => each !== process);
    const race = async (call) => {
      const reader = random.pick(others);
      while (isRaced && !write.resolvedAt) await this.#read(reader, call, random).then(() => sleep(2));
    };
    const evicting = async () => {
      await WRITES[write.kind]({ service: process.services[method.name], id, tag, change, changeAndRead });
      this.#writes.get(row).push(Object.assign(write, { resolvedAt: performance.now() }));
    };
    await Promise.all([evicting().finally(() => endLag?.()), ...watched.map(race)]);
    await Promise.all(watched.map((call) => this.#read(random.pick(this.#processes), call, random)));
    this.#writing.delete(row);
  }

  #callsOn(row) {
    return this.#outerCalls.filter(({ rows }) => rows.includes(row));
  }

  /** `own` is the write that the call is inside of. */
  async #read(process, { method, id }, random, own = undefined) {
    const service = process.services[method.name];
    const ids = random() < 0.2 ? [id, (id + 1) % IDS.length] : [id];
    const beganAt = performance.now();
    const answers = ids.length > 1 ? await service.findMany(ids) : [await service.find(id)];
    for (const [at, each] of ids.entries()) {
      const answer = answers[at];
      const report = (title, story) =>
        this.violations.push(`${title}: ${method.name}(${each}) in process ${process.number} has ${story}`);
      const expected = sourcesOf(method, each).map((source) => rowOf(source.table, source.id));
      if (answer.rows.map(([row]) => row).join() !== expected.join()) report('wrong rows', answer.rows.join(' '));
      if (answer.tenants.some((tenant) => tenant !== tenants.getStore())) report('wrong tenant', answer.tenants);
      for (const [row, version] of answer.rows) {
        const write = this.#latestBinding(row, process, beganAt);
        if (write) this.counts.readsAfterChange++;
        if (version < write?.version) {
          const story = `${row} in version ${version}, after ${write.kind} of ${write.version} in process ${write.process.number}`;
          report(method.level > 0 ? 'old outer answer' : 'old row', story);
        }
        if (own?.row !== row) continue;
        this.counts.ownReads++;
        if (version < own.write.version) report('own change unread', `${row} in ${own.write.kind}`);
      }
      if (method.level === 0) continue;
      this.counts.outerReads++;
      // What another process built can only have come by way of the servers.
      if (answer.builtBy !== process.number) this.counts.outerHits++;
    }
  }

  /** The only excuse: a memory tier may overlook another process's change for its `maxAge`. */
  #latestBinding(row, reader, beganAt) {
    const isBinding = ({ process, resolvedAt }) => resolvedAt + (process === reader ? 0 : reader.maxAge) < beganAt;
    return this.#writes.get(row).findLast(isBinding);
  }
}

/** Runs one graph until it has had its `writes`. `maxAges` has one number for each process, and 0 means no memory tier. */
async function run(name, { inherit, namespaces, maxAges, callers, writes, delays = DELAYS }) {
  const seed = `${SEED} ${name}`;
  const model = new Model(randomGraph(seeded(seed), namespaces));
  const [namespace, warnings] = [unique(), captureWarnings()];
  const start = async (maxAge, number) => {
    const store = await openLinked(cluster.servers, { namespace, timeout: '10s', memory: maxAge > 0 && { maxAge } });
    for (const [at, link] of store.links.entries()) {
      const longestDelay = delays[(at + number) % delays.length];
      Object.assign(link, { mode: longestDelay > 0 ? 'delay' : 'pass', longestDelay, recording: false });
    }
    const stores = new Map(namespaces.map((each) => [each, each ? store.withNamespace(each) : store]));
    const services = servicesOf(model.graph, {
      process: number,
      storeOf: (each) => stores.get(each),
      versions: model.versions,
      random: seeded(`${seed} loads ${number}`),
      inherit,
    });
    return { number, maxAge, store, services };
  };
  const processes = await Promise.all(maxAges.map(start));
  for (const process of processes) model.add(process);

  let writesLeft = writes;
  const keepCalling = async (_, caller) => {
    const random = seeded(`${seed} caller ${caller}`);
    while (writesLeft > 0 && model.violations.length === 0) {
      const [process, roll] = [random.pick(processes), random()];
      await tenants.run(random.pick(TENANTS), () => {
        // Only inheritance promises anything for a put of an outer result, or for a read inside a write.
        if (roll > 0.99 && inherit) return model.rebuild(process, random);
        if (roll > 0.08) return model.read(process, random);
        writesLeft--;
        return model.write(process, random, { readsBack: inherit, isRaced: callers > 1 });
      });
    }
  };
  await Promise.all(Array.from({ length: callers }, keepCalling));
  const errors = [...processes.flatMap(({ store }) => store.errors), ...warnings];
  // A background refresh may still be running, and is warned of if it makes a call after this.
  await Promise.all(processes.map(({ store }) => store.close()));
  return { ...model.counts, violations: model.violations, errors };
}

const FULL = { inherit: true, namespaces: ['', 'a', 'b'], maxAges: [0, 0, MAX_AGE, MAX_AGE], callers: 8 };

test.each([1, 2, 3])('in graph %i, no answer has a row from before an eviction that has resolved', async (graph) => {
  const result = await run(`graph ${graph}`, { ...FULL, writes: 2 * TURNS.length });
  expect(result.violations).toEqual([]);
  expect(result.errors).toEqual([]);
  // A cache that stored no outer result would break no promise either.
  expect(result.outerHits / result.outerReads).toBeGreaterThan(0.2);
  expect(result.readsAfterChange).toBeGreaterThan(1000);
  expect(result.ownReads).toBeGreaterThan(TURNS.length / 2);
});

/** A tag does not reach another namespace, so these have one. */
const BY_HAND = { ...FULL, inherit: false, namespaces: [''] };

test.each([
  ['an eviction that reaches the servers at different moments', { maxAges: [0, 0, 0, 0] }],
  ['an inner value from the memory tier', { maxAges: [0, MAX_AGE, MAX_AGE], callers: 1, delays: [0] }],
])('with the inner tags named by hand, the model finds the old answer that is left by %s', async (_, options) => {
  const { violations } = await run('by hand', { ...BY_HAND, ...options, writes: 20 * TURNS.length });
  expect(violations).toContainEqual(expect.stringMatching(/^old outer answer/));
});

test('those tags are complete: with one caller and no memory tier, they leave no old answer', async () => {
  const options = { maxAges: [0, 0], callers: 1, delays: [0], writes: 2 * TURNS.length };
  const { violations, outerHits } = await run('by hand', { ...BY_HAND, ...options });
  expect(violations).toEqual([]);
  expect(outerHits).toBeGreaterThan(50);
});
