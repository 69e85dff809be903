// Turns the command line into what to run. docs/performance.md describes the flags.
import { parseArgs } from 'node:util';
import { findRuntimes } from './runtimes.mjs';
import { OUTAGE, TABLES, WORKLOADS } from './workloads.mjs';

const IDS = [...WORKLOADS.map(({ id }) => id), 'tables', 'growth', 'outage'];
/** Each of these has a section of the results to itself. The other workloads share tables and the chart. */
const PUBLISHED_ALONE = ['nested', 'context', 'tables', 'growth', 'outage'];
const TIMING = { processes: 1, warmUpRounds: 2, roundTime: 500 };
const SMOKE_TIMING = { processes: 1, warmUpRounds: 0, roundTime: 20 };
const SMOKE_OUTAGE = { ...OUTAGE, isBrief: true, processes: 1, keys: 200, warmUpTime: 20, periods: 2, period: 20 };
const FLAGS = {
  only: { type: 'string' },
  subjects: { type: 'string' },
  rounds: { type: 'string' },
  node: { type: 'string' },
  profile: { type: 'boolean' },
  release: { type: 'boolean' },
  smoke: { type: 'boolean' },
  publish: { type: 'boolean' },
};

export function readPlan() {
  const { values: flags } = parseArgs({ options: FLAGS });
  if (flags.publish && Object.keys(flags).some((name) => !['publish', 'release', 'only'].includes(name))) {
    throw new Error('--publish needs full rounds and all subjects, so only --only and --release may go with it.');
  }
  if (flags.rounds !== undefined && !/^[1-9]\d*$/.test(flags.rounds)) {
    throw new Error(`--rounds takes a whole number from 1, not "${flags.rounds}".`);
  }
  const ids = flags.only?.split(',') ?? IDS;
  const unknown = ids.find((id) => !IDS.includes(id));
  if (unknown !== undefined) throw new Error(`No workload has the id "${unknown}". The ids are ${IDS.join(', ')}.`);
  const shared = flags.publish && flags.only && ids.find((id) => !PUBLISHED_ALONE.includes(id));
  if (shared) {
    throw new Error(
      `"${shared}" is published only by a whole run. With --only, --publish takes ${PUBLISHED_ALONE.join(', ')}.`,
    );
  }
  if (flags.node !== undefined && !ids.includes('context')) throw new Error('--node is for the workload "context".');

  // A smoke run only shows that every part works, so it has one short round on a few keys, and each peer once.
  const rounds = flags.smoke ? 1 : flags.rounds && Number(flags.rounds);
  const whole = WORKLOADS.filter(({ id }) => ids.includes(id)).map(oursFirst);
  const chosen = flags.smoke ? whole.map(withNewPeersOnly) : whole;
  const workloads = chosen.map((workload) => ({
    ...TIMING,
    ...workload,
    subjects: filterSubjects(workload, flags.subjects),
    rounds: rounds ?? workload.rounds,
    keys: flags.smoke ? Math.min(workload.keys, workload.listLength ? 20 : 200) : workload.keys,
    nodes: flags.smoke ? Math.min(workload.nodes, 3) : workload.nodes,
    isDetailed: workload.isDetailed || flags.only !== undefined,
    ...(flags.smoke && { ...SMOKE_TIMING, ...workload.smoke }),
  }));
  const unmatched = flags.subjects?.split(',').find((word) => chosen.every((one) => !filterSubjects(one, word).length));
  if (unmatched !== undefined) {
    const names = new Set(chosen.flatMap(({ subjects }) => subjects));
    throw new Error(`No subject's name contains "${unmatched}". Give "ours", or part of: ${[...names].join('; ')}.`);
  }
  return {
    flags,
    ids,
    workloads: workloads
      .filter(({ subjects }) => subjects.length > 0)
      .flatMap((workload) => onEachRuntime(workload, flags)),
    tables: ids.includes('tables') && { ...TABLES, rounds: rounds ?? TABLES.rounds, ...(flags.smoke && TABLES.smoke) },
    growth: ids.includes('growth') && { rounds: rounds ?? 7, scale: flags.smoke ? 0.01 : 1 },
    outage: ids.includes('outage') && (flags.smoke ? SMOKE_OUTAGE : OUTAGE),
  };
}

/** Node 24 is a large download, so a smoke run takes it only if it is asked to. */
function onEachRuntime(workload, { node, smoke }) {
  if (!workload.comparesRuntimes) return [workload];
  const choices = node?.split(',') ?? (smoke ? ['current'] : ['current', '24']);
  return findRuntimes(choices).map((runtime) => ({
    ...workload,
    title: `${workload.title}, Node ${runtime.version}`,
    runtime,
  }));
}

function oursFirst({ subjects: [first, ...peers], variants = [], ...workload }) {
  const ours = [first, ...variants];
  return { ...workload, ours, subjects: [...ours, ...peers] };
}

function withNewPeersOnly(workload, at, all) {
  const earlier = all.slice(0, at).filter(({ driver }) => driver === workload.driver);
  const isNew = (name) => !earlier.some(({ subjects }) => subjects.includes(name));
  return { ...workload, subjects: workload.subjects.filter((name) => workload.ours.includes(name) || isNew(name)) };
}

function filterSubjects({ ours, subjects }, filter) {
  const words = filter?.split(',') ?? [''];
  return subjects.filter((name) => words.some((word) => (word === 'ours' ? ours.includes(name) : name.includes(word))));
}
