// Runs the application's loaders.
import { performance } from 'node:perf_hooks';
import { TIMED_OUT, within } from '../../../base/time-limit.js';
import type { Core } from '../core.js';
import { type LoadCall, type Loader, loadTimeoutError } from './call.js';
import type { Flight } from './flights.js';

/** The value of one key, or a promise of it. */
export function askOrigin(core: Core, call: LoadCall, flight?: Flight): unknown {
  if (call.batchLoad) return call.batchLoad.want(call, flight);
  if (flight) flight.loaderBeganAt = performance.now();
  return runLoader(core, call, call.serverKey, (...context) => call.load(...context));
}

/** Calls the loader of these keys. It fails with `LOAD_TIMEOUT` after the call's `hardTimeout`. */
export function runLoader(
  { flights, reporter }: Core,
  call: LoadCall,
  serverKeys: string | Set<string>,
  load: Loader,
): unknown {
  flights.onStack.push(serverKeys);
  try {
    // A loader may have optional parameters of its own, so it gets no argument unless it was given a `hardTimeout`.
    return reporter.load(call, call.settings.hardTimeout === 0 ? load : () => limited(call, load));
  } finally {
    flights.onStack.pop();
  }
}

async function limited(call: LoadCall, load: Loader): Promise<unknown> {
  const controller = new AbortController();
  const result = await within(Promise.resolve(load({ signal: controller.signal })), call.settings.hardTimeout);
  if (result !== TIMED_OUT) return result;
  const error = loadTimeoutError(call);
  controller.abort(error);
  throw error;
}
