import { MemcachedError } from '../../../base/errors.js';
import type { Body, ValueCodec } from '../../../values/index.js';
import { type EntryStamp, isLeased, type Lifetime, MAX_TAGS } from '../../format/entry.js';
import type { Reporter } from '../../monitoring/reporter.js';
import { lifetimeOf, resultTagsOf, staleLifeOf } from '../../options/call-options.js';
import type { Packer } from '../../shard/fitter.js';
import { Lease } from '../../shard/lease.js';
import type { Snapshot } from '../../shard/snapshot.js';
import type { GuardTokens } from '../../shard/tag-guards.js';
import type { MemoryTier } from '../memory/memory-tier.js';
import { type LoadCall, tracked } from './call.js';
import { type Flight, type Flights, type LeaseId, LOOK_AGAIN } from './flights.js';
import { Loaded } from './loaded.js';
import type { Origin } from './origin.js';

/** What a load runner works with. */
export interface LoadRunnerParts {
  memory: MemoryTier | undefined;
  flights: Flights;
  origin: Origin;
  packer: Packer;
  codec: ValueCodec;
  reporter: Reporter;
}

/** Runs one load: claims the key, asks the origin, and stores the value or releases the lease. */
export class LoadRunner {
  readonly #parts: LoadRunnerParts;

  constructor(parts: LoadRunnerParts) {
    this.#parts = parts;
  }

  claimAndLoad(call: LoadCall, snapshot: Snapshot): Flight {
    const { key, settings } = call;
    const { location } = snapshot;
    const life = settings.ttl > 0 && !settings.ttlOf ? settings.ttl + staleLifeOf(settings) : 0;
    return this.#parts.flights.start(key, settings.loadTimeout, async (flight) => {
      const guarding = settings.resultTags && tracked(call, location.server.tagGuards.read(location));
      let lease: Lease | undefined;
      try {
        lease = await tracked(call, Lease.claim(snapshot, settings.loadTimeout, life));
      } catch (error) {
        this.#reporterFor(call)(error);
        return this.#run(call, flight, 'outage');
      }
      return lease ? this.#runUnder(lease, call, flight, guarding && (await guarding)) : LOOK_AGAIN;
    });
  }

  /** Loads without a lease. Nothing could tell whether the key changed meanwhile, so the value is not stored. */
  load(call: LoadCall, isOutage: boolean): Flight {
    const { flights } = this.#parts;
    const leaseId = isOutage ? 'outage' : 'none';
    return flights.start(call.key, call.settings.loadTimeout, (flight) => this.#run(call, flight, leaseId));
  }

  /** Loads in the background, unless some process is doing so already. */
  refresh(call: LoadCall, snapshot: Snapshot): void {
    const { flights, reporter } = this.#parts;
    if (isLeased(snapshot.entry) || (flights.get(call.key.serverKey)?.timeLeft ?? 0) > 0) return;
    this.claimAndLoad(call, snapshot).outcome.catch((error: unknown) => reporter.hiddenLoadFailure(error, call.key));
  }

  async #run(call: LoadCall, flight: Flight, leaseId: LeaseId): Promise<Loaded> {
    const { flights, origin, codec } = this.#parts;
    flight.beginLoad(flights.moment(), leaseId);
    flight.isLoaderRunning = true;
    try {
      return new Loaded(await origin.run(call), codec, call.settings);
    } finally {
      flight.isLoaderRunning = false;
    }
  }

  async #runUnder(lease: Lease, call: LoadCall, flight: Flight, guards: GuardTokens | undefined): Promise<Loaded> {
    const { key, settings } = call;
    const report = this.#reporterFor(call);
    let loaded: Loaded;
    let lifetime: Lifetime | undefined;
    let resultTags: readonly string[] = [];
    try {
      loaded = await this.#run(call, flight, lease.id);
      lifetime = lifetimeOf(loaded.original, settings);
      if (lifetime) resultTags = resultTagsOf(loaded.original, settings);
    } catch (error) {
      flight.failLoad(this.#parts.flights.moment());
      await lease.release(settings.retryAfter && Date.now() + settings.retryAfter).catch(report);
      throw error;
    }
    let body: Body | undefined;
    let moreStamps: EntryStamp[] | undefined = [];
    try {
      if (lifetime && guards) moreStamps = await this.#stampsFor(lease, resultTags, guards, lifetime);
      if (lifetime && moreStamps) body = await this.#pack(lease, loaded.body, moreStamps, lifetime);
    } catch (error) {
      report(error);
    } finally {
      if (!body) await lease.release().catch(report);
    }
    const stored = body && (await lease.fill(body, lifetime!, moreStamps).catch(report));
    const { memory } = this.#parts;
    if (stored && key.usesMemory) memory?.remember(key, stored, loaded.body, lease.beganAt);
    else if (stored) memory?.onWrite(key.serverKey);
    return loaded;
  }

  #stampsFor(
    { location }: Lease,
    tags: readonly string[],
    guards: GuardTokens,
    { keepUntil }: Lifetime,
  ): Promise<EntryStamp[] | undefined> {
    const { space, stampKeys, server } = location;
    const tagKeys = tags.map((tag) => space.tagKey(tag)).filter((tagKey) => !stampKeys.includes(tagKey));
    if (stampKeys.length + tagKeys.length > MAX_TAGS) {
      const message = `An entry can have ${MAX_TAGS} tags, and resultTags gave ${tags.length}. Use fewer, broader tags.`;
      throw new MemcachedError('INVALID_ARGUMENT', message);
    }
    return server.tagGuards.stampsFor(location, tagKeys, guards, keepUntil);
  }

  #pack({ location }: Lease, body: Body, moreStamps: EntryStamp[], { keepUntil }: Lifetime): Body | Promise<Body> {
    const { packer } = this.#parts;
    // The further stamps make the header longer, which leaves less room for the value.
    const withAllStamps =
      moreStamps.length > 0
        ? { ...location, stampKeys: [...location.stampKeys, ...moreStamps.map(({ key }) => key)] }
        : location;
    return packer.isReady(withAllStamps, body) ? body : packer.pack(withAllStamps, body, keepUntil);
  }

  /** The caller gets its value whether or not that could be cached, so the cache's own errors are only reported. */
  #reporterFor({ key }: LoadCall): (error: unknown) => undefined {
    return (error) => {
      if (!(error instanceof MemcachedError)) throw error;
      this.#parts.reporter.uncached(error, key);
      return undefined;
    };
  }
}
