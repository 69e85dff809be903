// The timers as they were when the library loaded. A test's mock timers replace those of `node:timers` in place, and the
// CommonJS build would look them up at each call. No command would then be sent until the test moved its clock.
import timers from 'node:timers';
import timerPromises from 'node:timers/promises';

type Timers = typeof timers;

export const setTimeout: Timers['setTimeout'] = timers.setTimeout;
export const clearTimeout: Timers['clearTimeout'] = timers.clearTimeout;
export const setInterval: Timers['setInterval'] = timers.setInterval;
export const clearInterval: Timers['clearInterval'] = timers.clearInterval;
export const setImmediate: Timers['setImmediate'] = timers.setImmediate;
export const sleep: typeof timerPromises.setTimeout = timerPromises.setTimeout;
