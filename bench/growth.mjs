// How our costs grow with size. It runs in a process of its own, with --expose-gc.
import assert from 'node:assert';
import { createRing, MemcachedClient, memcachedRing } from '../dist/esm/index.js';
import { median } from './figures.mjs';
import { serve } from './processes.mjs';

const { servers, scale, rounds } = JSON.parse(process.argv[2]);
const client = new MemcachedClient({ servers });

async function time(work) {
  const startedAt = performance.now();
  await work();
  return performance.now() - startedAt;
}

/** The median milliseconds of one call, for a small and a ten times larger input. Each round moves the same amount. */
async function compare(prepare, size) {
  const [small, large] = [await prepare(size), await prepare(10 * size)];
  const samples = [];
  for (let round = 0; round <= 2 * rounds; round++) {
    let tenSmall = 0;
    for (let call = 0; call < 10; call++) tenSmall += await small();
    samples.push([tenSmall / 10, await large()]);
  }
  return [0, 1].map((side) => median(samples.slice(1).map((sample) => sample[side])));
}

/** Times a read, and checks its result off the clock. */
function checked(read, expected) {
  return async () => {
    let found;
    const taken = await time(async () => (found = await read()));
    assert.deepStrictEqual(found, expected);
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
  measure: async () => ({
    ring: await ringTime(),
    getMany: await compare(manyKeys, 10_000 * scale),
    value: await compare(largeValue, 1_000_000 * scale),
    heap: await heap(5_000_000 * scale),
  }),
});
