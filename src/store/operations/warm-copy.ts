// Invariant: a warm resize brings back no value that was changed or deleted.
//
// A copy could do just that, by reading the previous owner before a change and writing to the new owner after it.
// Two rules prevent it. A change goes to the previous owner first and to the new one second. A copy takes a lease on
// the new owner first, and only then reads the value that it will store.
//
//     process A copies                        process B deletes
//     1. takes a lease on the new owner
//     2. reads the previous owner             a. deletes on the previous owner
//     3. fills its lease                      b. deletes on the new owner
//
// If a comes before 2, A finds nothing to copy. Otherwise b comes after 1, and removes either the lease, so that 3
// fails, or the copy itself. A process whose changes skip step a leaves a mark instead: see ring/resizer.ts.
// Tags and `clear()` get the same order by deleting their stamps everywhere twice: see invalidate.ts.

import { MemcachedError } from '../../base/errors.js';
import { isAlive } from '../format/entry.js';
import { STAND_IN_STAMP, tableOf } from '../format/keyspace.js';
import { leaseStateOf } from '../format/lease-state.js';
import { hasGoneCold } from '../ring/resizer.js';
import { claimLease, type Location, type Snapshot, takeSnapshot } from '../shard/index.js';
import type { Core } from './core.js';

/**
 * Looks on the previous owner for a value that the new one lacks, and copies it over with its remaining life.
 * A failure is reported, and costs at most the value.
 */
export async function readFromPreviousOwner(
  { cluster, reporter }: Core,
  onNewOwner: Snapshot,
  previousLocation: Location,
): Promise<Snapshot | undefined> {
  const previous = cluster.previous!;
  // Whether every change, by this process and by the others, still reaches the previous owner.
  const isWarm = async (): Promise<boolean> =>
    !(await hasGoneCold(onNewOwner.location, previousLocation.shard, previous)) && cluster.previous === previous;
  let old: Snapshot | undefined;
  try {
    // This read serves the caller, and is never stored. `copy` reads again under its lease, which is step 2 above.
    const [found, stillWarm] = await Promise.all([takeSnapshot(previousLocation, 'get'), isWarm()]);
    // A cold mark covers one namespace, but a write to a table reaches them all.
    if (!stillWarm || found.entry?.stamps.some(({ key }) => tableOf(key) !== undefined)) return undefined;
    old = found;
    if (old.entry && isAlive(old.entry, Infinity) && leaseStateOf(onNewOwner.entry) !== 'held') {
      await copy(old, onNewOwner, cluster.settings.timeout, isWarm);
    }
  } catch (error) {
    if (!(error instanceof MemcachedError)) throw error;
    reporter.report(error);
  }
  return old;
}

async function copy(old: Snapshot, onNewOwner: Snapshot, term: number, isWarm: () => Promise<boolean>): Promise<void> {
  const [from, to] = [old.location, onNewOwner.location];
  const tagKeys = old.entry!.stamps.map(({ key }) => key).filter((key) => key !== STAND_IN_STAMP);
  const stampKeys = to.standsInFor ? [...tagKeys, STAND_IN_STAMP] : tagKeys;
  const lease = await claimLease(onNewOwner, { term, life: 0, stampKeys });
  if (!lease) return;
  try {
    // A change that the previous owner missed is replayed only there, so a copy made before that would outlive it.
    await from.shard.journal.watch.checkUpTo(lease.beganAt);
    const [{ entry }, stillWarm] = await Promise.all([takeSnapshot({ ...from, stampKeys: tagKeys }, 'get'), isWarm()]);
    const body = stillWarm && entry?.id === old.entry!.id && (await from.shard.fitter.restore(from, entry));
    if (body) await lease.fill(body, old.entry!, old.entry!.dependencies);
  } finally {
    await lease.release();
  }
}
