import type { EntryStamp } from '../format/entry.js';
import type { Keyspace } from '../format/keyspace.js';
import type { Route } from './commands.js';
import type { Shard } from './shard.js';

/** Where an entry is: its key on one server. */
export interface Location extends Required<Route> {
  space: Keyspace;
  serverKey: string;
  shard: Shard;
  /** The keys of the stamps that a new entry records there, beside its namespace's. */
  stampKeys: readonly string[];
  /** The index in `stampKeys` of the tag that stands for this one call, or -1. */
  callTagAt: number;
  /**
   * The index in `stampKeys` at which the stamps of tables begin, or `Infinity`. An entry that lacks one of them is a
   * miss.
   */
  tablesAt: number;
  /** The key's owner, if that is down and `shard` stands in for it. */
  standsInFor: Shard | undefined;
  history: Ownership;
}

/** What a shard must know of the ring and its past server lists. ring/history.ts has the whole story. */
export interface Ownership {
  /** The number of this process's list, for a new entry. It is 0 while there has been no other list. */
  readonly listNumber: number;
  /** When the first process took up that list, in Unix milliseconds by its own clock. */
  readonly takenUpAt: number;
  /** Whether that server has owned the key since an entry was written. Its `listNumber` is 0 if it has none. */
  hasOwned(shard: Shard, serverKey: string, listNumber: number, writtenAt: number): boolean;
  /** A dependency of an entry on that server that no longer holds, if any. Rejects if a server cannot be asked. */
  findChanged(shard: Shard, dependencies: readonly EntryStamp[]): Promise<EntryStamp | undefined>;
  /** Asks the servers if that is due. Gives a promise, which never rejects, while too little is known to judge. */
  check(shard: Shard, now: number): Promise<void> | undefined;
  /**
   * Call this before a change. While the servers do not know this process's list, it gives a promise that never
   * rejects.
   */
  record(shard: Shard): Promise<void> | undefined;
}
