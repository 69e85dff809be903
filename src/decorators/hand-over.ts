import { setImmediate } from 'node:timers';
import { type Observer, record, replay } from './observable.js';
import type { ObservableOf } from './types.js';

interface HandOver {
  /** For the Observable that the caller gets. */
  subscribe(observer: Observer): void;
  /** For the exploration. `undefined` if nobody subscribed in time. */
  recording: Promise<unknown>;
}

/**
 * Keeps the Observable that an exploring call made for its first subscriber, since making it may have begun the method's
 * work, as `from(promise)` does. One who comes within this turn carries on the exploration, whose lease is older than
 * that work. Any other gets an outcome of its own from `settle`.
 */
export function handOver(
  made: ObservableOf<unknown>,
  exploration: Promise<unknown>,
  settle: (made?: ObservableOf<unknown>) => Promise<unknown>,
): HandOver {
  let state: 'exploring' | 'kept' | 'used' = 'exploring';
  let goOn: (recording?: unknown) => void;
  const recording = new Promise((resolve) => {
    goOn = resolve;
  });
  setImmediate(() => {
    if (state !== 'exploring') return;
    state = 'kept';
    goOn();
  });
  const subscribe = (observer: Observer): void => {
    const before = state;
    state = 'used';
    if (before === 'exploring') goOn(record(made));
    replay(before === 'exploring' ? exploration : settle(before === 'kept' ? made : undefined), observer);
  };
  return { subscribe, recording };
}
