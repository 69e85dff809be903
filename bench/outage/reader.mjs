// One process of an app. Its calls start on a schedule, as requests arrive, whether or not the earlier ones are done.
import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { memcachedRing } from '../../dist/esm/index.js';
import { forEachNumber } from '../callers.mjs';
import { createOrigin, isSameOrder } from '../orders.mjs';
import { serve } from '../processes.mjs';
import { createZipf } from '../random.mjs';

const { options, seed, keys, rate, warmUpTime, periods, period, loadTime, stallTime } = JSON.parse(process.argv[2]);
/** Milliseconds between the bursts of calls. */
const TICK = 20;
/** A process that falls behind catches up slowly. Otherwise, on a busy machine, it would bury itself in calls. */
const LARGEST_BURST = (2 * rate * TICK) / 1000;

const origin = createOrigin({ keys, hasDates: true });
const zipf = createZipf(keys);
// The failure's errors are expected, and would be printed as warnings if nobody listened.
const store = memcachedRing(options).on('error', () => {});
const pending = new Set();
let durations = [];
let schedule;

async function load(id) {
  const order = await origin.load(id);
  await sleep(loadTime);
  return order;
}

async function read(id) {
  const startedAt = performance.now();
  const order = await store.getOrSet(`order:${id}`, () => load(id), { ttl: '10m' });
  assert.ok(isSameOrder(order, origin.expected(id)), `A wrong value came for order ${id}`);
  durations.push(performance.now() - startedAt);
}

serve({
  fill: () => forEachNumber(keys, 128, read),

  async startReading() {
    const startedAt = performance.now();
    let calls = 0;
    origin.loads = 0;
    schedule = setInterval(() => {
      const due = Math.min((rate * (performance.now() - startedAt)) / 1000, calls + LARGEST_BURST);
      for (; calls < due; calls++) {
        const call = read(zipf(seed * 2 ** 24 + calls)).then(() => pending.delete(call));
        pending.add(call);
      }
    }, TICK);
    await sleep(warmUpTime);
    assert.equal(origin.loads, 0, 'The origin was asked while all servers were healthy');
  },

  /** Counts from the failure on. Gives the loads of each period, and how slow the calls were. */
  async watch(nextServers) {
    const startedAt = performance.now();
    durations = [];
    if (nextServers) pending.add(store.setServers(nextServers, { warmFor: '1m' }));
    const loads = [];
    while (loads.length < periods) {
      await sleep(startedAt + (loads.length + 1) * period - performance.now());
      loads.push(origin.loads);
      origin.loads = 0;
    }
    clearInterval(schedule);
    await Promise.all(pending);
    return {
      loads,
      rate: (1000 * durations.length) / (periods * period),
      stalled: durations.filter((time) => time > stallTime).length,
      slowest: Math.max(0, ...durations),
    };
  },
});
