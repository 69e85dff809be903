import { MemcachedError } from '../../base/errors.js';
import { isMarkedCold } from '../fleet/cold-mark.js';
import type { Target } from '../fleet/fleet.js';
import { inspect, type Sighting } from '../fleet/inspect.js';
import { Lease } from '../fleet/lease.js';
import { isAlive } from '../format/entry.js';
import { STAND_IN_STAMP } from '../format/keyspace.js';
import type { Context } from './context.js';

/**
 * Looks for a value that the key's new owner lacks on its previous owner, and copies it over with its remaining life.
 * A failure is reported, and costs at most the value.
 */
export async function warmUp(context: Context, seen: Sighting, previous: Target): Promise<Sighting | undefined> {
  const isWarm = warmthOf(context, seen.target);
  let old: Sighting | undefined;
  try {
    const [found, stillWarm] = await Promise.all([inspect(previous, 'get', context.fleet.history), isWarm()]);
    if (!stillWarm) return undefined;
    old = found;
    const isBusy = seen.entry !== undefined && seen.entry.leaseUntil > Date.now();
    if (old.entry && isAlive(old.entry, Infinity) && !isBusy) await copy(context, seen, old, isWarm);
  } catch (error) {
    if (!(error instanceof MemcachedError)) throw error;
    context.reporter.uncached(error);
  }
  return old;
}

/** Makes the test of whether every change, by this process and by others, has reached the previous owner. */
function warmthOf({ fleet: { cluster } }: Context, { shard, space }: Target): () => Promise<boolean> {
  const previous = cluster.previous!;
  return async () => !(await isMarkedCold(shard, space.stamp, previous)) && cluster.previous === previous;
}

/**
 * The value is read again under a lease. A change reaches the previous owner first and the new one
 * second, so it either shows in that read or voids the lease: the copy brings back nothing.
 */
async function copy(
  { fleet, packer }: Context,
  seen: Sighting,
  old: Sighting,
  isWarm: () => Promise<boolean>,
): Promise<void> {
  const { history, cluster } = fleet;
  const tags = old.entry!.stamps.map(({ key }) => key).filter((key) => key !== STAND_IN_STAMP);
  const target = { ...seen.target, scopes: seen.target.standsInFor ? [...tags, STAND_IN_STAMP] : tags };
  const lease = await Lease.claim({ ...seen, target, stamps: [] }, cluster.settings.timeout, history.now());
  if (!lease) return;
  await lease.settle(async () => {
    const [{ entry }, stillWarm] = await Promise.all([
      inspect({ ...old.target, scopes: tags }, 'get', history),
      isWarm(),
    ]);
    const body = stillWarm && entry?.id === old.entry!.id && (await packer.unpack(old.target, entry));
    if (!body) return undefined;
    const { freshUntil, keepUntil } = entry;
    return { ...(await packer.pack(target, body, keepUntil)), freshUntil, keepUntil };
  });
}
