// One client in a process of its own. It stores its keys, then runs a round whenever it is asked to.
import { createHistogram } from 'node:perf_hooks';
import { OURS, PEERS } from './subjects.mjs';

const { subject, servers, prefix, workload } = JSON.parse(process.argv[2]);
const { bytes, callers, setEvery, batch } = workload;
/** Timing every call would cost the fastest client most. */
const TIME_EVERY = 16;

const client = await (OURS[subject] ?? PEERS[subject])(servers);
// Through JSON, so that they are flat strings as an application's are.
const keys = JSON.parse(
  JSON.stringify(Array.from({ length: workload.keys }, (_, at) => `${prefix}:user:${100_000 + at}`)),
);
const distinctValues = Math.min(keys.length, 20_000);
const values = Array.from({ length: distinctValues }, (_, at) => Buffer.alloc(bytes, `value-${at}-`).toString());
const expected = (at) => values[at % distinctValues];
let cursor = 0;

const together = (count, work) => Promise.all(Array.from({ length: count }, work));

function check(value, at) {
  if (value !== expected(at)) throw new Error(`${subject} read a wrong value for ${keys[at]}`);
}

async function round(milliseconds) {
  const latencies = createHistogram();
  const cpuBefore = process.cpuUsage();
  const startedAt = performance.now();
  let running = true;
  let operations = 0;
  setTimeout(() => (running = false), milliseconds);
  await together(callers, async () => {
    while (running) {
      const number = operations++;
      const at = cursor;
      cursor = (cursor + (batch || 1)) % keys.length;
      const sentAt = number % TIME_EVERY === 0 ? performance.now() : 0;
      if (batch) {
        const found = await client.getMany(keys.slice(at, at + batch));
        for (let offset = 0; offset < batch; offset++) check(found[offset], at + offset);
      } else if (setEvery && number % setEvery === 0) {
        await client.set(keys[at], expected(at));
      } else {
        check(await client.get(keys[at]), at);
      }
      if (sentAt) latencies.record(Math.ceil((performance.now() - sentAt) * 1e6));
    }
  });
  const { user, system } = process.cpuUsage(cpuBefore);
  return {
    rate: operations / ((performance.now() - startedAt) / 1000),
    p50: latencies.percentile(50) / 1e6,
    p99: latencies.percentile(99) / 1e6,
    cpu: (user + system) / operations,
    memory: process.resourceUsage().maxRSS / 1024,
  };
}

let stored = 0;
await client.set(keys[0], expected(0));
await together(Math.min(64, callers), async () => {
  while (stored < keys.length) {
    const at = stored++;
    await client.set(keys[at], expected(at));
  }
});
process.on('message', async (milliseconds) => process.send(await round(milliseconds)));
process.on('disconnect', () => process.exit());
process.send('ready');
