import { performance } from 'node:perf_hooks';
import { TIMED_OUT, within } from '../../../base/time-limit.js';
import type { Reporter } from '../../monitoring/reporter.js';
import { type LoadCall, loadTimeoutError } from './call.js';

/** Learns when its loader is called, by `performance.now()`. In a batch, that is later than it was asked for. */
export interface LoadClock {
  loaderBeganAt: number;
}

/** Runs the application's loaders. */
export class Origin {
  readonly #reporter: Reporter;
  /** The server keys of the loaders on the call stack, which are those that have not reached their first `await`. */
  readonly #onStack: (string | ReadonlySet<string>)[] = [];

  constructor(reporter: Reporter) {
    this.#reporter = reporter;
  }

  isInsideLoaderOf(serverKey: string): boolean {
    for (const keys of this.#onStack)
      if (typeof keys === 'string' ? keys === serverKey : keys.has(serverKey)) return true;
    return false;
  }

  /** The value of one key, or a promise of it. */
  run(call: LoadCall, clock?: LoadClock): unknown {
    if (call.batchLoad) return call.batchLoad.want(call, clock);
    if (clock) clock.loaderBeganAt = performance.now();
    return this.call(call, call.key.serverKey, call.load);
  }

  /** Calls the loader of these keys. It fails with `LOAD_TIMEOUT` after the call's `hardTimeout`. */
  call(call: LoadCall, serverKeys: string | ReadonlySet<string>, load: LoadCall['load']): unknown {
    // A loader may have optional parameters of its own, so it gets no argument unless it was given a `hardTimeout`.
    const loader = call.settings.hardTimeout === 0 ? load : () => limited(call, load);
    this.#onStack.push(serverKeys);
    try {
      return this.#reporter.load(call.key, loader);
    } finally {
      this.#onStack.pop();
    }
  }
}

async function limited(call: LoadCall, load: LoadCall['load']): Promise<unknown> {
  const controller = new AbortController();
  const result = await within(Promise.resolve(load({ signal: controller.signal })), call.settings.hardTimeout);
  if (result !== TIMED_OUT) return result;
  const error = loadTimeoutError(call);
  controller.abort(error);
  throw error;
}
