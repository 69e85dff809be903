import { performance } from 'node:perf_hooks';
import { decodeEntry, type Entry } from '../format/entry.js';
import { STAND_IN_STAMP } from '../format/keyspace.js';
import { fetchItem, type RawItem } from './commands.js';
import { readStamps } from './entry-stamps.js';
import type { Gate } from './gate.js';
import type { Location } from './location.js';
import { type StampRead, untilSettled } from './stamps.js';

/** What one read found at a location. */
export class Snapshot {
  readonly location: Location;
  /** Whatever the server has under the key, valid or not. */
  readonly item: RawItem | undefined;
  /** That item, if it is an entry of ours, whole and not invalidated. It may have expired. */
  readonly entry: Entry | undefined;
  /** The namespace's stamp, then those of `location.stampKeys`. */
  readonly stamps: StampRead[];

  constructor(location: Location, item: RawItem | undefined, entry: Entry | undefined, stamps: StampRead[]) {
    this.location = location;
    this.item = item;
    this.entry = entry;
    this.stamps = stamps;
  }

  /** Why there is no `entry`. One that may have missed a change in an outage or a resize counts as invalidated. */
  get flaw(): 'absent' | 'unreadable' | 'invalidated' | undefined {
    if (!this.item) return 'absent';
    if (this.entry) return undefined;
    return decodeEntry(this.item.bytes) ? 'invalidated' : 'unreadable';
  }
}

/** Reads an item and its stamps in one multi-get, and judges whether it is valid. */
export function takeSnapshot(
  gate: Gate,
  location: Location,
  verb: 'get' | 'gets',
  tries: 1 | 2 = 2,
): Promise<Snapshot> {
  const readAt = performance.now();
  const findings = gate.journal.watch.beforeRead(readAt);
  void location.history.check(location.shard, readAt);
  return gate.pass(location, () => read(gate, location, verb, readAt, tries > 1 ? findings : undefined));
}

async function read(
  gate: Gate,
  location: Location,
  verb: 'get' | 'gets',
  readAt: number,
  findings: number | undefined,
): Promise<Snapshot> {
  const { journal, node } = gate;
  const stamps = readStamps(gate, location);
  const item = await fetchItem(node, verb, location.serverKey, location);
  const settling = untilSettled(stamps);
  if (settling) await settling;
  const namespaceToken = stamps[0]!.token;
  let entry = item && decodeEntry(item.bytes, location.stampKeys);
  if (entry && entry.namespaceToken !== namespaceToken) entry = undefined;
  if (entry && entry.stamps.length > 0) {
    const matches = matchesKnownStamps(entry, location, stamps) ?? (await matchesOtherStamps(gate, entry, location));
    if (!matches) entry = undefined;
  }

  // Another process may have told of changes that this server missed. If that came in meanwhile, we read too early.
  const checking = journal.watch.checkFor(readAt);
  if (checking) await checking;
  if (findings !== undefined && findings !== journal.watch.findings) return takeSnapshot(gate, location, verb, 1);
  const asking = location.history.check(location.shard, readAt);
  if (asking) await asking;
  return new Snapshot(location, item, entry && belongsAt(gate, location, entry, item!) ? entry : undefined, stamps);
}

/** False for an entry that later changes may have passed by, because they went to another server or arrived first. */
function belongsAt(
  gate: Gate,
  { history, serverKey, standsInFor }: Location,
  entry: Entry,
  { flags }: RawItem,
): boolean {
  if (gate.journal.isDisowned(entry.id)) return false;
  if (standsInFor) return entry.stamps.some((stamp) => stamp.key === STAND_IN_STAMP);
  return history.hasOwned(gate.name, serverKey, flags, entry.writtenAt);
}

/** `undefined` if the stamps that were read all match, but the entry has others too. */
function matchesKnownStamps(entry: Entry, { stampKeys }: Location, reads: StampRead[]): boolean | undefined {
  let matches: true | undefined = true;
  for (const { key, token } of entry.stamps) {
    const at = stampKeys.indexOf(key);
    if (at < 0) matches = undefined;
    else if (reads[at + 1]!.token !== token) return false;
  }
  return matches;
}

/** Tags that the caller did not name cost one more round trip. */
function matchesOtherStamps(gate: Gate, entry: Entry, location: Location): Promise<boolean> {
  const others = entry.stamps.filter(({ key }) => !location.stampKeys.includes(key));
  const keys = others.map(({ key }) => key);
  return gate.passKeys(keys, async () => {
    const reads = keys.map((key) => gate.stamps.read(key, location));
    await untilSettled(reads);
    return others.every(({ token }, at) => reads[at]!.token === token);
  });
}
