// Runs an app in this process. The requests come from another, so that the CPU time and the profile are the app's alone.
import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { createOrigin } from '../orders.mjs';
import { startProcess } from '../processes.mjs';
import { APPS } from './apps.mjs';
import { countMisses } from './misses.mjs';

export async function prepare({ subject, workload, ...settings }) {
  const origin = createOrigin(workload);
  const load = workload.loadTime ? (id) => sleep(workload.loadTime, id).then(origin.load) : origin.load;
  const url = await APPS[subject]({ ...settings, load, constantOf: origin.expected });
  const generator = startProcess(new URL('load-generator.mjs', import.meta.url), { url, workload });
  await generator.ready;
  origin.loads = 0;
  return {
    round: (milliseconds) => generator.ask('round', milliseconds),
    verify(sample) {
      const misses = countMisses(workload, sample);
      assert.equal(origin.loads, misses, `${subject} missed its cache ${origin.loads} times, not ${misses}`);
      origin.loads = 0;
    },
  };
}
