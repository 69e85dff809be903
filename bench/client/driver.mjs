// Drives a plain client with values of text.
import { createRounds, forEachNumber } from '../callers.mjs';
import { SUBJECTS } from './subjects.mjs';

export async function prepare({ subject, build, servers, prefix, workload }) {
  const { bytes, callers, setEvery, batch } = workload;
  const client = await SUBJECTS[subject](servers, build);
  // Through JSON, so that they are flat strings as an application's are.
  const keys = JSON.parse(
    JSON.stringify(Array.from({ length: workload.keys }, (_, at) => `${prefix}:user:${100_000 + at}`)),
  );
  const distinctValues = Math.min(keys.length, 20_000);
  const values = Array.from({ length: distinctValues }, (_, at) => Buffer.alloc(bytes, `value-${at}-`).toString());
  const expected = (at) => values[at % distinctValues];
  const placeOf = (number) => (number * (batch || 1)) % keys.length;
  const isSet = (number) => setEvery && number % setEvery === 0;
  const set = (at) => client.set(keys[at], expected(at));

  function call(number) {
    const at = placeOf(number);
    if (batch) return client.getMany(keys.slice(at, at + batch));
    return isSet(number) ? set(at) : client.get(keys[at]);
  }

  function checkValue(value, at) {
    if (value !== expected(at)) throw new Error(`${subject} read a wrong value for ${keys[at]}`);
  }

  function check(result, number) {
    const at = placeOf(number);
    if (batch) for (let offset = 0; offset < batch; offset++) checkValue(result[offset], at + offset);
    else if (!isSet(number)) checkValue(result, at);
  }

  // The first call goes alone, so that a client has connected before the rest arrive.
  await set(0);
  await forEachNumber(keys.length, Math.min(64, callers), set);
  return { round: createRounds(workload, call, check) };
}
