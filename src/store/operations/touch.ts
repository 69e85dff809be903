import { CHUNKED, randomId } from '../format/entry.js';
import { isOutage, type Reporter } from '../monitoring/reporter.js';
import type { EntryKey } from '../shard/location.js';
import { publish } from '../shard/publish.js';
import type { Reader } from './read.js';

/**
 * Gives a live entry without tags a new TTL, and tells whether it did. The deadline is inside the entry, so memcached's `touch`
 * would not do. The entry is written back with `cas`, so that a change in between is not undone.
 */
export async function touch(
  { reader, reporter }: { reader: Reader; reporter: Reporter },
  key: EntryKey,
  ttl: number,
): Promise<boolean> {
  let found = await reader.read(key, 'gets', 0);
  // During a warm resize, that read may only just have copied the entry to its new owner.
  if (found.value !== undefined && !found.snapshot?.entry?.form) found = await reader.read(key, 'gets', 0);
  const { value, snapshot } = found;
  const entry = snapshot?.entry;
  // Chunks have TTLs of their own, which would end first.
  if (value === undefined || !entry?.form || entry.form & CHUNKED || ttl < 0) return false;
  const until = ttl === 0 ? Infinity : Date.now() + ttl;
  try {
    const touched = { ...entry, id: randomId(), freshUntil: until, keepUntil: until, leaseUntil: 0 };
    const isSameValue = true;
    return await publish(snapshot!.location, touched, until, snapshot!.item, isSameValue);
  } catch (error) {
    if (!isOutage(error)) throw error;
    reporter.outage(error, key);
    return false;
  }
}
