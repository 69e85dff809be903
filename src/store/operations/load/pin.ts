// The first step of a call inside a load that inherits. ring/dependencies.ts says why it comes before the read.
import { TIMED_OUT } from '../../../base/time-limit.js';
import { callTagOf } from '../../format/keyspace.js';
import { type Dependencies, OUTAGE } from '../../ring/dependencies.js';
import type { Core } from '../core.js';
import { type LoadCall, tracked } from './call.js';
import { deadlineOf } from './deadline.js';

/** Makes the outer result depend on all that can evict this call. If that fails, the outer result is not stored. */
export async function pin(core: Core, call: LoadCall, outer: Dependencies): Promise<void> {
  const { space } = call;
  const pinning = async (): Promise<boolean> => {
    const preparing = core.cluster.prepare();
    if (preparing) await preparing;
    const location = core.router.locate(call);
    const callTag = call.callTagAt < 0 ? [space.tagKey(callTagOf(call.name))] : [];
    await outer.pin(location, [space.stampKey, ...location.stampKeys, ...callTag]);
    return true;
  };
  const failOpen = (error: unknown): false => core.reporter.failOpen(error, call);
  const isPinned = await core.lookups.track(tracked(call, deadlineOf(core, call).forCache(pinning().catch(failOpen))));
  if (!isPinned || isPinned === TIMED_OUT) outer.spoil(OUTAGE);
}
