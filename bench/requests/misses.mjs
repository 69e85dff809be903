import { scatter } from '../random.mjs';

/** Whether the request with this number is for an order that nobody has asked for. The app and its load both ask. */
export const isMiss = ({ missShare = 0 }, number) => missShare > 0 && scatter(number) < missShare;

/** How many of a round's requests must have run the loader. */
export function countMisses(workload, { first, calls }) {
  let misses = 0;
  for (let number = first; number < first + calls; number++) if (isMiss(workload, number)) misses++;
  return misses;
}
