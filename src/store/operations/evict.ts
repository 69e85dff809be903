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
  /** The write of a further key, which the tags must wait for too. */
  write: { serverKey: string; done: Promise<unknown> } | undefined;
}

/**
 * Tells for each key whether it had a value. ring/dependencies.ts says why the keys go first.
 * Each eviction goes to every server, so a burst of them takes turns.
 */
export function evict(core: Core, { space, calls, tagKeys, observer, write }: EvictionRequest): Promise<boolean[]> {
  return core.evictions.run(async () => {
    const existed = await Promise.all(calls.map((call) => core.reporter.change('delete', call, remove(core, call))));
    if (write) await Promise.allSettled([write.done]);
    if (tagKeys.length === 0) return existed;
    // A server that is up may still have missed the delete of a key, which it then gets from its journal. The tags must
    // go after the key, so they are put in that journal too.
    const keys = write ? [write, ...calls] : calls;
    const repeats = core.router.shards
      .filter(({ node, journal }) => node.isUp && keys.some(({ serverKey }) => journal.has(serverKey)))
      .flatMap(({ journal }) => tagKeys.map((key) => journal.addAndHandOn(key)));
    await Promise.all([invalidate(core, space, tagKeys, { observer }), ...repeats]);
    return existed;
  });
}
