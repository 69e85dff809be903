import { decodeEntry, type Entry } from '../format/entry.js';
import { STAND_IN_STAMP } from '../format/keyspace.js';
import type { StampRead } from '../invalidation/stamps.js';
import type { Location } from './location.js';
import type { RawItem } from './server-state.js';

/** What one read found at a location. */
export interface Snapshot {
  location: Location;
  /** Whatever the server has under the key, valid or not. */
  item: RawItem | undefined;
  /** That item, if it is an entry of ours, whole and not invalidated. It may have expired. */
  entry: Entry | undefined;
  /** The namespace's stamp, then those of `location.stampKeys`. */
  stamps: StampRead[];
}

/** Reads an item and its stamps in one multi-get, and judges whether it is valid. */
export function takeSnapshot(location: Location, verb: 'get' | 'gets'): Promise<Snapshot> {
  return location.server.whenCaughtUp(() => takeSnapshotNow(location, verb));
}

/** `takeSnapshot`, for a caller that has already waited for the journal. */
export async function takeSnapshotNow(location: Location, verb: 'get' | 'gets'): Promise<Snapshot> {
  const stamps = readStamps(location);
  const item = await location.server.fetch(verb, location.serverKey);
  const namespaceToken = stamps[0]!.token;
  let entry = item && decodeEntry(item.bytes);
  if (entry && !(entry.namespaceToken === namespaceToken && belongsAt(location, entry))) entry = undefined;
  if (entry && entry.stamps.length > 0) {
    const reads = readsFor(entry, location, stamps);
    if (reads.some((read) => !read.isSettled)) await Promise.all(reads.map((read) => read.settled));
    if (entry.stamps.some(({ token }, at) => token !== reads[at]!.token)) entry = undefined;
  }
  return { location, item, entry, stamps };
}

/** Asks for the namespace's stamp, then those of `stampKeys`, ahead of the next command on the key. */
export function readStamps({ server, space, serverKey, stampKeys }: Location): StampRead[] {
  const lane = server.node.laneOf(serverKey);
  const reads = [server.stamps.read(space.stampKey, lane)];
  for (const stampKey of stampKeys) reads.push(server.stamps.read(stampKey, lane));
  return reads;
}

/** False for an entry that later changes may have passed by, because they went to another server or came before it. */
function belongsAt({ server, serverKey, standsInFor }: Location, entry: Entry): boolean {
  if (server.journal.isDisowned(entry.id)) return false;
  if (standsInFor) return entry.stamps.some((stamp) => stamp.key === STAND_IN_STAMP);
  return server.history.ownedSince(entry.writtenAt, serverKey, server.node.address);
}

/** A read of each of the entry's stamps. Tags that the caller did not name cost one more round trip. */
function readsFor(entry: Entry, { server, serverKey, stampKeys }: Location, known: StampRead[]): StampRead[] {
  return entry.stamps.map((stamp) => {
    const at = stampKeys.indexOf(stamp.key);
    return at < 0 ? server.stamps.read(stamp.key, server.node.laneOf(serverKey)) : known[at + 1]!;
  });
}
