import type { Cluster } from '../../client/cluster.js';
import type { Node } from '../../transport/node.js';
import { STAND_IN_STAMP } from '../format/keyspace.js';
import type { EntryKey, Location } from '../shard/location.js';
import { ServerState } from '../shard/shard.js';
import type { History } from './history.js';

/** Finds the server of a key, with what the store knows of that server. */
export class Router {
  readonly cluster: Cluster;
  readonly #history: History;
  readonly #states = new WeakMap<Node, ServerState>();

  constructor(cluster: Cluster, history: History) {
    this.cluster = cluster;
    this.#history = history;
  }

  /** The servers of the current list and, during a warm resize, of the previous one. */
  get servers(): ServerState[] {
    return this.cluster.nodes.map((node) => this.stateOf(node));
  }

  stateOf(node: Node): ServerState {
    let state = this.#states.get(node);
    if (!state) {
      state = new ServerState(node, this.cluster, this.#history);
      this.#states.set(node, state);
    }
    return state;
  }

  /** The key on its owner, or on a stand-in while the owner is down under `failover: 'rehash'`. */
  locate(key: EntryKey): Location {
    const node = this.cluster.route(key.serverKey);
    const owner = this.cluster.settings.rehash ? this.cluster.membership.ownerOf(key.serverKey) : node;
    return this.#on(node, key, owner === node ? undefined : this.stateOf(owner));
  }

  /** The key on its previous owner, if a warm resize is going on and has moved it. */
  locatePrevious(key: EntryKey): Location | undefined {
    const node = this.cluster.previous?.membership.ownerOf(key.serverKey);
    return node && node !== this.cluster.membership.ownerOf(key.serverKey) ? this.#on(node, key, undefined) : undefined;
  }

  #on(node: Node, { space, serverKey, tagKeys, batch }: EntryKey, standsInFor: ServerState | undefined): Location {
    const stampKeys = standsInFor ? [...tagKeys, STAND_IN_STAMP] : tagKeys;
    return {
      space,
      serverKey,
      server: this.stateOf(node),
      stampKeys,
      standsInFor,
      lane: node.laneOf(serverKey),
      batch,
    };
  }
}
