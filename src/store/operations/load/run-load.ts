// One load: claims the key, asks the origin, and stores the value or releases the lease.
import { MemcachedError } from '../../../base/errors.js';
import type { Entry, Lifetime } from '../../format/entry.js';
import { leaseStateOf } from '../../format/lease-state.js';
import { lifetimeOf, NO_TAGS, resultTagsOf, staleLifeOf } from '../../options/call-options.js';
import type { Lease, Snapshot } from '../../shard/index.js';
import type { Core } from '../core.js';
import { type LoadCall, tracked } from './call.js';
import { type Flight, type LeaseId, LOOK_AGAIN } from './flights.js';
import { Loaded } from './loaded.js';

export function claimAndLoad(core: Core, call: LoadCall, snapshot: Snapshot): Flight {
  const { ttl, ttlOf, loadTimeout: term, resultTags } = call.settings;
  const life = ttl > 0 && !ttlOf ? ttl + staleLifeOf(call.settings) : 0;
  return core.flights.start(call.key, term, async (flight) => {
    let lease: Lease | undefined;
    try {
      lease = await tracked(call, snapshot.location.shard.claim(snapshot, { term, life, hasResultTags: !!resultTags }));
    } catch (error) {
      report(core, call, error);
      return runLoader(core, call, flight, 'outage');
    }
    return lease ? runUnder(core, lease, call, flight) : LOOK_AGAIN;
  });
}

/** Nothing could tell whether the key changed during such a load, so its value is not stored. */
export function loadWithoutLease(core: Core, call: LoadCall, leaseId: 'outage' | 'none'): Flight {
  return core.flights.start(call.key, call.settings.loadTimeout, (flight) => runLoader(core, call, flight, leaseId));
}

/** Loads in the background, unless some process is doing so already. */
export function refresh(core: Core, call: LoadCall, snapshot: Snapshot): void {
  const { key } = call;
  if (leaseStateOf(snapshot.entry) === 'held' || (core.flights.get(key.serverKey)?.timeLeft ?? 0) > 0) return;
  claimAndLoad(core, call, snapshot).outcome.catch((error: unknown) => core.reporter.hiddenLoadFailure(error, key));
}

async function runLoader(
  { flights, origin, codec }: Core,
  call: LoadCall,
  flight: Flight,
  leaseId: LeaseId,
): Promise<Loaded> {
  flight.beginLoad(flights.moment(), leaseId);
  try {
    return new Loaded(await origin.run(call), codec, call.settings, call.key);
  } finally {
    flight.isLoaderRunning = false;
  }
}

async function runUnder(core: Core, lease: Lease, call: LoadCall, flight: Flight): Promise<Loaded> {
  const { key, settings } = call;
  const onError = (error: unknown): void => report(core, call, error);
  let loaded: Loaded;
  let lifetime: Lifetime | undefined;
  let resultTags = NO_TAGS;
  try {
    loaded = await runLoader(core, call, flight, lease.id);
    lifetime = lifetimeOf(loaded.original, settings);
    if (lifetime) resultTags = resultTagsOf(loaded.original, settings);
  } catch (error) {
    flight.failLoad(core.flights.moment());
    await lease.release(settings.retryAfter && Date.now() + settings.retryAfter).catch(onError);
    throw error;
  }
  let stored: Entry | undefined;
  try {
    const filled = lifetime && (await lease.fill(loaded.body, lifetime, resultTags));
    if (typeof filled === 'object') stored = filled;
  } catch (error) {
    onError(error);
  } finally {
    if (!stored) await lease.release().catch(onError);
  }
  if (stored && key.usesMemory) core.memory?.remember(key, stored, loaded.body, lease.beganAt);
  else if (stored) core.memory?.onWrite(key.serverKey);
  return loaded;
}

/** The caller gets its value whether or not that could be cached, so the cache's own errors are only reported. */
function report({ reporter }: Core, { key }: LoadCall, error: unknown): void {
  if (!(error instanceof MemcachedError)) throw error;
  reporter.uncached(error, key);
}
