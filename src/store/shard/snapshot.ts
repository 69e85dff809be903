import { performance } from 'node:perf_hooks';
import { decodeEntry, type Entry, type EntryStamp } from '../format/entry.js';
import { STAND_IN_STAMP } from '../format/keyspace.js';
import { fetchItem, type RawItem } from './commands.js';
import { readStamps } from './entry-stamps.js';
import { UNTRUSTED } from './journal/watch.js';
import type { Location } from './location.js';
import { type StampRead, untilRead } from './stamps.js';

/** A caller that may go on to claim or renew the entry asks for `gets`. */
export type Verb = 'get' | 'gets';

export function takeSnapshot(location: Location, verb: Verb, mayRepeat = true): Promise<Snapshot> {
  const snapshot = new Snapshot(location, verb, mayRepeat);
  return snapshot.arrival.then((item) => snapshot.judge(item) ?? snapshot);
}

/** One read of an item and its stamps, in one multi-get. Making it sends the read, and `judge` completes it. */
export class Snapshot {
  readonly location: Location;
  readonly arrival: Promise<RawItem | undefined>;
  /** Whatever the server has under the key, valid or not. */
  item: RawItem | undefined = undefined;
  /** That item, if it is an entry of ours, whole and not invalidated. It may have expired. */
  entry: Entry | undefined = undefined;
  /** The key of the stamp through which the entry was invalidated, if that is known. */
  changedStamp: string | undefined = undefined;
  /** The namespace's stamp, then those of `location.stampKeys`. */
  stamps!: StampRead[];
  /** The verb with which to read again if a check finds something meanwhile. That is done once at most. */
  readonly #repeatWith: Verb | undefined;
  readonly #readAt = performance.now();
  readonly #trust: number;
  readonly #findings: number;

  constructor(location: Location, verb: Verb, mayRepeat = true) {
    const { shard, history } = location;
    const { watch } = shard.journal;
    const trust = watch.beforeRead(this.#readAt);
    this.location = location;
    this.#repeatWith = mayRepeat ? verb : undefined;
    this.#trust = history.check(shard, this.#readAt) ? UNTRUSTED : trust;
    this.#findings = watch.findings;
    this.arrival = shard.afterChanges(location, () => {
      this.stamps = readStamps(location);
      return fetchItem(shard.node, verb, location.serverKey, location);
    });
  }

  /** Why there is no `entry`. One that may have missed a change in an outage or a resize counts as invalidated. */
  get flaw(): 'absent' | 'unreadable' | 'invalidated' | undefined {
    if (!this.item) return 'absent';
    if (this.entry) return undefined;
    return decodeEntry(this.item.bytes) ? 'invalidated' : 'unreadable';
  }

  /** Sets `item` and `entry`. If that takes more round trips, it returns a promise, perhaps of a later snapshot. */
  judge(item: RawItem | undefined): Promise<Snapshot> | undefined {
    const settling = untilRead(this.stamps);
    if (settling) return settling.then(() => this.judge(item) ?? this);
    const { stampKeys, shard } = this.location;
    const namespaceToken = this.stamps[0]!.token;
    const entry = item && decodeEntry(item.bytes, stampKeys);
    const matches = entry?.namespaceToken === namespaceToken && this.#matchesOwnStamps(entry);
    this.item = item;
    if (matches === undefined || this.#trust !== shard.journal.watch.trust) return this.#judgeInDoubt(entry, matches);
    if (matches) this.#accept(entry!);
    return undefined;
  }

  async #judgeInDoubt(entry: Entry | undefined, matches: boolean | undefined): Promise<Snapshot> {
    const { location } = this;
    const { watch } = location.shard.journal;
    if (matches === undefined) this.changedStamp = (await findChangedInTheRest(entry!, location))?.key;
    const isValid = matches ?? this.changedStamp === undefined;
    // A check of the journal may have found changes that this server missed. If one did meanwhile, we read before their
    // replay.
    await watch.checkFor(this.#readAt);
    if (this.#repeatWith && this.#findings !== watch.findings) return takeSnapshot(location, this.#repeatWith, false);
    await location.history.check(location.shard, this.#readAt);
    if (isValid) this.#accept(entry!);
    return this;
  }

  /**
   * Accepts an entry whose stamps match, unless it may have missed a change. That can be so if its key has been on
   * another server since, or if it comes from a write that timed out and arrived late.
   */
  #accept(entry: Entry): void {
    const { shard, history, serverKey, standsInFor } = this.location;
    const belongsHere = standsInFor
      ? entry.stamps.some((stamp) => stamp.key === STAND_IN_STAMP)
      : history.hasOwned(shard, serverKey, this.item!.flags, entry.writtenAt);
    if (belongsHere && !shard.journal.isDisowned(entry.id)) this.entry = entry;
  }

  /** `undefined` if the stamps that were read all match, but the entry has others too. */
  #matchesOwnStamps({ stamps, dependencies }: Entry): boolean | undefined {
    let matches: true | undefined = dependencies.length === 0 || undefined;
    const { stampKeys, tablesAt } = this.location;
    // An entry from before its method named a table has missed the writes to that table.
    let lacking = stampKeys.length - tablesAt;
    for (const { key, token } of stamps) {
      const at = stampKeys.indexOf(key);
      if (at >= tablesAt) lacking--;
      if (at < 0) {
        matches = undefined;
      } else if (this.stamps[at + 1]!.token !== token) {
        this.changedStamp = key;
        return false;
      }
    }
    return lacking <= 0 && matches;
  }
}

/** Dependencies, and tags that the caller did not name, cost one more round trip. */
async function findChangedInTheRest(
  { stamps, dependencies }: Entry,
  location: Location,
): Promise<EntryStamp | undefined> {
  const { shard, stampKeys, history } = location;
  const others = stamps.filter(({ key }) => !stampKeys.includes(key));
  const [own, inherited] = await Promise.all([
    others.length > 0 ? shard.findChanged(others, location) : undefined,
    dependencies.length > 0 ? history.findChanged(shard, dependencies) : undefined,
  ]);
  return own ?? inherited;
}
