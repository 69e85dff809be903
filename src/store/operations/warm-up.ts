import { MemcachedError } from '../../base/errors.js';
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
  let old: Sighting | undefined;
  try {
    old = await inspect(previous, 'get', context.fleet.history);
    const isBusy = seen.entry !== undefined && seen.entry.leaseUntil > Date.now();
    if (old.entry && isAlive(old.entry, Infinity) && !isBusy) await copy(context, seen, old);
  } catch (error) {
    if (!(error instanceof MemcachedError)) throw error;
    context.reporter.uncached(error);
  }
  return old;
}

/**
 * The value is read again under a lease. A change reaches the previous owner first and the new one
 * second, so it either shows in that read or voids the lease: the copy brings back nothing.
 */
async function copy({ fleet, packer }: Context, seen: Sighting, old: Sighting): Promise<void> {
  const { history, cluster } = fleet;
  const tags = old.entry!.stamps.map(({ key }) => key).filter((key) => key !== STAND_IN_STAMP);
  const target = { ...seen.target, scopes: seen.target.standsInFor ? [...tags, STAND_IN_STAMP] : tags };
  const lease = await Lease.claim({ ...seen, target, stamps: [] }, cluster.settings.timeout, history.now());
  if (!lease) return;
  await lease.settle(async () => {
    const { entry } = await inspect({ ...old.target, scopes: tags }, 'get', history);
    const body = entry?.id === old.entry!.id && (await packer.unpack(old.target, entry));
    if (!body) return undefined;
    const { freshUntil, keepUntil } = entry;
    return { ...(await packer.pack(target, body, keepUntil)), freshUntil, keepUntil };
  });
}
