import type { MemcachedError } from '../../base/errors.js';
import { markCold } from '../fleet/cold-mark.js';
import type { Slot } from '../fleet/fleet.js';
import type { Keyspace } from '../format/keyspace.js';
import type { Context } from './context.js';

/** Deletes stamps of a namespace on every node. False if some node could not be reached. */
export async function invalidate(context: Context, space: Keyspace, stamps: readonly string[]): Promise<boolean> {
  const { fleet, order, flights, reporter } = context;
  if (!context.settings.enabled) return true;
  const gone = new Set(stamps);
  const isCovered = (slot: Slot): boolean => gone.has(slot.space.stamp) || slot.tags.some((tag) => gone.has(tag));
  order.voidWhere(isCovered);
  flights.invalidateWhere(isCovered);
  try {
    const preparing = fleet.prepareChange();
    if (preparing) await preparing;
  } catch (error) {
    for (const stamp of stamps) fleet.unplaced.add(stamp, space.stamp);
    reporter.outage(error as MemcachedError);
    return false;
  }
  const before = fleet.cluster.previous;
  const succeeded = await deleteEverywhere(context, space, stamps);
  const previous = fleet.cluster.previous ?? before;
  if (!previous) return succeeded;
  if (!succeeded) await markCold(fleet.shards, space.stamp, previous);
  // A copy may have joined a new owner's fresh stamp to a value from a previous owner that this had not reached yet.
  return (await deleteEverywhere(context, space, stamps)) && succeeded;
}

async function deleteEverywhere(
  { fleet, reporter }: Context,
  space: Keyspace,
  stamps: readonly string[],
): Promise<boolean> {
  const outcomes = fleet.shards.map(async (shard) => {
    try {
      await Promise.all(stamps.map((stamp) => shard.stamps.remove(stamp)));
      return true;
    } catch (error) {
      for (const stamp of stamps) shard.missed(stamp, space.stamp);
      reporter.outage(error as MemcachedError);
      return false;
    }
  });
  return (await Promise.all(outcomes)).every(Boolean);
}
