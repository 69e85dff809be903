import type { MemcachedError } from '../../base/errors.js';
import type { Cluster } from '../../client/cluster.js';
import { CallBatch } from '../../protocol/call-batch.js';
import { type DumpListener, dumpKeys } from '../../transport/key-dump.js';
import type { Node } from '../../transport/node.js';
import type { Body } from '../../values/index.js';
import { type Lifetime, toEntry } from '../format/entry.js';
import type { SizeSettings } from '../options/store-options.js';
import { applyChange, type Change, type Turn } from './change.js';
import { setColdMark } from './cold-marks.js';
import { ALONE, fetchItem } from './commands.js';
import { Fitter } from './fitter.js';
import { Gate } from './gate.js';
import { Lease, type Terms } from './lease.js';
import type { Location } from './location.js';
import { type Snapshot, takeSnapshot } from './snapshot.js';
import { TagGuards } from './tag-guards.js';
import { WriteWindow } from './write-window.js';

/**
 * All that the store does on one server. A method rejects if the server cannot be reached. If it was to make a change,
 * it has first seen to it that the change takes effect later.
 */
export class Shard {
  readonly node: Node;
  readonly #gate: Gate;
  readonly #fitter: Fitter;
  readonly #guards: TagGuards;
  readonly #window: WriteWindow;

  constructor(node: Node, cluster: Cluster, sizes: SizeSettings) {
    this.node = node;
    this.#gate = new Gate(node, cluster);
    this.#fitter = new Fitter(node, sizes);
    this.#guards = new TagGuards(this.#gate);
    this.#window = new WriteWindow(node.address, cluster.settings);
  }

  /** How many keys the server has yet to forget. */
  get missedCount(): number {
    return this.#gate.journal.size;
  }

  /** A caller that may go on to claim or renew the entry asks for `gets`. */
  snapshot(location: Location, verb: 'get' | 'gets'): Promise<Snapshot> {
    return takeSnapshot(this.#gate, location, verb);
  }

  /** An entry's body as it was encoded, before compression and chunks. `undefined` if any of it is lost. */
  restore(location: Location, body: Body): Promise<Body | undefined> {
    return this.#fitter.restore(location, body);
  }

  /** The right to fill the key, unless it has changed since the snapshot. */
  claim(snapshot: Snapshot, terms: Terms): Promise<Lease | undefined> {
    const location = terms.stampKeys ? { ...snapshot.location, stampKeys: terms.stampKeys } : snapshot.location;
    const lease = new Lease(this.#gate, this.#fitter, this.#guards, location);
    return this.#gate.pass(location, () => lease.claim(snapshot, terms));
  }

  /** Gives the entry another body and lifetime, unless it has changed since the snapshot. */
  async replace(snapshot: Snapshot, body: Body, lifetime: Lifetime, isSameValue: boolean): Promise<boolean> {
    const { location, entry, item } = snapshot;
    const { keepUntil } = lifetime;
    const next = toEntry(await this.#fitter.fit(location, body, keepUntil), lifetime, entry!, location.history.now());
    return this.#gate.pass(location, () => this.#gate.publish(location, next, keepUntil, item, isSameValue));
  }

  /** Runs a write once there is room for it among this server's writes, or else at once with the refusal. */
  paced<T>(bytes: number, batch: CallBatch | undefined, write: (refusal?: MemcachedError) => Promise<T>): Promise<T> {
    return this.#window.run(bytes, batch, write);
  }

  change(location: Location, change: Change, turn: Turn): Promise<boolean> {
    return applyChange(this.#gate, this.#fitter, location, change, turn);
  }

  async invalidate(stampKeys: readonly string[]): Promise<void> {
    try {
      const batch = new CallBatch(stampKeys.length);
      await Promise.all(stampKeys.map((key) => this.#gate.stamps.remove(key, batch)));
    } catch (error) {
      await Promise.all(stampKeys.map((key) => this.recordMissed(key)));
      throw error;
    }
  }

  async hasStamp(stampKey: string): Promise<boolean> {
    return (await fetchItem(this.node, 'get', stampKey, ALONE)) !== undefined;
  }

  dumpKeys(timeout: number, listener: DumpListener): Promise<Iterable<string[]>> {
    return dumpKeys(this.node, timeout, listener);
  }

  /** Never rejects. */
  markCold(key: string, ttl: number): Promise<unknown> {
    return setColdMark(this.node, key, ttl).catch(() => this.recordMissed(key));
  }

  isMarkedCold(key: string, location: Location): Promise<boolean> {
    return this.#gate.passKeys([key], async () => (await fetchItem(this.node, 'get', key, location)) !== undefined);
  }

  /** Notes a change that did not come here. Resolves once other processes can learn of it, or that has failed. */
  recordMissed(key: string): Promise<void> {
    return this.#gate.journal.addAndHandOn(key);
  }

  /** Deletes a stamp before its next use by this process, and soon in any case. */
  discard(stampKey: string): void {
    this.#gate.journal.add(stampKey);
  }

  /** Learns of all changes that other processes had handed on by that time of `performance.now()`. */
  catchUp(time: number): Promise<void> | undefined {
    return this.#gate.journal.watch.checkSince(time);
  }

  onConnected(): void {
    this.#gate.journal.watch.onConnected();
  }

  onBack(): void {
    this.#gate.journal.watch.onBack();
    void this.#gate.journal.replayAndRemoveLines();
  }

  /** Makes a last try at the missed changes. Resolves with the number that would end with this process. */
  flush(): Promise<number> {
    return this.#gate.journal.flush();
  }

  close(): void {
    this.#gate.journal.close();
  }
}
