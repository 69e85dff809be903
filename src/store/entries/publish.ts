import type { MemcachedError } from '../../base/errors.js';
import { compareAndSwap, payloadOf, storage } from '../../protocol/requests.js';
import type { Entry } from '../format/entry.js';
import { encodeEntry, ttlUntil } from '../format/entry.js';
import type { StampRead } from '../invalidation/stamps.js';
import type { Location } from './location.js';
import type { RawItem } from './server-state.js';

/** The tokens that an entry records. */
export type Tokens = Pick<Entry, 'namespaceToken' | 'stamps'>;

/** After these, the server may still run the command. */
const IN_DOUBT: readonly string[] = ['TIMEOUT', 'NODE_UNAVAILABLE', 'PROTOCOL'];

/** Pairs tokens, the namespace's first, with the location's stampKeys. */
export function toTokens({ stampKeys }: Location, tokens: readonly number[]): Tokens {
  return { namespaceToken: tokens[0]!, stamps: stampKeys.map((key, at) => ({ key, token: tokens[at + 1]! })) };
}

/** The current tokens of the location's stampKeys, from `reads` where those found one. */
export function ensureTokens(
  { server, space, serverKey: key, stampKeys }: Location,
  reads?: StampRead[],
): Promise<number[]> {
  const lane = server.node.laneOf(key);
  return Promise.all(
    [space.stampKey, ...stampKeys].map((stampKey, at) => server.stamps.ensure(stampKey, lane, reads?.[at])),
  );
}

/**
 * Stores an entry until `until`, and tells whether it did. `over` is what it may replace:
 * anything, or only what an earlier read found. The caller has seen to the journal.
 */
export async function publish(
  { server, space, serverKey: key }: Location,
  entry: Entry,
  until: number,
  over: 'anything' | RawItem | undefined,
): Promise<boolean> {
  const payload = payloadOf(encodeEntry(entry));
  const ttl = until < 0 ? -1 : ttlUntil(until);
  const reachable = server.node.isUp;
  try {
    if (typeof over !== 'object') {
      // A proxy may deliver a first copy long after the second, and both would have one id.
      return await server.node.send({ ...storage(over ? 'set' : 'add', key, payload, ttl), repeatable: false });
    }
    // A server without CAS refuses every `cas`. There, a change between the read and this write goes unseen.
    if (over.cas === '0') return await server.node.send(storage('replace', key, payload, ttl));
    return await server.node.send(compareAndSwap(key, payload, ttl, over.cas));
  } catch (error) {
    if (reachable && IN_DOUBT.includes((error as MemcachedError).code)) server.journal.disown(entry.id, space.stampKey);
    throw error;
  }
}
