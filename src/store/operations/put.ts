// `put` is a `set` that treats its value as `getOrSet` treats a loader's.
import type { MemcachedError } from '../../base/errors.js';
import type { NotStoredReason } from '../monitoring/facts.js';
import { reasonOf } from '../monitoring/reporter.js';
import { type CallSettings, readEntryTags, readLoadOptions, resultTagsOf } from '../options/call-options.js';
import type { Call } from '../ring/call.js';
import type { Core } from './core.js';
import { set } from './write.js';

export async function put(core: Core, call: Call, value: unknown, options: unknown): Promise<boolean> {
  const { reporter } = core;
  const readSettings = (): CallSettings => {
    const settings = readLoadOptions(options, core.settings, 'put');
    return { ...settings, tags: readEntryTags([...settings.tags, ...resultTagsOf(value, settings)], 'tags') };
  };
  let reason: NotStoredReason | undefined;
  let succeeded = false;
  try {
    succeeded = await set(core, call, value, readSettings, (why) => (reason = why));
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
