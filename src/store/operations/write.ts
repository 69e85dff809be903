import type { MemcachedError } from '../../base/errors.js';
import { deletion } from '../../protocol/requests.js';
import { type Body, toJsonForm, type ValueCodec } from '../../values/index.js';
import { type Entry, isAlive, type Lifetime, randomId } from '../format/entry.js';
import { isOutage, type Reporter } from '../monitoring/reporter.js';
import { type CallSettings, lifetimeOf } from '../options/call-options.js';
import type { Recovery } from '../ring/recovery.js';
import type { Resizer } from '../ring/resizer.js';
import type { Router } from '../ring/router.js';
import { markCold } from '../shard/cold-marks.js';
import { send } from '../shard/commands.js';
import { ensureStamps, lastSeenStamps, prolongStamps, readStamps, toTokens } from '../shard/entry-stamps.js';
import type { Packer } from '../shard/fitter.js';
import type { EntryKey, Location } from '../shard/location.js';
import { publish } from '../shard/publish.js';
import { takeSnapshot } from '../shard/snapshot.js';
import { untilSettled } from '../shard/stamps.js';
import type { Flights } from './load/flights.js';
import type { MemoryTier } from './memory/memory-tier.js';
import type { PendingWrite, WriteOrder } from './write-order.js';

/** What a writer works with. */
export interface WriterParts {
  enabled: boolean;
  memory: MemoryTier | undefined;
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
    const { enabled, codec } = this.#parts;
    if (!enabled) return false;
    const write = this.#begin(key);
    const drop: Step = (location) => this.#inTurn(write, location, () => deleteItem(location));
    let succeeded = false;
    try {
      const lifetime = lifetimeOf(value, settings);
      if (!lifetime) {
        succeeded = await this.#apply(write, 0, drop);
        return succeeded;
      }
      // The caller may change an object after the call, so it is encoded now. Text cannot change, so a large batch
      // of it is encoded as each write's turn comes, and is never in memory twice.
      const isText = typeof value === 'string';
      const body = isText ? undefined : codec.encode(settings.as === 'json' ? toJsonForm(value) : value);
      const put: Step = (location) => this.#put(write, location, body ?? codec.encode(value), lifetime);
      succeeded = await this.#apply(write, isText ? value.length : body!.payload.length, put);
      return succeeded;
    } catch (mistake) {
      succeeded = await this.#apply(write, 0, drop);
      throw mistake;
    } finally {
      this.#end(write, succeeded);
    }
  }

  /** True if there was a value, and its server could be reached. */
  async delete(key: EntryKey): Promise<boolean> {
    if (!this.#parts.enabled) return false;
    const write = this.#begin(key);
    let existed = false;
    const succeeded = await this.#apply(write, 0, (location) =>
      this.#inTurn(write, location, async () => {
        // The server also answers DELETED for an entry that was invalidated or expired, so we look for ourselves.
        // A second try would come after the delete, so there is only one.
        const looking = takeSnapshot(location, 'get', 1).catch(() => undefined);
        const deleted = await send(location.server.node, deletion(location.serverKey), location);
        const snapshot = await looking;
        existed ||= snapshot ? snapshot.entry !== undefined && isAlive(snapshot.entry, 0) : deleted;
        return true;
      }),
    );
    this.#end(write, succeeded);
    return succeeded && existed;
  }

  #begin(key: EntryKey): PendingWrite {
    this.#parts.memory?.onWrite(key.serverKey);
    this.#parts.flights.invalidate(key.serverKey);
    return this.#parts.order.begin(key);
  }

  #end(write: PendingWrite, succeeded: boolean): void {
    // A load may have stored its value, and had it remembered, while this write waited for its turn.
    this.#parts.memory?.onWrite(write.key.serverKey);
    this.#parts.order.end(write, succeeded);
  }

  /** Waits for room in the server's write window, and then runs the step. */
  async #apply(write: PendingWrite, bytes: number, step: Step): Promise<boolean> {
    const { router, recovery, reporter } = this.#parts;
    const { key } = write;
    if (write.waitsFor) await write.waitsFor;
    try {
      const preparing = router.cluster.prepare();
      if (preparing) await preparing;
    } catch (error) {
      recovery.recordUnplaced(key.serverKey);
      reporter.outage(error as MemcachedError, key);
      return false;
    }
    const { writeWindow } = router.locate(key).server;
    let waiting: Promise<void> | undefined;
    try {
      waiting = writeWindow.enter(bytes, key.batch);
    } catch (overloaded) {
      return this.#applyEverywhere(write, () => Promise.reject(overloaded));
    }
    try {
      if (waiting) await waiting;
      return await this.#applyEverywhere(write, step);
    } finally {
      writeWindow.leave(bytes);
    }
  }

  /** Runs a step wherever the key may be held. The previous owner comes first: warm-copy.ts says why. */
  async #applyEverywhere(write: PendingWrite, step: Step): Promise<boolean> {
    const { router, resizer } = this.#parts;
    const { key } = write;
    const marking = resizer.beforeChange(key.space);
    if (marking) await marking;
    const { membership, previous } = router.cluster;
    const onPrevious = router.locatePrevious(key);
    if (onPrevious) {
      const reached = await this.#applyAt(write, onPrevious, step);
      if (!reached) await markCold([router.locate(key).server], key.space.stampKey, previous!);
      // The list changed again while we waited, so the key may have yet another previous owner.
      if (router.cluster.membership !== membership) return this.#applyEverywhere(write, step);
    }
    return this.#applyAt(write, router.locate(key), step);
  }

  /** It settles only once a missed change has been handed on, so the process may exit right afterwards. */
  async #applyAt(write: PendingWrite, location: Location, step: Step): Promise<boolean> {
    const { server, standsInFor, serverKey } = location;
    const recordedForOwner = standsInFor?.journal.addAndHandOn(serverKey);
    try {
      const checking = server.journal.watch.beforeWrite();
      if (checking) await checking;
      return await step(location);
    } catch (error) {
      if (!isOutage(error)) throw error;
      // It takes its turn even if it was never sent, so that no earlier write is sent after it.
      this.#parts.order.takeTurn(write);
      const { journal } = server;
      const recorded = error.code === 'OVERLOADED' ? journal.addAndReplay(serverKey) : journal.addAndHandOn(serverKey);
      this.#parts.reporter.outage(error, write.key);
      await recorded;
      return false;
    } finally {
      if (recordedForOwner) await recordedForOwner;
    }
  }

  /** Sends, unless a later write of the key has been sent already. Then that one's outcome is this one's too. */
  #inTurn<T>(write: PendingWrite, location: Location, send: () => Promise<T>): Promise<T | boolean> {
    const sendInTurn = (): Promise<T | boolean> => this.#parts.order.takeTurn(write)?.done ?? send();
    return location.server.journal.replayFor(location)?.then(sendInTurn) ?? sendInTurn();
  }

  /**
   * An entry must record the current tokens of its stamps. To save a round trip, this writes with the tokens that it
   * saw last and reads the stamps in the same flush. If they had changed, it writes again.
   */
  async #put(write: PendingWrite, location: Location, body: Body, lifetime: Lifetime): Promise<boolean> {
    const { packer } = this.#parts;
    const { server } = location;
    const { freshUntil, keepUntil } = lifetime;
    const writtenAt = server.history.now();
    const { form, payload } = packer.isReady(location, body) ? body : await packer.pack(location, body, keepUntil);
    for (let attempt = 0; attempt < WRITE_ATTEMPTS; attempt++) {
      const stamps = lastSeenStamps(location) ?? (await ensureStamps(location, keepUntil));
      const tokens = toTokens(location, stamps);
      const entry: Entry = {
        form,
        payload,
        freshUntil,
        keepUntil,
        id: randomId(),
        writtenAt,
        leaseUntil: 0,
        ...tokens,
      };
      const outcome = await this.#inTurn(write, location, async () => {
        if (write.isInvalidated) return deleteItem(location);
        const reads = readStamps(location);
        try {
          await publish(location, entry, keepUntil, 'anything');
        } catch (error) {
          // Only the socket was lost, so we try once more. That try has a new id, since the first may yet arrive.
          const isSocketLost = server.node.isUp && (error as MemcachedError).code === 'NODE_UNAVAILABLE';
          if (attempt === 0 && isSocketLost) return 'redo';
          throw error;
        }
        await untilSettled(reads);
        if (reads.some((read, at) => read.token !== stamps[at]!.token)) return 'redo';
        const current = reads.map((read) => read.found!);
        await prolongStamps(location, current, keepUntil);
        return true;
      });
      if (outcome !== 'redo') return outcome;
    }
    return true;
  }
}

async function deleteItem(location: Location): Promise<true> {
  await send(location.server.node, deletion(location.serverKey), location);
  return true;
}
