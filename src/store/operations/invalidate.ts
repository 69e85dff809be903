// `clear()`, `invalidateTags` and the writes to tables. All delete stamps on every server; shard/stamps.ts says why that is enough.
import { type Keyspace, tableOf } from '../format/keyspace.js';
import type { Observed } from '../monitoring/observer.js';
import { markCold } from '../ring/resizer.js';
import type { Shard } from '../shard/index.js';
import type { Core } from './core.js';

/** False if some server could not be reached. */
export async function invalidate(
  core: Core,
  space: Keyspace,
  stampKeys: readonly string[],
  call: Observed,
): Promise<boolean> {
  if (!core.settings.enabled) return true;
  const work = core.changes.invalidating(stampKeys, () => deleteStamps(core, space, stampKeys, call));
  if (!core.reporter.isTapped) return work;
  const tables = stampKeys.flatMap((key) => tableOf(key) ?? []);
  if (tables.length > 0) return core.reporter.change('invalidateTables', { ...call, space }, work, tables);
  const tags = stampKeys.includes(space.stampKey) ? undefined : stampKeys.map((key) => space.tagNameOf(key)!);
  return core.reporter.change(tags ? 'invalidateTags' : 'clear', { ...call, space }, work, tags);
}

async function deleteStamps(
  core: Core,
  space: Keyspace,
  stampKeys: readonly string[],
  call: Observed,
): Promise<boolean> {
  const { cluster, router, resizer } = core;
  const failOpen = (error: unknown): false => core.reporter.failOpen(error, call);
  let isConfirmed = true;
  /** Gives the shards that could not be reached. */
  const deleteEverywhere = async (): Promise<Shard[]> => {
    const { shards } = router;
    const outcomes = await Promise.allSettled(shards.map((shard) => shard.invalidations.add(stampKeys)));
    return shards.filter((shard, at) => {
      const outcome = outcomes[at]!;
      if (outcome.status === 'rejected' && router.isOwn(shard)) isConfirmed = failOpen(outcome.reason);
      return outcome.status === 'rejected';
    });
  };
  try {
    const preparing = cluster.prepare();
    if (preparing) await preparing;
  } catch (error) {
    for (const stampKey of stampKeys) core.recovery.recordUnplaced(stampKey);
    return failOpen(error);
  }
  const marking = resizer.leaveColdMarks(space.stampKey);
  if (marking) await marking;
  const [before, windowsJoined] = [cluster.previous, resizer.windowsJoined];
  // The deletes do not wait for the record of lists, so that they stay ahead of this process's later calls.
  const [missed] = await Promise.all([deleteEverywhere(), resizer.beforeChange(space, router.shards[0]!)]);
  if (resizer.windowsJoined !== windowsJoined) return deleteStamps(core, space, stampKeys, call);
  const previous = cluster.previous ?? before;
  if (!previous) return isConfirmed;
  if (missed.length > 0) await markCold(router.shards, space.stampKey, previous, missed);
  // The deletes reach the servers at different times. In between, a warm copy may have read a value that was still
  // valid on its previous owner, and stored it under a new stamp on its new one. A second round deletes that stamp.
  await deleteEverywhere();
  return isConfirmed;
}
