import { MemcachedError } from '../../base/errors.js';
import type { Node } from '../../transport/node.js';
import { STAND_IN_STAMP } from '../format/keyspace.js';
import { MissedKeys } from '../format/missed-keys.js';
import type { Reporter } from '../monitoring/reporter.js';
import type { Router } from './router.js';

const CLOSED = 'The store was closed';

/** Follows servers as they go down and come back, and has each one's journal replayed. */
export class Recovery {
  readonly #router: Router;
  readonly #reporter: Reporter;
  /** Changes that were made before discovery had found any server. */
  #unplaced = new MissedKeys();

  constructor(router: Router, reporter: Reporter) {
    this.#router = router;
    this.#reporter = reporter;
    this.#follow('on');
  }

  /** Notes a change for which there is no server yet. Every server of the first list is taken to have missed it. */
  recordUnplaced(key: string): void {
    this.#unplaced.add(key);
    this.#unplaced.foldIfFull();
  }

  /** Makes a last try at every journal, and reports the changes that would end with this process. */
  async flush(): Promise<void> {
    const { shards } = this.#router;
    const counts = await Promise.all(shards.map((shard) => shard.flush()));
    for (const [at, count] of counts.entries()) this.#reportLost(CLOSED, count, shards[at]!.node.address);
    this.#reportLost(CLOSED, this.#unplaced.size, undefined);
  }

  close(): void {
    this.#follow('off');
    for (const shard of this.#router.shards) shard.close();
  }

  #reportLost(event: string, count: number, server: string | undefined): void {
    if (count === 0) return;
    const message =
      `${event} with ${count} missed ${count === 1 ? 'change' : 'changes'} that no server could take. ` +
      'Other processes may read the old values until they expire. Call clear() once the servers are back.';
    this.#reporter.needsAttention(new MemcachedError('NODE_UNAVAILABLE', message, { server }));
  }

  #follow(method: 'on' | 'off'): void {
    const { cluster } = this.#router;
    cluster[method]('down', this.#onDown);
    cluster[method]('resized', this.#dropStandInEntries);
    cluster[method]('up', this.#onUp);
    cluster[method]('connected', this.#onConnected);
    cluster[method]('found', this.#onFound);
    cluster[method]('left', this.#onLeft);
  }

  /** When keys move again, later writes go to another server, so what a stand-in holds would go out of date. */
  readonly #dropStandInEntries = (): void => {
    if (!this.#router.cluster.settings.rehash) return;
    for (const shard of this.#router.shards) shard.discard(STAND_IN_STAMP);
  };

  readonly #onDown = (node: Node): void => {
    this.#dropStandInEntries();
    this.#router.shardOf(node).onDown();
  };

  readonly #onUp = (node: Node): void => {
    this.#dropStandInEntries();
    this.#router.shardOf(node).onBack();
  };

  readonly #onConnected = (node: Node): void => this.#router.shardOf(node).onConnected();

  readonly #onFound = (): void => {
    for (const shard of this.#router.shards) for (const key of this.#unplaced) void shard.recordMissed(key);
    this.#unplaced = new MissedKeys();
  };

  readonly #onLeft = (node: Node): void => {
    const shard = this.#router.shardOf(node);
    shard.close();
    void shard.flush().then((count) => this.#reportLost('The server left the list', count, node.address));
  };
}
