import { performance } from 'node:perf_hooks';
import { TIMED_OUT, within } from '../../../base/time-limit.js';
import { type Entry, isAlive } from '../../format/entry.js';
import type { Snapshot } from '../../shard/snapshot.js';
import { type LoadCall, loadTimeoutError } from './call.js';
import { type Flight, LOOK_AGAIN, type Outcome } from './flights.js';
import { isSameLease, type LeaseWatch } from './lease-watch.js';

/** A call that has lost this many races for the key loads without a lease. */
const MOST_STEPS = 16;
/** If changes keep voiding the loads of others, a call waits for only this many of them. */
const MOST_LEASES = 2;
/** When a loading process dies, all who wait run out of time together. One takes over, and the rest give it this long. */
const TAKEOVER_GRACE = 100;

/** How long one call that missed waits for the loads of others. Times are those of `performance.now()`. */
export class Waiter {
  /** Set once the caller has its answer. A load that it began goes on, but it waits for nothing more. */
  hasLeft = false;
  readonly #call: LoadCall;
  readonly #missedAt = performance.now();
  #grace = 0;
  #hasWaited = false;
  #isOutOfTime = false;
  #steps = 0;
  #leases = 0;
  #lastLease: Entry | undefined = undefined;
  #overdueLoads: Promise<Outcome> | undefined = undefined;
  #overdueFailure: { error: unknown } | undefined = undefined;
  #endWait: (() => void) | undefined = undefined;

  constructor(call: LoadCall) {
    this.#call = call;
  }

  /** What to do about an entry that has no value for this call: wait for its lease, claim it, or load without a lease. */
  stepFor(entry: Entry | undefined): 'wait' | 'claim' | 'load' {
    if (++this.#steps > MOST_STEPS) return 'load';
    if (!entry || entry.leaseUntil <= Date.now()) return 'claim';
    const last = this.#lastLease;
    if (!last || isSameLease(entry, last)) return this.#timeLeft > 0 ? 'wait' : 'claim';
    // The same id with another deadline means that some process has taken the lease over.
    if (entry.id === last.id) {
      if (this.#grace === 0) this.#isOutOfTime = false;
      this.#grace = TAKEOVER_GRACE;
      return this.#timeLeft > 0 ? 'wait' : 'load';
    }
    // A lease that follows a released one keeps its `writtenAt`. So this tells that the load we waited for stored
    // nothing, or else a value that this process cannot decode. The next would most likely do the same, and
    // processes that waited for each other in turn would form a queue.
    const wasInVain = entry.writtenAt === last.writtenAt || isAlive(entry, 0);
    return wasInVain || this.#leases >= MOST_LEASES || this.#timeLeft <= 0 ? 'load' : 'wait';
  }

  /** Waits until another process's lease has changed, or it or this call's patience has run out. */
  async waitFor(leaseWatch: LeaseWatch, { location, entry }: Snapshot): Promise<void> {
    const lease = entry!;
    if (!isSameLease(this.#lastLease, lease)) this.#leases++;
    this.#lastLease = lease;
    // The other process's clock may be ahead of ours, so our own `loadTimeout` is a bound too.
    const leaseLeft = lease.leaseUntil - Date.now() + 1;
    const timeLeft = this.#timeLeft;
    const watch = leaseWatch.watch(location, lease);
    try {
      const outcome = await this.#wait(watch.changed, Math.min(leaseLeft, timeLeft));
      this.#isOutOfTime = outcome === TIMED_OUT && timeLeft <= leaseLeft;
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
    const hasLessTime = this.#hasWaited && this.#call.settings.hardTimeout > 0;
    return hasLessTime ? this.#wait(flight.outcome, Infinity) : flight.outcome;
  }

  leave(): void {
    this.hasLeft = true;
    this.#endWait?.();
  }

  /** A timer may fire a little early by this clock, so its firing is remembered. */
  get #timeLeft(): number {
    return this.#isOutOfTime ? 0 : this.#missedAt + this.#call.settings.loadTimeout + this.#grace - performance.now();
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
    this.#hasWaited = true;
    const hardLeft = hardTimeout > 0 ? this.#missedAt + hardTimeout - performance.now() : Infinity;
    const outcome = await within(work, Math.min(milliseconds, hardLeft), (endWait) => {
      this.#endWait = endWait;
    });
    if (outcome === TIMED_OUT && hardLeft <= milliseconds && !this.hasLeft) throw loadTimeoutError(this.#call);
    return outcome;
  }
}
