import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { cpus } from 'node:os';
import { rank, times, whole } from './figures.mjs';

const PARTS = { cache: 'The cache layer', client: 'The client' };
/** The packages that the apps take from the project's own. */
const FRAMEWORKS = ['@nestjs/core', '@nestjs/cache-manager', 'fastify'];

/** The results as Markdown. */
export function report(results, growth, timing) {
  const sections = [describeSetup()];
  for (const [part, heading] of Object.entries(PARTS)) {
    const ofPart = results.filter(({ workload }) => workload.part === part);
    if (ofPart.length > 0) sections.push(`### ${heading}`, describeRounds(ofPart, timing), summaryTable(ofPart));
  }
  const detailed = results.filter(({ workload }) => workload.isDetailed);
  if (detailed.length > 0) {
    const method =
      "From the same rounds. Latency is sampled on every 16th call. CPU and memory are the subject's process's.";
    sections.push('### Latency, CPU and memory', method, detailTable(detailed));
  }
  if (growth)
    sections.push('### Growth with size', 'Ours alone, on three servers. Times are medians.', growthTable(growth));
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

function describeRounds([{ workload: first }, ...rest], { roundTime }) {
  const fewer = rest.find(({ workload }) => workload.rounds !== first.rounds)?.workload.rounds;
  const exception = fewer ? ` in the first row, and of ${fewer} in the others` : '';
  return [
    'Calls a second, with 128 callers unless the row says otherwise:',
    `medians of ${first.rounds} rounds of ${roundTime} ms${exception}.`,
    'The ratio is ours to the best other, which is in bold. In brackets are its lowest and highest in a single round.',
  ].join(' ');
}

function table(heading, rows) {
  return [heading, heading.map(() => '---'), ...rows].map((row) => `| ${row.join(' | ')} |`).join('\n');
}

function describeRatio(ours, best) {
  const ratios = ours.rates.map((rate, round) => rate / best.rates[round]);
  return `**${times(ours.rate / best.rate)}** (${Math.min(...ratios).toFixed(2)}–${Math.max(...ratios).toFixed(2)})`;
}

function summaryTable(results) {
  const rows = results.map((result) => {
    const { ours, peers, ceiling } = rank(result);
    const others = peers.map(({ name, rate }, at) =>
      at === 0 ? `**${name}: ${whole(rate)}**` : `${name}: ${whole(rate)}`,
    );
    if (ceiling) others.push(`the ceiling, ${ceiling.name}: ${whole(ceiling.rate)}`);
    const ratio = ours && peers[0] ? describeRatio(ours, peers[0]) : '';
    return [result.workload.title, ours ? whole(ours.rate) : '', ratio, others.join('; ')];
  });
  return table(['Workload', 'Ours', 'Ratio', 'Others'], rows);
}

function detailTable(results) {
  const rows = results.flatMap(({ workload, subjects }) =>
    subjects.map(({ name, p50, p99, cpu, memory }, at) => [
      at === 0 ? workload.title : '',
      name,
      p50.toFixed(2),
      p99.toFixed(2),
      cpu.toFixed(cpu < 10 ? 2 : 1),
      whole(memory),
    ]),
  );
  return table(['Workload', 'Subject', 'p50, ms', 'p99, ms', 'CPU, µs/call', 'Peak memory, MiB'], rows);
}

function growthTable({ ring, getMany, value, heap }) {
  const pair = ([small, large]) => `${small.toFixed(2)} ms, ${large.toFixed(2)} ms: ${times(large / small)}`;
  return table(
    ['Cost', 'Measured'],
    [
      ['Building a ring of 1,000 servers', `${whole(ring)} ms`],
      ['`getMany` of 10,000 and of 100,000 keys', pair(getMany)],
      ['Reading a value of 1 MB and of 10 MB', pair(value)],
      [
        'Heap after each million of 5 million calls on ever-new keys',
        `${heap.map((mib) => mib.toFixed(1)).join(', ')} MiB`,
      ],
    ],
  );
}
