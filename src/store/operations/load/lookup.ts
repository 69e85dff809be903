// `getOrSet`, from the first read to the caller's value. The callers of a process share a load, as processes do.
import { show } from '../../../base/errors.js';
import { TIMED_OUT, within } from '../../../base/time-limit.js';
import { warnOnce } from '../../../base/warnings.js';
import { leaseStateOf } from '../../format/lease-state.js';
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

export async function getOrSet(core: Core, call: LoadCall, isInTransaction: boolean): Promise<unknown> {
  const { origin, reporter } = core;
  const { key, settings } = call;
  const isOff = !core.settings.enabled || (settings.ttl < 0 && !settings.ttlOf);
  if (isInTransaction) reporter.countUncached({ method: undefined, reason: 'transaction' });
  // A loader that asks for its own key would wait for itself, so that inner call just runs.
  if (isOff || isInTransaction || origin.isInsideLoaderOf(key.serverKey))
    return asRequested(core.codec, await origin.run(call), settings.as);

  const remembered = recall(core, key);
  if (remembered) {
    reporter.countRead(true, key);
    return remembered.value;
  }

  const arrivedAt = core.flights.moment();
  core.lookups.begin();
  try {
    const found = await look(core, call);
    const isHit = serveIfUsable(core, call, found);
    reporter.countRead(isHit, key);
    return isHit ? found.value : await miss(core, call, found.snapshot, arrivedAt);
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
function serveIfUsable(core: Core, call: LoadCall, { value, freshUntil, snapshot }: ReadResult): boolean {
  const { staleWhileRevalidate, retryAfter } = call.settings;
  if (value === undefined) return false;
  if (staleWhileRevalidate === 0 && retryAfter === 0) return true;
  const now = Date.now();
  if (now < freshUntil) return true;
  if (retryAfter === 0 || leaseStateOf(snapshot?.entry) !== 'backing off') {
    if (now >= freshUntil + staleWhileRevalidate) return false;
    refresh(core, call, snapshot!);
  }
  core.reporter.countStaleHit(call.key);
  return true;
}

/** Gets a new value. If that fails or takes longer than `softTimeout`, a stale one may do instead. */
async function miss(core: Core, call: LoadCall, snapshot: Snapshot | undefined, arrivedAt: number): Promise<unknown> {
  const { softTimeout, staleIfError } = call.settings;
  const hideFailure = (error: unknown): void => core.reporter.hiddenLoadFailure(error, call.key);
  const waiter = new Waiter(call);
  const loading = loadOrWait(core, call, snapshot, arrivedAt, waiter);
  try {
    if (softTimeout > 0 && staleIfError > 0 && (await within(loading, softTimeout)) === TIMED_OUT) {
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
    if (waiter.hasLeft || serveIfUsable(core, call, found)) return found.value;
    waiter.onMissAgain(snapshot !== undefined && !found.snapshot);
    snapshot = found.snapshot;
  }
}

/** This reads again, because the stale value may have been invalidated during the load. */
async function readStale(core: Core, call: LoadCall): Promise<unknown> {
  const { key, settings } = call;
  if (settings.staleIfError === 0) return undefined;
  const { value } = await readInTime(core, call, 'get', settings.staleIfError);
  if (value !== undefined) core.reporter.countStaleHit(key);
  return value;
}

function giveUpOn(core: Core, flight: Flight): void {
  flight.markOverdue();
  if (!flight.isLoaderRunning) return;
  const message =
    `A call waited for the whole loadTimeout on this process's own load of ${show(flight.key.serverKey)}. ` +
    'If that loader calls a cache under the same key, as a service and its repository may, it waits for itself: ' +
    'give the two different keys. Otherwise the loader is slow: raise loadTimeout, or set hardTimeout.';
  warnOnce(core, 'overdue load', message, 'LOAD_TIMEOUT');
}
