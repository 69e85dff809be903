// The processes share one thread, so each one's clock goes with the async context of its calls.
// Work that a store starts outside any call, such as a journal's retry, has the true time.
import { AsyncLocalStorage } from 'node:async_hooks';

const skews = new AsyncLocalStorage();

/** Makes `Date.now` follow `withSkew`, until the returned function is called. */
export function splitClocks() {
  const trueNow = Date.now;
  Date.now = () => trueNow() + (skews.getStore() ?? 0);
  return () => {
    Date.now = trueNow;
    skews.disable();
  };
}

/** Runs a call, and all that follows from it, by a clock that is this many milliseconds ahead. */
export function withSkew(skew, run) {
  return skews.run(skew, run);
}
