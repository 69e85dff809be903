// npm run bench [-- --only get,keyv,growth] [--publish] [--smoke]
import { execFileSync, fork } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { cpus } from 'node:os';
import { parseArgs } from 'node:util';
import { startCluster } from '../dist/esm/testing/index.js';
import { chart, detailTable, growthTable, median, summaryTable } from './report.mjs';
import { WORKLOADS } from './workloads.mjs';

const { values: flags } = parseArgs({
  options: { only: { type: 'string' }, publish: { type: 'boolean' }, smoke: { type: 'boolean' } },
});
if (flags.publish && (flags.only || flags.smoke)) throw new Error('--publish needs a whole run.');
// A smoke run only shows that every part starts. Its figures mean nothing, and are not printed.
const { rounds, roundTime, scale } = flags.smoke
  ? { rounds: 1, roundTime: 20, scale: 0.01 }
  : { rounds: 15, roundTime: 500, scale: 1 };
const isWanted = (id) => flags.only?.split(',').includes(id) ?? true;
const here = (path) => new URL(path, import.meta.url);

async function withCluster(nodes, args, work) {
  const cluster = await startCluster({ nodes, engine: 'memcached', args: ['-t', '1', '-m', '1024', ...args] });
  return work(cluster.servers).finally(() => cluster.stop());
}

function nextMessage(child) {
  return new Promise((resolve, reject) => {
    const onExit = (code) => reject(new Error(`A benchmark process ended with code ${code}.`));
    child.once('exit', onExit).once('message', (message) => {
      child.off('exit', onExit);
      resolve(message);
    });
  });
}

async function measure(workload, servers) {
  const workers = [];
  try {
    for (const [at, subject] of workload.subjects.entries()) {
      const sized = { ...workload, keys: flags.smoke ? Math.min(workload.keys, 200) : workload.keys };
      const child = fork(here('worker.mjs'), [JSON.stringify({ subject, servers, prefix: `c${at}`, workload: sized })]);
      workers.push({ name: subject, child, samples: [] });
      await nextMessage(child);
    }
    // Round 0 warms up. The clients take turns, so that a slow spell of the machine hits them all.
    for (let round = 0; round <= rounds; round++) {
      for (const { child, samples } of workers) {
        child.send(roundTime);
        const sample = await nextMessage(child);
        if (round > 0) samples.push(sample);
      }
    }
  } finally {
    for (const { child } of workers) child.kill();
  }
  const subjects = workers.map(({ name, samples }) => {
    const medians = ['rate', 'p50', 'p99', 'cpu'].map((figure) => [
      figure,
      median(samples.map((sample) => sample[figure])),
    ]);
    return { name, ...Object.fromEntries(medians), memory: samples.at(-1).memory };
  });
  return { workload, subjects };
}

function describeSetup() {
  const { dependencies } = JSON.parse(readFileSync(here('package.json'), 'utf8'));
  const peers = Object.entries(dependencies).map(([name, version]) => `${name} ${version}`);
  const memcached = execFileSync('memcached', ['-V'], { encoding: 'utf8' }).trim();
  return `${cpus().length} cores (${cpus()[0].model}), ${process.platform}, Node ${process.versions.node}, ${memcached}; ${peers.join(', ')}.`;
}

const results = [];
for (const workload of WORKLOADS.filter(({ id }) => isWanted(id))) {
  console.error(`Running ${workload.title}`);
  results.push(await withCluster(workload.nodes, [], (servers) => measure(workload, servers)));
}
const sections = [describeSetup(), summaryTable(results)];
if (isWanted('growth')) {
  console.error('Running growth');
  const growth = await withCluster(3, ['-I', '16m'], (servers) =>
    nextMessage(fork(here('growth.mjs'), [JSON.stringify({ servers, scale, rounds })], { execArgv: ['--expose-gc'] })),
  );
  sections.push(growthTable(growth));
}
const report = [...sections, ...results.map(detailTable)].join('\n\n');
console.log(flags.smoke ? 'The benchmark starts.' : report);

if (flags.publish) {
  const page = here('../docs/performance.md');
  const [method] = readFileSync(page, 'utf8').split('## Results\n');
  writeFileSync(page, `${method}## Results\n\n![Calls a second of each client](benchmark.svg)\n\n${report}\n`);
  writeFileSync(here('../docs/benchmark.svg'), chart(results.filter(({ workload }) => workload.target > 1)));
}
