import { performance } from 'node:perf_hooks';
import { clearTimeout, setTimeout } from 'node:timers';
import type { EntryKey } from '../entries/location.js';
import type { Snapshot } from '../entries/snapshot.js';
import type { Loaded } from './loaded.js';

/** A flight has nothing for this caller, who should look at the key again. */
export const LOOK_AGAIN: unique symbol = Symbol('look again');

/** `LOOK_AGAIN` if the claim was lost. */
type Outcome = Promise<Loaded | typeof LOOK_AGAIN>;

/** One attempt, in this process, to claim a key and load its value. */
export class Flight {
  readonly slot: EntryKey;
  /** Rejects with the loader's error. */
  readonly outcome: Outcome;
  #deadline: number;
  #loadBeganAt = Infinity;
  #leaseId: number | undefined;
  #joined: Outcome | undefined;

  constructor(slot: EntryKey, loadTimeout: number, run: (flight: Flight) => Outcome) {
    this.slot = slot;
    this.#deadline = performance.now() + loadTimeout;
    this.outcome = run(this);
  }

  get overdue(): boolean {
    return performance.now() >= this.#deadline;
  }

  beginLoad(moment: number, leaseId: number | undefined): void {
    this.#loadBeganAt = moment;
    this.#leaseId = leaseId;
  }

  /**
   * Whether this load is new enough for a caller: it began after the caller arrived, or the caller
   * saw its lease still standing. Without a server to ask, only this process's invalidations count.
   */
  serves(arrivedAt: number, snapshot: Snapshot | undefined): boolean {
    if (this.overdue) return false;
    return (
      !snapshot ||
      this.#loadBeganAt > arrivedAt ||
      (snapshot.entry !== undefined && snapshot.entry.id === this.#leaseId)
    );
  }

  /** The outcome, or `LOOK_AGAIN` once the load is overdue. */
  join(): Outcome {
    this.#joined ??= new Promise((resolve, reject) => {
      const timer = setTimeout(() => {
        this.#deadline = 0;
        resolve(LOOK_AGAIN);
      }, this.#deadline - performance.now());
      this.outcome.then(resolve, reject).finally(() => clearTimeout(timer));
    });
    return this.#joined;
  }
}

/** The flights that new callers may join. */
export class Flights {
  readonly #byKey = new Map<string, Flight>();
  #moments = 0;

  /** Orders arrivals and the beginnings of loads. */
  moment(): number {
    return ++this.#moments;
  }

  get(key: string): Flight | undefined {
    return this.#byKey.get(key);
  }

  start(slot: EntryKey, loadTimeout: number, run: (flight: Flight) => Outcome): Flight {
    const flight = new Flight(slot, loadTimeout, run);
    const land = (): void => {
      if (this.#byKey.get(slot.serverKey) === flight) this.#byKey.delete(slot.serverKey);
    };
    this.#byKey.set(slot.serverKey, flight);
    flight.outcome.then(land, land);
    return flight;
  }

  invalidate(key: string): void {
    this.#byKey.delete(key);
  }

  invalidateWhere(isCovered: (slot: EntryKey) => boolean): void {
    for (const [key, flight] of this.#byKey) if (isCovered(flight.slot)) this.#byKey.delete(key);
  }
}
