import { hash } from 'node:crypto';

/** Fixed, so that a failure shows again on the next run. Set SEED to explore others. */
export const SEED = Number(process.env.SEED ?? 11_211);

/** A repeatable stream of numbers from 0 to 1. */
export function seeded(seed) {
  let drawn = 0;
  const random = () => hash('md5', `${seed}:${drawn++}`, 'buffer').readUInt32LE(0) / 2 ** 32;
  return Object.assign(random, { pick: (choices) => choices[Math.floor(random() * choices.length)] });
}
