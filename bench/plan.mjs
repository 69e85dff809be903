// Turns the command line into what to run. docs/performance.md describes the flags.
import { parseArgs } from 'node:util';
import { FEWER_ROUNDS, WORKLOADS } from './workloads.mjs';

const IDS = [...WORKLOADS.map(({ id }) => id), 'growth'];
const FLAGS = {
  only: { type: 'string' },
  subjects: { type: 'string' },
  rounds: { type: 'string' },
  profile: { type: 'boolean' },
  smoke: { type: 'boolean' },
  publish: { type: 'boolean' },
};

export function readPlan() {
  const { values: flags } = parseArgs({ options: FLAGS });
  if (flags.publish && Object.keys(flags).length > 1)
    throw new Error('--publish needs a whole run, with no other flag.');
  if (flags.rounds !== undefined && !/^[1-9]\d*$/.test(flags.rounds)) {
    throw new Error(`--rounds takes a whole number from 1, not "${flags.rounds}".`);
  }
  const ids = flags.only?.split(',') ?? IDS;
  const unknown = ids.find((id) => !IDS.includes(id));
  if (unknown !== undefined) throw new Error(`No workload has the id "${unknown}". The ids are ${IDS.join(', ')}.`);

  // A smoke run only shows that every part works, so it has one short round on a few keys.
  const rounds = flags.smoke ? 1 : flags.rounds && Number(flags.rounds);
  const chosen = WORKLOADS.filter(({ id }) => ids.includes(id));
  const workloads = chosen.map((workload) => ({
    ...workload,
    ours: workload.subjects[0],
    subjects: filterSubjects(workload, flags.subjects),
    rounds: rounds ?? workload.rounds,
    keys: flags.smoke ? Math.min(workload.keys, 200) : workload.keys,
    isDetailed: workload.isDetailed || flags.only !== undefined,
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
    growth: ids.includes('growth') && { rounds: rounds ?? FEWER_ROUNDS, scale: flags.smoke ? 0.01 : 1 },
  };
}

function filterSubjects({ subjects }, filter) {
  const words = filter?.split(',') ?? [''];
  return subjects.filter((name, at) => words.some((word) => (word === 'ours' ? at === 0 : name.includes(word))));
}
