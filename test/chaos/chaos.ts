// Several processes share real servers, through faults, restarts and resizes, while a model checks every read.
import { setTimeout as sleep } from 'node:timers/promises';
import { seeded } from '../support/random.js';
import { Deployment } from './deployment.js';
import { injectFault } from './faults.js';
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
 * The seed fixes the choices, but not the timing. Other options go to every store.
 */
export async function runChaos({ seed, isEnough, stopAt = /./, callersPerProcess = 64, ...options }) {
  const model = new Model();
  const { violations } = model;
  const done = { operations: 0, faults: 0, outages: 0, longestCall: 0 };
  /** When each caller's current call began. */
  const calls = new Map();
  let isOver = false;

  const keepCalling = async (caller) => {
    while (caller.process.isRunning && !isOver) {
      calls.set(caller, now());
      await operate(caller).catch((error) => {
        if (error.code !== 'CLOSED' || caller.process.isRunning) violations.push(`a call rejected: ${error.stack}`);
      });
      done.longestCall = Math.max(done.longestCall, now() - calls.get(caller));
      // Calls that settle without a round trip would otherwise starve the timers.
      if (++done.operations % 4 === 0) await new Promise(setImmediate);
    }
    calls.delete(caller);
  };
  const deployment = new Deployment(options, seeded(`${seed} network`), (process) => {
    process.store.on('nodeDown', () => process.isRunning && done.outages++);
    const callers = Array.from({ length: callersPerProcess }, (_, at) =>
      keepCalling({ process, deployment, model, random: seeded(`${seed} ${process.name} ${at}`) }),
    );
    process.callers = Promise.all(callers);
  });
  const operator = new Operator(deployment, model, seeded(`${seed} operator`), () => isOver);
  const figures = () => ({ ...done, ...operator.done, ...model.checked, exempted: model.exempted, violations });

  const keepDisturbing = async (random) => {
    const faults = [];
    while (!isOver) {
      if (!operator.wantsCalm) faults.push(injectFault(deployment.processes, random).then(() => done.faults++));
      await sleep(100 + 400 * random());
    }
    await Promise.all(faults);
  };

  const onRejection = (reason) => violations.push(`unhandled rejection: ${reason?.stack ?? reason}`);
  process.on('unhandledRejection', onRejection);
  await deployment.startServers();
  let beatAt = now();
  let heartbeat: NodeJS.Timeout;
  const hang = new Promise((onHang) => {
    heartbeat = setInterval(() => {
      const hasStalled = now() - beatAt > STALL;
      beatAt = now();
      for (const each of deployment.processes) {
        if (hasStalled) for (const link of each.links.values()) link.trouble.mark();
        each.sample();
      }
      model.beat();
      if (Math.min(...calls.values()) < beatAt - LONGEST_CALL) onHang(violations.push('a call hangs'));
      isOver ||= violations.some((violation) => stopAt.test(violation)) || isEnough(figures());
    }, BEAT);
  });
  const work = async () => {
    await deployment.startProcesses();
    await Promise.all([operator.run(), keepDisturbing(seeded(`${seed} faults`))]);
    await deployment.stopProcesses();
  };
  try {
    await Promise.race([work(), hang]);
  } finally {
    isOver = true;
    clearInterval(heartbeat);
    await deployment.stopServers();
    process.off('unhandledRejection', onRejection);
  }
  model.finish();
  if (deployment.leakedSockets > 0) violations.push(`left over: ${deployment.leakedSockets} sockets`);
  return figures();
}
