import { createHistogram } from 'node:perf_hooks';
import { setImmediate as nextTurn } from 'node:timers/promises';

/** Timing every call would cost the fastest subject most. */
const TIME_EVERY = 16;

const together = (count, work) => Promise.all(Array.from({ length: count }, (_, caller) => work(caller)));

/** Calls `work(number, caller)` for each number below `count`, several at a time. */
export async function forEachNumber(count, callers, work) {
  let next = 0;
  await together(callers, async (caller) => {
    while (next < count) await work(next++, caller);
  });
}

/**
 * Makes a function that runs one round. Each caller awaits `call(number, caller)`, passes the result to
 * `check(result, number)`, and goes on. The numbers rise from round to round, and never repeat.
 */
export function createRounds({ callers, yieldEvery }, call, check) {
  let next = 0;
  return async (milliseconds) => {
    const latencies = createHistogram();
    const first = next;
    const startedAt = performance.now();
    let running = true;
    setTimeout(() => (running = false), milliseconds);
    await together(callers, async (caller) => {
      for (let made = 1; running; made++) {
        const number = next++;
        const sentAt = number % TIME_EVERY === 0 ? performance.now() : 0;
        check(await call(number, caller), number);
        if (sentAt) latencies.record(Math.ceil((performance.now() - sentAt) * 1e6) || 1);
        // Hits in memory wait for nothing, so without a pause no timer would fire and no socket would be read.
        if (yieldEvery && made % yieldEvery === 0) await nextTurn();
      }
    });
    const calls = next - first;
    return {
      first,
      calls,
      rate: calls / ((performance.now() - startedAt) / 1000),
      p50: latencies.percentile(50) / 1e6,
      p99: latencies.percentile(99) / 1e6,
    };
  };
}
