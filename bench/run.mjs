// The benchmark. docs/performance.md has its method and its flags.
import { readFileSync, writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { forEachNumber } from './callers.mjs';
import { chart } from './chart.mjs';
import { summarize } from './figures.mjs';
import { buildRelease, CURRENT_BUILD } from './library.mjs';
import { measureOutages } from './outage/scenario.mjs';
import { replaceResults, replaceSections } from './page.mjs';
import { readPlan } from './plan.mjs';
import { startProcess } from './processes.mjs';
import { report, reportAgainstRelease, reportParts } from './report.mjs';
import { withServers } from './servers.mjs';
import { measureTables } from './tables/scenario.mjs';
import { UNRELEASED } from './workloads.mjs';

const { flags, ids, workloads, tables, growth, outage } = readPlan();
const releaseBuild = flags.release ? await buildRelease() : undefined;
const here = (path) => fileURLToPath(new URL(path, import.meta.url));

async function measure(workload, fleets) {
  const runsOnRelease = (subject) => workload.ours.includes(subject) && !UNRELEASED.includes(subject);
  const turns = Array.from({ length: workload.processes }, () => workload.subjects).flat();
  const workers = turns.flatMap((subject, at) =>
    (runsOnRelease(subject) ? fleets : fleets.slice(0, 1)).map((fleet) => ({
      ...startProcess(
        here('worker.mjs'),
        { subject, workload, prefix: `c${at}`, ...fleet },
        { execPath: workload.runtime?.execPath },
      ),
      subject,
      build: fleet.build,
      samples: [],
    })),
  );
  // The subjects take turns, so that a slow spell of the machine hits them all.
  async function runRounds(count) {
    for (let round = 0; round < count; round++) {
      for (const worker of workers) worker.samples[round] = await worker.ask('round', workload.roundTime);
    }
  }
  const profiled = flags.profile ? workers.find(({ subject }) => workload.ours.includes(subject)) : undefined;
  try {
    await Promise.all(workers.map(({ ready }) => ready));
    await runRounds(workload.warmUpRounds);
    for (const { samples } of workers) samples.length = 0;
    await profiled?.ask('startProfile');
    await runRounds(workload.rounds);
    if (profiled) {
      const path = here(`profiles/${workload.id}${workload.runtime ? `-${workload.runtime.version}` : ''}.cpuprofile`);
      await profiled.ask('saveProfile', path);
      console.error(`Wrote ${path}`);
    }
    for (const worker of workload.isDetailed ? workers : [])
      worker.allocated = await worker.ask('allocation', workload.roundTime);
    for (const worker of workload.countedHits ? workers : []) worker.trips = await worker.ask('countRoundTrips');
  } finally {
    await Promise.all(workers.map(({ stop }) => stop()));
  }
  const summariesOf = (wanted) =>
    workload.subjects.flatMap((subject) => {
      const own = workers.filter((worker) => worker.build === wanted && worker.subject === subject);
      if (own.length === 0) return [];
      const samples = own.flatMap((worker) => worker.samples);
      return { ...summarize(subject, samples), allocated: own[0].allocated, trips: own[0].trips };
    });
  return { workload, subjects: summariesOf(CURRENT_BUILD), released: summariesOf(releaseBuild) };
}

/** Gives the costs of each build. The release is spared the long run on the heap, which is no race. */
async function measureGrowth(fleets) {
  const workers = fleets.map((fleet) =>
    startProcess(here('growth.mjs'), { ...fleet, ...growth }, { execArgv: ['--expose-gc'] }),
  );
  const costs = workers.map(() => ({}));
  try {
    await Promise.all(workers.map(({ ready }) => ready));
    for (const cost of ['ring', 'getMany', 'value', 'storeGetMany', 'evictions']) {
      for (const [at, { ask }] of workers.entries()) costs[at][cost] = await ask(cost);
    }
    costs[0].heap = await workers[0].ask('heap');
    return costs;
  } finally {
    await Promise.all(workers.map(({ stop }) => stop()));
  }
}

/** Runs `work` with servers for each build. On shared ones, the builds would read each other's decorator keys. */
function withFleets(needs, work) {
  return withServers(needs, (addresses) => {
    const current = { build: CURRENT_BUILD, ...addresses };
    if (!releaseBuild) return work([current]);
    return withServers({ ...needs, needsRedis: false }, (own) => work([current, { build: releaseBuild, ...own }]));
  });
}

function publish(figures, text) {
  const path = here('../docs/performance.md');
  const page = readFileSync(path, 'utf8');
  if (flags.only) return writeFileSync(path, replaceSections(page, reportParts(ids, figures)));
  writeFileSync(path, replaceResults(page, text));
  writeFileSync(here('../docs/benchmark.svg'), chart(figures.results));
}

const figures = { results: [] };
const steps = workloads.map((workload, at) => async () => {
  console.error(`Running ${workload.id}: ${workload.title}`);
  figures.results[at] = await withFleets(workload, (fleets) => measure(workload, fleets));
});
if (tables) {
  steps.push(async () => {
    console.error('Running tables');
    figures.tables = await measureTables(tables);
  });
}
if (growth) {
  steps.push(async () => {
    console.error('Running growth');
    figures.growth = await withFleets({ nodes: 10, memcachedArgs: ['-I', '16m'] }, measureGrowth);
  });
}
if (outage) {
  steps.push(async () => {
    console.error('Running outage');
    figures.outages = await measureOutages(outage);
  });
}
// A smoke run measures nothing, so its steps may share the machine.
await forEachNumber(steps.length, flags.smoke ? 2 : 1, (at) => steps[at]());
const text = report(figures);
const printed = flags.release ? `${text}\n\n${reportAgainstRelease(figures)}` : text;
// The figures of a smoke run mean nothing, so they are not printed.
console.log(flags.smoke ? 'The benchmark starts.' : printed);
if (flags.publish) publish(figures, text);
