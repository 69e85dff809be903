import type { Cluster } from '../../client/cluster.js';
import type { Node } from '../../transport/node.js';
import { isColdMarkKey } from '../format/keyspace.js';
import type { History } from '../ring/history.js';
import { replayColdMark } from './cold-marks.js';
import { Journal } from './journal/journal.js';
import { Stamps } from './stamps.js';
import { TagGuards } from './tag-guards.js';
import { WriteWindow } from './write-window.js';

/** What the store keeps for one server. */
export class ServerState {
  readonly node: Node;
  readonly stamps: Stamps;
  readonly tagGuards: TagGuards = new TagGuards();
  readonly journal: Journal;
  readonly writeWindow: WriteWindow;
  readonly history: History;

  constructor(node: Node, cluster: Cluster, history: History) {
    this.node = node;
    this.stamps = new Stamps(node);
    this.journal = new Journal(node, cluster, (key, batch) =>
      isColdMarkKey(key) ? replayColdMark(node, key) : this.stamps.remove(key, batch),
    );
    this.writeWindow = new WriteWindow(node.address, cluster.settings);
    this.history = history;
  }
}
