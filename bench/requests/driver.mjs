// Runs an app in this process. The requests come from another, so that the CPU time and the profile are the app's alone.
import assert from 'node:assert/strict';
import { createOrigin } from '../orders.mjs';
import { startProcess } from '../processes.mjs';
import { APPS } from './apps.mjs';

export async function prepare({ subject, workload, ...settings }) {
  const origin = createOrigin(workload);
  const url = await APPS[subject]({ ...settings, load: origin.load, constantOf: origin.expected });
  const generator = startProcess(new URL('load-generator.mjs', import.meta.url), { url, workload });
  await generator.ready;
  origin.loads = 0;
  return {
    round: (milliseconds) => generator.ask('round', milliseconds),
    verify: () => assert.equal(origin.loads, 0, `${subject} missed its cache ${origin.loads} times`),
  };
}
