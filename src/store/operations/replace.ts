// Writes that depend on what the server holds, for text without tags. The session stores are built on them.
//
// Invariant: none of them undoes a delete, however late it arrives. A value is only ever written with `cas`, over an
// entry or a lease that was there a moment before.
import { MemcachedError } from '../../base/errors.js';
import type { Lifetime } from '../format/entry.js';
import type { Call } from '../ring/call.js';
import { applyChange, claimLease, type Location, replaceEntry, takeSnapshot } from '../shard/index.js';
import type { Core } from './core.js';
import type { PendingWrite } from './local-changes.js';
import { get, read } from './read.js';
import { apply, writing } from './write.js';

export interface Revision extends Lifetime {
  text: string;
}

export interface Found extends Lifetime {
  /** `undefined` on a miss. */
  text: string | undefined;
  /** Whether it is a miss only because the key's own server did not answer. */
  isOutage: boolean;
}

/** Each lost race means that another write has gone through, so few are ever needed. */
const ATTEMPTS = 64;

export function find(core: Core, call: Call): Promise<Found> {
  return get(core, call, ({ value, freshUntil, snapshot }) => ({
    text: value as string | undefined,
    freshUntil,
    keepUntil: snapshot?.entry?.form ? snapshot.entry.keepUntil : freshUntil,
    isOutage: value === undefined && core.settings.enabled && (!snapshot || !!snapshot.location.standsInFor),
  }));
}

/**
 * Replaces the key's value, even a stale one. If it has none, `mayCreate` decides whether it gets one.
 * As with `set`, it is false if the server was not reached, and the old value is gone after an outage or a rejection.
 */
export async function replace(
  core: Core,
  call: Call,
  revision: Revision,
  mayCreate: () => Promise<boolean>,
): Promise<boolean> {
  if (!core.settings.enabled) return false;
  const body = core.codec.encode(revision.text);
  let hadValue = false;
  let lacksCopy = false;

  async function run(write: PendingWrite, location: Location): Promise<boolean> {
    for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
      const snapshot = await takeSnapshot(location, 'gets');
      const hasValue = !!snapshot.entry?.form;
      hadValue ||= hasValue;
      const isCreation = !hadValue && !write.isInvalidated && (await mayCreate());
      const overtaken = write.take();
      if (overtaken) return overtaken;
      lacksCopy = hadValue && !hasValue;
      if (hasValue) {
        if (await replaceEntry(snapshot, body, revision, false)) return true;
      } else if (isCreation) {
        const lease = await claimLease(snapshot, { term: core.cluster.settings.timeout, life: 0 });
        if (lease && (await lease.fill(body, revision)) !== 'changed') return true;
        // A lease that is gone was filled by somebody else, or deleted.
        hadValue = lease !== undefined;
      } else {
        // A lease here may be that of a warm copy, which is about to store the old value.
        return !snapshot.item || applyChange(location, { kind: 'delete' }, write);
      }
    }
    throw new MemcachedError('OVERLOADED', 'Other writes of the same key kept getting ahead of this one.');
  }

  const succeeded = await writing(core, call, (write) =>
    apply(core, write, body.payload.length, () => ({ kind: 'steps', run: (location) => run(write, location) })),
  );
  // Only the previous owner has the new value. A read copies it over, before the warm window ends.
  if (lacksCopy && core.cluster.warm) await read(core, call, 'get', 0);
  return succeeded;
}

/**
 * Writes the key's value back with a new lifetime, which is inside the entry, so memcached's `touch` would not do.
 * `revise` must keep the value's meaning, and may decline. Any other change wins, and an outage loses nothing.
 */
export async function renew(
  core: Core,
  call: Call,
  staleness: number,
  revise: (text: string) => Revision | undefined,
): Promise<boolean> {
  let found = await read(core, call, 'gets', staleness);
  // During a warm resize, that read may only just have copied the entry to its new owner.
  if (found.value !== undefined && !found.snapshot?.entry?.form) found = await read(core, call, 'gets', staleness);
  const { value, snapshot } = found;
  const revision = value !== undefined && snapshot?.entry?.form && revise(value as string);
  if (!revision) return false;
  const renewing = replaceEntry(snapshot, core.codec.encode(revision.text), revision, true);
  return renewing.catch((error: unknown) => core.reporter.failOpen(error, call));
}
