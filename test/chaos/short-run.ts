import { SEED } from '../support/random.js';
import { captureWarnings } from '../support/servers.js';
import { runChaos } from './chaos.js';
import { watchResources } from './leaks.js';

/** Each run ends on what it has seen, not on the clock, so a slow machine only takes longer. */
export const LONGEST_RUN = 240_000;

/** What a run must have seen before it may end. */
const ENOUGH = {
  operations: 20_000,
  outages: 10,
  handedOn: 20,
  evictions: 50,
  acrossClocks: 1000,
  rollbacks: 1,
  replacedByRestart: 1,
  replacedBySetServers: 1,
  movedBack: 30,
  fullJournals: 1,
  oldListJobs: 1,
  newListJobs: 1,
  afterJob: 5,
  afterLogout: 20,
  savesAfterLogout: 5,
  refused: 100,
  inOuterHit: 50,
  inOuterHitAfterEviction: 5,
};

/** The violations of a short run, and the sockets and timers that it left. */
export async function shortRun(failover) {
  // The loaders that are slow, or give what cannot be cached, are warned of.
  captureWarnings();
  const leftOver = watchResources();
  const isEnough = (figures) => Object.entries(ENOUGH).every(([name, least]) => figures[name] >= least);
  const { violations } = await runChaos({ seed: SEED, failover, isEnough, callersPerProcess: 16 });
  return { violations, leftOver: await leftOver() };
}
