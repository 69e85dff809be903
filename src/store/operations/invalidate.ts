import type { MemcachedError } from '../../base/errors.js';
import { CallBatch } from '../../protocol/call-batch.js';
import type { Keyspace } from '../format/keyspace.js';
import type { Observed } from '../monitoring/observer.js';
import type { Reporter } from '../monitoring/reporter.js';
import type { Recovery } from '../ring/recovery.js';
import type { Resizer } from '../ring/resizer.js';
import type { Router } from '../ring/router.js';
import { markCold } from '../shard/cold-marks.js';
import type { EntryKey } from '../shard/location.js';
import type { Flights } from './load/flights.js';
import type { MemoryTier } from './memory/memory-tier.js';
import type { WriteOrder } from './write-order.js';

/** What an invalidator works with. */
export interface InvalidatorParts {
  enabled: boolean;
  memory: MemoryTier | undefined;
  router: Router;
  resizer: Resizer;
  recovery: Recovery;
  order: WriteOrder;
  flights: Flights;
  reporter: Reporter;
}

/** `clear()` and `invalidateTags`. Both delete stamps on every server; stamps.ts says why that is enough. */
export class Invalidator {
  readonly #parts: InvalidatorParts;

  constructor(parts: InvalidatorParts) {
    this.#parts = parts;
  }

  /** False if some server could not be reached. */
  async invalidate(space: Keyspace, stampKeys: readonly string[], call: Observed): Promise<boolean> {
    const { enabled, memory, order, flights } = this.#parts;
    if (!enabled) return true;
    const gone = new Set(stampKeys);
    const isAffected = (key: EntryKey): boolean =>
      gone.has(key.space.stampKey) || key.tagKeys.some((tagKey) => gone.has(tagKey));
    order.invalidateWhere(isAffected);
    flights.invalidateWhere(isAffected);
    memory?.onInvalidation(stampKeys);
    const succeeded = await this.#deleteStamps(space, stampKeys, call);
    // A read in the meantime may have come to a server before our delete did.
    memory?.onInvalidation(stampKeys);
    return succeeded;
  }

  async #deleteStamps(space: Keyspace, stampKeys: readonly string[], call: Observed): Promise<boolean> {
    const { router, resizer, recovery, reporter } = this.#parts;
    try {
      const preparing = router.cluster.prepare();
      if (preparing) await preparing;
    } catch (error) {
      for (const stampKey of stampKeys) recovery.recordUnplaced(stampKey);
      reporter.outage(error as MemcachedError, call);
      return false;
    }
    const marking = resizer.beforeChange(space);
    if (marking) await marking;
    const before = router.cluster.previous;
    const succeeded = await this.#deleteEverywhere(stampKeys, call);
    const previous = router.cluster.previous ?? before;
    if (!previous) return succeeded;
    if (!succeeded) await markCold(router.servers, space.stampKey, previous);
    // The deletes reach the servers at different times. In between, a warm copy may have read a value that was still
    // valid on its previous owner, and stored it under a new stamp on its new one. A second round deletes that stamp.
    return (await this.#deleteEverywhere(stampKeys, call)) && succeeded;
  }

  async #deleteEverywhere(stampKeys: readonly string[], call: Observed): Promise<boolean> {
    const outcomes = this.#parts.router.servers.map(async (server) => {
      try {
        const batch = new CallBatch(stampKeys.length);
        await Promise.all(stampKeys.map((stampKey) => server.stamps.remove(stampKey, batch)));
        return true;
      } catch (error) {
        const recorded = stampKeys.map((stampKey) => server.journal.addAndHandOn(stampKey));
        this.#parts.reporter.outage(error as MemcachedError, call);
        await Promise.all(recorded);
        return false;
      }
    });
    return (await Promise.all(outcomes)).every(Boolean);
  }
}
