import { clearTimeout, setImmediate, setTimeout } from './timers.js';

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

/** A silent server must not hold up the calls of healthy ones for a whole `timeout`, which may be long. */
const WAIT_FOR = { any: 1000, last: 150 };

/**
 * Waits for the answers of `total` servers about something of which two of them have a copy. So once all but one have
 * answered, the last gets only a moment. It never rejects.
 */
export function untilAnswered(answers: readonly Promise<unknown>[], total: number = answers.length): Promise<void> {
  return new Promise((resolve) => {
    // After a blocked event loop, the answers are read one turn later than the timer fires.
    const endIn = (milliseconds: number): NodeJS.Timeout =>
      setTimeout(() => setImmediate(resolve), milliseconds).unref();
    const timers = [endIn(WAIT_FOR.any)];
    let answered = 0;
    const counted = answers.map(async (answer) => {
      await answer;
      if (++answered === total - 1) timers.push(endIn(WAIT_FOR.last));
    });
    void Promise.allSettled(counted).then(() => resolve(timers.forEach(clearTimeout)));
  });
}
