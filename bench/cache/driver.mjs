// Drives a cache layer with orders.
import assert from 'node:assert/strict';
import { createRounds, forEachNumber } from '../callers.mjs';
import { createOrigin, isSameList, isSameOrder } from '../orders.mjs';
import { SUBJECTS } from './subjects.mjs';

/** How many of a round's keys are read again after it, and compared in full. */
const SAMPLED_KEYS = 32;

export async function prepare({ subject, workload, ...addresses }) {
  const { keys, callers, isAllMisses, listLength } = workload;
  const origin = createOrigin(workload);
  const { read, fill = read, keepsDates } = await SUBJECTS[subject]({ ...addresses, workload, load: origin.load });
  const idOf = (number) => (isAllMisses ? number : number % keys);
  const isSame = listLength ? isSameList : isSameOrder;

  function check(value, number) {
    if (!isSame(value, origin.expected(number))) throw new Error(`${subject} gave a wrong value for ${idOf(number)}`);
  }

  /** Runs off the clock. A subject that hid a failure by calling its loader, or that stored nothing, fails here. */
  async function verify({ first, calls }) {
    assert.equal(origin.loads, isAllMisses ? calls : 0, `${subject} loaded ${origin.loads} times in ${calls} calls`);
    origin.loads = 0;
    await forEachNumber(SAMPLED_KEYS, SAMPLED_KEYS, async (sample) => {
      const id = idOf(first + Math.floor((sample * (calls - 1)) / (SAMPLED_KEYS - 1)));
      const [found, expected] = [await read(id), origin.expected(id)];
      assert.equal(origin.loads, 0, `${subject} did not store what it loaded`);
      assert.deepEqual(found, keepsDates ? expected : JSON.parse(JSON.stringify(expected)));
    });
  }

  if (!isAllMisses) await forEachNumber(keys, callers, (id) => fill(id));
  origin.loads = 0;
  return { round: createRounds(workload, (number) => read(idOf(number)), check), verify };
}
