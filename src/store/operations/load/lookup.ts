import { Activity } from '../../../base/activity.js';
import { show } from '../../../base/errors.js';
import { TIMED_OUT, within } from '../../../base/time-limit.js';
import { warnOnce } from '../../../base/warnings.js';
import { retryTimeOf } from '../../format/entry.js';
import type { Reporter } from '../../monitoring/reporter.js';
import { staleLifeOf } from '../../options/call-options.js';
import type { Snapshot } from '../../shard/snapshot.js';
import type { Reader, ReadResult } from '../read.js';
import { type LoadCall, tracked } from './call.js';
import { type Flight, type Flights, LOOK_AGAIN } from './flights.js';
import type { LeaseWatch } from './lease-watch.js';
import type { LoadRunner } from './load-runner.js';
import type { Origin } from './origin.js';
import { Waiter } from './waiter.js';

/** What lookups work with. */
export interface LookupParts {
  enabled: boolean;
  reader: Reader;
  flights: Flights;
  leaseWatch: LeaseWatch;
  loadRunner: LoadRunner;
  origin: Origin;
  reporter: Reporter;
}

/** `getOrSet`, from the first read to the caller's value. The callers of a process share a load, as processes do. */
export class Lookups {
  /** The calls that are in progress. */
  readonly activity: Activity = new Activity();
  readonly #parts: LookupParts;

  constructor(parts: LookupParts) {
    this.#parts = parts;
  }

  async getOrSet(call: LoadCall, isInTransaction: boolean): Promise<unknown> {
    const { enabled, reader, origin, flights, reporter } = this.#parts;
    const { key, settings } = call;
    const isOff = !enabled || (settings.ttl < 0 && !settings.ttlOf);
    if (isInTransaction) reporter.countUncached({ method: undefined, reason: 'transaction' });
    // A loader that asks for its own key would wait for itself, so that inner call just runs.
    if (isOff || isInTransaction || origin.isInsideLoaderOf(key.serverKey)) return origin.runUncached(call);

    const remembered = reader.recall(key);
    if (remembered) {
      reporter.countRead(true, key);
      return remembered.value;
    }

    const arrivedAt = flights.moment();
    this.activity.begin();
    try {
      const found = await this.#read(call);
      const isHit = this.#serveIfUsable(call, found);
      reporter.countRead(isHit, key);
      return isHit ? found.value : await this.#miss(call, found.snapshot, arrivedAt);
    } finally {
      this.activity.end();
    }
  }

  #read(call: LoadCall): Promise<ReadResult> {
    const { key, settings } = call;
    const staleness = settings.retryAfter > 0 ? staleLifeOf(settings) : settings.staleWhileRevalidate;
    return tracked(call, this.#parts.reader.read(key, 'gets', staleness));
  }

  /** Tells whether the caller gets the value that was found. If that is stale, it also starts the refresh. */
  #serveIfUsable(call: LoadCall, { value, freshUntil, snapshot }: ReadResult): boolean {
    const { staleWhileRevalidate, retryAfter } = call.settings;
    if (value === undefined) return false;
    if (staleWhileRevalidate === 0 && retryAfter === 0) return true;
    const now = Date.now();
    if (now < freshUntil) return true;
    const isBackingOff = retryAfter > 0 && retryTimeOf(snapshot?.entry) > now;
    if (!isBackingOff) {
      if (now >= freshUntil + staleWhileRevalidate) return false;
      this.#parts.loadRunner.refresh(call, snapshot!);
    }
    this.#parts.reporter.countStaleHit(call.key);
    return true;
  }

  /** Gets a new value. If that fails or takes longer than `softTimeout`, a stale one may do instead. */
  async #miss(call: LoadCall, snapshot: Snapshot | undefined, arrivedAt: number): Promise<unknown> {
    const { reporter } = this.#parts;
    const { softTimeout, staleIfError } = call.settings;
    const waiter = new Waiter(call);
    const loading = this.#loadOrWait(call, snapshot, arrivedAt, waiter);
    try {
      if (softTimeout > 0 && staleIfError > 0 && (await within(loading, softTimeout)) === TIMED_OUT) {
        const stale = await this.#readStale(call);
        if (stale !== undefined) {
          loading.catch((error: unknown) => reporter.hiddenLoadFailure(error, call.key));
          return stale;
        }
      }
      return await loading;
    } catch (error) {
      const stale = await this.#readStale(call);
      if (stale === undefined) throw error;
      reporter.hiddenLoadFailure(error, call.key);
      return stale;
    } finally {
      waiter.leave();
    }
  }

  /** Each round joins this process's load, waits for another process's, or loads. Without a value, it reads again. */
  async #loadOrWait(call: LoadCall, first: Snapshot | undefined, arrivedAt: number, waiter: Waiter): Promise<unknown> {
    const { flights, leaseWatch, loadRunner } = this.#parts;
    for (let snapshot = first; ; ) {
      const flight = flights.get(call.key.serverKey);
      if (flight?.canBeJoined(arrivedAt, snapshot)) {
        const outcome = await waiter.join(flight, flight.beganAfter(arrivedAt));
        if (outcome === TIMED_OUT) this.#giveUpOn(flight, waiter);
        else if (outcome !== LOOK_AGAIN) return outcome.copy();
      } else {
        const step = snapshot ? waiter.stepFor(snapshot.entry) : 'load';
        if (step === 'wait') {
          await waiter.waitFor(leaseWatch, snapshot!);
        } else {
          const own = step === 'claim' ? loadRunner.claimAndLoad(call, snapshot!) : loadRunner.load(call, !snapshot);
          const outcome = await waiter.follow(own);
          if (outcome !== LOOK_AGAIN && outcome !== TIMED_OUT) return outcome.value;
        }
      }
      if (waiter.hasLeft) return undefined;
      const found = await this.#read(call);
      if (waiter.hasLeft || this.#serveIfUsable(call, found)) return found.value;
      snapshot = found.snapshot;
    }
  }

  /** This reads again, because the stale value may have been invalidated during the load. */
  async #readStale({ key, settings }: LoadCall): Promise<unknown> {
    if (settings.staleIfError === 0) return undefined;
    const { value } = await this.#parts.reader.read(key, 'get', settings.staleIfError);
    if (value !== undefined) this.#parts.reporter.countStaleHit(key);
    return value;
  }

  #giveUpOn(flight: Flight, waiter: Waiter): void {
    if (waiter.hasLeft) return;
    flight.markOverdue();
    if (!flight.isLoaderRunning) return;
    const message =
      `A call waited for the whole loadTimeout on this process's own load of ${show(flight.key.serverKey)}. ` +
      'If that loader calls a cache under the same key, as a service and its repository may, it waits for itself: ' +
      'give the two different keys. Otherwise the loader is slow: raise loadTimeout, or set hardTimeout.';
    warnOnce(this, 'overdue load', message, 'LOAD_TIMEOUT');
  }
}
