// What `@CacheEvict` does: it deletes the keys of a call, and then invalidates its tags.
import type { Keyspace } from '../format/keyspace.js';
import type { FactListener } from '../monitoring/observer.js';
import type { Call } from '../ring/call.js';
import type { Core } from './core.js';
import { invalidate } from './invalidate.js';
import { remove } from './write.js';

export interface EvictionRequest {
  space: Keyspace;
  calls: readonly Call[];
  tagKeys: readonly string[];
  observer: FactListener | undefined;
}

/** Tells for each key whether it had a value. Each eviction goes to every server, so a burst of them takes turns. */
export function evict(core: Core, { space, calls, tagKeys, observer }: EvictionRequest): Promise<boolean[]> {
  return core.evictions.run(async () => {
    const existed = await Promise.all(calls.map((call) => core.reporter.change('delete', call, remove(core, call))));
    if (tagKeys.length > 0) await invalidate(core, space, tagKeys, { observer });
    return existed;
  });
}
