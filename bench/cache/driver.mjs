// Drives a cache layer with orders.
import assert from 'node:assert/strict';
import { createRounds, forEachNumber } from '../callers.mjs';
import { createOrigin, isSameList, isSameOrder } from '../orders.mjs';
import { scatter } from '../random.mjs';
import { SUBJECTS } from './subjects.mjs';

/** How many of a round's keys are read again after it, and compared in full. */
const SAMPLED_KEYS = 32;

export async function prepare({ subject, workload, ...settings }) {
  const { keys, callers, isAllMisses, isScattered, listLength } = workload;
  const origin = createOrigin(workload);
  const { read, fill = read, keepsTypes } = await SUBJECTS[subject]({ ...settings, workload, load: origin.load });
  const keyOf = isScattered ? (number) => Math.floor(scatter(number) * keys) : (number) => number % keys;
  const idOf = isAllMisses ? (number) => number : keyOf;
  const isSame = listLength ? isSameList : isSameOrder;

  function check(value, number) {
    if (!isSame(value, origin.expected(idOf(number))))
      throw new Error(`${subject} gave a wrong value for ${idOf(number)}`);
  }

  /** Runs off the clock. A subject that hid a failure by calling its loader, or that stored nothing, fails here. */
  async function verify({ first, calls }) {
    assert.equal(origin.loads, isAllMisses ? calls : 0, `${subject} loaded ${origin.loads} times in ${calls} calls`);
    origin.loads = 0;
    await forEachNumber(SAMPLED_KEYS, SAMPLED_KEYS, async (sample) => {
      const id = idOf(first + Math.floor((sample * (calls - 1)) / (SAMPLED_KEYS - 1)));
      const [found, expected] = [await read(id), origin.expected(id)];
      assert.equal(origin.loads, 0, `${subject} did not store what it loaded`);
      // The strict comparison includes each object's class.
      if (keepsTypes) assert.deepEqual(found, expected);
      else assert.equal(JSON.stringify(found), JSON.stringify(expected));
    });
  }

  if (!isAllMisses) await forEachNumber(keys, callers, (id) => fill(id));
  origin.loads = 0;
  return { round: createRounds(workload, (number) => read(idOf(number)), check), verify };
}
