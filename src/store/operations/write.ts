// `set` and `delete`. Each resolves `false` if the key's server could not be reached.
import type { MemcachedError } from '../../base/errors.js';
import type { Body } from '../../values/index.js';
import type { CallSettings } from '../options/call-options.js';
import { lifetimeOf, type Skip } from '../options/lifetime.js';
import type { Call } from '../ring/call.js';
import type { Dependencies } from '../ring/dependencies.js';
import { markCold } from '../ring/resizer.js';
import { applyChange, type Change, type Location } from '../shard/index.js';
import type { Core } from './core.js';
import type { PendingWrite } from './local-changes.js';

const DELETE = (): Change => ({ kind: 'delete' });

/** A caller who meant to replace a value must not be left with the old one, so whatever is refused deletes it. */
export async function set(
  core: Core,
  call: Call,
  value: unknown,
  readSettings: () => CallSettings,
  onSkip?: (reason: Skip) => void,
  dependencies?: Dependencies,
): Promise<boolean> {
  let settings: CallSettings;
  try {
    settings = readSettings();
  } catch (mistake) {
    await remove(core, call);
    throw mistake;
  }
  if (!core.settings.enabled) return false;
  const { codec } = core;
  call.tagKeys = call.space.tagKeys(settings.tags);
  return writing(core, call, (write) => {
    const verdict = lifetimeOf(value, settings);
    const lifetime = typeof verdict === 'string' ? void onSkip?.(verdict) : verdict;
    // The caller may change an object after the call, so it is encoded now. Text cannot change, so a large batch
    // of it is encoded as each write's turn comes, and is never in memory twice.
    const isText = typeof value === 'string';
    const encode = (): Body => codec.encode(settings.as === 'json' ? codec.jsonValueOf(value) : value, call);
    const body = isText || !lifetime ? undefined : encode();
    const stamps = dependencies?.stamps;
    if (lifetime) dependencies?.prolong(lifetime.keepUntil);
    const put = (): Change => ({
      kind: 'put',
      body: body ?? codec.encode(value),
      lifetime: lifetime!,
      dependencies: stamps,
    });
    return lifetime
      ? apply(core, write, isText ? value.length : body!.payload.length, put)
      : apply(core, write, 0, DELETE);
  });
}

/** It is also false if there was no value. */
export async function remove(core: Core, call: Call): Promise<boolean> {
  if (!core.settings.enabled) return false;
  let existed = false;
  const change = (): Change => ({ kind: 'delete', onValue: () => (existed = true) });
  return (await writing(core, call, (write) => apply(core, write, 0, change))) && existed;
}

/** Runs a write in its place among this process's calls. If it throws, the old value is deleted. */
export async function writing(
  core: Core,
  call: Call,
  run: (write: PendingWrite) => Promise<boolean>,
): Promise<boolean> {
  const write = core.changes.beginWrite(call);
  let succeeded = false;
  try {
    succeeded = await run(write);
    return succeeded;
  } catch (mistake) {
    succeeded = await apply(core, write, 0, DELETE);
    throw mistake;
  } finally {
    core.changes.endWrite(write, succeeded);
  }
}

/** Waits for room among the writes to the key's server, and then makes the change. */
export async function apply(core: Core, write: PendingWrite, bytes: number, change: () => Change): Promise<boolean> {
  const { call } = write;
  if (write.waitsFor) await write.waitsFor;
  try {
    const preparing = core.cluster.prepare();
    if (preparing) await preparing;
  } catch (error) {
    core.recovery.recordUnplaced(call.serverKey);
    return core.reporter.failOpen(error, call);
  }
  return core.router
    .locate(call)
    .shard.writeWindow.run(bytes, call.batch, (error?: MemcachedError) =>
      applyEverywhere(core, write, error ? { kind: 'refused', error } : change()),
    );
}

/** Makes a change wherever the key may be held. The older list's owner comes first: warm-copy.ts says why. */
async function applyEverywhere(core: Core, write: PendingWrite, change: Change): Promise<boolean> {
  const { cluster, router, reporter } = core;
  const { call } = write;
  const applyAt = (location: Location): Promise<boolean> =>
    applyChange(location, change, write).catch(
      (error: unknown) => router.isOwn(location.shard) && reporter.failOpen(error, call),
    );
  const announcing = core.resizer.beforeChange(call.space, router.locate(call).shard);
  if (announcing) await announcing;
  // In a warm window an invalidation has a second round, which would catch a write that was called after it.
  const invalidating = cluster.previous && core.changes.untilInvalidated(call.tagKeys);
  if (invalidating) await invalidating;
  const { membership, previous } = cluster;
  const onPrevious = router.locatePrevious(call);
  if (onPrevious && previous!.joinedAs === 'straggler') {
    const isApplied = await applyAt(router.locate(call));
    await applyAt(onPrevious);
    return isApplied;
  }
  if (onPrevious) {
    if (!(await applyAt(onPrevious)))
      await markCold([router.locate(call).shard], call.space.stampKey, previous!, [onPrevious.shard]);
    // The list changed again while we waited, so the key may have yet another previous owner.
    if (cluster.membership !== membership) return applyEverywhere(core, write, change);
  }
  return applyAt(router.locate(call));
}
