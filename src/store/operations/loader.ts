import { Activity } from '../../base/activity.js';
import { MemcachedError } from '../../base/errors.js';
import type { Slot } from '../fleet/fleet.js';
import type { Sighting } from '../fleet/inspect.js';
import { Lease } from '../fleet/lease.js';
import type { Entry } from '../format/entry.js';
import { lifetimeOf, type Policy } from '../policy.js';
import type { Context } from './context.js';
import { type Flight, LOOK_AGAIN } from './flights.js';
import { isSameLease, LeaseWatch } from './lease-watch.js';
import { Loaded } from './loaded.js';
import { read } from './read.js';

/** One call of `getOrSet`. */
export interface Lookup {
  slot: Slot;
  load: () => unknown;
  policy: Policy;
}

/** A caller that has lost this many races stops waiting for its turn. */
const MOST_LOOKS = 16;

/** `getOrSet`: one load for the callers of a process, and one process for the fleet. */
export class Loader {
  /** The calls and the background refreshes in progress. */
  readonly activity: Activity = new Activity();
  readonly #context: Context;
  readonly #watch: LeaseWatch;

  constructor(context: Context) {
    this.#context = context;
    this.#watch = new LeaseWatch(context.fleet);
  }

  async getOrSet(lookup: Lookup): Promise<unknown> {
    const { flights, reporter } = this.#context;
    const { slot, policy } = lookup;
    if (!this.#context.settings.enabled || (policy.ttl < 0 && !policy.ttlOf)) {
      return (await this.#load(lookup)).value;
    }
    const arrivedAt = flights.moment();
    let givenUp: Entry | undefined;
    this.activity.begin();
    try {
      for (let looks = 0; ; looks++) {
        const { seen, value, freshUntil } = await read(this.#context, slot, 'gets', policy.staleWhileRevalidate);
        if (looks === 0) reporter.count(value);
        if (value !== undefined) {
          if (policy.staleWhileRevalidate > 0 && freshUntil <= Date.now()) this.#refresh(lookup, seen!);
          return value;
        }
        const flight = flights.get(slot.key);
        const lease = activeLease(seen);
        if (flight?.serves(arrivedAt, seen)) {
          const outcome = await flight.join();
          if (outcome !== LOOK_AGAIN) return outcome.copy();
        } else if (lease && !isSameLease(givenUp, lease)) {
          givenUp = await this.#watch.wait(seen!.target, lease, policy.loadTimeout);
        } else {
          const outcome = await this.#fly(lookup, seen, looks >= MOST_LOOKS).outcome;
          if (outcome !== LOOK_AGAIN) return outcome.value;
        }
      }
    } catch (error) {
      return await this.#serveStaleFor(lookup, error);
    } finally {
      this.activity.end();
    }
  }

  #refresh(lookup: Lookup, seen: Sighting): void {
    const { flights, reporter } = this.#context;
    reporter.counters.staleHits++;
    if (activeLease(seen) || flights.get(lookup.slot.key)?.overdue === false) return;
    this.activity.begin();
    this.#fly(lookup, seen, false)
      .outcome.catch((error: unknown) => reporter.hiddenLoadFailure(error))
      .finally(() => this.activity.end());
  }

  /** Reads again, because the stale value may have been invalidated during the load. */
  async #serveStaleFor({ slot, policy }: Lookup, error: unknown): Promise<unknown> {
    const { value } =
      policy.staleIfError > 0 ? await read(this.#context, slot, 'get', policy.staleIfError) : { value: undefined };
    if (value === undefined) throw error;
    this.#context.reporter.counters.staleHits++;
    this.#context.reporter.hiddenLoadFailure(error);
    return value;
  }

  /** With `insist`, the value is loaded even if the claim is lost. */
  #fly(lookup: Lookup, seen: Sighting | undefined, insist: boolean): Flight {
    const { flights, fleet } = this.#context;
    const { slot, policy } = lookup;
    return flights.start(slot, policy.loadTimeout, async (flight) => {
      const claim = seen && Lease.claim(seen, policy.loadTimeout, fleet.history.now());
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
    const { packer } = this.#context;
    const loading = this.#load(lookup).then((loaded) => ({
      loaded,
      lifetime: lifetimeOf(loaded.value === undefined ? undefined : loaded.original, lookup.policy),
    }));
    await lease
      .settle(async () => {
        const done = await loading.catch(() => undefined);
        if (!done?.lifetime) return undefined;
        const body = await packer.pack(lease.target, done.loaded.body, done.lifetime.keepUntil);
        return { ...body, ...done.lifetime };
      })
      .catch((error: unknown) => this.#spare(error));
    return (await loading).loaded;
  }

  async #load(lookup: Lookup): Promise<Loaded> {
    return new Loaded(await this.#run(lookup), this.#context.codec, lookup.policy.as);
  }

  async #run({ load }: Lookup): Promise<unknown> {
    this.#context.reporter.counters.loads++;
    return load();
  }

  /** The caller gets its value whether or not it could be cached. */
  #spare(error: unknown): undefined {
    if (!(error instanceof MemcachedError)) throw error;
    this.#context.reporter.uncached(error);
    return undefined;
  }
}

function activeLease(seen: Sighting | undefined): Entry | undefined {
  return seen?.entry && seen.entry.leaseUntil > Date.now() ? seen.entry : undefined;
}
