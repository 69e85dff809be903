// Runs the application's loaders.
import { performance } from 'node:perf_hooks';
import { currentFrame, inFrame } from '../../../base/frames.js';
import { TIMED_OUT, within } from '../../../base/time-limit.js';
import { Dependencies } from '../../ring/dependencies.js';
import type { Core } from '../core.js';
import { type LoadCall, type Loader, loadTimeoutError } from './call.js';
import type { Flight } from './flights.js';
import type { Work } from './surroundings.js';

/** The value of one key, or a promise of it. */
export function askOrigin(core: Core, call: LoadCall, flight?: Flight): unknown {
  if (call.batchLoad) return call.batchLoad.want(call, flight);
  return runLoader(core, call, call.serverKey, flight ? [flight] : [], (...context) => call.load(...context));
}

/**
 * Calls the loader of these keys, for these flights. It fails with `LOAD_TIMEOUT` after the call's `hardTimeout`.
 * With no flight it runs uncached, and the cached calls in it count for the load around it.
 */
export function runLoader(
  core: Core,
  call: LoadCall,
  serverKeys: string | Set<string>,
  flights: readonly Flight[],
  load: Loader,
): unknown {
  const { hardTimeout, inherit, tables } = call.settings;
  // Frames slow promises, so a load that neither inherits nor names tables gets one only inside another frame. There it
  // needs one, or its cached calls would count for the load around it, and it would not learn that it has read an
  // uncommitted write.
  const isFramed = flights.length > 0 && (inherit || tables.length > 0 || currentFrame() !== undefined);
  const dependencies = isFramed ? new Dependencies(core.router, flights.length) : undefined;
  const now = performance.now();
  for (const flight of flights) {
    flight.loaderBeganAt = now;
    flight.dependencies = dependencies;
  }
  // A loader may have optional parameters of its own, so it gets no argument unless it was given a `hardTimeout`.
  const run = (): unknown => core.reporter.load(call, hardTimeout === 0 ? load : () => limited(call, load));
  core.flights.onStack.push(serverKeys);
  try {
    return isFramed ? inFrame({ core, fills: serverKeys, dependencies, call } satisfies Work, run) : run();
  } finally {
    core.flights.onStack.pop();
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
