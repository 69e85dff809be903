import { Activity } from '../../base/activity.js';
import { MemcachedError } from '../../base/errors.js';
import type { ValueCodec } from '../../values/index.js';
import type { CallSettings } from '../call-options.js';
import { lifetimeOf } from '../call-options.js';
import type { EntryKey } from '../entries/location.js';
import type { Packer } from '../entries/packer.js';
import type { Reader } from '../entries/reader.js';
import type { Router } from '../entries/router.js';
import type { Snapshot } from '../entries/snapshot.js';
import type { Entry } from '../format/entry.js';
import type { Reporter } from '../monitoring/reporter.js';
import { type Flight, type Flights, LOOK_AGAIN } from './flights.js';
import { Lease } from './lease.js';
import { isSameLease, LeaseWatch } from './lease-watch.js';
import { Loaded } from './loaded.js';

/** What a loader works with. */
export interface LoaderParts {
  enabled: boolean;
  router: Router;
  reader: Reader;
  flights: Flights;
  packer: Packer;
  codec: ValueCodec;
  reporter: Reporter;
}

/** One call of `getOrSet`. */
export interface Lookup {
  slot: EntryKey;
  load: () => unknown;
  settings: CallSettings;
}

/** A caller that has lost this many races stops waiting for its turn. */
const MOST_LOOKS = 16;

/** `getOrSet`: one load for the callers of a process, and one process for the fleet. */
export class Loader {
  /** The calls and the background refreshes in progress. */
  readonly activity: Activity = new Activity();
  readonly #parts: LoaderParts;
  readonly #watch: LeaseWatch;

  constructor(parts: LoaderParts) {
    this.#parts = parts;
    this.#watch = new LeaseWatch(parts.router.cluster);
  }

  async getOrSet(lookup: Lookup): Promise<unknown> {
    const { flights, reporter } = this.#parts;
    const { slot, settings } = lookup;
    if (!this.#parts.enabled || (settings.ttl < 0 && !settings.ttlOf)) {
      return (await this.#load(lookup)).value;
    }
    const arrivedAt = flights.moment();
    let givenUp: Entry | undefined;
    this.activity.begin();
    try {
      for (let looks = 0; ; looks++) {
        const { snapshot, value, freshUntil } = await this.#parts.reader.read(
          slot,
          'gets',
          settings.staleWhileRevalidate,
        );
        if (looks === 0) reporter.count(value);
        if (value !== undefined) {
          if (settings.staleWhileRevalidate > 0 && freshUntil <= Date.now()) this.#refresh(lookup, snapshot!);
          return value;
        }
        const flight = flights.get(slot.serverKey);
        const lease = activeLease(snapshot);
        if (flight?.serves(arrivedAt, snapshot)) {
          const outcome = await flight.join();
          if (outcome !== LOOK_AGAIN) return outcome.copy();
        } else if (lease && !isSameLease(givenUp, lease)) {
          givenUp = await this.#watch.wait(snapshot!.location, lease, settings.loadTimeout);
        } else {
          const outcome = await this.#fly(lookup, snapshot, looks >= MOST_LOOKS).outcome;
          if (outcome !== LOOK_AGAIN) return outcome.value;
        }
      }
    } catch (error) {
      return await this.#serveStaleFor(lookup, error);
    } finally {
      this.activity.end();
    }
  }

  #refresh(lookup: Lookup, snapshot: Snapshot): void {
    const { flights, reporter } = this.#parts;
    reporter.counters.staleHits++;
    if (activeLease(snapshot) || flights.get(lookup.slot.serverKey)?.overdue === false) return;
    this.activity.begin();
    this.#fly(lookup, snapshot, false)
      .outcome.catch((error: unknown) => reporter.hiddenLoadFailure(error))
      .finally(() => this.activity.end());
  }

  /** Reads again, because the stale value may have been invalidated during the load. */
  async #serveStaleFor({ slot, settings }: Lookup, error: unknown): Promise<unknown> {
    const { value } =
      settings.staleIfError > 0
        ? await this.#parts.reader.read(slot, 'get', settings.staleIfError)
        : { value: undefined };
    if (value === undefined) throw error;
    this.#parts.reporter.counters.staleHits++;
    this.#parts.reporter.hiddenLoadFailure(error);
    return value;
  }

  /** With `insist`, the value is loaded even if the claim is lost. */
  #fly(lookup: Lookup, snapshot: Snapshot | undefined, insist: boolean): Flight {
    const { flights } = this.#parts;
    const { slot, settings } = lookup;
    return flights.start(slot, settings.loadTimeout, async (flight) => {
      const claim = snapshot && Lease.claim(snapshot, settings.loadTimeout);
      // During an outage the value is loaded without a lease, and so is not stored.
      const lease = await claim?.then(
        (won) => won ?? LOOK_AGAIN,
        (error) => this.#spare(error),
      );
      if (lease === LOOK_AGAIN && !insist) return LOOK_AGAIN;
      const held = lease instanceof Lease ? lease : undefined;
      flight.beginLoad(flights.moment(), held?.id);
      return held ? this.#loadUnder(held, lookup) : this.#load(lookup);
    });
  }

  async #loadUnder(lease: Lease, lookup: Lookup): Promise<Loaded> {
    const { packer } = this.#parts;
    const loading = this.#load(lookup).then((loaded) => ({
      loaded,
      lifetime: lifetimeOf(loaded.value === undefined ? undefined : loaded.original, lookup.settings),
    }));
    await lease
      .settle(async () => {
        const done = await loading.catch(() => undefined);
        if (!done?.lifetime) return undefined;
        const body = await packer.pack(lease.location, done.loaded.body, done.lifetime.keepUntil);
        return { ...body, ...done.lifetime };
      })
      .catch((error: unknown) => this.#spare(error));
    return (await loading).loaded;
  }

  async #load(lookup: Lookup): Promise<Loaded> {
    return new Loaded(await this.#run(lookup), this.#parts.codec, lookup.settings.as);
  }

  async #run({ load }: Lookup): Promise<unknown> {
    this.#parts.reporter.counters.loads++;
    return load();
  }

  /** The caller gets its value whether or not it could be cached. */
  #spare(error: unknown): undefined {
    if (!(error instanceof MemcachedError)) throw error;
    this.#parts.reporter.uncached(error);
    return undefined;
  }
}

function activeLease(snapshot: Snapshot | undefined): Entry | undefined {
  return snapshot?.entry && snapshot.entry.leaseUntil > Date.now() ? snapshot.entry : undefined;
}
