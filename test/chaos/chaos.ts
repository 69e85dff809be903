// Several processes share real servers, through faults, restarts and resizes, while a model checks every read.
import { setTimeout as sleep } from 'node:timers/promises';
import { seeded } from '../support/random.js';
import { splitClocks } from './clock.js';
import { Deployment } from './deployment.js';
import { injectFault } from './faults.js';
import { Jobs } from './jobs.js';
import { Model } from './model.js';
import { operate } from './operations.js';
import { Operator } from './operator.js';
import { LONGEST_CALL } from './settings.js';
import { now } from './timeline.js';

const BEAT = 20;
/** A few turns of the event loop of this length outlast the second for which a read waits for the journal's copies. */
const STALL = 150;

/**
 * Runs until `isEnough(figures)`, or until the first violation that matches `stopAt`.
 * The seed fixes the choices, but not the timing. `operation` replaces the mix of calls, and `resizes` the operator's
 * programme. `sabotage` gets each process before its first call. Other options go to every store.
 */
export async function runChaos({
  seed,
  isEnough,
  stopAt = /./,
  operation = operate,
  resizes = undefined,
  sabotage = undefined,
  callersPerProcess = 64,
  ...options
}) {
  const model = new Model();
  const { violations } = model;
  const done = { operations: 0, faults: 0, evictions: 0, outages: 0, longestCall: 0 };
  /** The beat in which each caller's current call began. A starved machine slows the beats as it does the calls. */
  const calls = new Map();
  let beats = 0;
  let isOver = false;

  const keepCalling = async (caller) => {
    while (caller.process.isRunning && !isOver) {
      const beganAt = now();
      calls.set(caller, beats);
      await operation(caller).catch((error) => model.rejected(caller.process, error));
      done.longestCall = Math.max(done.longestCall, now() - beganAt);
      // Calls that settle without a round trip would otherwise starve the timers.
      if (++done.operations % 4 === 0) await new Promise(setImmediate);
    }
    calls.delete(caller);
  };
  const deployment = new Deployment(options, seeded(`${seed} network`), (process) => {
    sabotage?.(process);
    if (process.isJob) return;
    process.store.on('nodeDown', () => process.isRunning && done.outages++);
    const callers = Array.from({ length: callersPerProcess }, (_, at) =>
      keepCalling({ process, deployment, model, random: seeded(`${seed} ${process.name} ${at}`) }),
    );
    process.callers = Promise.all(callers);
  });
  const jobs = new Jobs(deployment, model, seeded(`${seed} jobs`));
  const operator = new Operator(deployment, jobs, seeded(`${seed} operator`), () => isOver);
  const figures = () => {
    const { checked, nested, savesAfterLogout, limits, exempted } = model;
    return {
      ...done,
      ...operator.done,
      ...jobs.done,
      ...checked,
      ...nested,
      savesAfterLogout,
      ...limits.counts,
      exempted,
      violations,
    };
  };

  const keepDisturbing = async (random) => {
    const faults = [];
    const count = (evictions = 0) => {
      done.faults++;
      done.evictions += evictions;
    };
    while (!isOver) {
      if (!operator.wantsCalm) faults.push(injectFault(deployment.processes, random).then(count));
      await sleep(100 + 400 * random());
    }
    await Promise.all(faults);
  };

  const onRejection = (reason) => violations.push(`unhandled rejection: ${reason?.stack ?? reason}`);
  process.on('unhandledRejection', onRejection);
  await deployment.startServers();
  const joinClocks = splitClocks();
  let beatAt = now();
  let heartbeat: NodeJS.Timeout;
  const hang = new Promise((onHang) => {
    heartbeat = setInterval(() => {
      const hasStalled = now() - beatAt > STALL;
      beatAt = now();
      for (const each of [...deployment.processes, ...deployment.jobs]) {
        if (hasStalled) for (const link of each.links.values()) link.trouble.mark();
        each.sample();
      }
      model.beat();
      if (Math.min(...calls.values()) < ++beats - LONGEST_CALL / BEAT) onHang(violations.push('a call hangs'));
      isOver ||= violations.some((violation) => stopAt.test(violation)) || isEnough(figures());
    }, BEAT);
  });
  const work = async () => {
    await deployment.startProcesses();
    await Promise.all([operator.run(resizes), keepDisturbing(seeded(`${seed} faults`))]);
    await deployment.stopProcesses();
  };
  try {
    await Promise.race([work(), hang]);
  } finally {
    isOver = true;
    clearInterval(heartbeat);
    joinClocks();
    await deployment.stopServers();
    process.off('unhandledRejection', onRejection);
  }
  model.finish();
  if (deployment.leakedSockets > 0) violations.push(`left over: ${deployment.leakedSockets} sockets`);
  return figures();
}
