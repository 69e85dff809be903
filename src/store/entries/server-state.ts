import { clearTimeout, setTimeout } from 'node:timers';
import { type ItemReader, Retrieval } from '../../protocol/call.js';
import { readBytes } from '../../protocol/item-readers.js';
import type { Node } from '../../transport/node.js';
import { Stamps } from '../invalidation/stamps.js';
import { Journal } from '../outages/journal.js';
import type { History } from '../resizing/history.js';

/** An item as the server has it. */
export interface RawItem {
  bytes: Buffer;
  /** `'0'` from a server that runs with `-C`. */
  cas: string;
}

const REPLAY_DELAY = 100;

const readRawItem: ItemReader<RawItem> = (bytes, start, end, header) => ({
  bytes: readBytes(bytes, start, end, header),
  cas: header.cas,
});

/** The store's side of one node: its stamps, and the journal that guards it. */
export class ServerState {
  readonly node: Node;
  readonly stamps: Stamps;
  readonly journal: Journal;
  readonly history: History;
  #replayTimer: NodeJS.Timeout | undefined;
  #dismissed = false;

  constructor(node: Node, history: History) {
    this.history = history;
    this.node = node;
    this.stamps = new Stamps(node);
    this.journal = new Journal((key) => this.stamps.remove(key));
  }

  /** Runs `step` once the node has forgotten what it missed. Whatever reads or writes an entry goes through here. */
  whenCaughtUp<T>(step: () => Promise<T>): Promise<T> {
    // On a node that is down, the step fails by itself.
    const replay = this.node.isUp ? this.journal.replay() : undefined;
    return replay ? replay.then((failure) => (failure ? Promise.reject(failure) : step())) : step();
  }

  fetch(verb: 'get' | 'gets', key: string): Promise<RawItem | undefined> {
    return new Promise((resolve, reject) => this.node.submit(new Retrieval(verb, key, readRawItem, resolve, reject)));
  }

  /** Notes that the node missed a change to `key`, of the namespace with the stamp `cover`. */
  missed(key: string, cover: string): void {
    this.journal.add(key, cover);
    this.#planReplay();
  }

  /** Replays the journal without waiting for a call to need it, for the sake of other processes. */
  async catchUp(): Promise<void> {
    clearTimeout(this.#replayTimer);
    this.#replayTimer = undefined;
    if (this.node.isUp && (await this.journal.replay())) this.#planReplay();
  }

  /** Makes a last try at the journal. */
  async dismiss(): Promise<void> {
    this.#dismissed = true;
    await this.catchUp();
  }

  #planReplay(): void {
    if (!this.node.isUp || this.#dismissed) return;
    this.#replayTimer ??= setTimeout(() => void this.catchUp(), REPLAY_DELAY).unref();
  }
}
