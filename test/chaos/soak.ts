// npm run soak. Each failover mode runs in a child process of its own, side by side.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';
import { SEED } from '../support/random.js';
import { runChaos } from './chaos.js';

const OPERATIONS = Number(process.env.OPERATIONS ?? 1_000_000);
/** A slower machine does fewer operations, unless their number was asked for. */
const MOST_SECONDS = process.env.OPERATIONS ? Infinity : 215;
const MODES = ['none', 'rehash'];

const ROWS = {
  Operations: ({ operations }) => operations,
  Faults: ({ faults }) => faults,
  'Items evicted': ({ evictions }) => evictions,
  'Times that a process marked a server down': ({ outages }) => outages,
  'Journals that overflowed': ({ fullJournals }) => fullJournals,
  'Processes that closed': ({ closes }) => closes,
  'Processes that crashed': ({ crashes }) => crashes,
  Resizes: ({ resizes }) => resizes,
  'Of those, rolled back': ({ rollbacks }) => rollbacks,
  'A server replaced twice, by `setServers`': ({ replacedBySetServers }) => replacedBySetServers,
  'A server replaced twice, by restarts': ({ replacedByRestart }) => replacedByRestart,
  'Jobs that started in a window, on the old list': ({ oldListJobs }) => oldListJobs,
  'Jobs on the old list that came too late, and were stopped': ({ lateJobs }) => lateJobs,
  'Jobs that started in a window, on the new list without `previousServers`': ({ newListJobs }) => newListJobs,
  'Keys read': ({ reads }) => reads,
  "Of those, checked against another process's change": ({ foreign }) => foreign,
  'Checked against a change by another clock': ({ acrossClocks }) => acrossClocks,
  'Checked against a change from before the key moved back': ({ movedBack }) => movedBack,
  'Checked against a change of a moved key by a job on the new list': ({ afterJob }) => afterJob,
  'Checked against a change that the server missed': ({ missed }) => missed,
  'Checked against a missed change that only the shared journal could show': ({ handedOn }) => handedOn,
  'Checked against a logout': ({ afterLogout }) => afterLogout,
  'Values that came in an outer result of another process': ({ inOuterHit }) => inOuterHit,
  'Of those, checked against an eviction of the inner call': ({ inOuterHitAfterEviction }) => inOuterHitAfterEviction,
  'Sessions saved after their logout': ({ savesAfterLogout }) => savesAfterLogout,
  'Requests that a rate limit let through': ({ passed }) => passed,
  'Of those, beyond the limit after a count was lost': ({ passedAfterLoss }) => passedAfterLoss,
  'Requests that a rate limit refused': ({ refused }) => refused,
  'Longest call, in ms': ({ longestCall }) => Math.round(longestCall),
  Violations: ({ violations }) => violations.length,
};

async function soak(failover) {
  // The loaders that are slow, or give what cannot be cached, are warned of.
  process.removeAllListeners('warning');
  const isEnough = ({ operations }) => operations >= OPERATIONS || process.uptime() > MOST_SECONDS;
  const figures = await runChaos({ seed: SEED, failover, isEnough, callersPerProcess: 128 });
  process.send(figures, () => process.exit());
}

async function soakInChild(failover) {
  // With so many calls in progress, a larger young generation saves much garbage collection.
  const execArgv = [...process.execArgv, '--max-semi-space-size=64'];
  const child = fork(fileURLToPath(import.meta.url), [failover], { execArgv });
  let figures: object;
  child.on('message', (message) => (figures = message));
  await once(child, 'close');
  if (!figures) throw new Error(`The soak with failover '${failover}' ended without a result.`);
  return figures;
}

function print(results) {
  const printRow = (...cells) => console.log(`| ${cells.join(' | ')} |`);
  const printFigure = (name, figureOf) => printRow(name, ...results.map((each) => figureOf(each).toLocaleString('en')));
  printRow('`failover`', ...MODES.map((mode) => `\`'${mode}'\``));
  printRow('---', ...MODES.map(() => '---'));
  for (const [name, figureOf] of Object.entries(ROWS)) printFigure(name, figureOf);
  for (const reason of new Set(results.flatMap(({ exempted }) => Object.keys(exempted)).sort())) {
    printFigure(`Old values allowed: ${reason}`, ({ exempted }) => exempted[reason] ?? 0);
  }
  console.log(`\nSeed ${SEED}, ${Math.round(process.uptime())} s.`);
}

if (process.argv[2]) {
  await soak(process.argv[2]);
} else {
  const results = await Promise.all(MODES.map(soakInChild));
  print(results);
  for (const violation of results.flatMap(({ violations }) => violations.slice(0, 10))) {
    console.error(violation);
    process.exitCode = 1;
  }
}
