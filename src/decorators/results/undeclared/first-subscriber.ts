import { AsyncResource } from 'node:async_hooks';
import { setImmediate } from '../../../base/timers.js';
import type { ObservableOf } from '../../types.js';
import { record, replay, type Sink } from '../recording.js';

interface KeptObservable {
  /** For the Observable that the caller gets. */
  subscribe(sink: Sink): void;
  /** For the load that ran the method. It resolves with `undefined`, which is not cached, if nobody subscribed in time. */
  recording: Promise<unknown>;
}

/**
 * A load ran the method as if it returned a promise, and got the Observable `made`. Making it may have begun the work,
 * as `from(promise)` does, so running the method again would do that work twice. The first subscriber gets `made`.
 *
 * If that subscriber comes within this turn of the event loop, the load goes on and stores the result. Its lease is
 * older than the work, so an eviction meanwhile still wins. The lease cannot wait longer for a subscriber who may never
 * come, so the load then ends empty, and each later subscriber makes a lookup of its own with `lookUpAgain`.
 *
 * `made` belongs to the scope of the call that made it. So it runs and is cached in that call's async context, even if
 * its subscriber is in another.
 */
export function keepForFirstSubscriber(
  made: ObservableOf<unknown>,
  lookup: Promise<unknown>,
  lookUpAgain: (made?: ObservableOf<unknown>) => Promise<unknown>,
): KeptObservable {
  let state: 'loading' | 'kept' | 'used' = 'loading';
  let endLoad: (recording?: unknown) => void;
  const recording = new Promise((resolve) => {
    endLoad = resolve;
  });
  setImmediate(() => {
    if (state !== 'loading') return;
    state = 'kept';
    endLoad();
  });
  const context = new AsyncResource('memcached-ring');
  const subscribe = (sink: Sink): void => {
    const before = state;
    state = 'used';
    if (before === 'loading') endLoad(context.runInAsyncScope(record, undefined, made));
    if (before === 'kept') replay(context.runInAsyncScope(lookUpAgain, undefined, made), sink);
    else replay(before === 'loading' ? lookup : lookUpAgain(), sink);
  };
  return { subscribe, recording };
}
