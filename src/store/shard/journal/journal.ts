// Invariant: a change that a server missed is replayed there before a read of that key is trusted.
//
// A server that was only cut off comes back with all of its entries, including those that were changed meanwhile.
// The journal lists their keys, and replaying a key deletes it. The writer also hands the keys on to other servers,
// so that the change takes effect for every process, even after the writer has exited:
//
//     process A, cut off from server 1         process B
//     deletes a key on server 1: fails
//     appends the key on servers 2 and 3
//     exits                                    connects to server 1, and reads the key there
//                                              at the same time checks servers 2 and 3: finds the key
//                                              deletes it on server 1, and reads again: a miss

import { detached } from '../../../base/detached.js';
import type { MemcachedError } from '../../../base/errors.js';
import { clearTimeout, setTimeout } from '../../../base/timers.js';
import type { Cluster } from '../../../client/cluster.js';
import { CallBatch } from '../../../protocol/call-batch.js';
import type { Node } from '../../../transport/node.js';
import { namespaceStampKeyOf, STAND_IN_STAMP } from '../../format/keyspace.js';
import { MissedKeys } from '../../format/missed-keys.js';
import type { Shard } from '../shard.js';
import type { Bells } from './bells.js';
import { JournalCopies } from './copies.js';
import { HandOver } from './hand-over.js';
import { JournalWatch } from './watch.js';

type Failure = MemcachedError | undefined;

const KEEP_EVERY = 500;
const MOST_DISOWNED = 10_000;
const RETRY_DELAY = { first: 100, longest: 1000 };

/** The changes that one server has missed. */
export class Journal {
  readonly watch: JournalWatch;
  readonly #handOver: HandOver;
  readonly #node: Node;
  readonly #shard: Shard;
  readonly #cluster: Cluster;
  readonly #missed = new MissedKeys();
  /** The keys whose replay has been sent, until it is answered. */
  readonly #replaying = new Map<string, Promise<Failure>>();
  /** The writes that we gave up on and that may yet arrive: the key of each, by the id of its entry. */
  readonly #disowned = new Map<number, string>();
  #retryTimer: NodeJS.Timeout | undefined;
  #retryDelay = RETRY_DELAY.first;
  #hasHandedOn = false;
  #isClosed = false;
  #keepTimer: NodeJS.Timeout | undefined;

  constructor(shard: Shard, cluster: Cluster, bells: Bells) {
    this.#shard = shard;
    this.#node = shard.node;
    this.#cluster = cluster;
    const copies = new JournalCopies(shard, cluster);
    this.#handOver = new HandOver(copies, () => this.#keysToHandOn());
    this.watch = new JournalWatch(shard.node, copies, bells, this);
  }

  /** Whether work in the background should leave the server alone. */
  get isResting(): boolean {
    return this.#isClosed || this.#cluster.isResting;
  }

  get size(): number {
    return this.#missed.size + this.#replaying.size;
  }

  has(key: string): boolean {
    return this.size > 0 && (this.#missed.has(key) || this.#replaying.has(key));
  }

  /** Notes a change that the server missed. Resolves once other processes can learn of it, or that has failed. */
  addAndHandOn(key: string): Promise<void> {
    this.add(key);
    this.#hasHandedOn = true;
    return this.#handOver.add(key);
  }

  /**
   * For a change that this process refused as `OVERLOADED`. The server can be reached, so the key is deleted at once.
   * Handing on a whole burst of such keys could overflow the copies, and clear entries that nobody changed.
   */
  async addAndReplay(key: string): Promise<void> {
    this.add(key);
    // If the stamp of its namespace is listed already, the key itself is not, and that stamp must go in its place.
    const listed = this.#missed.has(key) ? key : namespaceStampKeyOf(key);
    if (await this.#replay([listed])) await this.addAndHandOn(key);
  }

  /** Whether the line came from this journal. Replaying it a second time would delete newer values. */
  wrote(lineId: string): boolean {
    return this.#handOver.wrote(lineId);
  }

  /** Notes a key to replay, for this process alone. */
  add(key: string): void {
    this.#missed.add(key);
    // A server that is up works the journal off, however long it is. Folding would clear entries for no good reason.
    if (!this.#node.isUp) this.#missed.foldIfFull();
    this.#planRetry();
  }

  /** Deleting the key is no help against a write that is still on its way, so such a write is known by its id. */
  disown(id: number, key: string): void {
    if (this.#disowned.set(id, key).size <= MOST_DISOWNED) return;
    // The oldest of these writes has arrived by now, if it ever will, so deleting its key once more gets rid of it.
    const [oldestId, oldestKey] = this.#disowned.entries().next().value!;
    this.#disowned.delete(oldestId);
    this.add(oldestKey);
  }

  isDisowned(id: number): boolean {
    return this.#disowned.size > 0 && this.#disowned.has(id);
  }

  /**
   * `undefined` if none of these keys is in the journal; rejects if one cannot be replayed. Other keys hold nothing up,
   * because behind a proxy one dead backend can refuse its keys for a long time.
   */
  replayKeys(keys: readonly string[]): Promise<void> | undefined {
    // On a server that is down, the caller's own command fails at once.
    if (!this.#node.isUp) return undefined;
    const listed = keys.filter((key) => this.has(key));
    if (listed.length === 0) return undefined;
    return this.#replay(listed).then((failure) => (failure ? Promise.reject(failure) : undefined));
  }

  /** Replays all keys without waiting for a call to need them, and tells whether that worked. */
  async replayAll(): Promise<boolean> {
    clearTimeout(this.#retryTimer);
    this.#retryTimer = undefined;
    if (!this.#node.isUp) return false;
    if (await this.#replay([...this.#missed, ...this.#replaying.keys()])) {
      this.#retryDelay = Math.min(2 * this.#retryDelay, RETRY_DELAY.longest);
      this.#missed.foldIfFull();
      return false;
    }
    this.#retryDelay = RETRY_DELAY.first;
    return true;
  }

  /** Replays all keys, and then removes our lines from the other servers, so that nobody replays them again. */
  async replayAndRemoveLines(): Promise<void> {
    if (!(await this.replayAll()) || !this.#hasHandedOn) return;
    this.#hasHandedOn = false;
    await this.#handOver.flush();
    await this.watch.removeReplayedLines();
  }

  /** Reads the copies for as long as the server is down. On full holders, a copy that nobody reads would be evicted. */
  keepCopies(): void {
    clearTimeout(this.#keepTimer);
    if (this.#node.isUp || this.#isClosed) return;
    if (!this.#cluster.isResting) void this.watch.check();
    this.#keepTimer = setTimeout(() => this.keepCopies(), KEEP_EVERY).unref();
  }

  /** Makes a last try. Resolves with the number of keys that were neither replayed nor handed on. */
  async flush(): Promise<number> {
    await this.replayAndRemoveLines();
    return (await this.#handOver.flush()) ? 0 : this.#keysToHandOn().length;
  }

  /** Ends all retries. */
  close(): void {
    this.#isClosed = true;
    clearTimeout(this.#retryTimer);
    clearTimeout(this.#keepTimer);
    this.#handOver.close();
  }

  /** The stand-in stamp is left out. It stands for no change: every process deletes it when it sees a server go or return. */
  #keysToHandOn(): string[] {
    return [...this.#missed, ...this.#replaying.keys()].filter((key) => key !== STAND_IN_STAMP);
  }

  async #replay(keys: readonly string[]): Promise<Failure> {
    const batch = new CallBatch(keys.length);
    for (const key of keys) if (this.#missed.delete(key)) this.#send(key, batch);
    return (await Promise.all(keys.map((key) => this.#replaying.get(key)))).find(Boolean);
  }

  #send(key: string, batch: CallBatch): void {
    const finish = (failure: Failure): Failure => {
      if (this.#replaying.get(key) === replaying) this.#replaying.delete(key);
      if (failure) this.add(key);
      return failure;
    };
    const replaying = this.#shard.apply(key, batch).then(() => finish(undefined), finish);
    this.#replaying.set(key, replaying);
  }

  /** A server that is down needs no timer: its return starts the replay. */
  #planRetry(): void {
    if (!this.#node.isUp || this.#isClosed) return;
    this.#retryTimer ??= detached(() => setTimeout(() => void this.replayAndRemoveLines(), this.#retryDelay).unref());
  }
}
