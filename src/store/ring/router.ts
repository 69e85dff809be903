import type { Cluster } from '../../client/cluster.js';
import type { CallBatch } from '../../protocol/call-batch.js';
import type { Node } from '../../transport/node.js';
import type { Caller } from '../../values/index.js';
import { type Keyspace, STAND_IN_STAMP } from '../format/keyspace.js';
import type { Observed } from '../monitoring/observer.js';
import type { Reporter } from '../monitoring/reporter.js';
import type { SizeSettings } from '../options/store-options.js';
import { Bells, type Location, Shard } from '../shard/index.js';
import { Histories } from './histories.js';

/** A caller's key, as the servers know it. */
export interface EntryKey extends Observed, Caller {
  space: Keyspace;
  /** The key as the caller gave it. */
  name: string;
  /** The keys of the stamps of the tags that the caller named. */
  tagKeys: readonly string[];
  batch: CallBatch | undefined;
  /** False if the call skips the memory tier. */
  usesMemory: boolean;
}

/** Finds the shard of a key. */
export class Router {
  readonly cluster: Cluster;
  readonly histories: Histories;
  readonly #bells = new Bells();
  readonly #sizes: SizeSettings;
  readonly #shards = new WeakMap<Node, Shard>();

  constructor(cluster: Cluster, sizes: SizeSettings, reporter: Reporter) {
    this.cluster = cluster;
    this.#sizes = sizes;
    this.histories = new Histories(this, reporter);
  }

  /** Those of the current list and, during a warm resize, of the previous one. */
  get shards(): Shard[] {
    return this.cluster.nodes.map((node) => this.shardOf(node));
  }

  shardOf(node: Node): Shard {
    let shard = this.#shards.get(node);
    if (!shard) {
      shard = new Shard(node, this.cluster, this.#bells, this.#sizes);
      this.#shards.set(node, shard);
    }
    return shard;
  }

  /** False for a server that only a joined window has brought in. The application did not name it, and it may be gone. */
  isOwn({ node }: Shard): boolean {
    return !this.cluster.previous?.joinedAs || this.cluster.membership.nodes.includes(node);
  }

  /** The key on its owner, or on a stand-in while the owner is down under `failover: 'rehash'`. */
  locate(key: EntryKey): Location {
    const node = this.cluster.route(key.serverKey);
    const owner = this.cluster.settings.rehash ? this.cluster.membership.ownerOf(key.serverKey) : node;
    return this.#on(node, key, owner === node ? undefined : this.shardOf(owner));
  }

  /** The key on its previous owner, if a warm resize is going on and has moved it. */
  locatePrevious(key: EntryKey): Location | undefined {
    const node = this.cluster.previous?.membership.ownerOf(key.serverKey);
    return node && node !== this.cluster.membership.ownerOf(key.serverKey) ? this.#on(node, key, undefined) : undefined;
  }

  #on(node: Node, { space, serverKey, tagKeys, batch }: EntryKey, standsInFor: Shard | undefined): Location {
    const stampKeys = standsInFor ? [...tagKeys, STAND_IN_STAMP] : tagKeys;
    const history = this.histories.of(space);
    return {
      space,
      serverKey,
      shard: this.shardOf(node),
      stampKeys,
      standsInFor,
      lane: node.laneOf(serverKey),
      batch,
      history,
    };
  }
}
