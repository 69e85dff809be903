// Turns the command line into what to run. docs/performance.md describes the flags.
import { parseArgs } from 'node:util';
import { OUTAGE, WORKLOADS } from './workloads.mjs';

const IDS = [...WORKLOADS.map(({ id }) => id), 'growth', 'outage'];
const SMOKE_OUTAGE = { ...OUTAGE, isBrief: true, processes: 1, keys: 200, warmUpTime: 20, periods: 2, period: 20 };
const FLAGS = {
  only: { type: 'string' },
  subjects: { type: 'string' },
  rounds: { type: 'string' },
  profile: { type: 'boolean' },
  release: { type: 'boolean' },
  smoke: { type: 'boolean' },
  publish: { type: 'boolean' },
};

export function readPlan() {
  const { values: flags } = parseArgs({ options: FLAGS });
  if (flags.publish && Object.keys(flags).some((name) => name !== 'publish' && name !== 'release')) {
    throw new Error('--publish needs a whole run, with no other flag than --release.');
  }
  if (flags.rounds !== undefined && !/^[1-9]\d*$/.test(flags.rounds)) {
    throw new Error(`--rounds takes a whole number from 1, not "${flags.rounds}".`);
  }
  const ids = flags.only?.split(',') ?? IDS;
  const unknown = ids.find((id) => !IDS.includes(id));
  if (unknown !== undefined) throw new Error(`No workload has the id "${unknown}". The ids are ${IDS.join(', ')}.`);

  // A smoke run only shows that every part works, so it has one short round on a few keys, and each peer once.
  const rounds = flags.smoke ? 1 : flags.rounds && Number(flags.rounds);
  const whole = WORKLOADS.filter(({ id }) => ids.includes(id)).map(oursFirst);
  const chosen = flags.smoke ? whole.map(withNewPeersOnly) : whole;
  const workloads = chosen.map((workload) => ({
    ...workload,
    subjects: filterSubjects(workload, flags.subjects),
    rounds: rounds ?? workload.rounds,
    keys: flags.smoke ? Math.min(workload.keys, workload.listLength ? 20 : 200) : workload.keys,
    nodes: flags.smoke ? Math.min(workload.nodes, 3) : workload.nodes,
    isDetailed: workload.isDetailed || flags.only !== undefined,
    ...(flags.smoke && workload.smoke),
  }));
  const unmatched = flags.subjects?.split(',').find((word) => chosen.every((one) => !filterSubjects(one, word).length));
  if (unmatched !== undefined) {
    const names = new Set(chosen.flatMap(({ subjects }) => subjects));
    throw new Error(`No subject's name contains "${unmatched}". Give "ours", or part of: ${[...names].join('; ')}.`);
  }
  return {
    flags,
    workloads: workloads.filter(({ subjects }) => subjects.length > 0),
    timing: flags.smoke ? { warmUpRounds: 0, roundTime: 20 } : { warmUpRounds: 2, roundTime: 500 },
    growth: ids.includes('growth') && { rounds: rounds ?? 7, scale: flags.smoke ? 0.01 : 1 },
    outage: ids.includes('outage') && (flags.smoke ? SMOKE_OUTAGE : OUTAGE),
  };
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
