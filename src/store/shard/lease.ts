// Invariant: a change during a load wins. The load's value is stored only if nothing happened to its key meanwhile.
//
// Before it loads, a process puts a placeholder under the key. Afterwards it replaces that placeholder with `cas`,
// which the server refuses if the item is no longer the same:
//
//     process A                                process B
//     stores a placeholder: its lease
//     reads the old row from the database
//                                              updates the row
//                                              deletes the key, and with it the placeholder
//     cas finds no placeholder: not stored
//
// Invalidating a tag or the namespace leaves the placeholder where it is. But the value is stored with the tokens
// from before the load, so it is invalid from the start.
import { performance } from 'node:perf_hooks';
import { type Body, FORM } from '../../values/index.js';
import { decodeEntry, type Entry, type EntryStamp, isLeased, type Lifetime, randomId } from '../format/entry.js';
import { fetchItem, NO_CAS, type RawItem } from './commands.js';
import { prolongStamps, type Tokens, toTokens } from './entry-stamps.js';
import type { Location } from './location.js';
import { publish } from './publish.js';
import type { Snapshot } from './snapshot.js';
import { NO_TOKEN, type Stamp } from './stamps.js';

/** The placeholder as the server has it. */
interface Held {
  entry: Entry;
  item: RawItem;
}

const NO_PAYLOAD = Buffer.alloc(0);
/** The placeholder outlives its lease by this much, so that a slow load that nobody took over can still be stored. */
const GRACE = 60_000;
/** A placeholder that was released stays this long, to tell those who waited that the load gave no value. */
const RELEASED_LIFE = 1000;
/** An entry that is younger than this may have been written between two reads of one multi-get. */
const RECENT = 1000;
const FILL_ATTEMPTS = 3;

/** The right to fill a key. */
export class Lease {
  readonly location: Location;
  /** When the claim had succeeded and the load could begin, by `performance.now()`. */
  readonly beganAt: number = performance.now();
  readonly #placeholder: Entry;
  readonly #stamps: readonly Stamp[];
  readonly #claimedAt: number;
  readonly #heldAtClaim: Held | undefined;

  private constructor(location: Location, placeholder: Entry, stamps: Stamp[], claimedAt: number, held?: Held) {
    this.location = location;
    this.#placeholder = placeholder;
    this.#stamps = stamps;
    this.#claimedAt = claimedAt;
    this.#heldAtClaim = held;
  }

  /**
   * Claims the key for `term` milliseconds, unless it has changed since the snapshot. It takes one round trip: missing
   * stamps are created, the placeholder is stored, and it is read back for the CAS token that the fill will need.
   * `life` is how long the value is expected to be kept, which saves prolonging new stamps later.
   */
  static async claim(snapshot: Snapshot, term: number, life: number): Promise<Lease | undefined> {
    const { location, item } = snapshot;
    const { server } = location;
    const replaying = server.journal.replayFor(location);
    if (replaying) await replaying;
    const claimedAt = server.history.now();
    const leaseUntil = Date.now() + term;
    const isMissing = snapshot.stamps.map((read) => read.token === NO_TOKEN);
    const creations: Promise<boolean>[] = [];
    const stamps = snapshot.stamps.map((read, at) => {
      if (!isMissing[at]) return read.found!;
      const { stamp, stored } = server.stamps.create(read, location, leaseUntil + GRACE + life);
      creations.push(stored);
      return stamp;
    });
    // The stamps were read before the item. If another process made a stamp and claimed the key between those two
    // reads, its valid lease looks invalid to us. So for a recent item we only make the stamps, and then read again.
    if (creations.length > 0 && item && isRecent(item)) {
      await Promise.all(creations);
      return undefined;
    }

    const placeholder = placeholderOver(snapshot.entry, toTokens(location, stamps), claimedAt, leaseUntil);
    const [won, held, ...created] = await Promise.all([
      publish(location, placeholder, Math.max(placeholder.keepUntil, leaseUntil + GRACE), item),
      // One microtask later, so that the reads of all claims of this tick follow each other and merge into one command.
      Promise.resolve()
        .then(() => readHeld(location, placeholder.id))
        .catch(() => undefined),
      ...creations,
    ]);
    if (!won || created.includes(false)) return undefined;
    void prolongStamps(location, stamps, leaseUntil);
    return new Lease(location, placeholder, stamps, claimedAt, held);
  }

  get id(): number {
    return this.#placeholder.id;
  }

  /** Stores the value, and returns its entry if it did. `moreStamps` are those of tags that only the value has shown. */
  async fill(body: Body, lifetime: Lifetime, moreStamps: readonly EntryStamp[] = []): Promise<Entry | undefined> {
    const { location } = this;
    const { namespaceToken, stamps } = toTokens(location, this.#stamps);
    const entry: Entry = {
      form: body.form,
      payload: body.payload,
      freshUntil: lifetime.freshUntil,
      keepUntil: lifetime.keepUntil,
      id: randomId(),
      writtenAt: this.#claimedAt,
      leaseUntil: 0,
      namespaceToken,
      stamps: [...stamps, ...moreStamps],
    };
    const isStored = await this.#replace(({ item }) => publish(location, entry, entry.keepUntil, item));
    if (!isStored) return undefined;
    // The stamps last beyond the lease, so the caller need not wait for this.
    void prolongStamps(location, this.#stamps, entry.keepUntil);
    return entry;
  }

  /** Ends the lease without a value, and keeps a stale one. With `retryAt`, callers use that until then. */
  async release(retryAt = 0): Promise<void> {
    await this.#replace(async ({ entry, item }) => {
      // Another process has taken the lease over, so it is no longer ours to end.
      if (entry.leaseUntil !== this.#placeholder.leaseUntil) return true;
      const released = { ...entry, leaseUntil: retryAt === 0 ? 0 : -retryAt };
      return publish(this.location, released, Math.max(entry.keepUntil, Date.now() + RELEASED_LIFE), item);
    });
  }

  /** Runs `write` over the placeholder for as long as that is there and `write` loses its race. */
  async #replace(write: (held: Held) => Promise<boolean>): Promise<boolean> {
    const { location } = this;
    const { journal } = location.server;
    // Without CAS, only a new read can tell whether the placeholder is still there.
    let known = this.#heldAtClaim?.item.cas === NO_CAS ? undefined : this.#heldAtClaim;
    try {
      for (let attempt = 0; attempt < FILL_ATTEMPTS; attempt++) {
        const replaying = journal.replayFor(location);
        if (replaying) await replaying;
        const held = known ?? (await readHeld(location, this.id));
        if (!held) return false;
        if (await write(held)) return true;
        known = undefined;
      }
      return false;
    } catch (error) {
      // The placeholder may be left behind. At least this process need not wait for it.
      journal.disown(this.id, location.serverKey);
      throw error;
    }
  }
}

/**
 * The placeholder continues the entry before it, unless that is an expired value. So a stale value stays readable under
 * the lease, and those who waited for an earlier lease can tell by `writtenAt` that it stored nothing.
 */
function placeholderOver(entry: Entry | undefined, tokens: Tokens, claimedAt: number, leaseUntil: number): Entry {
  const isContinued = entry && (entry.form === FORM.none || entry.keepUntil > Date.now() || entry.leaseUntil > 0);
  if (!isContinued) {
    const { namespaceToken, stamps } = tokens;
    return {
      form: FORM.none,
      payload: NO_PAYLOAD,
      freshUntil: 0,
      keepUntil: 0,
      id: randomId(),
      writtenAt: claimedAt,
      leaseUntil,
      namespaceToken,
      stamps,
    };
  }
  const added = tokens.stamps.filter(({ key }) => !entry.stamps.some((stamp) => stamp.key === key));
  // Taking over an overdue lease keeps its id, so that whichever load ends first is stored.
  const id = entry.leaseUntil > 0 ? entry.id : randomId();
  return { ...entry, stamps: [...entry.stamps, ...added], id, leaseUntil };
}

async function readHeld(location: Location, id: number): Promise<Held | undefined> {
  const item = await fetchItem(location.server.node, 'gets', location.serverKey, location);
  const entry = item && decodeEntry(item.bytes, location.stampKeys);
  return entry?.id === id ? { entry, item: item! } : undefined;
}

function isRecent({ bytes }: RawItem): boolean {
  const entry = decodeEntry(bytes);
  return entry !== undefined && (isLeased(entry) || entry.writtenAt > Date.now() - RECENT);
}
