// The benchmark. docs/performance.md has its method and its flags.
import { readFileSync, writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { chart } from './chart.mjs';
import { summarize } from './figures.mjs';
import { readPlan } from './plan.mjs';
import { startProcess } from './processes.mjs';
import { report } from './report.mjs';
import { withServers } from './servers.mjs';

const { flags, workloads, timing, growth } = readPlan();
const here = (path) => fileURLToPath(new URL(path, import.meta.url));

async function measure(workload, addresses) {
  const workers = workload.subjects.map((subject, at) => ({
    ...startProcess(here('worker.mjs'), { subject, workload, prefix: `c${at}`, ...addresses }),
    subject,
    samples: [],
  }));
  // The subjects take turns, so that a slow spell of the machine hits them all.
  async function runRounds(count) {
    for (let round = 0; round < count; round++) {
      for (const worker of workers) worker.samples[round] = await worker.ask('round', timing.roundTime);
    }
  }
  const profiled = flags.profile ? workers.find(({ subject }) => subject === workload.ours) : undefined;
  try {
    await Promise.all(workers.map(({ ready }) => ready));
    await runRounds(timing.warmUpRounds);
    for (const { samples } of workers) samples.length = 0;
    await profiled?.ask('startProfile');
    await runRounds(workload.rounds);
    if (profiled) {
      const path = here(`profiles/${workload.id}.cpuprofile`);
      await profiled.ask('saveProfile', path);
      console.error(`Wrote ${path}`);
    }
  } finally {
    await Promise.all(workers.map(({ stop }) => stop()));
  }
  return { workload, subjects: workers.map(({ subject, samples }) => summarize(subject, samples)) };
}

async function measureGrowth({ servers }) {
  const worker = startProcess(here('growth.mjs'), { servers, ...growth }, ['--expose-gc']);
  await worker.ready;
  return worker.ask('measure').finally(worker.stop);
}

function publish(results, text) {
  const page = here('../docs/performance.md');
  const [prose] = readFileSync(page, 'utf8').split('## Results\n');
  writeFileSync(page, `${prose}## Results\n\n![Calls a second, ours and each peer's](benchmark.svg)\n\n${text}\n`);
  writeFileSync(here('../docs/benchmark.svg'), chart(results));
}

const results = [];
for (const workload of workloads) {
  console.error(`Running ${workload.id}: ${workload.title}`);
  results.push(await withServers(workload, (addresses) => measure(workload, addresses)));
}
if (growth) console.error('Running growth');
const costs = growth && (await withServers({ nodes: 3, memcachedArgs: ['-I', '16m'] }, measureGrowth));
const text = report(results, costs, timing);
// The figures of a smoke run mean nothing, so they are not printed.
console.log(flags.smoke ? 'The benchmark starts.' : text);
if (flags.publish) publish(results, text);
