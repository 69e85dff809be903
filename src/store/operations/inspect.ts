// Looks at an entry without using it: nothing is claimed, copied, counted or kept in memory.
import { MemcachedError } from '../../base/errors.js';
import { type Body, FORM } from '../../values/index.js';
import { parseGroups } from '../format/dependencies.js';
import { allStampsOf, CHUNKED, decodeEntry, type Entry, isAlive } from '../format/entry.js';
import { ALL_TABLES, readStampKey, tableOf } from '../format/keyspace.js';
import { leaseStateOf } from '../format/lease-state.js';
import type { Call } from '../ring/call.js';
import { hasGoneCold } from '../ring/resizer.js';
import { type Snapshot, takeSnapshot } from '../shard/index.js';
import type { Core } from './core.js';

/** What is under a key. The fields after `state` are there as far as they can be told. */
export interface Inspection {
  serverKey: string;
  server: string;
  state: 'valid' | 'stale' | 'loading' | 'absent' | 'expired' | 'invalidated' | 'unreadable';
  /** The bytes of the item, and of the value if that is in chunks. */
  size?: number;
  ageMs?: number;
  /** Negative once it has passed, and `Infinity` for no expiry. */
  ttlMs?: number;
  tags?: string[];
  /** Those that it names, and those of the cached calls that its load made. */
  tables?: string[];
  /** The table whose write has invalidated it, or `*` for a write to all. */
  invalidatedBy?: string;
  /** What evicts it through the cached calls that its load made. */
  dependsOn?: Dependency[];
  body?: Body;
}

/** A tag or, without one, a whole namespace. `server` is unset if the one that it was read on was of another list. */
interface Dependency {
  namespace: string;
  tag: string | undefined;
  server: string | undefined;
}

/** The snapshot from which a read would take its value. Rejects if the key's own server cannot be asked. */
export async function peek({ changes, cluster, router }: Core, call: Call): Promise<Snapshot> {
  await changes.beforeRead(call.serverKey);
  await cluster.prepare();
  const { warm } = cluster;
  const [location, previous] = [router.locate(call), warm && router.locatePrevious(call)];
  if (location.standsInFor) {
    const server = location.standsInFor.node.address;
    throw new MemcachedError('NODE_UNAVAILABLE', 'The server is down, so its entries cannot be seen.', { server });
  }
  const snapshot = await takeSnapshot(location, 'get');
  if (snapshot.entry?.form || !previous || (await hasGoneCold(location, previous.shard, warm!))) return snapshot;
  return takeSnapshot(previous, 'get');
}

export async function inspect(core: Core, call: Call): Promise<Inspection> {
  const { location, item, entry: valid, flaw, changedStamp } = await peek(core, call);
  const place = { serverKey: call.serverKey, server: location.shard.node.address };
  if (!item) return { ...place, state: 'absent' };
  const entry = decodeEntry(item.bytes);
  if (!entry) return { ...place, state: 'unreadable', size: item.bytes.length };
  if (entry.form === FORM.none) return { ...place, state: leaseStateOf(valid) === 'held' ? 'loading' : 'absent' };
  const body = await location.shard.fitter.restore(location, entry);
  return {
    ...place,
    state: flaw ?? stateOf(entry, body),
    size: item.bytes.length + (entry.form & CHUNKED ? (body?.payload.length ?? 0) : 0),
    ageMs: Math.max(0, Math.round(Date.now() - entry.writtenAt)),
    ttlMs: Math.round(entry.freshUntil - Date.now()),
    tags: entry.stamps.flatMap((stamp) => call.space.tagNameOf(stamp.key) ?? []),
    tables: [...new Set(allStampsOf(entry).flatMap(({ key }) => tableOf(key) ?? []))].filter(
      (name) => name !== ALL_TABLES,
    ),
    invalidatedBy: changedStamp && tableOf(changedStamp),
    dependsOn: parseGroups(entry.dependencies).flatMap(({ serverId, stamps }) => {
      const server = core.router.shardWithId(serverId, location.shard)?.node.address;
      return stamps
        .filter(({ key }) => tableOf(key) === undefined)
        .map(({ key }) => ({ ...readStampKey(key), server }));
    }),
    body,
  };
}

function stateOf(entry: Entry, body: Body | undefined): Inspection['state'] {
  if (!isAlive(entry, Infinity)) return 'expired';
  if (!body) return 'unreadable';
  return isAlive(entry, 0) ? 'valid' : 'stale';
}

/** Whether every server answered, and none has this stamp, which the first write in its namespace or tag leaves. */
export async function isStampUnknown({ cluster, router }: Core, stampKey: string): Promise<boolean> {
  await cluster.prepare();
  const answers = await Promise.allSettled(router.shards.map((shard) => shard.readNote(stampKey)));
  return answers.every((answer) => answer.status === 'fulfilled' && answer.value === undefined);
}
