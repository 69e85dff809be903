import type { CallBatch } from '../../protocol/call-batch.js';
import type { Keyspace } from '../format/keyspace.js';
import type { Shard } from './shard.js';

/** Where an entry is: its key on one server. */
export interface Location {
  space: Keyspace;
  serverKey: string;
  shard: Shard;
  /** The keys of the stamps that a new entry records there, beside its namespace's. */
  stampKeys: readonly string[];
  /** The key's owner, if that is down and `shard` stands in for it. */
  standsInFor: Shard | undefined;
  /** The connection of the pool that the commands for this entry take. */
  lane: number;
  batch: CallBatch | undefined;
  history: Ownership;
}

/** What a shard must know of past server lists. */
export interface Ownership {
  /** The time to write into a new entry. */
  now(): number;
  ownedSince(time: number, key: string, address: string): boolean;
}
