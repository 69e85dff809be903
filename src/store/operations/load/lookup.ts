// `getOrSet`, from the first read to the caller's value. The callers of a process share a load, as processes do.
import { show } from '../../../base/errors.js';
import { TIMED_OUT, within } from '../../../base/time-limit.js';
import { warnOnceFor } from '../../../base/warnings.js';
import { methodOf } from '../../../values/index.js';
import { leaseStateOf, timeLeftOf } from '../../format/lease-state.js';
import type { UncachedReason } from '../../monitoring/facts.js';
import type { CallSettings } from '../../options/call-options.js';
import { staleLifeOf } from '../../options/lifetime.js';
import { lastingGap, OUTAGE } from '../../ring/dependencies.js';
import type { Snapshot } from '../../shard/index.js';
import type { Core } from '../core.js';
import { Read, type ReadResult, read, recall, UNREAD } from '../read.js';
import type { TableProblem } from '../tables.js';
import { isAnswer } from './answers.js';
import { type LoadCall, tracked } from './call.js';
import { deadlineOf } from './deadline.js';
import { type Flight, LOOK_AGAIN } from './flights.js';
import { asRequested, NO_COPY } from './loaded.js';
import { askOrigin } from './origin.js';
import { pin } from './pin.js';
import { refresh, reportHidden, startLoad } from './run-load.js';
import { fills, Surroundings, unknownResultTags, workAround } from './surroundings.js';
import { LOAD_ALONE, Waiter } from './waiter.js';

/** What a read gives when a write around the call is about to evict the value that it found. */
const BEING_WRITTEN: ReadResult = { value: undefined, freshUntil: 0 };

export function getOrSet(core: Core, call: LoadCall, isInTransaction: boolean): Promise<unknown> {
  const { settings } = call;
  const problem = settings.tables.length > 0 && core.settings.enabled ? core.tables.attach(call, settings) : undefined;
  if (problem instanceof Promise) return tracked(call, problem).then(() => getOrSet(core, call, isInTransaction));
  const work = workAround(core) ?? (core.tables.hasOpenWrites ? [] : undefined);
  if (work) call.surroundings = new Surroundings(core, work, call);
  if (problem) noteTableProblem(core, call, problem);
  const reason = problem?.reason ?? whyUncached(core, call, isInTransaction);
  if (!call.surroundings?.isInherited || reason === 'disabled') return answerCall(core, call, reason);
  const outer = call.surroundings.outer!;
  if (reason && settings.resultTags) outer.spoil(unknownResultTags(reason === 'negative-ttl'));
  return pin(core, call, outer).then(() => answerCall(core, call, reason));
}

function answerCall(core: Core, call: LoadCall, reason: UncachedReason | undefined): Promise<unknown> {
  if (reason) return runUncached(core, call, reason);
  const around = call.surroundings;
  const remembered = around?.skipsMemory ? undefined : recall(core, call, around?.isBeingWritten);
  if (!remembered) return lookUp(core, call);
  core.reporter.lookup(call, 'hit');
  return Promise.resolve(call.onHit(remembered.value));
}

function whyUncached(core: Core, call: LoadCall, isInTransaction: boolean): UncachedReason | undefined {
  const { serverKey, settings, surroundings } = call;
  if (!core.settings.enabled) return 'disabled';
  const isBeingWritten = surroundings?.bars(call);
  if (isInTransaction) return 'transaction';
  if (isBeingWritten) return 'writing';
  if (settings.ttl < 0 && !settings.ttlOf) return 'negative-ttl';
  // A loader that asks for its own key would wait for itself, so that inner call just runs.
  for (const keys of core.flights.onStack) if (fills(keys, serverKey)) return 'own-key';
  return surroundings?.isOwnKey ? 'own-key' : undefined;
}

/** The call's tables cannot be followed, so neither its result nor an outer one can be cached. */
function noteTableProblem(core: Core, call: LoadCall, { reason, warning }: TableProblem): void {
  if (warning) warnOnceFor(methodOf(call), core, warning, warning);
  const cause = `one of its cached calls runs uncached, with the reason ${reason}. Cure that`;
  call.surroundings?.outer?.spoil(warning ? lastingGap('refused', cause) : { reason: 'changed' });
}

function runUncached(core: Core, call: LoadCall, reason: UncachedReason): Promise<unknown> {
  core.reporter.lookup(call, 'uncached', reason);
  return call.otherwise(loadAlone(core, call));
}

async function loadAlone(core: Core, call: LoadCall): Promise<unknown> {
  return asRequested(core.codec, await askOrigin(core, call), call.settings.as);
}

function lookUp(core: Core, call: LoadCall): Promise<unknown> {
  const arrivedAt = core.flights.moment();
  const answer = (found: ReadResult): unknown => {
    if (found === BEING_WRITTEN) {
      core.lookups.end();
      return runUncached(core, call, 'writing');
    }
    const result = judge(core, call, found);
    if (result === 'miss') {
      core.reporter.miss(call, found.missReason ?? 'expired', found.snapshot?.changedStamp);
      return call.otherwise(afterMiss(core, call, found.snapshot, arrivedAt));
    }
    core.reporter.lookup(call, result);
    core.lookups.end();
    return call.onHit(found.value);
  };
  core.lookups.begin();
  if (call.batchLoad || call.surroundings || call.settings.hardTimeout > 0) return look(core, call).then(answer);
  return new Read(core, call, stalenessOf(call.settings), answer).start('gets');
}

function look(core: Core, call: LoadCall): Promise<ReadResult> {
  return tracked(call, readInTime(core, call, 'gets', stalenessOf(call.settings)));
}

/**
 * For how long after its TTL a read accepts a value. With `retryAfter`, an earlier call's failure may allow an older
 * one.
 */
function stalenessOf(settings: CallSettings): number {
  return settings.retryAfter > 0 ? staleLifeOf(settings) : settings.staleWhileRevalidate;
}

async function readInTime(core: Core, call: LoadCall, verb: 'get' | 'gets', staleness: number): Promise<ReadResult> {
  const deadline = deadlineOf(core, call);
  const outcome = deadline.isCacheSilent ? TIMED_OUT : await deadline.forCache(read(core, call, verb, staleness));
  const found = outcome === TIMED_OUT ? UNREAD : outcome;
  const around = call.surroundings;
  // With the server out of reach, the call may join a load that began before the call pinned its stamps. That value
  // could be older than the pins, so the outer result must not be stored.
  if (!found.snapshot) around?.outer?.spoil(OUTAGE);
  if (!around || found.value === undefined) return found;
  const { location, entry } = (found.previous ?? found.snapshot)!;
  return around.accept({ location, tokens: entry! }) ? found : BEING_WRITTEN;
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
async function afterMiss(
  core: Core,
  call: LoadCall,
  snapshot: Snapshot | undefined,
  arrivedAt: number,
): Promise<unknown> {
  const { softTimeout, staleIfError } = call.settings;
  const loading = loadOrWait(core, call, snapshot, arrivedAt);
  try {
    if (staleIfError > 0 && softTimeout > 0 && (await within(loading, softTimeout)) === TIMED_OUT) {
      const stale = await readStale(core, call);
      if (stale !== undefined) {
        call.isAnswered = true;
        loading.catch((error: unknown) => reportHidden(core, call, error));
        return stale;
      }
    }
    return await loading;
  } catch (error) {
    const stale = staleIfError > 0 && !isAnswer(error) ? await readStale(core, call) : undefined;
    if (stale === undefined) throw error;
    reportHidden(core, call, error);
    return stale;
  } finally {
    call.deadline!.leave();
    core.lookups.end();
  }
}

/** Each round joins this process's load, waits for another process's, or loads. Without a value, it reads again. */
async function loadOrWait(
  core: Core,
  call: LoadCall,
  first: Snapshot | undefined,
  arrivedAt: number,
): Promise<unknown> {
  const deadline = deadlineOf(core, call);
  const waiter = new Waiter(core.flights, call);
  for (let snapshot = first; ; ) {
    const flight = core.flights.get(call.serverKey);
    if (flight?.canBeJoined(arrivedAt, snapshot)) {
      const outcome = await waiter.join(flight, flight.beganAfter(arrivedAt));
      if (outcome === LOAD_ALONE) break;
      if (outcome !== TIMED_OUT && outcome !== LOOK_AGAIN) {
        const value = outcome.copy();
        // Without its decorator, a method would give each caller an object of its own, such as a body to read.
        if (value !== NO_COPY || call.settings.method === undefined) return value === NO_COPY ? outcome.value : value;
        core.reporter.notStored(call, 'refused');
        return deadline.hasLeft ? undefined : loadAlone(core, call);
      }
      if (outcome === TIMED_OUT && !deadline.hasLeft) giveUpOn(core, flight);
    } else {
      const step = snapshot ? waiter.stepFor(snapshot.entry) : 'load';
      if (step === 'wait') {
        const { changed, leave } = core.leaseWatch.watch(snapshot!.location, snapshot!.entry!);
        await deadline.forLease(changed, timeLeftOf(snapshot!.entry!) + 1).finally(leave);
      } else {
        const own = startLoad(core, call, !snapshot ? 'outage' : step === 'claim' ? snapshot : 'no-lease');
        const [following, around] = [waiter.follow(own), call.surroundings];
        const outcome = await (around
          ? following.finally(() => own.grounds && around.inherit(own.grounds))
          : following);
        if (outcome !== LOOK_AGAIN && outcome !== TIMED_OUT) return outcome.value;
      }
    }
    if (deadline.hasLeft) return undefined;
    const found = await look(core, call);
    if (deadline.hasLeft) return undefined;
    if (found === BEING_WRITTEN) break;
    const result = judge(core, call, found);
    if (result === 'stale') core.reporter.lookup(call, 'stale', undefined, true);
    if (result !== 'miss') return found.value;
    deadline.onMissAgain(snapshot !== undefined && !found.snapshot);
    snapshot = found.snapshot;
  }
  core.reporter.notStored(call, 'changed');
  return deadline.hasLeft ? undefined : loadAlone(core, call);
}

/** This reads again, because the stale value may have been invalidated during the load. */
async function readStale(core: Core, call: LoadCall): Promise<unknown> {
  const { value } = await readInTime(core, call, 'get', call.settings.staleIfError);
  if (value !== undefined) core.reporter.lookup(call, 'stale', undefined, true);
  return value;
}

function giveUpOn(core: Core, flight: Flight): void {
  flight.markOverdue();
  if (!flight.isLoaderRunning) return;
  const message =
    `A call waited for the whole loadTimeout on this process's own load of ${show(flight.call.serverKey)}. ` +
    'If that loader calls a cache under the same key, as a service and its repository may, it waits for itself: ' +
    'give the two different keys. Otherwise the loader is slow: raise loadTimeout, or set hardTimeout.';
  warnOnceFor(methodOf(flight.call), core, 'overdue load', message, 'LOAD_TIMEOUT');
}
