import { clearTimeout, setTimeout } from 'node:timers';

export const TIMED_OUT: unique symbol = Symbol('timed out');

/** Node fires a longer timer at once. */
const LONGEST_TIMER = 2 ** 31 - 1;

/**
 * The outcome of `work`, or `TIMED_OUT` if that takes too long. No timer is left, and a later rejection is handled.
 * `onStart` gets a function that ends the wait early.
 */
export function within<T>(
  work: Promise<T>,
  milliseconds: number,
  onStart?: (endWait: () => void) => void,
): Promise<T | typeof TIMED_OUT> {
  return new Promise((resolve, reject) => {
    const endWait = (): void => {
      clearTimeout(timer);
      resolve(TIMED_OUT);
    };
    const timer = setTimeout(endWait, Math.min(Math.max(1, Math.ceil(milliseconds)), LONGEST_TIMER));
    onStart?.(endWait);
    void work.then(resolve, reject).then(() => clearTimeout(timer));
  });
}
