// `put` is a `set` that treats its value as `getOrSet` treats a loader's.
import type { MemcachedError } from '../../base/errors.js';
import type { NotStoredReason } from '../monitoring/facts.js';
import { reasonOf } from '../monitoring/reporter.js';
import { type CallSettings, type LoadOptions, readEntryTags, readLoadOptions } from '../options/call-options.js';
import { resultTagsOf } from '../options/lifetime.js';
import type { Call } from '../ring/call.js';
import type { Dependencies } from '../ring/dependencies.js';
import type { Core } from './core.js';
import { reportGap } from './load/surroundings.js';
import { remove, set } from './write.js';

/** On the options of a put, what its value depends on. Registered, so both builds agree on it. */
export const DEPENDENCIES: unique symbol = Symbol.for('memcached-ring.dependencies');

export async function put(core: Core, call: Call, value: unknown, options: unknown): Promise<boolean> {
  const { reporter } = core;
  const dependencies = (options as { [DEPENDENCIES]?: Dependencies } | undefined)?.[DEPENDENCIES];
  // With `tables`, another write may have come since the value was read, and nothing would show that.
  const gap = (options as LoadOptions | undefined)?.tables ? { reason: 'changed' as const } : dependencies?.gap;
  if (gap) {
    await remove(core, call);
    // A wrong option rejects here too, as it does when the value can be stored.
    readLoadOptions(options, core.settings, 'put');
    reportGap(core, call, gap);
    return false;
  }
  const readSettings = (): CallSettings => {
    const settings = readLoadOptions(options, core.settings, 'put');
    return { ...settings, tags: readEntryTags([...settings.tags, ...resultTagsOf(value, settings)], 'tags') };
  };
  let reason: NotStoredReason | undefined;
  let succeeded = false;
  try {
    succeeded = await set(core, call, value, readSettings, (why) => (reason = why), dependencies);
    if (!succeeded) reason ??= core.settings.enabled ? 'outage' : 'disabled';
  } catch (thrown) {
    const error = thrown as MemcachedError;
    if (error?.code !== 'CODEC' && error?.code !== 'VALUE_TOO_LARGE') throw error;
    reporter.report(error, call);
    reason = reasonOf(error);
  }
  if (reason) reporter.notStored(call, reason);
  return succeeded;
}
