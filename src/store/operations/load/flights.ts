// Invariant: a caller never gets the value of a load that a change before its call has voided.
import { performance } from 'node:perf_hooks';
import { Activity } from '../../../base/activity.js';
import type { Call } from '../../ring/call.js';
import type { Dependencies } from '../../ring/dependencies.js';
import type { Lease, Snapshot } from '../../shard/index.js';
import { StampIndex } from '../stamp-index.js';
import type { Loaded } from './loaded.js';
import type { Grounds } from './surroundings.js';

/** The claim was lost, so there was no load. The caller should read the key again. */
export const LOOK_AGAIN: unique symbol = Symbol('look again');

export type Outcome = Loaded | typeof LOOK_AGAIN;

/** Why a load has no lease: its server cannot be reached, or it runs beside another process's load. */
export type NoLease = 'outage' | 'no-lease';

/** One attempt, in this process, to claim a key and load its value. Other callers may join it ("single flight"). */
export class Flight {
  readonly call: Call;
  /** Rejects with the loader's error. */
  readonly outcome: Promise<Outcome>;
  claim: Promise<Lease | undefined> | undefined = undefined;
  /** By `performance.now()`. In a batch, that is later than the value was asked for. */
  loaderBeganAt: number = Infinity;
  /** The value, from before it is stored. */
  loaded: Loaded | undefined = undefined;
  /** Set as the loader starts, if its result inherits. */
  dependencies: Dependencies | undefined = undefined;
  /** Set once the loader has ended, however it did. */
  grounds: Grounds | undefined = undefined;
  /** Whether this process has changed the key, or invalidated it, since the load began. */
  isVoided = false;
  #deadline: number;
  #loadBeganAt = Infinity;
  #loadFailedAt = Infinity;
  #leaseId: number | NoLease = 'no-lease';

  constructor(call: Call, loadTimeout: number, run: (flight: Flight) => Promise<Outcome>) {
    this.call = call;
    this.#deadline = performance.now() + loadTimeout;
    this.outcome = run(this);
  }

  /** In milliseconds, until it is overdue and others take over. */
  get timeLeft(): number {
    return this.#deadline - performance.now();
  }

  /** False while the flight only waits for a server. */
  get isLoaderRunning(): boolean {
    return this.loaderBeganAt < Infinity && !this.loaded && this.#loadFailedAt === Infinity;
  }

  /** Whether its outcome rests on more than its own key and tags. */
  get hasInherited(): boolean {
    return Boolean(this.dependencies?.gap ?? this.grounds?.tokens.dependencies.length);
  }

  /**
   * Whether a caller who arrived during the load may have its outcome. That caller saw a valid lease, but a lease does
   * not cover result tags or dependencies, so with those it must read the stored entry instead. In an outage there is
   * no entry to read. The caller may then have the outcome if the load began after this process's last invalidation.
   */
  isForLateCallers(invalidatedAt: number): boolean {
    if (this.loaded?.hasResultTags) return false;
    return !this.hasInherited || (this.#leaseId === 'outage' && this.beganAfter(invalidatedAt));
  }

  markOverdue(): void {
    this.#deadline = 0;
  }

  beginLoad(moment: number, leaseId: number | NoLease): void {
    this.#loadBeganAt = moment;
    this.#leaseId = leaseId;
    this.isVoided = false;
  }

  /** Keeps new callers out while the lease is being released. They would get an error from before their call. */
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
  /** The flights in progress, and their work on the cache that nobody waits for any more. */
  readonly activity: Activity = new Activity();
  /**
   * The server keys of the loaders on the call stack. A load without a frame needs this to notice a call of its own
   * key.
   */
  readonly onStack: (string | Set<string>)[] = [];
  /** The moment of this process's last invalidation of any stamp. */
  invalidatedAt = 0;
  /** All flights in progress, including those that can no longer be joined. */
  readonly #all = new Set<Flight>();
  readonly #byKey = new Map<string, Flight>();
  readonly #byStamp = new StampIndex<Flight>();
  #moments = 0;

  /** A counter that orders the arrivals of callers and the beginnings of loads. */
  moment(): number {
    return ++this.#moments;
  }

  get(serverKey: string): Flight | undefined {
    return this.#byKey.get(serverKey);
  }

  start(call: Call, loadTimeout: number, run: (flight: Flight) => Promise<Outcome>): Flight {
    this.activity.begin();
    const flight = new Flight(call, loadTimeout, run);
    const land = (): void => {
      if (this.#byKey.get(call.serverKey) === flight) this.#byKey.delete(call.serverKey);
      this.#all.delete(flight);
      this.#byStamp.delete(flight);
      this.activity.end();
    };
    this.#all.add(flight);
    this.#byStamp.add(flight);
    this.#byKey.set(call.serverKey, flight);
    flight.outcome.then(land, land);
    return flight;
  }

  /**
   * Gives up all leases as the store closes. Otherwise other processes would wait for them, as they do after a crash.
   */
  async abandonLeases(): Promise<void> {
    await Promise.allSettled(Array.from(this.#all, async ({ claim }) => (await claim)?.abandon()));
  }

  invalidate(serverKey: string): void {
    const flight = this.#byKey.get(serverKey);
    if (flight) flight.isVoided = true;
    this.#byKey.delete(serverKey);
  }

  invalidateStamps(stampKeys: readonly string[]): void {
    this.invalidatedAt = this.moment();
    for (const flight of this.#byStamp.take(stampKeys)) {
      if (this.#byKey.get(flight.call.serverKey) === flight) this.invalidate(flight.call.serverKey);
    }
  }
}
