import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { cpus } from 'node:os';
import { median, rank, times, whole } from './figures.mjs';

/** The sections of the results, in their order. */
export const HEADINGS = {
  cache: 'The cache layer',
  client: 'The client',
  nested: 'Calls inside calls',
  context: 'The async context',
  tables: 'Tables',
  details: 'Latency, CPU and memory',
  growth: 'Growth with size',
  outage: 'When a server fails',
};
const PARTS_WITH_PEERS = ['cache', 'client'];
/** The packages that the apps take from the project's own. */
const FRAMEWORKS = ['@nestjs/core', '@nestjs/cache-manager', 'fastify'];
const LEGEND =
  'Rates are calls a second, with 128 callers unless the row says otherwise. The ratio is ours to the best other, ' +
  'which is in bold. In brackets are its lowest and highest in a single round.';
const PAIRED_LEGEND =
  'A ratio is the median of their ratios in each round, and in brackets is the middle half of those.';
const CONTEXT_LEGEND = `Each pair is the default, then \`inherit: false\`. ${PAIRED_LEGEND}`;

/** The results as Markdown. */
export function report(figures) {
  const paragraphs = paragraphsBySection(figures);
  const legend = PARTS_WITH_PEERS.some((part) => part in paragraphs) ? [LEGEND] : [];
  const sections = Object.keys(HEADINGS).flatMap((id) => (id in paragraphs ? section(id, paragraphs[id]) : []));
  return [describeSetup(), ...legend, ...sections].join('\n\n');
}

/** The sections of these parts. Each names its machine, since it will stand among the figures of another run. */
export function reportParts(ids, figures) {
  const paragraphs = paragraphsBySection(figures);
  return ids.map((id) => section(id, [`From a run with \`--only ${id}\`: ${describeMachine()}.`, ...paragraphs[id]]));
}

const section = (id, paragraphs) => [`### ${HEADINGS[id]}`, ...paragraphs].join('\n\n');

function paragraphsBySection({ results, tables, growth, outages }) {
  const sections = {};
  const resultsOf = (part) => results.filter(({ workload }) => workload.part === part);
  for (const part of PARTS_WITH_PEERS) {
    const ofPart = resultsOf(part);
    if (ofPart.length > 0) sections[part] = [describeRounds(ofPart), summaryTable(ofPart)];
  }
  const nested = resultsOf('nested');
  if (nested.length > 0) sections.nested = [describeRounds(nested), nestedTable(nested)];
  // `--subjects` can leave one of the two out.
  const context = resultsOf('context').filter(({ subjects }) => subjects.length === 2);
  if (context.length > 0) {
    sections.context = [`${describeRounds(context)} ${CONTEXT_LEGEND}`, contextTable(context)];
  }
  if (tables)
    sections.tables = [watcherCosts, watcherTrips, hitRatesByWrites, catalogCosts].flatMap((of) => of(tables));
  const detailed = results.filter(({ workload }) => workload.isDetailed);
  if (detailed.length > 0) {
    const method =
      "From the same rounds. Latency is sampled on every 16th call. CPU and memory are the subject's process's. Allocation is on V8's heap, in one more round.";
    sections.details = [method, detailTable(detailed)];
  }
  if (growth) sections.growth = [growthTable(growth.slice(0, 1), ['Measured'])];
  if (outages) sections.outage = [describeTraffic(outages), outageTable(outages)];
  return sections;
}

function describeMachine() {
  const memcached = execFileSync('memcached', ['-V'], { encoding: 'utf8' }).trim();
  return `${cpus().length} cores (${cpus()[0].model}), ${process.platform}, Node ${process.versions.node}, ${memcached}`;
}

function describeSetup() {
  const readPackage = (folder) => JSON.parse(readFileSync(new URL(`${folder}/package.json`, import.meta.url), 'utf8'));
  const folders = [
    ...Object.keys(readPackage('.').dependencies).map((name) => `node_modules/${name}`),
    ...FRAMEWORKS.map((name) => `../node_modules/${name}`),
  ];
  const packages = folders.map(readPackage).map(({ name, version }) => `${name} ${version}`);
  const [, redis] = /v=(\S+)/.exec(execFileSync('redis-server', ['--version'], { encoding: 'utf8' }));
  return `${describeMachine()}, Redis ${redis}; ${packages.join(', ')}.`;
}

function describeRounds([{ workload }]) {
  const { rounds, roundTime, processes } = workload;
  return `Medians of ${rounds} rounds of ${roundTime} ms${processes > 1 ? ` in each of ${processes} processes` : ''}.`;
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

const range = (counts) => [...new Set([Math.min(...counts), Math.max(...counts)])].join('–');

function nestedTable([{ workload, subjects }]) {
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

function watcherCosts({ plan, version, pairs }) {
  const rows = pairs.map(({ title, watched, plain }) => {
    const both = (figure, digits) => `${watched[figure].toFixed(digits)}; ${plain[figure].toFixed(digits)}`;
    return [
      title,
      both('cpu', 1),
      describePairedRatio(watched.cpuTimes, plain.cpuTimes),
      both('p50', 2),
      both('p99', 2),
    ];
  });
  return [
    `Postgres ${version}. ${describeRounds([{ workload: plan }])} Each pair is with the watcher, then without. ` +
      `The watched hit names two tables. ${PAIRED_LEGEND}`,
    table(['Call', 'CPU, µs/call', 'Ratio of CPU', 'p50, ms', 'p99, ms'], rows),
  ];
}

function watcherTrips({ trips }) {
  const titles = {
    plainHit: 'A hit without `tables`',
    hit: 'A hit with two `tables`',
    select: 'A `SELECT`',
    update: 'An `UPDATE`',
    transaction: '`BEGIN` and writes to three tables',
    commit: 'Their `COMMIT`',
  };
  const rows = Object.entries(titles).map(([name, title]) => [title, range(trips[name])]);
  return [table(['In a watched process', 'Sequential round trips to the cache'], rows)];
}

function hitRatesByWrites({ plan, hitRates }) {
  const percent = (share) => `${(share * 100).toFixed(1)}%`;
  const rows = hitRates.map(({ reads, writes, tables, tags }) => [
    whole(writes),
    whole(reads),
    percent(tables),
    percent(tags),
  ]);
  return [
    `Hit rates on a table of ${whole(plan.keys)} rows:`,
    table(['Writes', 'Reads', 'With `tables`', 'With a tag for each row'], rows),
  ];
}

function catalogCosts({ plan, catalog: { first, again } }) {
  const rows = {
    'Until the statement that started it resolves, ms': ({ wait }) => whole(wait),
    'Until the reading ends, ms': ({ time }) => whole(time),
    "Postgres's planning and execution, ms": ({ serverTime }) => whole(serverTime),
    "The process's CPU, ms": ({ cpu }) => whole(cpu),
    'Heap that it keeps, MiB': ({ heap }) => Math.max(0, heap).toFixed(1),
    'Received, KiB': ({ bytes }) => whole(bytes / 1024),
  };
  return [
    `Reading a catalog of ${whole(plan.tables)} tables, as medians of ${plan.starts} new processes:`,
    table(
      ['Cost', 'The first reading', 'A later one that finds no change'],
      Object.entries(rows).map(([cost, describe]) => [cost, describe(first), describe(again)]),
    ),
  ];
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
