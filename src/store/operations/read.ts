import { performance } from 'node:perf_hooks';
import type { MemcachedError } from '../../base/errors.js';
import type { Body, ValueCodec } from '../../values/index.js';
import { CHUNKED, COMPRESSED, isAlive } from '../format/entry.js';
import { isOutage, type Reporter } from '../monitoring/reporter.js';
import type { Router } from '../ring/router.js';
import type { Packer } from '../shard/fitter.js';
import type { EntryKey } from '../shard/location.js';
import { type Snapshot, takeSnapshot } from '../shard/snapshot.js';
import type { MemoryTier } from './memory/memory-tier.js';
import { readFromPreviousOwner } from './warm-copy.js';
import type { WriteOrder } from './write-order.js';

export class ReadResult {
  /** `undefined` on a miss. */
  readonly value: unknown;
  readonly freshUntil: number;
  /** What the key's server holds; `undefined` if it could not be read, or the memory tier answered. */
  readonly snapshot: Snapshot | undefined;

  constructor(value: unknown, freshUntil: number, snapshot: Snapshot | undefined) {
    this.value = value;
    this.freshUntil = freshUntil;
    this.snapshot = snapshot;
  }
}

/** What a reader works with. */
export interface ReaderParts {
  enabled: boolean;
  memory: MemoryTier | undefined;
  router: Router;
  order: WriteOrder;
  packer: Packer;
  codec: ValueCodec;
  reporter: Reporter;
}

const UNREAD = new ReadResult(undefined, 0, undefined);

/** Turns a key into its value. An outage is reported and counts as a miss. */
export class Reader {
  readonly #parts: ReaderParts;

  constructor(parts: ReaderParts) {
    this.#parts = parts;
  }

  /** The value from the memory tier, if there is one and it has the key. */
  recall(key: EntryKey): ReadResult | undefined {
    const { memory } = this.#parts;
    const remembered = key.usesMemory ? memory?.recall(key) : undefined;
    const value = remembered && memory!.valueOf(remembered);
    return value === undefined ? undefined : new ReadResult(value, remembered!.freshUntil, undefined);
  }

  /**
   * The value from the key's server. It counts for `staleness` milliseconds beyond its TTL.
   * A caller that may go on to claim the key asks for `gets`.
   */
  async read(key: EntryKey, verb: 'get' | 'gets', staleness: number): Promise<ReadResult> {
    const { enabled, memory, router, order, packer, reporter } = this.#parts;
    if (!enabled) return UNREAD;
    const readAt = memory ? performance.now() : 0;
    const pending = order.beforeRead(key.serverKey);
    if (pending) await pending;
    try {
      const { cluster } = router;
      const preparing = cluster.prepare();
      if (preparing) await preparing;
      const warm = cluster.previous;
      const snapshot = await takeSnapshot(router.locate(key), warm ? 'gets' : verb);
      // During a warm resize, a value that the new owner lacks may still be on the previous one.
      const previous = warm && warm === cluster.previous && !snapshot.entry?.form && router.locatePrevious(key);
      const source = previous ? await readFromPreviousOwner(this.#parts, snapshot, previous) : snapshot;
      const entry = source?.entry && isAlive(source.entry, staleness) ? source.entry : undefined;
      const body = entry && entry.form & (CHUNKED | COMPRESSED) ? await packer.unpack(source!.location, entry) : entry;
      const value = body && this.#decode(key, body);
      if (value === undefined) memory?.forget(key.serverKey, readAt);
      else if (key.usesMemory) memory?.remember(key, entry!, body!, readAt);
      return new ReadResult(value, entry?.freshUntil ?? 0, snapshot);
    } catch (error) {
      if (!isOutage(error)) throw error;
      reporter.outage(error, key);
      return UNREAD;
    }
  }

  #decode(key: EntryKey, body: Body): unknown {
    try {
      return this.#parts.codec.decode(body);
    } catch (error) {
      this.#parts.reporter.uncached(error as MemcachedError, key);
      return undefined;
    }
  }
}
