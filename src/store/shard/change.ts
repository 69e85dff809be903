// `set` and `delete` on one server. Once either has settled, however it went, the old value is not read again.
import type { MemcachedError } from '../../base/errors.js';
import { deletion } from '../../protocol/requests.js';
import type { Body } from '../../values/index.js';
import { type EntryStamp, isAlive, type Lifetime, toEntry, writeTime } from '../format/entry.js';
import { isOutage } from '../monitoring/reporter.js';
import { send } from './commands.js';
import { likelyStamps, prolongStamps, readStamps, renewStamps, toTokens, withStamps } from './entry-stamps.js';
import type { Location } from './location.js';
import { type Snapshot, takeSnapshot } from './snapshot.js';
import { type StampRead, untilRead } from './stamps.js';

/** A write's place among the writes of its key. */
export interface Turn {
  /** Set when a later `clear()` or tag invalidation covers the write. It may then only delete. */
  readonly isInvalidated: boolean;
  /** Call this right before sending. If a later write has been sent, this one must not be, and gets that one's outcome. */
  take(): Promise<boolean> | undefined;
}

interface Put {
  body: Body;
  lifetime: Lifetime;
  dependencies?: readonly EntryStamp[];
}

/** What a change does at a location: store a body, delete, take steps of its own, or fail for want of room. */
export type Change =
  | ({ kind: 'put' } & Put)
  | { kind: 'delete'; onValue?(): void }
  | { kind: 'steps'; run(location: Location): Promise<boolean> }
  | { kind: 'refused'; error: MemcachedError };

/** If invalidations outrun this many attempts, the entry stays invalid, as if the last had come just after it. */
const WRITE_ATTEMPTS = 4;

/** A change that the server misses rejects only once it has been handed on, so the process may exit right afterwards. */
export async function applyChange(location: Location, change: Change, turn: Turn): Promise<boolean> {
  const { shard, standsInFor, serverKey } = location;
  const { journal } = shard;
  const recordedForOwner = standsInFor?.journal.addAndHandOn(serverKey);
  try {
    const checking = journal.watch.beforeWrite();
    if (checking) await checking;
    if (change.kind === 'refused') throw change.error;
    if (change.kind === 'steps') return await change.run(location);
    if (change.kind === 'put') return await put(location, change, turn);
    return await shard.afterChanges(location, () => turn.take() ?? deleteItem(location, change.onValue));
  } catch (error) {
    if (!isOutage(error)) throw error;
    // It takes its turn even if it was never sent, so that no earlier write is sent after it.
    void turn.take();
    await (error.code === 'OVERLOADED' ? journal.addAndReplay(serverKey) : journal.addAndHandOn(serverKey));
    throw error;
  } finally {
    if (recordedForOwner) await recordedForOwner;
  }
}

/**
 * An entry must record the current tokens of its stamps. To save a round trip, this writes with the tokens that it saw
 * last, and reads the stamps in the same flush. If they had changed, it writes again. A token that this write has just
 * created is the exception: if that is gone, an invalidation came after the write, and the entry must stay invalid.
 */
async function put(location: Location, { body, lifetime, dependencies = [] }: Put, turn: Turn): Promise<boolean> {
  const { keepUntil } = lifetime;
  const { shard } = location;
  const { fitter } = shard;
  const { listNumber } = location.history;
  const writtenAt = writeTime(listNumber);
  const renewals = renewStamps(location, keepUntil);
  const whole = withStamps(location, dependencies);
  const fitted = fitter.fits(whole, body) ? body : await fitter.fit(whole, body, keepUntil);
  for (let attempt = 0; attempt < WRITE_ATTEMPTS; attempt++) {
    const likely = likelyStamps(location, renewals, keepUntil);
    const stamps = Array.isArray(likely) ? likely : await likely;
    const entry = toEntry(fitted, lifetime, toTokens(location, stamps, dependencies), writtenAt);
    const write = async (): Promise<true | 'redo'> => {
      if (turn.isInvalidated) return deleteItem(location);
      const reads = readStamps(location);
      try {
        await shard.publish(location, entry, { until: keepUntil, over: 'anything', listNumber });
      } catch (error) {
        // Only the socket was lost, so we try once more. That try has a new id, since the first may yet arrive.
        const isSocketLost = shard.node.isUp && (error as MemcachedError).code === 'NODE_UNAVAILABLE';
        if (attempt === 0 && isSocketLost) return 'redo';
        throw error;
      }
      await untilRead(reads);
      // If somebody else was first to make a stamp, the entry has a token that the server never had.
      for (const [key, { stored }] of renewals) if (!(await stored)) renewals.delete(key);
      const isCurrent = (read: StampRead, at: number): boolean => read.token === stamps[at]!.token;
      if (reads.some((read, at) => !isCurrent(read, at) && !renewals.has(read.key))) return 'redo';
      const current = reads.map((read, at) => (isCurrent(read, at) ? read.item! : stamps[at]!));
      await prolongStamps(location, current, keepUntil);
      return true;
    };
    const outcome = await shard.afterChanges<boolean | 'redo'>(location, () => turn.take() ?? write());
    if (outcome !== 'redo') return outcome;
  }
  return true;
}

/** Gives the entry another body and lifetime, unless it has changed since the snapshot. */
export async function replaceEntry(
  snapshot: Snapshot,
  body: Body,
  lifetime: Lifetime,
  isSameValue: boolean,
): Promise<boolean> {
  const { location, entry, item } = snapshot;
  const { shard, history } = location;
  const placing = { until: lifetime.keepUntil, over: item, listNumber: history.listNumber, isSameValue };
  await history.record(shard);
  const fitted = await shard.fitter.fit(location, body, placing.until);
  const next = toEntry(fitted, lifetime, entry!, writeTime(placing.listNumber));
  return shard.afterChanges(location, () => shard.publish(location, next, placing));
}

/** `onValue` is called if there was one. */
async function deleteItem(location: Location, onValue?: () => void): Promise<true> {
  // The server answers DELETED also for an entry that was invalidated or has expired, so a read tells whether there was
  // a value. That read is never repeated, since a second one would come after the delete.
  const looking = onValue && takeSnapshot(location, 'get', false).catch(() => undefined);
  const deleted = await send(location.shard.node, deletion(location.serverKey), location);
  const snapshot = await looking;
  if (snapshot ? snapshot.entry && isAlive(snapshot.entry, 0) : deleted) onValue?.();
  return true;
}
