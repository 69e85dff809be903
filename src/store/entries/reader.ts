import type { MemcachedError } from '../../base/errors.js';
import type { Body, ValueCodec } from '../../values/index.js';
import { CHUNKED, COMPRESSED, isAlive } from '../format/entry.js';
import { isOutage, type Reporter } from '../monitoring/reporter.js';
import { readFromPreviousOwner } from '../resizing/warm-copy.js';
import type { EntryKey } from './location.js';
import type { Packer } from './packer.js';
import type { Router } from './router.js';
import { type Snapshot, takeSnapshot } from './snapshot.js';
import type { WriteOrder } from './write-order.js';

export interface ReadResult {
  /** `undefined` on a miss. */
  value: unknown;
  freshUntil: number;
  /** What the key's server holds; `undefined` if it could not be read. */
  snapshot: Snapshot | undefined;
}

/** What a reader works with. */
export interface ReaderParts {
  enabled: boolean;
  router: Router;
  order: WriteOrder;
  packer: Packer;
  codec: ValueCodec;
  reporter: Reporter;
}

const UNREAD: ReadResult = { value: undefined, freshUntil: 0, snapshot: undefined };

/** Turns a key into its value. An outage is reported and counts as a miss. */
export class Reader {
  readonly #parts: ReaderParts;

  constructor(parts: ReaderParts) {
    this.#parts = parts;
  }

  /** A value counts for `staleness` milliseconds beyond its TTL. A caller that may claim the key asks for `gets`. */
  async read(key: EntryKey, verb: 'get' | 'gets', staleness: number): Promise<ReadResult> {
    const { enabled, router, order, packer, reporter } = this.#parts;
    if (!enabled) return UNREAD;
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
      const entry = source?.entry;
      if (!source || !entry || !isAlive(entry, staleness)) return { value: undefined, freshUntil: 0, snapshot };
      const body = entry.form & (CHUNKED | COMPRESSED) ? await packer.unpack(source.location, entry) : entry;
      return { value: body && this.#decode(body), freshUntil: entry.freshUntil, snapshot };
    } catch (error) {
      if (!isOutage(error)) throw error;
      reporter.outage(error);
      return UNREAD;
    }
  }

  #decode(body: Body): unknown {
    try {
      return this.#parts.codec.decode(body);
    } catch (error) {
      this.#parts.reporter.uncached(error as MemcachedError);
      return undefined;
    }
  }
}
