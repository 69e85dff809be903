// Turns a key into its value. An outage is reported and counts as a miss.
import { performance } from 'node:perf_hooks';
import type { MemcachedError } from '../../base/errors.js';
import { type Body, UnknownClass } from '../../values/index.js';
import { CHUNKED, COMPRESSED, isAlive } from '../format/entry.js';
import type { MissReason } from '../monitoring/facts.js';
import type { EntryKey } from '../ring/router.js';
import type { Snapshot } from '../shard/index.js';
import type { Core } from './core.js';
import { readFromPreviousOwner } from './warm-copy.js';

export class ReadResult {
  /** `undefined` on a miss. */
  readonly value: unknown;
  readonly freshUntil: number;
  /** What the key's server holds; `undefined` if it could not be read, or the memory tier answered. */
  readonly snapshot: Snapshot | undefined;
  readonly missReason: MissReason | undefined;

  constructor(value: unknown, freshUntil: number, snapshot: Snapshot | undefined, missReason?: MissReason) {
    this.value = value;
    this.freshUntil = freshUntil;
    this.snapshot = snapshot;
    this.missReason = missReason;
  }
}

export const UNREAD: ReadResult = new ReadResult(undefined, 0, undefined, 'outage');

export async function get<T>(core: Core, key: EntryKey, pick: (found: ReadResult) => T): Promise<T> {
  const found = recall(core, key) ?? (await read(core, key, 'get', 0));
  core.reporter.lookup(key, found.value === undefined ? 'miss' : 'hit', found.missReason);
  return pick(found);
}

/** A value counts for `staleness` milliseconds beyond its TTL. */
export async function has(core: Core, key: EntryKey, staleness = 0): Promise<boolean> {
  return (recall(core, key) ?? (await read(core, key, 'get', staleness))).value !== undefined;
}

/** The value from the memory tier, if there is one and it has the key. */
export function recall({ memory }: Core, key: EntryKey): ReadResult | undefined {
  const remembered = key.usesMemory ? memory?.recall(key) : undefined;
  const value = remembered && memory!.valueOf(remembered);
  return value === undefined ? undefined : new ReadResult(value, remembered!.freshUntil, undefined);
}

/** The value from the key's server. A caller that may go on to claim the key asks for `gets`. */
export async function read(core: Core, key: EntryKey, verb: 'get' | 'gets', staleness: number): Promise<ReadResult> {
  const { settings, cluster, memory, router } = core;
  if (!settings.enabled) return new ReadResult(undefined, 0, undefined, 'disabled');
  const readAt = memory ? performance.now() : 0;
  const pending = core.changes.beforeRead(key.serverKey);
  if (pending) await pending;
  try {
    const preparing = cluster.prepare();
    if (preparing) await preparing;
    const { warm } = cluster;
    const location = router.locate(key);
    const snapshot = await location.shard.snapshot(location, warm ? 'gets' : verb);
    // During a warm resize, a value that the new owner lacks may still be on the previous one.
    const previous = warm && warm === cluster.previous && !snapshot.entry?.form && router.locatePrevious(key);
    const source = previous ? await readFromPreviousOwner(core, snapshot, previous) : snapshot;
    const entry = source?.entry && isAlive(source.entry, staleness) ? source.entry : undefined;
    const kept = entry && key.usesMemory ? memory?.confirm(key, entry, readAt) : undefined;
    if (kept !== undefined) return new ReadResult(kept, entry!.freshUntil, snapshot);
    const isFitted = entry && entry.form & (CHUNKED | COMPRESSED);
    const body = isFitted ? await source!.location.shard.restore(source!.location, entry) : entry;
    const value = body && decode(core, key, body);
    if (value === undefined || value instanceof UnknownClass) {
      memory?.forget(key.serverKey, readAt);
      const reason = value ? 'unknown-class' : entry ? 'unreadable' : whyNoEntry(snapshot, source);
      return new ReadResult(undefined, 0, snapshot, reason);
    }
    const shared = key.usesMemory ? memory?.remember(key, entry!, body!, readAt) : undefined;
    return new ReadResult(shared ?? value, entry!.freshUntil, snapshot);
  } catch (error) {
    return core.reporter.failOpen(error, key) || UNREAD;
  }
}

/** For a read that found no live entry. A lease on a key without a value is no entry to the caller. */
function whyNoEntry(snapshot: Snapshot, source: Snapshot | undefined): MissReason {
  return source?.entry?.form ? 'expired' : (snapshot.flaw ?? 'absent');
}

function decode({ codec, reporter }: Core, key: EntryKey, body: Body): unknown {
  try {
    return codec.decode(body, key);
  } catch (error) {
    return void reporter.uncached(error as MemcachedError, key);
  }
}
