import type { MemcachedError } from '../../base/errors.js';
import type { Slot } from '../fleet/fleet.js';
import { inspect, type Sighting } from '../fleet/inspect.js';
import { type Body, CHUNKED, COMPRESSED, isAlive } from '../format/entry.js';
import { isOutage } from '../reporter.js';
import type { Context } from './context.js';
import { warmUp } from './warm-up.js';

/** The outcome of a read. */
export interface Reading {
  /** What the key's node holds; `undefined` if the node could not be read. */
  seen: Sighting | undefined;
  /** `undefined` on a miss. */
  value: unknown;
  freshUntil: number;
}

/** Reads a slot, and never fails for an outage. A value counts for `staleness` milliseconds beyond its TTL. */
export async function read(context: Context, slot: Slot, verb: 'get' | 'gets', staleness: number): Promise<Reading> {
  const { fleet, order, packer, reporter } = context;
  if (!context.settings.enabled) return { seen: undefined, value: undefined, freshUntil: 0 };
  const pending = order.pending(slot.key);
  if (pending) await pending;
  try {
    const preparing = fleet.cluster.prepare();
    if (preparing) await preparing;
    const warm = fleet.cluster.previous;
    const seen = await inspect(fleet.target(slot), warm ? 'gets' : verb, fleet.history);
    const previous = warm && warm === fleet.cluster.previous && !seen.entry?.form && fleet.previousTarget(slot);
    const holder = previous ? await warmUp(context, seen, previous) : seen;
    const entry = holder?.entry;
    if (!holder || !entry || !isAlive(entry, staleness)) return { seen, value: undefined, freshUntil: 0 };
    const body = entry.form & (CHUNKED | COMPRESSED) ? await packer.unpack(holder.target, entry) : entry;
    return { seen, value: body && decode(context, body), freshUntil: entry.freshUntil };
  } catch (error) {
    if (!isOutage(error)) throw error;
    reporter.outage(error);
    return { seen: undefined, value: undefined, freshUntil: 0 };
  }
}

function decode({ codec, reporter }: Context, body: Body): unknown {
  try {
    return codec.decode(body);
  } catch (error) {
    reporter.uncached(error as MemcachedError);
    return undefined;
  }
}
