import { performance } from 'node:perf_hooks';
import { TIMED_OUT, within } from '../../../base/time-limit.js';
import type { CallObserver } from '../../monitoring/observer.js';
import type { Reporter } from '../../monitoring/reporter.js';
import type { LoadContext } from '../../options/call-options.js';
import type { EntryKey } from '../../ring/router.js';
import { type LoadCall, loadTimeoutError } from './call.js';

/** Runs the application's loaders. */
export class Origin {
  readonly #reporter: Reporter;
  /** The keys of the loaders on the call stack, which are those that have not reached their first `await`. */
  readonly #keysOnStack = new Set<string>();

  constructor(reporter: Reporter) {
    this.#reporter = reporter;
  }

  isInsideLoaderOf(serverKey: string): boolean {
    return this.#keysOnStack.size > 0 && this.#keysOnStack.has(serverKey);
  }

  /** The loader's result, or `LOAD_TIMEOUT` after the call's `hardTimeout`. */
  async run(call: LoadCall): Promise<unknown> {
    const { hardTimeout } = call.settings;
    if (hardTimeout === 0) return this.#start(call, undefined);
    const controller = new AbortController();
    const result = await within(Promise.resolve(this.#start(call, { signal: controller.signal })), hardTimeout);
    if (result !== TIMED_OUT) return result;
    const error = loadTimeoutError(call);
    controller.abort(error);
    throw error;
  }

  /** Calls a loader of these keys, which all belong to one call. */
  call(keys: readonly EntryKey[], loader: () => unknown): unknown {
    const { observer } = keys[0]!;
    const added = keys.map(({ serverKey }) => serverKey).filter((key) => !this.isInsideLoaderOf(key));
    for (const key of added) this.#keysOnStack.add(key);
    this.#reporter.counters.loads++;
    try {
      return observer ? timed(loader, observer) : loader();
    } finally {
      for (const key of added) this.#keysOnStack.delete(key);
    }
  }

  #start({ key, load, batchLoad }: LoadCall, context: LoadContext | undefined): unknown {
    // A batch's `load` only queues the key. The batch calls the application's loader itself, for many keys at once.
    if (batchLoad) return load(context);
    // A loader may have optional parameters of its own, so it gets no argument unless it was given a `hardTimeout`.
    return this.call([key], context ? () => load(context) : load);
  }
}

async function timed(loader: () => unknown, observer: CallObserver): Promise<unknown> {
  const beganAt = performance.now();
  let hasFailed = true;
  try {
    const result = await loader();
    hasFailed = false;
    return result;
  } finally {
    observer.onLoad(performance.now() - beganAt, hasFailed);
  }
}
