// A call that misses waits for three things, each with a limit of its own:
//
//     for the cache      `hardTimeout`, each time     then it goes on as in an outage
//     for others' loads  `loadTimeout`, in all        then it loads for itself
//     for any loader     `hardTimeout`, in all        then it fails with LOAD_TIMEOUT
//
// Invariant: the cache never fails a call, so time spent waiting for the cache does not count against a loader.
import { performance } from 'node:perf_hooks';
import { MemcachedError } from '../../../base/errors.js';
import { TIMED_OUT, within } from '../../../base/time-limit.js';
import type { Core } from '../core.js';
import { type LoadCall, loadTimeoutError } from './call.js';
import type { Flight } from './flights.js';

type InTime<T> = Promise<T | typeof TIMED_OUT>;

export function deadlineOf(core: Core, call: LoadCall): Deadline {
  call.deadline ??= new Deadline(core, call);
  return call.deadline;
}

/** The time limits of one call. Times are those of `performance.now()`. */
export class Deadline {
  /** Set once the caller has its answer. A load that it began goes on, but it waits for nothing more. */
  hasLeft = false;
  /** Set once the cache has kept the call waiting for a whole `hardTimeout`, until it answers after all. */
  isCacheSilent = false;
  /** Until when the call waits for the leases of other processes. */
  patientUntil: number = Infinity;
  readonly #core: Core;
  readonly #call: LoadCall;
  /** What is left of `hardTimeout` for loaders. */
  #loaderTime: number;
  /** Ends the latest wait. */
  #endWait: (() => void) | undefined = undefined;

  constructor(core: Core, call: LoadCall) {
    this.#core = core;
    this.#call = call;
    this.#loaderTime = call.settings.hardTimeout || Infinity;
  }

  /** Whether the call has used none of its time for loaders. */
  get isWhole(): boolean {
    return this.#loaderTime >= this.#call.settings.hardTimeout;
  }

  /** The work goes on even if the wait for it ends. */
  forCache<T>(work: Promise<T>): InTime<T> {
    return this.#call.settings.hardTimeout === 0 ? work : this.#limitCache(work);
  }

  /** The other process's clock may be ahead of ours, so our own patience is a bound beside what its lease has left. */
  async forLease(changed: Promise<void>, leaseLeft: number): Promise<void> {
    const patience = this.patientUntil - performance.now();
    const outcome = await this.#wait(changed, Math.min(leaseLeft, patience));
    // A timer may fire a little early by this clock.
    if (outcome === TIMED_OUT && patience <= leaseLeft)
      this.patientUntil = Math.min(this.patientUntil, performance.now());
  }

  /** A flight waits for the cache before its loader and after it. Only the time between can end in `LOAD_TIMEOUT`. */
  async forLoad<T>(flight: Flight, work: Promise<T>, overdueAt: number): InTime<T> {
    const since = performance.now();
    const outcome = await this.#wait(work, overdueAt - since);
    if (outcome !== TIMED_OUT || this.#loaderTime > 0 || this.hasLeft) return outcome;
    if (flight.loaded || flight.loaderBeganAt === Infinity) {
      this.isCacheSilent = true;
      this.onMissAgain(true);
      return TIMED_OUT;
    }
    this.#loaderTime = flight.loaderBeganAt - since;
    this.onMissAgain(false);
    return this.forLoad(flight, work, overdueAt);
  }

  /**
   * Call this after a wait that brought no value. If the cache is to blame for it, the loader gets its whole time
   * again.
   */
  onMissAgain(hasLostCache: boolean): void {
    if (hasLostCache) this.#loaderTime = this.#call.settings.hardTimeout || Infinity;
    else if (this.#loaderTime <= 0) throw loadTimeoutError(this.#call);
  }

  leave(): void {
    this.hasLeft = true;
    this.#endWait?.();
  }

  async #wait<T>(work: Promise<T>, milliseconds: number): InTime<T> {
    const since = performance.now();
    const outcome = await within(work, Math.min(milliseconds, this.#loaderTime), (endWait) => {
      this.#endWait = endWait;
    });
    const isUsedUp = outcome === TIMED_OUT && this.#loaderTime <= milliseconds;
    this.#loaderTime = isUsedUp ? 0 : this.#loaderTime - (performance.now() - since);
    return outcome;
  }

  async #limitCache<T>(work: Promise<T>): InTime<T> {
    const { hardTimeout } = this.#call.settings;
    let outcome = await within(work, hardTimeout);
    // A busy process runs its timers before it reads its sockets, so the answer may be there already.
    if (outcome === TIMED_OUT) outcome = await within(work, 1);
    if (outcome !== TIMED_OUT) return outcome;
    this.isCacheSilent = true;
    void this.#core.flights.activity.track(work.then(() => (this.isCacheSilent = false)));
    const message =
      `The cache did not answer within the hardTimeout of ${hardTimeout} ms, so the call went on without it. ` +
      'Check the servers, or raise hardTimeout.';
    this.#core.reporter.report(new MemcachedError('TIMEOUT', message), this.#call);
    return TIMED_OUT;
  }
}
