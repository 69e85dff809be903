// `getOrSet`, from the first read to the caller's value. The callers of a process share a load, as processes do.
import { show } from '../../../base/errors.js';
import { TIMED_OUT, within } from '../../../base/time-limit.js';
import { warnOnceFor } from '../../../base/warnings.js';
import { methodOf } from '../../../values/index.js';
import { leaseStateOf } from '../../format/lease-state.js';
import type { UncachedReason } from '../../monitoring/facts.js';
import { staleLifeOf } from '../../options/call-options.js';
import type { Snapshot } from '../../shard/index.js';
import type { Core } from '../core.js';
import { type ReadResult, recall } from '../read.js';
import { readInTime } from './cache-limit.js';
import { type LoadCall, tracked } from './call.js';
import { type Flight, LOOK_AGAIN } from './flights.js';
import { asRequested } from './loaded.js';
import { refresh, startLoad } from './run-load.js';
import { Waiter } from './waiter.js';

export function getOrSet(core: Core, call: LoadCall, isInTransaction: boolean): Promise<unknown> {
  const reason = whyUncached(core, call, isInTransaction);
  if (reason) return runUncached(core, call, reason);
  const remembered = recall(core, call.key);
  if (!remembered) return lookUp(core, call);
  core.reporter.lookup(call.key, 'hit');
  return Promise.resolve(remembered.value);
}

function whyUncached(core: Core, { key, settings }: LoadCall, isInTransaction: boolean): UncachedReason | undefined {
  if (!core.settings.enabled) return 'disabled';
  if (isInTransaction) return 'transaction';
  if (settings.ttl < 0 && !settings.ttlOf) return 'negative-ttl';
  // A loader that asks for its own key would wait for itself, so that inner call just runs.
  return core.origin.isInsideLoaderOf(key.serverKey) ? 'own-key' : undefined;
}

async function runUncached(core: Core, call: LoadCall, reason: UncachedReason): Promise<unknown> {
  core.reporter.lookup(call.key, 'uncached', reason);
  return asRequested(core.codec, await core.origin.run(call), call.settings.as);
}

async function lookUp(core: Core, call: LoadCall): Promise<unknown> {
  const arrivedAt = core.flights.moment();
  core.lookups.begin();
  try {
    const found = await look(core, call);
    const result = judge(core, call, found);
    core.reporter.lookup(call.key, result, result === 'miss' ? (found.missReason ?? 'expired') : undefined);
    if (result !== 'miss') return found.value;
    const waiter = new Waiter(call);
    const loading = loadOrWait(core, call, found.snapshot, arrivedAt, waiter);
    return await (call.settings.staleIfError > 0 ? orStale(core, call, loading, waiter) : loading);
  } finally {
    core.lookups.end();
  }
}

function look(core: Core, call: LoadCall): Promise<ReadResult> {
  const { settings } = call;
  const staleness = settings.retryAfter > 0 ? staleLifeOf(settings) : settings.staleWhileRevalidate;
  return tracked(call, readInTime(core, call, 'gets', staleness));
}

/** Tells whether the caller gets the value that was found. If that is stale, it also starts the refresh. */
function judge(core: Core, call: LoadCall, { value, freshUntil, snapshot }: ReadResult): 'hit' | 'stale' | 'miss' {
  const { staleWhileRevalidate, retryAfter } = call.settings;
  if (value === undefined) return 'miss';
  if (staleWhileRevalidate === 0 && retryAfter === 0) return 'hit';
  const now = Date.now();
  if (now < freshUntil) return 'hit';
  if (retryAfter === 0 || leaseStateOf(snapshot?.entry) !== 'backing off') {
    if (now >= freshUntil + staleWhileRevalidate) return 'miss';
    refresh(core, call, snapshot!);
  }
  return 'stale';
}

/** The new value. If that fails or takes longer than `softTimeout`, a stale one may do instead. */
async function orStale(core: Core, call: LoadCall, loading: Promise<unknown>, waiter: Waiter): Promise<unknown> {
  const { softTimeout } = call.settings;
  const hideFailure = (error: unknown): void => core.reporter.hiddenLoadFailure(error, call.key);
  try {
    if (softTimeout > 0 && (await within(loading, softTimeout)) === TIMED_OUT) {
      const stale = await readStale(core, call);
      if (stale !== undefined) {
        loading.catch(hideFailure);
        return stale;
      }
    }
    return await loading;
  } catch (error) {
    const stale = await readStale(core, call);
    if (stale === undefined) throw error;
    hideFailure(error);
    return stale;
  } finally {
    waiter.leave();
  }
}

/** Each round joins this process's load, waits for another process's, or loads. Without a value, it reads again. */
async function loadOrWait(
  core: Core,
  call: LoadCall,
  first: Snapshot | undefined,
  arrivedAt: number,
  waiter: Waiter,
): Promise<unknown> {
  for (let snapshot = first; ; ) {
    const flight = core.flights.get(call.key.serverKey);
    if (flight?.canBeJoined(arrivedAt, snapshot)) {
      const outcome = await waiter.join(flight, flight.beganAfter(arrivedAt));
      if (outcome !== TIMED_OUT && outcome !== LOOK_AGAIN) return outcome.copy();
      if (outcome === TIMED_OUT && !waiter.hasLeft) giveUpOn(core, flight);
    } else {
      const step = snapshot ? waiter.patience.stepFor(snapshot.entry) : 'load';
      if (step === 'wait') {
        await waiter.waitFor(core.leaseWatch, snapshot!);
      } else {
        const own = startLoad(core, call, !snapshot ? 'outage' : step === 'claim' ? snapshot : 'no-lease');
        const outcome = await waiter.follow(own);
        if (outcome !== LOOK_AGAIN && outcome !== TIMED_OUT) return outcome.value;
      }
    }
    if (waiter.hasLeft) return undefined;
    const found = await look(core, call);
    if (waiter.hasLeft) return undefined;
    const result = judge(core, call, found);
    if (result === 'stale') reportFallback(core, call);
    if (result !== 'miss') return found.value;
    waiter.onMissAgain(snapshot !== undefined && !found.snapshot);
    snapshot = found.snapshot;
  }
}

/** This reads again, because the stale value may have been invalidated during the load. */
async function readStale(core: Core, call: LoadCall): Promise<unknown> {
  const { value } = await readInTime(core, call, 'get', call.settings.staleIfError);
  if (value !== undefined) reportFallback(core, call);
  return value;
}

function reportFallback({ reporter }: Core, { key }: LoadCall): void {
  reporter.lookup(key, 'stale', undefined, true);
}

function giveUpOn(core: Core, flight: Flight): void {
  flight.markOverdue();
  if (!flight.isLoaderRunning) return;
  const message =
    `A call waited for the whole loadTimeout on this process's own load of ${show(flight.key.serverKey)}. ` +
    'If that loader calls a cache under the same key, as a service and its repository may, it waits for itself: ' +
    'give the two different keys. Otherwise the loader is slow: raise loadTimeout, or set hardTimeout.';
  warnOnceFor(methodOf(flight.key), core, 'overdue load', message, 'LOAD_TIMEOUT');
}
