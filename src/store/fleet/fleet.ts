import type { Cluster, Previous } from '../../client/cluster.js';
import type { Layout } from '../../client/layout.js';
import type { Node } from '../../transport/node.js';
import { type Keyspace, STAND_IN_STAMP } from '../format/keyspace.js';
import { markCold } from './cold-mark.js';
import { History } from './history.js';
import { Journal } from './journal.js';
import { Shard } from './shard.js';

/** A key as the store's operations know it. */
export interface Slot {
  space: Keyspace;
  /** The key on the server. */
  key: string;
  /** The stamps of the tags that the caller knows of. */
  tags: readonly string[];
}

/** A slot on one node. */
export interface Target {
  space: Keyspace;
  key: string;
  shard: Shard;
  /** The stamps that a new entry carries there, beside its namespace's. */
  scopes: readonly string[];
  /** The key's owner, if `shard` only stands in for it. */
  standsInFor: Shard | undefined;
}

const MOST_NAMESPACES = 1000;
const MOST_DEPARTURES = 10_000;

/** The store's view of the cluster: where a slot is, and what a change of nodes makes untrustworthy. */
export class Fleet {
  readonly cluster: Cluster;
  readonly history: History = new History();
  /** What was changed before discovery had found any node. Its replay hands it to every node's own journal. */
  readonly unplaced: Journal = new Journal(async (key, cover) => {
    for (const shard of this.shards) shard.missed(key, cover);
  });
  readonly #shards = new WeakMap<Node, Shard>();
  /** The stamps of the namespaces opened last. */
  readonly #namespaces = new Set<string>();
  readonly #departed = new Set<string>();
  #cooling: Promise<unknown> | undefined;

  constructor(cluster: Cluster) {
    this.cluster = cluster;
    this.#follow('on');
  }

  /** The shards of the current list and, while it is warm, of the previous one. */
  get shards(): Shard[] {
    return this.cluster.nodes.map((node) => this.shardOf(node));
  }

  /** Comes before every change. Returns a promise if the change must wait for it, or must fail. */
  prepareChange(): Promise<unknown> | undefined {
    return this.cluster.prepare() ?? this.#cooling;
  }

  shardOf(node: Node): Shard {
    let shard = this.#shards.get(node);
    if (!shard) {
      shard = new Shard(node);
      this.#shards.set(node, shard);
    }
    return shard;
  }

  target({ space, key, tags }: Slot): Target {
    const node = this.cluster.route(key);
    const owner = this.cluster.settings.rehash ? this.cluster.layout.ownerOf(key) : node;
    const shard = this.shardOf(node);
    return owner === node
      ? { space, key, shard, scopes: tags, standsInFor: undefined }
      : { space, key, shard, scopes: [...tags, STAND_IN_STAMP], standsInFor: this.shardOf(owner) };
  }

  /** The slot on its previous owner, if that is another node and still warm. */
  previousTarget({ space, key, tags }: Slot): Target | undefined {
    const node = this.cluster.previous?.layout.ownerOf(key);
    if (!node || node === this.cluster.layout.ownerOf(key)) return undefined;
    return { space, key, shard: this.shardOf(node), scopes: tags, standsInFor: undefined };
  }

  /** Notes a namespace as one to clear on a server that comes back after its removal. */
  enrol(space: Keyspace): void {
    addBounded(this.#namespaces, space.stamp, MOST_NAMESPACES);
  }

  async close(): Promise<void> {
    this.#follow('off');
    await Promise.all(this.shards.map((shard) => shard.dismiss()));
  }

  #follow(method: 'on' | 'off'): void {
    this.cluster[method]('down', this.#dropStandIns);
    this.cluster[method]('up', this.#onUp);
    this.cluster[method]('found', this.#onFound);
    this.cluster[method]('cooled', this.#onCooled);
    this.cluster[method]('resized', this.#onResized);
    this.cluster[method]('joined', this.#onJoined);
    this.cluster[method]('left', this.#onLeft);
  }

  /** What a stand-in holds is good only until keys move again: later writes to those keys go elsewhere. */
  readonly #dropStandIns = (): void => {
    if (!this.cluster.settings.rehash) return;
    for (const shard of this.shards) shard.missed(STAND_IN_STAMP, STAND_IN_STAMP);
  };

  readonly #onUp = (node: Node): void => {
    this.#dropStandIns();
    void this.shardOf(node).catchUp();
  };

  readonly #onFound = (): void => void this.unplaced.replay();

  readonly #onCooled = (previous: Previous): void => {
    const { shards } = this;
    const marks = Array.from(this.#namespaces, (stamp) => markCold(shards, stamp, previous));
    const cooling = Promise.all([this.#cooling, ...marks]).then(() => {
      if (this.#cooling === cooling) this.#cooling = undefined;
    });
    this.#cooling = cooling;
  };

  readonly #onResized = (before: Layout): void => {
    this.history.leave(before.ring);
    this.#dropStandIns();
  };

  /** The history keeps this process from what the server missed. This does the same for processes that start later. */
  readonly #onJoined = (node: Node): void => {
    if (!this.#departed.delete(node.address)) return;
    const shard = this.shardOf(node);
    for (const stamp of this.#namespaces) shard.missed(stamp, stamp);
    void shard.catchUp();
  };

  readonly #onLeft = (node: Node): void => {
    addBounded(this.#departed, node.address, MOST_DEPARTURES);
    void this.shardOf(node).dismiss();
  };
}

function addBounded(set: Set<string>, member: string, most: number): void {
  set.delete(member);
  if (set.add(member).size > most) set.delete(set.values().next().value!);
}
