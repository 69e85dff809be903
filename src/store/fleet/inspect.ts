import { decodeEntry, type Entry } from '../format/entry.js';
import { STAND_IN_STAMP } from '../format/keyspace.js';
import type { Target } from './fleet.js';
import type { History } from './history.js';
import type { RawItem } from './shard.js';
import type { StampRead } from './stamps.js';

/** What one read found under a key. */
export interface Sighting {
  target: Target;
  /** Whatever is there, valid or not. */
  item: RawItem | undefined;
  /** The entry, if it is ours, whole and not invalidated. It may have expired. */
  entry: Entry | undefined;
  /** The namespace's stamp, then those of `target.scopes`. */
  stamps: StampRead[];
}

/** Reads an item and its stamps in one multi-get, and judges it. */
export function inspect(target: Target, verb: 'get' | 'gets', history: History): Promise<Sighting> {
  return target.shard.whenCaughtUp(() => inspectNow(target, verb, history));
}

/** `inspect`, for a caller that has seen to the journal. */
export async function inspectNow(target: Target, verb: 'get' | 'gets', history: History): Promise<Sighting> {
  const { shard, key } = target;
  const stamps = readStamps(target);
  const item = await shard.fetch(verb, key);
  const namespaceToken = stamps[0]!.token;
  let entry = item && decodeEntry(item.bytes);
  if (entry && !(entry.namespaceToken === namespaceToken && belongsOn(target, entry, history))) entry = undefined;
  if (entry && entry.stamps.length > 0) {
    const reads = readsFor(entry, target, stamps);
    if (reads.some((read) => !read.isSettled)) await Promise.all(reads.map((read) => read.settled));
    if (entry.stamps.some(({ token }, at) => token !== reads[at]!.token)) entry = undefined;
  }
  return { target, item, entry, stamps };
}

/** Asks for the namespace's stamp, then those of `scopes`, ahead of the next call on the key. */
export function readStamps({ shard, space, key, scopes }: Target): StampRead[] {
  const lane = shard.node.laneOf(key);
  const reads = [shard.stamps.read(space.stamp, lane)];
  for (const scope of scopes) reads.push(shard.stamps.read(scope, lane));
  return reads;
}

function belongsOn({ shard, key, standsInFor }: Target, entry: Entry, history: History): boolean {
  if (shard.journal.isDisowned(entry.id)) return false;
  if (standsInFor) return entry.stamps.some((stamp) => stamp.key === STAND_IN_STAMP);
  return history.ownedSince(entry.writtenAt, key, shard.node.address);
}

/** A read of each of the entry's stamps. Tags that the caller did not name cost one more trip. */
function readsFor(entry: Entry, { shard, key, scopes }: Target, known: StampRead[]): StampRead[] {
  return entry.stamps.map((stamp) => {
    const at = scopes.indexOf(stamp.key);
    return at < 0 ? shard.stamps.read(stamp.key, shard.node.laneOf(key)) : known[at + 1]!;
  });
}
