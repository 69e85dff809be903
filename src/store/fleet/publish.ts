import type { MemcachedError } from '../../base/errors.js';
import { compareAndSwap, payloadOf, storage } from '../../protocol/requests.js';
import { type Entry, encodeEntry, ttlUntil } from '../format/entry.js';
import type { Target } from './fleet.js';
import type { RawItem } from './shard.js';
import type { StampRead } from './stamps.js';

/** The tokens that an entry records. */
export type Tokens = Pick<Entry, 'namespaceToken' | 'stamps'>;

/** After these, the server may still run the command. */
const IN_DOUBT: readonly string[] = ['TIMEOUT', 'NODE_UNAVAILABLE', 'PROTOCOL'];

/** Pairs tokens, the namespace's first, with the target's scopes. */
export function toTokens({ scopes }: Target, tokens: readonly number[]): Tokens {
  return { namespaceToken: tokens[0]!, stamps: scopes.map((key, at) => ({ key, token: tokens[at + 1]! })) };
}

/** The current tokens of the target's scopes, from `reads` where those found one. */
export function ensureTokens({ shard, space, key, scopes }: Target, reads?: StampRead[]): Promise<number[]> {
  const lane = shard.node.laneOf(key);
  return Promise.all([space.stamp, ...scopes].map((scope, at) => shard.stamps.ensure(scope, lane, reads?.[at])));
}

/**
 * Stores an entry until `until`, and tells whether it did. `over` is what it may replace:
 * anything, or only what an earlier read found. The caller has seen to the journal.
 */
export async function publish(
  { shard, space, key }: Target,
  entry: Entry,
  until: number,
  over: 'anything' | RawItem | undefined,
): Promise<boolean> {
  const payload = payloadOf(encodeEntry(entry));
  const ttl = until < 0 ? -1 : ttlUntil(until);
  const reachable = shard.node.isUp;
  try {
    if (typeof over !== 'object') {
      // A proxy may deliver a first copy long after the second, and both would have one id.
      return await shard.node.send({ ...storage(over ? 'set' : 'add', key, payload, ttl), repeatable: false });
    }
    // A server without CAS refuses every `cas`. There, a change between the read and this write goes unseen.
    if (over.cas === '0') return await shard.node.send(storage('replace', key, payload, ttl));
    return await shard.node.send(compareAndSwap(key, payload, ttl, over.cas));
  } catch (error) {
    if (reachable && IN_DOUBT.includes((error as MemcachedError).code)) shard.journal.disown(entry.id, space.stamp);
    throw error;
  }
}
