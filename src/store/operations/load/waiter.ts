import { performance } from 'node:perf_hooks';
import { TIMED_OUT, within } from '../../../base/time-limit.js';
import { timeLeftOf } from '../../format/lease-state.js';
import type { Snapshot } from '../../shard/index.js';
import { type LoadCall, loadTimeoutError } from './call.js';
import { type Flight, LOOK_AGAIN, type Outcome } from './flights.js';
import type { LeaseWatch } from './lease-watch.js';
import { Patience } from './patience.js';

/** The waits of one call that missed. Times are those of `performance.now()`. */
export class Waiter {
  /** Set once the caller has its answer. A load that it began goes on, but it waits for nothing more. */
  hasLeft = false;
  readonly patience: Patience;
  readonly #call: LoadCall;
  readonly #missedAt = performance.now();
  #overdueLoads: Promise<Outcome> | undefined = undefined;
  #overdueFailure: { error: unknown } | undefined = undefined;
  /** Ends the latest wait. It is unset until there has been one. */
  #endWait: (() => void) | undefined = undefined;

  constructor(call: LoadCall) {
    this.#call = call;
    this.patience = new Patience(this.#missedAt + call.settings.loadTimeout);
  }

  /** Waits until another process's lease has changed, or it or this call's patience has run out. */
  async waitFor(leaseWatch: LeaseWatch, { location, entry }: Snapshot): Promise<void> {
    // The other process's clock may be ahead of ours, so our own `loadTimeout` is a bound too.
    const leaseLeft = timeLeftOf(entry!) + 1;
    const { timeLeft } = this.patience;
    const watch = leaseWatch.watch(location, entry!);
    try {
      const outcome = await this.#wait(watch.changed, Math.min(leaseLeft, timeLeft));
      if (outcome === TIMED_OUT && timeLeft <= leaseLeft) this.patience.runOut();
    } finally {
      watch.leave();
    }
  }

  /**
   * Waits for another call's load in this process, until that is overdue. An overdue load that ends after all still
   * serves this call. Otherwise callers would take over one by one for as long as each load is a little too slow.
   * If it fails, the load that took over may yet succeed, so its error counts only once that one is overdue too.
   */
  async join(flight: Flight, isEarly: boolean): Promise<Outcome | typeof TIMED_OUT> {
    const own = flight.outcome.then((outcome) =>
      outcome === LOOK_AGAIN || isEarly || outcome.isForLateCallers ? outcome : LOOK_AGAIN,
    );
    const any = this.#overdueLoads ? Promise.race([own, this.#overdueLoads]) : own;
    const outcome = await this.#wait(any, Math.min(flight.timeLeft, this.#call.settings.loadTimeout));
    if (outcome === TIMED_OUT && this.#overdueFailure && !this.hasLeft) throw this.#overdueFailure.error;
    this.#overdueLoads = outcome === TIMED_OUT ? this.#withoutFailure(any) : undefined;
    return outcome;
  }

  /** Waits for this call's own load. That has a whole `hardTimeout`, but a call that has waited has less of it left. */
  follow(flight: Flight): Promise<Outcome | typeof TIMED_OUT> {
    const hasLessTime = this.#endWait && this.#call.settings.hardTimeout > 0;
    return hasLessTime ? this.#wait(flight.outcome, Infinity) : flight.outcome;
  }

  leave(): void {
    this.hasLeft = true;
    this.#endWait?.();
  }

  /** Stays pending if the load fails. */
  #withoutFailure(overdue: Promise<Outcome>): Promise<Outcome> {
    return new Promise((resolve) => {
      overdue.then(resolve, (error: unknown) => {
        this.#overdueFailure = { error };
      });
    });
  }

  async #wait<T>(work: Promise<T>, milliseconds: number): Promise<T | typeof TIMED_OUT> {
    const { hardTimeout } = this.#call.settings;
    const hardLeft = hardTimeout > 0 ? this.#missedAt + hardTimeout - performance.now() : Infinity;
    const outcome = await within(work, Math.min(milliseconds, hardLeft), (endWait) => {
      this.#endWait = endWait;
    });
    if (outcome === TIMED_OUT && hardLeft <= milliseconds && !this.hasLeft) throw loadTimeoutError(this.#call);
    return outcome;
  }
}
