// Invariant: a caller never gets the value of a load that a change before its call has voided.
import { performance } from 'node:perf_hooks';
import { Activity } from '../../../base/activity.js';
import type { EntryKey } from '../../ring/router.js';
import type { Snapshot } from '../../shard/index.js';
import type { Loaded } from './loaded.js';

/** The claim was lost, so there was no load. The caller should read the key again. */
export const LOOK_AGAIN: unique symbol = Symbol('look again');

export type Outcome = Loaded | typeof LOOK_AGAIN;

/** The id of a load's lease. It has none in an `'outage'`, or when it runs beside another process's load. */
export type LeaseId = number | 'outage' | 'none';

/** One attempt, in this process, to claim a key and load its value. Other callers may join it ("single flight"). */
export class Flight {
  readonly key: EntryKey;
  /** Rejects with the loader's error. */
  readonly outcome: Promise<Outcome>;
  /** False while the flight only waits for a server. */
  isLoaderRunning = false;
  #deadline: number;
  #loadBeganAt = Infinity;
  #loadFailedAt = Infinity;
  #leaseId: LeaseId = 'none';

  constructor(key: EntryKey, loadTimeout: number, run: (flight: Flight) => Promise<Outcome>) {
    this.key = key;
    this.#deadline = performance.now() + loadTimeout;
    this.outcome = run(this);
  }

  /** In milliseconds, until it is overdue and others take over. */
  get timeLeft(): number {
    return this.#deadline - performance.now();
  }

  markOverdue(): void {
    this.#deadline = 0;
  }

  beginLoad(moment: number, leaseId: LeaseId): void {
    this.#loadBeganAt = moment;
    this.#leaseId = leaseId;
    this.isLoaderRunning = true;
  }

  /** The flight goes on until its lease is released. A caller who joined in that time would get a cached error. */
  failLoad(moment: number): void {
    this.#loadFailedAt = moment;
  }

  beganAfter(moment: number): boolean {
    return this.#loadBeganAt > moment;
  }

  /**
   * Whether a caller may join: the load began after the caller arrived, or the caller has seen its lease still valid.
   * During an outage nothing can be seen. Callers then share the loads that began in it, to spare the origin.
   */
  canBeJoined(arrivedAt: number, snapshot: Snapshot | undefined): boolean {
    if (this.timeLeft <= 0 || arrivedAt > this.#loadFailedAt) return false;
    return this.beganAfter(arrivedAt) || this.#leaseId === (snapshot ? snapshot.entry?.id : 'outage');
  }
}

/** The flights that new callers may join. */
export class Flights {
  /** All flights in progress, including those that nobody waits for any more. */
  readonly activity: Activity = new Activity();
  readonly #byKey = new Map<string, Flight>();
  #moments = 0;

  /** A counter that orders the arrivals of callers and the beginnings of loads. */
  moment(): number {
    return ++this.#moments;
  }

  get(serverKey: string): Flight | undefined {
    return this.#byKey.get(serverKey);
  }

  start(key: EntryKey, loadTimeout: number, run: (flight: Flight) => Promise<Outcome>): Flight {
    this.activity.begin();
    const flight = new Flight(key, loadTimeout, run);
    const land = (): void => {
      if (this.#byKey.get(key.serverKey) === flight) this.#byKey.delete(key.serverKey);
      this.activity.end();
    };
    this.#byKey.set(key.serverKey, flight);
    flight.outcome.then(land, land);
    return flight;
  }

  invalidate(serverKey: string): void {
    this.#byKey.delete(serverKey);
  }

  invalidateWhere(isAffected: (key: EntryKey) => boolean): void {
    for (const [serverKey, flight] of this.#byKey) if (isAffected(flight.key)) this.#byKey.delete(serverKey);
  }
}
