// One load: claims the key, asks the origin, and stores the value or releases the lease.
import { MemcachedError } from '../../../base/errors.js';
import { TIMED_OUT } from '../../../base/time-limit.js';
import { NO_DEPENDENCIES } from '../../format/dependencies.js';
import type { Entry, Lifetime } from '../../format/entry.js';
import { leaseStateOf, released, withdrawn } from '../../format/lease-state.js';
import type { NotStoredReason } from '../../monitoring/facts.js';
import { hiddenLoadFailure, isOutage, reasonOf } from '../../monitoring/reporter.js';
import { NO_TAGS } from '../../options/call-options.js';
import { lifetimeOf, resultTagsOf, type Skip, staleLifeOf } from '../../options/lifetime.js';
import { OUTAGE } from '../../ring/dependencies.js';
import { claimLease, type Lease, type Snapshot } from '../../shard/index.js';
import type { Core } from '../core.js';
import { ANY_STAMP } from '../memory/memory-tier.js';
import { NO_TTL } from '../tables.js';
import { isAnswer } from './answers.js';
import { type LoadCall, tracked } from './call.js';
import { deadlineOf } from './deadline.js';
import { type Flight, LOOK_AGAIN, type NoLease, type Outcome } from './flights.js';
import { Loaded } from './loaded.js';
import { askOrigin } from './origin.js';
import { type Grounds, reportGap, unknownResultTags, WRITING } from './surroundings.js';

/** A loader's value, with what the call's options make of it. */
interface Result {
  loaded: Loaded;
  lifetime: Lifetime | Skip;
  resultTags: readonly string[];
}

/** Loads under a lease on what the snapshot found, or else without one. */
export function startLoad(core: Core, call: LoadCall, basis: Snapshot | NoLease): Flight {
  return core.flights.start(call, call.settings.loadTimeout, (flight) => run(core, call, flight, basis));
}

/** Loads in the background, unless some process is doing so already. */
export function refresh(core: Core, call: LoadCall, snapshot: Snapshot): void {
  if (leaseStateOf(snapshot.entry) === 'held' || (core.flights.get(call.serverKey)?.timeLeft ?? 0) > 0) return;
  call.isAnswered = true;
  startLoad(core, call, snapshot).outcome.catch((error: unknown) => reportHidden(core, call, error));
}

/** Reports a loader's error that its caller did not see, because the caller got a stale value. */
export function reportHidden({ reporter }: Core, call: LoadCall, error: unknown): void {
  if (!isAnswer(error)) reporter.report(hiddenLoadFailure(error), call);
}

async function run(core: Core, call: LoadCall, flight: Flight, basis: Snapshot | NoLease): Promise<Outcome> {
  const { settings } = call;
  const deadline = deadlineOf(core, call);
  let lease: Lease | NoLease = typeof basis === 'string' ? basis : 'outage';
  if (typeof basis !== 'string') {
    const { ttl, ttlOf, loadTimeout: term, resultTags } = settings;
    const life = ttl > 0 && !ttlOf ? ttl + staleLifeOf(settings) : 0;
    try {
      flight.claim = claimLease(basis, { term, life, hasResultTags: !!resultTags });
      const claimed = await tracked(call, deadline.forCache(flight.claim));
      if (!claimed) return LOOK_AGAIN;
      // The load goes ahead without its lease. If the lease arrives later, it would miss a change in between, so it is
      // released.
      if (claimed === TIMED_OUT) void core.flights.activity.track(flight.claim.then((late) => late?.release()));
      else lease = claimed;
      // A caller who joined may have given up a moment sooner, and be loading already.
      if (claimed === TIMED_OUT && flight.timeLeft <= 0) return LOOK_AGAIN;
    } catch (error) {
      report(core, call, error);
    }
  }

  let result: Result;
  flight.beginLoad(core.flights.moment(), typeof lease === 'string' ? lease : lease.id);
  try {
    const loaded = new Loaded(await askOrigin(core, call, flight), core.codec, settings, call);
    const lifetime = lifetimeOf(loaded.original, settings);
    const resultTags = typeof lifetime === 'string' ? NO_TAGS : resultTagsOf(loaded.original, settings);
    result = { loaded, lifetime, resultTags };
  } catch (error) {
    flight.failLoad(core.flights.moment());
    flight.grounds = groundsOf(core, call, flight, lease);
    const retryAt = settings.retryAfter && Date.now() + settings.retryAfter;
    const next = isAnswer(error) ? withdrawn : (entry: Entry): Entry => released(entry, retryAt);
    // Closing has given the lease up, and a command would open a socket again.
    if (typeof lease !== 'string' && !core.cluster.closed) await deadline.forCache(release(core, call, lease, next));
    throw error;
  }

  const concluding = conclude(core, call, flight, lease, result);
  if (concluding) await deadline.forCache(concluding);
  return result.loaded;
}

/** Stores the result if it may be stored, and otherwise says why not. Gives the work on the server, if there is any. */
function conclude(
  core: Core,
  call: LoadCall,
  flight: Flight,
  lease: Lease | NoLease,
  result: Result,
): Promise<unknown> | undefined {
  const { loaded, lifetime } = result;
  const isSkipped = typeof lifetime === 'string';
  const hasLease = typeof lease !== 'string';
  const grounds = groundsOf(core, call, flight, lease);
  const lacksTtl = call.tablesAt < Infinity && !isSkipped && lifetime.freshUntil === Infinity;
  const gap = lacksTtl ? { reason: 'refused' as const, warning: NO_TTL.warning } : grounds.gap;
  if (loaded.hasResultTags)
    grounds.gap ??= lease === 'outage' ? OUTAGE : unknownResultTags(isSkipped || loaded.isRefused);
  flight.loaded = loaded;
  flight.grounds = grounds;
  if (core.cluster.closed) return void core.reporter.notStored(call, 'closed');
  if (gap && !isSkipped) {
    if (gap === OUTAGE && lease !== 'no-lease') keepInMemory(core, call, flight, result);
    reportGap(core, call, gap);
    return hasLease ? release(core, call, lease, gap.warning ? withdrawn : released) : undefined;
  }
  if (hasLease) return store(core, call, flight, lease, result);
  // Without a lease, nothing could tell whether the key changed during the load, so the servers do not get the value.
  if (lease === 'outage') keepInMemory(core, call, flight, result);
  return void core.reporter.notStored(call, isSkipped ? lifetime : lease);
}

function groundsOf({ tables }: Core, call: LoadCall, flight: Flight, lease: Lease | NoLease): Grounds {
  const dependencies = flight.dependencies?.stamps ?? NO_DEPENDENCIES;
  const isUncommitted = call.tablesAt < Infinity && tables.wasWrittenSince(call, flight.loaderBeganAt);
  const gap = isUncommitted ? WRITING : flight.dependencies?.gap;
  if (typeof lease === 'string')
    return { location: call, tokens: { namespaceToken: 0, stamps: [], dependencies }, gap };
  return { location: lease.location, tokens: lease.tokensWith(dependencies), gap };
}

async function store(core: Core, call: LoadCall, flight: Flight, lease: Lease, result: Result): Promise<void> {
  const { loaded, lifetime, resultTags } = result;
  let reason: NotStoredReason;
  try {
    const { dependencies } = flight.grounds!.tokens;
    const filled =
      typeof lifetime === 'string' ? lifetime : await lease.fill(loaded.body, lifetime, dependencies, resultTags);
    if (typeof filled === 'object') {
      flight.grounds = { location: lease.location, tokens: filled };
      flight.dependencies?.prolong(filled.keepUntil);
      loaded.share(core.memory?.onLoad(call, filled, loaded.body, lease.beganAt));
      // The server takes a value whose tags were invalidated, but no read will.
      if (flight.isVoided) core.reporter.notStored(call, 'changed');
      return;
    }
    reason = filled;
  } catch (error) {
    report(core, call, error);
    if (isOutage(error)) keepInMemory(core, call, flight, result);
    reason = reasonOf(error as MemcachedError);
  }
  core.reporter.notStored(call, reason);
  await release(core, call, lease, reason === 'undefined' && call.settings.keepsStale ? released : withdrawn);
}

/**
 * Keeps a value in the memory tier during an outage, to spare the origin. The tier promises only `maxAge`, which needs
 * no server.
 */
function keepInMemory({ memory }: Core, call: LoadCall, flight: Flight, result: Result): void {
  const { loaded, lifetime, resultTags } = result;
  if (!memory || typeof lifetime === 'string' || loaded.isRefused) return;
  const stamps = [...call.tagKeys, ...call.space.tagKeys(resultTags)].map((tagKey) => ({ key: tagKey }));
  const source = {
    freshUntil: lifetime.freshUntil,
    stamps,
    dependencies: flight.hasInherited ? [{ key: ANY_STAMP }] : [],
  };
  loaded.share(memory.onLoad(call, source, loaded.body, flight.loaderBeganAt));
}

function release(core: Core, call: LoadCall, lease: Lease, next: (entry: Entry) => Entry): Promise<unknown> {
  return lease.release(next).catch((error: unknown) => report(core, call, error));
}

/** The caller gets its value whether or not that could be cached, so the cache's own errors are only reported. */
function report({ reporter }: Core, call: LoadCall, error: unknown): void {
  if (!(error instanceof MemcachedError)) throw error;
  reporter.report(error, call);
}
