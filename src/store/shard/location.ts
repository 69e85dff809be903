import type { CallBatch } from '../../protocol/call-batch.js';
import type { Keyspace } from '../format/keyspace.js';
import type { CallObserver } from '../monitoring/observer.js';
import type { ServerState } from './shard.js';

/** A caller's key, as the servers know it. */
export interface EntryKey {
  space: Keyspace;
  serverKey: string;
  /** The keys of the stamps of the tags that the caller named. */
  tagKeys: readonly string[];
  batch: CallBatch | undefined;
  /** False if the call skips the memory tier. */
  usesMemory: boolean;
  observer: CallObserver | undefined;
}

/** Where an entry is: its key on one server. */
export interface Location {
  space: Keyspace;
  serverKey: string;
  server: ServerState;
  /** The keys of the stamps that a new entry records there, beside its namespace's. */
  stampKeys: readonly string[];
  /** The key's owner, if that is down and `server` stands in for it. */
  standsInFor: ServerState | undefined;
  /** The connection of the pool that the commands for this entry take. */
  lane: number;
  batch: CallBatch | undefined;
}
