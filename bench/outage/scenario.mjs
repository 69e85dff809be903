// What reaches the origin when one of three servers fails. Each case has new servers and processes.
import { startCluster } from '../../dist/esm/testing/index.js';
import { startProcess } from '../processes.mjs';

const CHOICES = {
  Defaults: {},
  '`memory: true`': { memory: true },
  "`failover: 'rehash'`": { failover: 'rehash' },
};

/** Each does its harm to `victim`, and gives the list that the processes are to switch to, if any. */
const FAILURES = {
  Dies: ({ victim }) => victim.stop(),
  // A stopped process keeps its sockets open and answers nothing, like a host that fell off the network.
  'Goes silent': ({ victim }) => void process.kill(victim.pid, 'SIGSTOP'),
  async 'Is replaced'({ victim, servers, spare }) {
    await victim.stop();
    return [...servers.slice(1), spare];
  },
};

/** Gives a row of figures for each failure and choice. With `isBrief`, each failure meets only one choice. */
export async function measureOutages(plan) {
  const rows = [];
  const choices = Object.keys(CHOICES);
  for (const [at, failure] of Object.keys(FAILURES).entries()) {
    for (const choice of plan.isBrief ? [choices[at]] : choices) {
      rows.push({ failure, choice, ...(await endure(FAILURES[failure], CHOICES[choice], plan)) });
    }
  }
  return rows;
}

async function endure(fail, options, plan) {
  const cluster = await startCluster({ nodes: 4, engine: 'memcached', args: ['-t', '1'] });
  // With names, the same keys are on the failing server in every run, whatever the ports.
  const servers = cluster.nodes.map(({ host, port }, at) => ({ host, port, name: `cache-${at}` }));
  const spare = servers.pop();
  const readers = Array.from({ length: plan.processes }, (_, seed) =>
    startProcess(new URL('reader.mjs', import.meta.url), { ...plan, seed, options: { ...options, servers } }),
  );
  const askAll = (command, argument) => Promise.all(readers.map(({ ask }) => ask(command, argument)));
  try {
    await Promise.all(readers.map(({ ready }) => ready));
    await readers[0].ask('fill');
    await askAll('startReading');
    const nextServers = await fail({ victim: cluster.nodes[0], servers, spare });
    return addUp(await askAll('watch', nextServers));
  } finally {
    await Promise.all([cluster.stop(), ...readers.map(({ stop }) => stop())]);
  }
}

function addUp(tallies) {
  const sum = (figureOf) => tallies.reduce((total, tally) => total + figureOf(tally), 0);
  return {
    loads: tallies[0].loads.map((_, second) => sum(({ loads }) => loads[second])),
    rate: sum(({ rate }) => rate),
    stalled: sum(({ stalled }) => stalled),
    slowest: Math.max(...tallies.map(({ slowest }) => slowest)),
  };
}
