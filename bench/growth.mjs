// How our costs grow with size. It runs in a process of its own, with --expose-gc.
import assert from 'node:assert';
import { monitorEventLoopDelay } from 'node:perf_hooks';
import { setTimeout as sleep } from 'node:timers/promises';
import { GCProfiler } from 'node:v8';
import { decorate } from './decorate.mjs';
import { median } from './figures.mjs';
import { importLibrary } from './library.mjs';
import { createOrigin, isSameOrder } from './orders.mjs';
import { serve } from './processes.mjs';

const { build, servers: allServers, scale, rounds } = JSON.parse(process.argv[2]);
const { Cacheable, CacheEvict, createRing, MemcachedClient, memcachedRing } = await importLibrary(build);
const client = new MemcachedClient({ servers: allServers.slice(0, 3) });

async function time(work) {
  const startedAt = performance.now();
  await work();
  return performance.now() - startedAt;
}

const smallAndLarge = async (prepare, size) => [await prepare(size * scale), await prepare(10 * size * scale)];

/** The median milliseconds of a small read and of one ten times larger. Each round moves the same amount. */
async function compare([small, large], count) {
  const samples = [];
  for (let round = 0; round <= count; round++) {
    let tenSmall = 0;
    for (let call = 0; call < 10; call++) tenSmall += await small();
    samples.push([tenSmall / 10, await large()]);
  }
  return [0, 1].map((side) => median(samples.slice(1).map((sample) => sample[side])));
}

/** Times a read, and checks its result off the clock. */
function checked(read, expected, check = assert.deepStrictEqual) {
  return async () => {
    let found;
    const taken = await time(async () => (found = await read()));
    check(found, expected);
    return taken;
  };
}

async function manyKeys(count) {
  const items = Array.from({ length: count }, (_, at) => ({ key: `many:${at}`, value: `${at}`.padEnd(100, '.') }));
  await client.setMany(items);
  const keys = items.map(({ key }) => key);
  return checked(
    () => client.getMany(keys),
    items.map(({ value }) => value),
  );
}

async function manyOrders(count) {
  const store = memcachedRing({ client });
  // A few orders under many keys, so that the heap holds little besides what the read makes.
  const origin = createOrigin({ keys: 1000, hasDates: true });
  const keys = Array.from({ length: count }, (_, id) => `order:${id}`);
  await store.setMany(keys.map((key, id) => ({ key, value: origin.expected(id) })));
  return checked(
    () => store.getMany(keys),
    origin.expected,
    (found, expected) => assert.ok(keys.every((_, id) => isSameOrder(found[id], expected(id)))),
  );
}

/** By how many MiB a read raises the heap at most. The heap is fullest just before a collection, or at the end. */
async function peakHeap(read) {
  globalThis.gc();
  const before = process.memoryUsage().heapUsed;
  const collections = new GCProfiler();
  collections.start();
  await read();
  const peaks = collections.stop().statistics.map(({ beforeGC }) => beforeGC.heapStatistics.usedHeapSize);
  return (Math.max(...peaks, process.memoryUsage().heapUsed) - before) / 2 ** 20;
}

/** That many `@CacheEvict` calls at once. Afterwards, a sample of their entries must be gone. */
function manyEvictions(count) {
  const store = memcachedRing({ servers: allServers, namespace: `evictions-${count}`, ttl: '10m', timeout: '30s' });
  let edition = 0;
  class Orders {
    async find() {
      return edition;
    }
    async remove() {}
  }
  decorate(Orders, 'find', Cacheable({ store, version: 1 }));
  decorate(Orders, 'remove', CacheEvict({ method: 'find', args: (id) => [id] }));
  const orders = new Orders();
  const ids = Array.from({ length: count }, (_, id) => id);
  const readSample = () => Promise.all(ids.filter((id) => id % 50 === 0).map((id) => orders.find(id)));
  return async () => {
    await readSample();
    edition++;
    const taken = await time(() => Promise.all(ids.map((id) => orders.remove(id))));
    assert.deepStrictEqual(new Set(await readSample()), new Set([edition]));
    return taken;
  };
}

/** The longest time, in milliseconds, for which some work keeps the event loop from turning. */
async function longestStall(work) {
  const delays = monitorEventLoopDelay({ resolution: 1 });
  delays.enable();
  // It measures from its first tick on.
  await sleep(10);
  await work();
  await sleep(10);
  delays.disable();
  return delays.max / 1e6;
}

async function largeValue(bytes) {
  const value = Buffer.alloc(bytes, 'large');
  await client.set(`large:${bytes}`, value);
  return checked(() => client.getBuffer(`large:${bytes}`), value);
}

/** The heap in MiB after each fifth of the operations, which are sets, gets and tagged loads on ever-new keys. */
async function heap(operations) {
  const store = memcachedRing({ client, ttl: '1m' });
  const marks = [];
  let done = 0;
  for (let fifth = 1; fifth <= 5; fifth++) {
    const caller = async () => {
      while (done < (fifth * operations) / 5) {
        const key = `new:${done}`;
        done += 5;
        await client.set(key, key);
        assert.strictEqual(await client.get(key), key);
        await store.set(key, key);
        assert.strictEqual(await store.get(key), key);
        await store.getOrSet(`${key}:loaded`, () => key, { tags: [key] });
      }
    };
    await Promise.all(Array.from({ length: 128 }, caller));
    globalThis.gc();
    marks.push(process.memoryUsage().heapUsed / 2 ** 20);
  }
  return marks;
}

async function ringTime() {
  const fleet = Array.from({ length: 1000 }, (_, at) => `cache-${at}.example:11211`);
  const samples = [];
  for (let round = 0; round < rounds; round++) samples.push(await time(() => createRing(fleet)));
  return median(samples);
}

serve({
  ring: ringTime,
  getMany: async () => compare(await smallAndLarge(manyKeys, 10_000), 2 * rounds),
  async storeGetMany() {
    const reads = await smallAndLarge(manyOrders, 10_000);
    return {
      times: await compare(reads, Math.ceil(rounds / 2)),
      peaks: [await peakHeap(reads[0]), await peakHeap(reads[1])],
    };
  },
  async evictions() {
    const bursts = await smallAndLarge(manyEvictions, 1000);
    return {
      times: await compare(bursts, Math.ceil(rounds / 2)),
      peaks: [await peakHeap(bursts[0]), await peakHeap(bursts[1])],
      stalls: [await longestStall(bursts[0]), await longestStall(bursts[1])],
    };
  },
  value: async () => compare(await smallAndLarge(largeValue, 1_000_000), 2 * rounds),
  heap: () => heap(2_000_000 * scale),
});
