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
import { detached } from '../../base/detached.js';
import { MemcachedError } from '../../base/errors.js';
import { sleep } from '../../base/timers.js';
import type { Body } from '../../values/index.js';
import { NO_DEPENDENCIES } from '../format/dependencies.js';
import {
  decodeEntry,
  type Entry,
  isSameLease,
  type Lifetime,
  MAX_TAGS,
  type Tokens,
  toEntry,
  writeTime,
} from '../format/entry.js';
import { abandoned, claimed, leaseStateOf, released, successionOf, timeLeftOf } from '../format/lease-state.js';
import { fetchItem, NO_CAS, type RawItem } from './commands.js';
import { prolongStamps, readStamps, toTokens, withStamps } from './entry-stamps.js';
import type { Location } from './location.js';
import type { Snapshot } from './snapshot.js';
import { NO_TOKEN, type Stamp, untilRead } from './stamps.js';
import type { GuardTokens } from './tag-guards.js';

interface Terms {
  /** For how many milliseconds others are to wait for the load. */
  term: number;
  /** How long the value is expected to be kept, which saves prolonging new stamps later. */
  life: number;
  /** Whether the value will bring tags of its own. */
  hasResultTags?: boolean;
  /** The stamps of the entry, if they are not those that the snapshot was taken with. */
  stampKeys?: readonly string[];
}

/** Why a fill stored nothing. */
export type Overtaken = 'changed' | 'result-tags-changed';

/** The placeholder as the server has it. */
interface Held {
  entry: Entry;
  item: RawItem;
}

/** The placeholder outlives its lease by this much, so that a slow load that nobody took over can still be stored. */
const GRACE = 60_000;
/** A placeholder that was released stays this long, to tell those who waited that the load gave no value. */
const RELEASED_LIFE = 1000;
/** An entry that is younger than this may have been written between two reads of one multi-get. */
const RECENT = 1000;
const FILL_ATTEMPTS = 3;
const RELEASE_AGAIN_AFTER = 100;

/** Takes the lease on a key, unless that has changed since the snapshot. */
export function claimLease(snapshot: Snapshot, terms: Terms): Promise<Lease | undefined> {
  const location = terms.stampKeys ? { ...snapshot.location, stampKeys: terms.stampKeys } : snapshot.location;
  const lease = new Lease(location);
  return location.shard.afterChanges(location, () => lease.claim(snapshot, terms));
}

/** The right to fill a key. */
export class Lease {
  /** When the claim had succeeded and the load could begin, by `performance.now()`. */
  beganAt = 0;
  readonly location: Location;
  readonly #claimedAt: number;
  readonly #listNumber: number;
  #placeholder!: Entry;
  #stamps!: readonly Stamp[];
  #heldAtClaim: Held | undefined;
  #guardTokens: GuardTokens | undefined;
  #hasEnded = false;

  constructor(location: Location) {
    this.location = location;
    this.#listNumber = location.history.listNumber;
    this.#claimedAt = writeTime(this.#listNumber);
  }

  get id(): number {
    return this.#placeholder.id;
  }

  /**
   * It takes one round trip: missing stamps are created, the placeholder is stored, and it is read back for the CAS
   * token that the fill will need.
   */
  async claim(snapshot: Snapshot, { term, life, hasResultTags }: Terms): Promise<this | undefined> {
    const { location } = this;
    const { shard } = location;
    const { item } = snapshot;
    // A load changes no data, so it need not wait until the servers have recorded this process's list.
    void location.history.record(location.shard);
    const guarding = hasResultTags ? shard.guards.read(location) : undefined;
    const reads = location === snapshot.location ? snapshot.stamps : readStamps(location);
    const settling = untilRead(reads);
    if (settling) await settling;
    const leaseUntil = Date.now() + term;
    const isMissing = reads.map((read) => read.token === NO_TOKEN);
    const creations: Promise<boolean>[] = [];
    this.#stamps = reads.map((read, at) => {
      if (!isMissing[at]) return read.item!;
      const { stamp, stored } = shard.stamps.create(read.key, location, leaseUntil + GRACE + life, !!read.item);
      creations.push(stored);
      return stamp;
    });
    // The stamps were read before the item. If another process made a stamp and claimed the key between those two
    // reads, its valid lease looks invalid to us. So for a recent item we only make the stamps, and then read again.
    if (creations.length > 0 && item && isRecent(item)) return void (await Promise.all(creations));

    this.#placeholder = claimed(snapshot.entry, toTokens(location, this.#stamps), this.#claimedAt, leaseUntil);
    const placing = this.#publish(this.#placeholder, Math.max(this.#placeholder.keepUntil, leaseUntil + GRACE), item);
    const readingBack = this.#readBack();
    try {
      const won =
        creations.length === 0 ? await placing : !(await Promise.all([placing, ...creations])).includes(false);
      if (!won) return undefined;
    } catch (error) {
      this.#releaseLater(error);
    }
    const held = await readingBack;
    void prolongStamps(location, this.#stamps, leaseUntil);
    // Without CAS, only a new read can tell whether the placeholder is still there.
    if (held?.item.cas !== NO_CAS) this.#heldAtClaim = held;
    this.beganAt = performance.now();
    if (guarding) this.#guardTokens = await guarding;
    return this;
  }

  /** The tokens from before the load, with the dependencies of its value. */
  tokensWith(dependencies: Tokens['dependencies']): Tokens {
    return toTokens(this.location, this.#stamps, dependencies);
  }

  /** Stores the value, and returns its entry, or else what has changed: the key, or one of the value's own tags. */
  async fill(
    body: Body,
    lifetime: Lifetime,
    dependencies: Tokens['dependencies'] = NO_DEPENDENCIES,
    resultTags: readonly string[] = [],
  ): Promise<Entry | Overtaken> {
    const { keepUntil } = lifetime;
    const { location } = this;
    const { guards, fitter } = location.shard;
    const tokens = this.tokensWith(dependencies);
    let whole = withStamps(location, dependencies);
    if (this.#guardTokens) {
      const more = await guards.stampsFor(location, newTagKeys(location, resultTags), this.#guardTokens, keepUntil);
      if (!more) return 'result-tags-changed';
      tokens.stamps = [...tokens.stamps, ...more];
      whole = withStamps(whole, more);
    }
    const fitted = fitter.fits(whole, body) ? body : await fitter.fit(whole, body, keepUntil);
    const entry = toEntry(fitted, lifetime, tokens, this.#claimedAt);
    if (!(await this.#end(({ item }) => this.#publish(entry, keepUntil, item)))) return 'changed';
    // The stamps last beyond the lease, so the caller need not wait for this.
    void prolongStamps(this.location, this.#stamps, keepUntil);
    return entry;
  }

  /** Ends the lease, if `fill` has not. `next` gives the entry to leave, which by default keeps a stale value. */
  release(next: (entry: Entry) => Entry = released): Promise<unknown> {
    return this.#end((held) => this.#publishReleased(held, next));
  }

  /** Lets others take over at once. If this load still ends first, it can be stored. */
  abandon(): Promise<void> {
    return this.#afterChanges(async () => {
      const held = this.#hasEnded ? undefined : await this.#readHeld();
      if (!held || this.#hasEnded || successionOf(this.#placeholder, held.entry) !== 'same') return;
      const until = Math.max(held.entry.keepUntil, Date.now() + GRACE);
      await this.#publish(abandoned(held.entry), until, held.item);
    });
  }

  async #end(write: (held: Held) => Promise<boolean>): Promise<boolean> {
    if (this.#hasEnded) return false;
    this.#hasEnded = true;
    try {
      return await this.#replace(write);
    } catch (error) {
      // Until the placeholder is gone, at least this process need not wait for it.
      this.location.shard.journal.disown(this.id, this.location.serverKey);
      return this.#releaseLater(error);
    }
  }

  /** Runs `write` over the placeholder for as long as that is there and `write` loses its race. */
  async #replace(write: (held: Held) => Promise<boolean>): Promise<boolean> {
    for (let attempt = 0; attempt < FILL_ATTEMPTS; attempt++) {
      const held = (attempt === 0 && this.#heldAtClaim) || (await this.#afterChanges(() => this.#readHeld()));
      if (!held) return false;
      if (await this.#afterChanges(() => write(held))) return true;
    }
    return false;
  }

  /** A failure may leave the placeholder behind, and other processes waiting. So it is released once that can be done. */
  #releaseLater(error: unknown): never {
    const { node, journal } = this.location.shard;
    const release = (): Promise<unknown> => this.#replace((held) => this.#publishReleased(held, released));
    void detached(async () => {
      while (timeLeftOf(this.#placeholder) > 0) {
        await sleep(RELEASE_AGAIN_AFTER, undefined, { ref: false });
        if (journal.isResting) return;
        if (node.isUp && (await Promise.allSettled([release()]))[0].status === 'fulfilled') return;
      }
    });
    throw error;
  }

  async #publishReleased({ entry, item }: Held, next: (entry: Entry) => Entry): Promise<boolean> {
    if (successionOf(this.#placeholder, entry) === 'taken over') return true;
    const left = next(entry);
    return this.#publish(left, Math.max(left.keepUntil, Date.now() + RELEASED_LIFE), item);
  }

  #afterChanges<T>(work: () => Promise<T>): Promise<T> {
    return this.location.shard.afterChanges(this.location, work);
  }

  #fetch(): Promise<RawItem | undefined> {
    return fetchItem(this.location.shard.node, 'gets', this.location.serverKey, this.location);
  }

  #publish(entry: Entry, until: number, over: RawItem | undefined): Promise<boolean> {
    return this.location.shard.publish(this.location, entry, { until, over, listNumber: this.#listNumber });
  }

  /** The placeholder that has just been sent, if it is there as it was sent. Never rejects. */
  async #readBack(): Promise<Held | undefined> {
    // One microtask later, so that the reads of all claims of this tick follow each other and merge into one command.
    await undefined;
    try {
      const item = await this.#fetch();
      return item && isSameLease(item.bytes, this.#placeholder) ? { entry: this.#placeholder, item } : undefined;
    } catch {
      return undefined;
    }
  }

  async #readHeld(): Promise<Held | undefined> {
    const item = await this.#fetch();
    const entry = item && decodeEntry(item.bytes, this.location.stampKeys);
    return entry?.id === this.id ? { entry, item: item! } : undefined;
  }
}

function newTagKeys({ space, stampKeys }: Location, tags: readonly string[]): string[] {
  const tagKeys = tags.map((tag) => space.tagKey(tag)).filter((tagKey) => !stampKeys.includes(tagKey));
  if (stampKeys.length + tagKeys.length <= MAX_TAGS) return tagKeys;
  const message = `An entry can have ${MAX_TAGS} tags, and resultTags gave ${tags.length}. Use fewer, broader tags.`;
  throw new MemcachedError('INVALID_ARGUMENT', message);
}

function isRecent({ bytes }: RawItem): boolean {
  const entry = decodeEntry(bytes);
  return entry !== undefined && (leaseStateOf(entry) === 'held' || entry.writtenAt > Date.now() - RECENT);
}
