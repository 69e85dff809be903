// Invariant: no wait for the cache outlasts a call's `hardTimeout`. The call goes on as in an outage.
import { MemcachedError } from '../../../base/errors.js';
import { TIMED_OUT, within } from '../../../base/time-limit.js';
import type { Core } from '../core.js';
import { type ReadResult, read, UNREAD } from '../read.js';
import type { LoadCall } from './call.js';

/** The outcome of some work on the cache, or `TIMED_OUT`. The work goes on in either case. */
export function inTime<T>(core: Core, call: LoadCall, work: Promise<T>): Promise<T | typeof TIMED_OUT> {
  return call.settings.hardTimeout === 0 ? work : limited(core, call, work);
}

export function readInTime(core: Core, call: LoadCall, verb: 'get' | 'gets', staleness: number): Promise<ReadResult> {
  if (call.isCacheSilent) return Promise.resolve(UNREAD);
  const reading = read(core, call.key, verb, staleness);
  if (call.settings.hardTimeout === 0) return reading;
  return limited(core, call, reading).then((found) => (found === TIMED_OUT ? UNREAD : found));
}

async function limited<T>(core: Core, call: LoadCall, work: Promise<T>): Promise<T | typeof TIMED_OUT> {
  const { hardTimeout } = call.settings;
  let outcome = await within(work, hardTimeout);
  // A busy process runs its timers before it reads its sockets, so the answer may be there already.
  if (outcome === TIMED_OUT) outcome = await within(work, 1);
  if (outcome !== TIMED_OUT) return outcome;
  call.isCacheSilent = true;
  core.flights.leaveRunning(work.then(() => (call.isCacheSilent = false)));
  const message =
    `The cache did not answer within the hardTimeout of ${hardTimeout} ms, so the call went on without it. ` +
    'Check the servers, or raise hardTimeout.';
  core.reporter.outage(new MemcachedError('TIMEOUT', message), call.key);
  return TIMED_OUT;
}
