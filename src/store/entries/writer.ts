import type { MemcachedError } from '../../base/errors.js';
import { type Body, toJsonForm, type ValueCodec } from '../../values/index.js';
import { type CallSettings, lifetimeOf } from '../call-options.js';
import { type Entry, isAlive, type Lifetime, randomId } from '../format/entry.js';
import { NO_TOKEN } from '../invalidation/stamps.js';
import type { Flights } from '../loading/flights.js';
import { isOutage, type Reporter } from '../monitoring/reporter.js';
import type { Recovery } from '../outages/recovery.js';
import { markCold } from '../resizing/cold-marks.js';
import type { Resizer } from '../resizing/resizer.js';
import type { EntryKey, Location } from './location.js';
import type { Packer } from './packer.js';
import { ensureTokens, publish, toTokens } from './publish.js';
import type { Router } from './router.js';
import { readStamps, takeSnapshotNow } from './snapshot.js';
import type { PendingWrite, WriteOrder } from './write-order.js';

/** What a writer works with. */
export interface WriterParts {
  enabled: boolean;
  router: Router;
  resizer: Resizer;
  recovery: Recovery;
  order: WriteOrder;
  flights: Flights;
  packer: Packer;
  codec: ValueCodec;
  reporter: Reporter;
}

/** The part of a write that happens on one server. It resolves with whether the server took it. */
type Step = (location: Location) => Promise<boolean>;

/** If invalidations outrun this many attempts, the entry stays invalid, as if the last had come just after it. */
const WRITE_ATTEMPTS = 4;

/** `set` and `delete`. Once either has settled, however it went, the old value is not read again. */
export class Writer {
  readonly #parts: WriterParts;

  constructor(parts: WriterParts) {
    this.#parts = parts;
  }

  /** False if the server could not be reached. A value that is refused or already expired removes the old one. */
  async set(key: EntryKey, value: unknown, settings: CallSettings): Promise<boolean> {
    const { enabled, codec, order } = this.#parts;
    if (!enabled) return false;
    const write = this.#begin(key);
    const drop: Step = (location) => this.#inTurn(write, location, () => deleteItem(location));
    let succeeded = false;
    try {
      const lifetime = lifetimeOf(value, settings);
      const body = lifetime && codec.encode(settings.as === 'json' ? toJsonForm(value) : value);
      succeeded = await this.#apply(write, body ? (location) => this.#put(write, location, body, lifetime) : drop);
      return succeeded;
    } catch (mistake) {
      succeeded = await this.#apply(write, drop);
      throw mistake;
    } finally {
      order.end(write, succeeded);
    }
  }

  /** True if there was a value, and its server could be reached. */
  async delete(key: EntryKey): Promise<boolean> {
    if (!this.#parts.enabled) return false;
    const write = this.#begin(key);
    let existed = false;
    const succeeded = await this.#apply(write, (location) =>
      this.#inTurn(write, location, async () => {
        // The server also answers DELETED for an entry that was invalidated or expired, so we look for ourselves.
        const looking = takeSnapshotNow(location, 'get').catch(() => undefined);
        const deleted = await location.server.stamps.remove(location.serverKey);
        const snapshot = await looking;
        existed ||= snapshot ? snapshot.entry !== undefined && isAlive(snapshot.entry, 0) : deleted;
        return true;
      }),
    );
    this.#parts.order.end(write, succeeded);
    return succeeded && existed;
  }

  #begin(key: EntryKey): PendingWrite {
    this.#parts.flights.invalidate(key.serverKey);
    return this.#parts.order.begin(key);
  }

  /** Runs a step wherever the key may be held. The previous owner comes first: warm-copy.ts says why. */
  async #apply(write: PendingWrite, step: Step): Promise<boolean> {
    const { router, resizer, recovery, reporter } = this.#parts;
    const { key } = write;
    try {
      const preparing = resizer.beforeChange();
      if (preparing) await preparing;
    } catch (error) {
      recovery.unplaced.add(key.serverKey, key.space.stampKey);
      reporter.outage(error as MemcachedError);
      return false;
    }
    const { layout, previous } = router.cluster;
    const onPrevious = router.locatePrevious(key);
    if (onPrevious) {
      const reached = await this.#applyAt(write, onPrevious, step);
      if (!reached) await markCold([router.locate(key).server], key.space.stampKey, previous!);
      // The list changed again while we waited, so the key may have yet another previous owner.
      if (router.cluster.layout !== layout) return this.#apply(write, step);
    }
    return this.#applyAt(write, router.locate(key), step);
  }

  async #applyAt(write: PendingWrite, location: Location, step: Step): Promise<boolean> {
    const { server, standsInFor, serverKey, space } = location;
    standsInFor?.missed(serverKey, space.stampKey);
    try {
      return await step(location);
    } catch (error) {
      if (!isOutage(error)) throw error;
      // It takes its turn even if it was never sent, so that no earlier write is sent after it.
      this.#parts.order.takeTurn(write);
      server.missed(serverKey, space.stampKey);
      this.#parts.reporter.outage(error);
      return false;
    }
  }

  /** Sends, unless a later write of the key has been sent already. Then that one's outcome is this one's too. */
  #inTurn<T>(write: PendingWrite, location: Location, send: () => Promise<T>): Promise<T | boolean> {
    return location.server.whenCaughtUp<T | boolean>(() => this.#parts.order.takeTurn(write)?.done ?? send());
  }

  /**
   * An entry must record the current tokens of its stamps. To save a round trip, this writes with the tokens that it
   * saw last and reads the stamps in the same flush. If they had changed, it writes again.
   */
  async #put(write: PendingWrite, location: Location, body: Body, lifetime: Lifetime): Promise<boolean> {
    const { packer } = this.#parts;
    const { server, space, stampKeys } = location;
    const writtenAt = server.history.now();
    const { form, payload } = packer.isReady(location, body)
      ? body
      : await packer.pack(location, body, lifetime.keepUntil);
    for (let attempt = 0; attempt < WRITE_ATTEMPTS; attempt++) {
      let tokens = [space.stampKey, ...stampKeys].map((stampKey) => server.stamps.lastSeen(stampKey));
      if (tokens.includes(NO_TOKEN)) tokens = await server.whenCaughtUp(() => ensureTokens(location));
      const entry: Entry = {
        form,
        payload,
        ...lifetime,
        ...toTokens(location, tokens),
        id: randomId(),
        writtenAt,
        leaseUntil: 0,
      };
      const outcome = await this.#inTurn(write, location, async () => {
        if (write.isInvalidated) return deleteItem(location);
        const reads = readStamps(location);
        try {
          await publish(location, entry, entry.keepUntil, 'anything');
        } catch (error) {
          // Only the socket was lost, so we try once more. That try has a new id, since the first may yet arrive.
          const isSocketLost = server.node.isUp && (error as MemcachedError).code === 'NODE_UNAVAILABLE';
          if (attempt === 0 && isSocketLost) return 'redo';
          throw error;
        }
        return reads.every((read, at) => read.token === tokens[at]) || 'redo';
      });
      if (outcome !== 'redo') return outcome;
    }
    return true;
  }
}

async function deleteItem({ server, serverKey }: Location): Promise<true> {
  await server.stamps.remove(serverKey);
  return true;
}
