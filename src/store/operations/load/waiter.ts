import { performance } from 'node:perf_hooks';
import { TIMED_OUT } from '../../../base/time-limit.js';
import type { Entry } from '../../format/entry.js';
import { leaseStateOf, successionOf } from '../../format/lease-state.js';
import type { LoadCall } from './call.js';
import type { Deadline } from './deadline.js';
import { type Flight, type Flights, LOOK_AGAIN, type Outcome } from './flights.js';
import type { Surroundings } from './surroundings.js';

/** The load that a call joined gave a value that is not for that call, which must ask the origin itself. */
export const LOAD_ALONE: unique symbol = Symbol('load alone');

type Joined = Outcome | typeof LOAD_ALONE;

/** A call that has lost this many races for the key loads without a lease. */
const MOST_STEPS = 16;
/** If changes keep voiding the loads of others, a call waits for only this many of them. */
const MOST_LEASES = 2;
/** When a loading process dies, all who wait run out of time together. One takes over, and the rest give it this long. */
const TAKEOVER_GRACE = 100;

/** Decides whose loads a call that missed waits for. Its `Deadline` says for how long. */
export class Waiter {
  readonly #flights: Flights;
  readonly #around: Surroundings | undefined;
  readonly #deadline: Deadline;
  readonly #loadTimeout: number;
  /** The leases of other processes that it has waited for. */
  readonly #leases: Entry[] = [];
  #steps = 0;
  #privateLoads = 0;
  #overdueLoads: Promise<Joined> | undefined = undefined;
  #overdueFailure: { error: unknown } | undefined = undefined;

  constructor(flights: Flights, call: LoadCall) {
    this.#flights = flights;
    this.#around = call.surroundings;
    this.#deadline = call.deadline!;
    this.#loadTimeout = call.settings.loadTimeout;
    this.#deadline.patientUntil = performance.now() + this.#loadTimeout;
  }

  /** What to do about an entry that has no value for this call: wait for its lease, claim it, or load without a lease. */
  stepFor(entry: Entry | undefined): 'wait' | 'claim' | 'load' {
    if (++this.#steps > MOST_STEPS) return 'load';
    if (leaseStateOf(entry) !== 'held') return 'claim';
    const last = this.#leases.at(-1);
    const succession = last && successionOf(last, entry);
    // The next load would most likely store nothing either, and processes that waited in turn would form a queue.
    if (succession === 'in vain' || (succession === 'new' && this.#leases.length >= MOST_LEASES)) return 'load';
    const isFirstTakeover = succession === 'taken over' && this.#leases.at(-2)?.id !== last!.id;
    if (isFirstTakeover) this.#deadline.patientUntil += TAKEOVER_GRACE;
    if (succession !== 'same') this.#leases.push(entry!);
    if (this.#deadline.patientUntil > performance.now()) return 'wait';
    return succession === 'same' || !succession ? 'claim' : 'load';
  }

  /**
   * Waits for another call's load in this process, until that is overdue. An overdue load that ends after all still
   * serves this call. Otherwise callers would take over one by one for as long as each load is a little too slow.
   * If it fails, the load that took over may yet succeed, so its error counts only once that one is overdue too.
   */
  async join(flight: Flight, isEarly: boolean): Promise<Joined | typeof TIMED_OUT> {
    const deadline = this.#deadline;
    const objection = (): Joined | undefined => this.#objectionTo(flight, isEarly);
    const own = flight.outcome.then(
      (outcome) => objection() ?? outcome,
      (error: unknown) => objection() ?? Promise.reject(error),
    );
    const any = this.#overdueLoads ? Promise.race([own, this.#overdueLoads]) : own;
    const outcome = await deadline.forLoad(
      flight,
      any,
      performance.now() + Math.min(flight.timeLeft, this.#loadTimeout),
    );
    if (outcome === TIMED_OUT && deadline.isCacheSilent && flight.loaded) return objection() ?? flight.loaded;
    if (outcome === TIMED_OUT && this.#overdueFailure && !deadline.hasLeft) throw this.#overdueFailure.error;
    // This call had to wait because of the cache's own rules, so the time does not count towards `hardTimeout`.
    if ((outcome === LOOK_AGAIN || outcome === LOAD_ALONE) && flight.hasInherited) deadline.onMissAgain(true);
    this.#overdueLoads = outcome === TIMED_OUT ? this.#withoutFailure(any) : undefined;
    return outcome;
  }

  /**
   * Waits for this call's own load. The load has a whole `hardTimeout`, but the call may have used some of its own
   * already.
   */
  follow(flight: Flight): Promise<Outcome | typeof TIMED_OUT> {
    const deadline = this.#deadline;
    if (deadline.isWhole) return flight.outcome;
    return deadline
      .forLoad(flight, flight.outcome, Infinity)
      .then((outcome) => (outcome === TIMED_OUT && !deadline.hasLeft ? (flight.loaded ?? flight.outcome) : outcome));
  }

  /** What to do instead, if this call may not have the outcome of that load. */
  #objectionTo(flight: Flight, isEarly: boolean): Joined | undefined {
    const { grounds } = flight;
    if (!grounds) return undefined;
    // A private result is for its own caller alone. If that happens twice it may go on happening, and callers who each
    // waited for the next load would form a queue.
    if (grounds.gap?.isPrivate) return this.#privateLoads++ === 0 ? LOOK_AGAIN : LOAD_ALONE;
    if (!isEarly && !flight.isForLateCallers(this.#flights.invalidatedAt)) return LOOK_AGAIN;
    return this.#around?.accept(grounds) === false ? LOAD_ALONE : undefined;
  }

  /** Stays pending if the load fails. */
  #withoutFailure(overdue: Promise<Joined>): Promise<Joined> {
    return new Promise((resolve) => {
      overdue.then(resolve, (error: unknown) => {
        this.#overdueFailure = { error };
      });
    });
  }
}
