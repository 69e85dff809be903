import { performance } from 'node:perf_hooks';
import { TIMED_OUT, within } from '../../../base/time-limit.js';
import { timeLeftOf } from '../../format/lease-state.js';
import type { Snapshot } from '../../shard/index.js';
import { type LoadCall, loadTimeoutError } from './call.js';
import { type Flight, LOOK_AGAIN, type Outcome } from './flights.js';
import type { LeaseWatch } from './lease-watch.js';
import { Patience } from './patience.js';

type Waited = Promise<Outcome | typeof TIMED_OUT>;

/** The waits of one call that missed. Times are those of `performance.now()`. */
export class Waiter {
  /** Set once the caller has its answer. A load that it began goes on, but it waits for nothing more. */
  hasLeft = false;
  readonly patience: Patience;
  readonly #call: LoadCall;
  /** What is left of `hardTimeout`. Only waits for loaders use it up, so that the cache never fails a call. */
  #timeLeft: number;
  #overdueLoads: Promise<Outcome> | undefined = undefined;
  #overdueFailure: { error: unknown } | undefined = undefined;
  /** Ends the latest wait. It is unset until there has been one. */
  #endWait: (() => void) | undefined = undefined;

  constructor(call: LoadCall) {
    this.#call = call;
    this.#timeLeft = call.settings.hardTimeout || Infinity;
    this.patience = new Patience(performance.now() + call.settings.loadTimeout);
  }

  /** Waits until another process's lease has changed, or it or this call's patience has run out. */
  async waitFor(leaseWatch: LeaseWatch, { location, entry }: Snapshot): Promise<void> {
    // The other process's clock may be ahead of ours, so our own `loadTimeout` is a bound too.
    const leaseLeft = timeLeftOf(entry!) + 1;
    const { timeLeft } = this.patience;
    const watch = leaseWatch.watch(location, entry!);
    const outcome = await this.#wait(watch.changed, Math.min(leaseLeft, timeLeft));
    if (outcome === TIMED_OUT && timeLeft <= leaseLeft) this.patience.runOut();
    watch.leave();
  }

  /**
   * Waits for another call's load in this process, until that is overdue. An overdue load that ends after all still
   * serves this call. Otherwise callers would take over one by one for as long as each load is a little too slow.
   * If it fails, the load that took over may yet succeed, so its error counts only once that one is overdue too.
   */
  async join(flight: Flight, isEarly: boolean): Waited {
    const vet = (outcome: Outcome): Outcome =>
      outcome === LOOK_AGAIN || isEarly || outcome.isForLateCallers ? outcome : LOOK_AGAIN;
    const own = flight.outcome.then(vet);
    const any = this.#overdueLoads ? Promise.race([own, this.#overdueLoads]) : own;
    const overdueAt = performance.now() + Math.min(flight.timeLeft, this.#call.settings.loadTimeout);
    const outcome = await this.#waitForLoad(flight, any, overdueAt);
    if (outcome === TIMED_OUT && this.#call.isCacheSilent && flight.loaded) return vet(flight.loaded);
    if (outcome === TIMED_OUT && this.#overdueFailure && !this.hasLeft) throw this.#overdueFailure.error;
    this.#overdueLoads = outcome === TIMED_OUT ? this.#withoutFailure(any) : undefined;
    return outcome;
  }

  /** Waits for this call's own load. That has a whole `hardTimeout`, but a call that has waited has less of it left. */
  follow(flight: Flight): Waited {
    if (this.#timeLeft >= this.#call.settings.hardTimeout) return flight.outcome;
    return this.#waitForLoad(flight, flight.outcome, Infinity).then((outcome) =>
      outcome === TIMED_OUT && !this.hasLeft ? (flight.loaded ?? flight.outcome) : outcome,
    );
  }

  /** After a wait, and another read that found no value. If that one failed, the wait may have been for the cache. */
  onMissAgain(hasLostCache: boolean): void {
    if (hasLostCache) this.#timeLeft = this.#call.settings.hardTimeout || Infinity;
    else if (this.#timeLeft <= 0) throw loadTimeoutError(this.#call);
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

  /** A flight waits for the cache before its loader and after it. Only the time between can end in `LOAD_TIMEOUT`. */
  async #waitForLoad(flight: Flight, work: Promise<Outcome>, overdueAt: number): Waited {
    const since = performance.now();
    const outcome = await this.#wait(work, overdueAt - since);
    if (outcome !== TIMED_OUT || this.#timeLeft > 0 || this.hasLeft) return outcome;
    if (flight.loaded || flight.loaderBeganAt === Infinity) {
      this.#call.isCacheSilent = true;
      this.onMissAgain(true);
      return TIMED_OUT;
    }
    this.#timeLeft = flight.loaderBeganAt - since;
    if (this.#timeLeft <= 0) throw loadTimeoutError(this.#call);
    return this.#waitForLoad(flight, work, overdueAt);
  }

  async #wait<T>(work: Promise<T>, milliseconds: number): Promise<T | typeof TIMED_OUT> {
    const since = performance.now();
    const outcome = await within(work, Math.min(milliseconds, this.#timeLeft), (endWait) => {
      this.#endWait = endWait;
    });
    // A timer may fire a little early by this clock.
    const isUsedUp = outcome === TIMED_OUT && this.#timeLeft <= milliseconds;
    this.#timeLeft = isUsedUp ? 0 : this.#timeLeft - (performance.now() - since);
    return outcome;
  }
}
