import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { cpus } from 'node:os';
import { median, rank, times, whole } from './figures.mjs';

const PARTS = { cache: 'The cache layer', client: 'The client' };
/** The packages that the apps take from the project's own. */
const FRAMEWORKS = ['@nestjs/core', '@nestjs/cache-manager', 'fastify'];
const LEGEND =
  'Rates are calls a second, with 128 callers unless the row says otherwise. The ratio is ours to the best other, ' +
  'which is in bold. In brackets are its lowest and highest in a single round.';
const CONTEXT_LEGEND =
  'Each pair is the default, then `inherit: false`. A ratio is the median of their ratios in each round, and in ' +
  'brackets is the middle half of those.';

/** The results as Markdown. */
export function report({ results, growth, outages }, timing) {
  const sections = [describeSetup()];
  const resultsOf = (part) => results.filter(({ workload }) => workload.part === part);
  if (results.some(({ workload }) => workload.part in PARTS)) sections.push(LEGEND);
  for (const [part, heading] of Object.entries(PARTS)) {
    const ofPart = resultsOf(part);
    if (ofPart.length > 0) sections.push(`### ${heading}`, describeRounds(ofPart, timing), summaryTable(ofPart));
  }
  const nested = resultsOf('nested');
  if (nested.length > 0) sections.push('### Calls inside calls', describeRounds(nested, timing), nestedTable(nested));
  // `--subjects` can leave one of the two out.
  const context = resultsOf('context').filter(({ subjects }) => subjects.length === 2);
  if (context.length > 0) {
    sections.push(
      '### The async context',
      `${describeRounds(context, timing)} ${CONTEXT_LEGEND}`,
      contextTable(context),
    );
  }
  const detailed = results.filter(({ workload }) => workload.isDetailed);
  if (detailed.length > 0) {
    const method =
      "From the same rounds. Latency is sampled on every 16th call. CPU and memory are the subject's process's. Allocation is on V8's heap, in one more round.";
    sections.push('### Latency, CPU and memory', method, detailTable(detailed));
  }
  if (growth) sections.push('### Growth with size', growthTable(growth.slice(0, 1), ['Measured']));
  if (outages) sections.push('### When a server fails', describeTraffic(outages), outageTable(outages));
  return sections.join('\n\n');
}

function describeSetup() {
  const readPackage = (folder) => JSON.parse(readFileSync(new URL(`${folder}/package.json`, import.meta.url), 'utf8'));
  const folders = [
    ...Object.keys(readPackage('.').dependencies).map((name) => `node_modules/${name}`),
    ...FRAMEWORKS.map((name) => `../node_modules/${name}`),
  ];
  const packages = folders.map(readPackage).map(({ name, version }) => `${name} ${version}`);
  const memcached = execFileSync('memcached', ['-V'], { encoding: 'utf8' }).trim();
  const [, redis] = /v=(\S+)/.exec(execFileSync('redis-server', ['--version'], { encoding: 'utf8' }));
  const machine = `${cpus().length} cores (${cpus()[0].model}), ${process.platform}, Node ${process.versions.node}`;
  return `${machine}, ${memcached}, Redis ${redis}; ${packages.join(', ')}.`;
}

function describeRounds([{ workload }], { roundTime }) {
  return `Medians of ${workload.rounds} rounds of ${roundTime} ms.`;
}

function table(heading, rows) {
  return [heading, heading.map(() => '---'), ...rows].map((row) => `| ${row.join(' | ')} |`).join('\n');
}

function describeRatio(ours, best) {
  const ratios = ours.rates.map((rate, round) => rate / best.rates[round]);
  return `**${times(ours.rate / best.rate)}** (${Math.min(...ratios).toFixed(2)}–${Math.max(...ratios).toFixed(2)})`;
}

const titleOf = (workload, name) =>
  name === undefined || name === workload.ours[0] ? workload.title : name.replace(/^ours/, 'The same');

function summaryTable(results) {
  const rows = results.flatMap((result) => {
    const { ours, peers, ceiling } = rank(result);
    const others = peers.map(({ name, rate }, at) =>
      at === 0 ? `**${name}: ${whole(rate)}**` : `${name}: ${whole(rate)}`,
    );
    if (ceiling) others.push(`the ceiling, ${ceiling.name}: ${whole(ceiling.rate)}`);
    return (ours.length > 0 ? ours : [undefined]).map((variant, at) => [
      titleOf(result.workload, variant?.name),
      variant ? whole(variant.rate) : '',
      variant && peers[0] ? describeRatio(variant, peers[0]) : '',
      at === 0 ? others.join('; ') : '',
    ]);
  });
  return table(['Workload', 'Ours', 'Ratio', 'Others'], rows);
}

function nestedTable([{ workload, subjects }]) {
  const range = (counts) => [...new Set([Math.min(...counts), Math.max(...counts)])].join('–');
  return table(
    ['Inner calls', 'Hits a second', 'CPU, µs/hit', 'Sequential round trips'],
    subjects.map(({ name, rate, cpu, trips }) => [
      workload.innerCalls[name],
      whole(rate),
      cpu.toFixed(1),
      range(trips),
    ]),
  );
}

/** Neighbouring rounds share the machine's slow spells, so their ratio shows a smaller difference than two medians do. */
function describePairedRatio(figures, baseline) {
  const ratios = figures.map((figure, round) => figure / baseline[round]).sort((a, b) => a - b);
  const quarter = ratios.length >> 2;
  return `**${times(median(ratios))}** (${ratios[quarter].toFixed(2)}–${ratios.at(-1 - quarter).toFixed(2)})`;
}

function contextTable(results) {
  const rows = results.map(({ workload, subjects: [inheriting, plain] }) => [
    workload.title,
    `${whole(inheriting.rate)}; ${whole(plain.rate)}`,
    describePairedRatio(inheriting.rates, plain.rates),
    `${inheriting.cpu.toFixed(1)}; ${plain.cpu.toFixed(1)}`,
    describePairedRatio(inheriting.cpuTimes, plain.cpuTimes),
  ]);
  return table(['Workload', 'Requests a second', 'Ratio of rates', 'CPU, µs/request', 'Ratio of CPU'], rows);
}

function detailTable(results) {
  const rows = results.flatMap(({ workload, subjects }) =>
    subjects.map(({ name, p50, p99, cpu, allocated, memory }, at) => [
      at === 0 ? workload.title : '',
      name,
      p50.toFixed(2),
      p99.toFixed(2),
      cpu.toFixed(cpu < 10 ? 2 : 1),
      whole(allocated),
      whole(memory),
    ]),
  );
  return table(
    ['Workload', 'Subject', 'p50, ms', 'p99, ms', 'CPU, µs/call', 'Allocated, bytes/call', 'Peak memory, MiB'],
    rows,
  );
}

/** A column for each build. */
function growthTable(builds, headings) {
  const pair = ([small, large]) => `${small.toFixed(2)} ms, ${large.toFixed(2)} ms: ${times(large / small)}`;
  const sizes = (mebibytes) => `${mebibytes.map((size) => size.toFixed(1)).join(', ')} MiB`;
  const rows = {
    'Building a ring of 1,000 servers': ({ ring }) => `${whole(ring)} ms`,
    "The client's `getMany` of 10,000 and of 100,000 keys": ({ getMany }) => pair(getMany),
    "The store's, of as many orders": ({ storeGetMany }) => pair(storeGetMany.times),
    'Its peak heap, results included': ({ storeGetMany }) => sizes(storeGetMany.peaks),
    '1,000 and 10,000 `@CacheEvict` calls at once, on 10 servers': ({ evictions }) => pair(evictions.times),
    'Their peak heap': ({ evictions }) => sizes(evictions.peaks),
    'Their longest stall of the event loop': ({ evictions }) => `${evictions.stalls.map(whole).join(', ')} ms`,
    'Reading a value of 1 MB and of 10 MB': ({ value }) => pair(value),
    'Heap after each fifth of 2 million calls on ever-new keys': ({ heap }) => (heap ? sizes(heap) : ''),
  };
  return table(
    ['Cost', ...headings],
    Object.entries(rows).map(([cost, describe]) => [cost, ...builds.map(describe)]),
  );
}

/** On a busy machine the processes fall behind their schedule, and this shows it. */
function describeTraffic(outages) {
  return `Out of at least ${whole(Math.min(...outages.map(({ rate }) => rate)))} calls a second.`;
}

function outageTable(outages) {
  const rows = outages.map(({ failure, choice, loads, stalled, slowest }, at) => [
    failure === outages[at - 1]?.failure ? '' : failure,
    choice,
    ...[Math.max(...loads), loads.at(-1), stalled, slowest].map(whole),
  ]);
  return table(
    ['The server', 'Options', 'Loads, worst second', 'Loads, last second', 'Stalled calls', 'Slowest, ms'],
    rows,
  );
}

/** How this checkout compares with the latest release, as Markdown. */
export function reportAgainstRelease({ results, growth }) {
  const rows = results.flatMap(({ workload, subjects, released }) =>
    released.map((before) => {
      const now = subjects.find(({ name }) => name === before.name);
      const costs = [now, before].map(({ cpu }) => cpu.toFixed(2)).join(', ');
      return [titleOf(workload, now.name), whole(now.rate), whole(before.rate), describeRatio(now, before), costs];
    }),
  );
  const sections = ['### Against the release'];
  if (rows.length > 0) sections.push(table(['Workload', 'Now', 'Release', 'Ratio', 'CPU of each, µs/call'], rows));
  if (growth) sections.push(growthTable(growth, ['Now', 'Release']));
  return sections.join('\n\n');
}
