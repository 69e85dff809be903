import type { Cluster } from '../../client/cluster.js';
import type { Node } from '../../transport/node.js';
import type { Reporter } from '../monitoring/reporter.js';
import type { SizeSettings } from '../options/store-options.js';
import { Bells, type Location, Shard } from '../shard/index.js';
import type { Call } from './call.js';
import { Histories } from './histories.js';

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

  /** The server of the current list that an entry on `home` means by this id. */
  shardWithId(serverId: string, home: Shard): Shard | undefined {
    const { nodes } = this.cluster.membership;
    const node = nodes.find((each) =>
      nodes.length === 1 ? serverId === '' && each === home.node : this.shardOf(each).id === serverId,
    );
    return node && this.shardOf(node);
  }

  /** False for a server that only a joined window has brought in. The application did not name it, and it may be gone. */
  isOwn({ node }: Shard): boolean {
    return !this.cluster.previous?.joinedAs || this.cluster.membership.nodes.includes(node);
  }

  /** The key on its owner, or on a stand-in while the owner is down under `failover: 'rehash'`. */
  locate(call: Call): Location {
    const node = this.cluster.route(call.serverKey);
    const owner = this.cluster.settings.rehash ? this.cluster.membership.ownerOf(call.serverKey) : node;
    return call.at(this.shardOf(node), owner === node ? undefined : this.shardOf(owner), this.histories.of(call.space));
  }

  /** The key on its previous owner, if a warm resize is going on and has moved it. */
  locatePrevious(call: Call): Location | undefined {
    const node = this.cluster.previous?.membership.ownerOf(call.serverKey);
    if (!node || node === this.cluster.membership.ownerOf(call.serverKey)) return undefined;
    return call.at(this.shardOf(node), undefined, this.histories.of(call.space));
  }
}
