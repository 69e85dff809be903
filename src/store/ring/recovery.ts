import { MemcachedError } from '../../base/errors.js';
import { STAND_IN_STAMP } from '../format/keyspace.js';
import { MissedKeys } from '../format/missed-keys.js';
import type { Reporter } from '../monitoring/reporter.js';
import type { Router } from './router.js';

const CLOSED = 'The store was closed';

/** Follows servers as they go down and come back, and has each one's journal replayed. */
export class Recovery {
  readonly #router: Router;
  readonly #reporter: Reporter;
  readonly #stopFollowing: () => void;
  /** Changes that were made before discovery had found any server. */
  #unplaced = new MissedKeys();

  constructor(router: Router, reporter: Reporter) {
    this.#router = router;
    this.#reporter = reporter;
    this.#stopFollowing = router.cluster.follow({
      down: (node) => {
        this.#dropStandInEntries();
        router.shardOf(node).journal.keepCopies();
      },
      up: (node) => {
        this.#dropStandInEntries();
        router.shardOf(node).journal.watch.onBack();
        void router.shardOf(node).journal.replayAndRemoveLines();
      },
      resized: () => this.#dropStandInEntries(),
      connected: (node) => router.shardOf(node).journal.watch.onConnected(),
      found: () => {
        for (const { journal } of router.shards) for (const key of this.#unplaced) void journal.addAndHandOn(key);
        this.#unplaced = new MissedKeys();
      },
      left: (node) => {
        const { journal } = router.shardOf(node);
        journal.close();
        void journal.flush().then((count) => this.#reportLost('The server left the list', count, node.address));
      },
    });
  }

  /** Notes a change for which there is no server yet. Every server of the first list is taken to have missed it. */
  recordUnplaced(key: string): void {
    this.#unplaced.add(key);
    this.#unplaced.foldIfFull();
  }

  /** Makes a last try at every journal, and reports the changes that would end with this process. */
  async flush(): Promise<void> {
    const { shards } = this.#router;
    const counts = await Promise.all(shards.map((shard) => shard.journal.flush()));
    for (const [at, count] of counts.entries()) this.#reportLost(CLOSED, count, shards[at]!.node.address);
    this.#reportLost(CLOSED, this.#unplaced.size, undefined);
  }

  close(): void {
    this.#stopFollowing();
    for (const shard of this.#router.shards) shard.journal.close();
  }

  #reportLost(event: string, count: number, server: string | undefined): void {
    if (count === 0) return;
    const message =
      `${event} with ${count} missed ${count === 1 ? 'change' : 'changes'} that no server could take. ` +
      'Other processes may read the old values until they expire. Call clear() once the servers are back.';
    this.#reporter.report(new MemcachedError('NODE_UNAVAILABLE', message, { server }), undefined, 'each time');
  }

  /** When keys move again, later writes go to another server, so what a stand-in holds would go out of date. */
  #dropStandInEntries(): void {
    if (this.#router.cluster.settings.rehash)
      for (const { journal } of this.#router.shards) journal.add(STAND_IN_STAMP);
  }
}
