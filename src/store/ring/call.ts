import type { CallBatch } from '../../protocol/call-batch.js';
import type { Caller } from '../../values/index.js';
import { type Keyspace, STAND_IN_STAMP } from '../format/keyspace.js';
import type { FactListener, Observed } from '../monitoring/observer.js';
import { NO_TAGS } from '../options/call-options.js';
import type { Location, Ownership, Shard } from '../shard/index.js';

/** One call on one key, from the public method to the shard. Once the router has placed it, it is a `Location` too. */
export class Call implements Location, Observed, Caller {
  readonly space: Keyspace;
  /** The key as the caller gave it. */
  readonly name: string;
  readonly serverKey: string;
  /** The keys of the stamps of the tags that the caller named. */
  tagKeys: readonly string[] = NO_TAGS;
  callTagAt = -1;
  tablesAt: number = Infinity;
  /** False if the call skips the memory tier. */
  usesMemory = false;
  producer: Caller['producer'] = undefined;
  observer: FactListener | undefined = undefined;
  batch: CallBatch | undefined = undefined;

  shard!: Shard;
  standsInFor: Shard | undefined = undefined;
  stampKeys: readonly string[] = NO_TAGS;
  lane = 0;
  history!: Ownership;

  constructor(space: Keyspace, name: string, serverKey: string = space.entry(name)) {
    this.space = space;
    this.name = name;
    this.serverKey = serverKey;
  }

  /** A lease or a snapshot may still hold the call's first place, so for any other this gives a copy. */
  at(shard: Shard, standsInFor: Shard | undefined, history: Ownership): Location {
    if (this.shard === shard && this.standsInFor === standsInFor && this.history === history) return this;
    const location: Location = this.shard ? { ...this } : this;
    location.shard = shard;
    location.standsInFor = standsInFor;
    location.stampKeys = standsInFor ? [...this.tagKeys, STAND_IN_STAMP] : this.tagKeys;
    location.lane = shard.node.laneOf(this.serverKey);
    location.history = history;
    return location;
  }
}
