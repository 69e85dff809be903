import type { MemcachedError } from '../../base/errors.js';
import { compareAndSwap, payloadOf, storage } from '../../protocol/requests.js';
import { type Entry, encodeEntry, ttlUntil } from '../format/entry.js';
import { NO_CAS, type RawItem, send } from './commands.js';
import type { Location } from './location.js';

/** After these errors, the server may still run the command. */
const IN_DOUBT: readonly string[] = ['TIMEOUT', 'NODE_UNAVAILABLE', 'PROTOCOL'];

/**
 * Stores an entry until `until`, and tells whether it did. `over` is what it may replace: anything, or only what an
 * earlier read found, which may have been nothing. The caller has already waited for the journal.
 * `isSameValue` says that the entry has the value of the one that it replaces.
 */
export async function publish(
  location: Location,
  entry: Entry,
  until: number,
  over: 'anything' | RawItem | undefined,
  isSameValue = false,
): Promise<boolean> {
  const { server, serverKey } = location;
  const payload = payloadOf(encodeEntry(entry));
  const ttl = ttlUntil(until);
  // A server without CAS refuses every `cas`. There, a change between the read and this write goes unseen.
  const cas = typeof over === 'object' && over.cas !== NO_CAS ? over.cas : undefined;
  const request =
    cas !== undefined
      ? compareAndSwap(serverKey, payload, ttl, cas)
      : storage(over === 'anything' ? 'set' : over ? 'replace' : 'add', serverKey, payload, ttl);
  // If it were sent twice, both copies would have one id, and a late first copy could not be told from the second.
  request.repeatable = false;
  const wasUp = server.node.isUp;
  try {
    return await send(server.node, request, location);
  } catch (error) {
    // However late such a `cas` arrives, it changes no value. Disowning it would only lose the entry.
    const isHarmless = isSameValue && cas !== undefined;
    if (wasUp && !isHarmless && IN_DOUBT.includes((error as MemcachedError).code))
      server.journal.disown(entry.id, serverKey);
    throw error;
  }
}
