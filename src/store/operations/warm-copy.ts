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
// fails, or the copy itself. A process whose changes skip step a leaves a mark instead: see cold-marks.ts.
// Tags and `clear()` get the same order by deleting their stamps everywhere twice: see invalidator.ts.

import { MemcachedError } from '../../base/errors.js';
import type { Body } from '../../values/index.js';
import { isAlive, isLeased } from '../format/entry.js';
import { STAND_IN_STAMP } from '../format/keyspace.js';
import type { Reporter } from '../monitoring/reporter.js';
import type { Router } from '../ring/router.js';
import { isMarkedCold } from '../shard/cold-marks.js';
import { readStamps } from '../shard/entry-stamps.js';
import type { Packer } from '../shard/fitter.js';
import { Lease } from '../shard/lease.js';
import type { Location } from '../shard/location.js';
import { type Snapshot, takeSnapshot } from '../shard/snapshot.js';
import { untilSettled } from '../shard/stamps.js';

interface CopyParts {
  router: Router;
  packer: Packer;
  reporter: Reporter;
}

/**
 * Looks on the previous owner for a value that the new one lacks, and copies it over with its remaining life.
 * A failure is reported, and costs at most the value.
 */
export async function readFromPreviousOwner(
  parts: CopyParts,
  onNewOwner: Snapshot,
  previousLocation: Location,
): Promise<Snapshot | undefined> {
  const { cluster } = parts.router;
  const previous = cluster.previous!;
  // Whether every change, by this process and by the others, still reaches the previous owner.
  const isWarm = async (): Promise<boolean> =>
    !(await isMarkedCold(onNewOwner.location, previous)) && cluster.previous === previous;
  let old: Snapshot | undefined;
  try {
    // This read serves the caller, and is never stored. `copy` reads again under its lease, which is step 2 above.
    const [found, stillWarm] = await Promise.all([takeSnapshot(previousLocation, 'get'), isWarm()]);
    if (!stillWarm) return undefined;
    old = found;
    if (old.entry && isAlive(old.entry, Infinity) && !isLeased(onNewOwner.entry)) {
      await copy(parts, onNewOwner, old, isWarm);
    }
  } catch (error) {
    if (!(error instanceof MemcachedError)) throw error;
    parts.reporter.uncached(error);
  }
  return old;
}

async function copy(
  { router, packer }: CopyParts,
  onNewOwner: Snapshot,
  old: Snapshot,
  isWarm: () => Promise<boolean>,
): Promise<void> {
  const tagKeys = old.entry!.stamps.map(({ key }) => key).filter((key) => key !== STAND_IN_STAMP);
  const stampKeys = onNewOwner.location.standsInFor ? [...tagKeys, STAND_IN_STAMP] : tagKeys;
  const location = { ...onNewOwner.location, stampKeys };
  const { freshUntil, keepUntil } = old.entry!;
  const stamps = readStamps(location);
  await untilSettled(stamps);
  const lease = await Lease.claim({ ...onNewOwner, location, stamps }, router.cluster.settings.timeout, 0);
  if (!lease) return;
  let packed: Body | undefined;
  try {
    // A change that the previous owner missed is replayed only there, so a copy made before that would outlive it.
    await old.location.server.journal.watch.checkSince(lease.beganAt);
    const [{ entry }, stillWarm] = await Promise.all([
      takeSnapshot({ ...old.location, stampKeys: tagKeys }, 'get'),
      isWarm(),
    ]);
    const body = stillWarm && entry?.id === old.entry!.id && (await packer.unpack(old.location, entry));
    if (body) packed = await packer.pack(location, body, keepUntil);
  } finally {
    await (packed ? lease.fill(packed, { freshUntil, keepUntil }) : lease.release());
  }
}
