import type { MemcachedError } from '../../base/errors.js';
import type { Cluster } from '../../client/cluster.js';
import type { CallBatch } from '../../protocol/call-batch.js';
import { payloadOf, storage } from '../../protocol/requests.js';
import { type DumpListener, dumpKeys } from '../../transport/key-dump.js';
import type { Node } from '../../transport/node.js';
import type { Body } from '../../values/index.js';
import { type Lifetime, toEntry, writeTime } from '../format/entry.js';
import type { SizeSettings } from '../options/store-options.js';
import { applyChange, type Change, type Turn } from './change.js';
import { fetchItem, rewrite, send, unrefused } from './commands.js';
import { Gate } from './gate.js';
import type { Bells } from './journal/bells.js';
import { Lease, type Terms } from './lease.js';
import type { Location } from './location.js';
import { type Snapshot, takeSnapshot } from './snapshot.js';
import { WriteWindow } from './write-window.js';

/**
 * All that the store does on one server. A method rejects if the server cannot be reached. If it was to make a change,
 * it has first seen to it that the change takes effect later.
 */
export class Shard {
  readonly node: Node;
  readonly #gate: Gate;
  readonly #window: WriteWindow;

  constructor(node: Node, cluster: Cluster, bells: Bells, sizes: SizeSettings) {
    this.node = node;
    this.#gate = new Gate(node, cluster, bells, sizes);
    this.#window = new WriteWindow(node.address, cluster.settings);
  }

  get name(): string {
    return this.#gate.name;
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
    return this.#gate.fitter.restore(location, body);
  }

  /** The right to fill the key, unless it has changed since the snapshot. */
  claim(snapshot: Snapshot, terms: Terms): Promise<Lease | undefined> {
    const location = terms.stampKeys ? { ...snapshot.location, stampKeys: terms.stampKeys } : snapshot.location;
    const lease = new Lease(this.#gate, location);
    return this.#gate.pass(location, () => lease.claim(snapshot, terms));
  }

  /** Gives the entry another body and lifetime, unless it has changed since the snapshot. */
  async replace(snapshot: Snapshot, body: Body, lifetime: Lifetime, isSameValue: boolean): Promise<boolean> {
    const { location, entry, item } = snapshot;
    const placing = { until: lifetime.keepUntil, over: item, listNumber: location.history.listNumber, isSameValue };
    await location.history.record(this);
    const next = toEntry(
      await this.#gate.fitter.fit(location, body, placing.until),
      lifetime,
      entry!,
      writeTime(placing.listNumber),
    );
    return this.#gate.pass(location, () => this.#gate.publish(location, next, placing));
  }

  /** Runs a write once there is room for it among this server's writes, or else at once with the refusal. */
  paced<T>(bytes: number, batch: CallBatch | undefined, write: (refusal?: MemcachedError) => Promise<T>): Promise<T> {
    return this.#window.run(bytes, batch, write);
  }

  change(location: Location, change: Change, turn: Turn): Promise<boolean> {
    return applyChange(this.#gate, location, change, turn);
  }

  invalidate(stampKeys: readonly string[]): Promise<unknown> {
    return this.#gate.invalidations.add(stampKeys);
  }

  dumpKeys(timeout: number, listener: DumpListener): Promise<Iterable<string[]>> {
    return dumpKeys(this.node, timeout, listener);
  }

  /** A note is an item of text in which the ring keeps its own state. */
  readNote(key: string): Promise<string | undefined> {
    return this.#gate.passKeys([key], async () =>
      (await fetchItem(this.node, 'get', key, unrefused()))?.bytes.toString(),
    );
  }

  writeNote(key: string, text: string, ttl = 0): Promise<boolean> {
    return send(this.node, storage('set', key, payloadOf(text), ttl), unrefused());
  }

  /** `change` gives `undefined` to leave the note as it is. False if other writers kept getting in the way. */
  rewriteNote(key: string, change: (text: string | undefined) => string | undefined, ttl = 0): Promise<boolean> {
    return rewrite(this.node, key, (before) => {
      const text = change(before);
      return text === undefined ? undefined : { text, ttl };
    });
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
    return this.#gate.journal.watch.checkUpTo(time);
  }

  onConnected(): void {
    this.#gate.journal.watch.onConnected();
  }

  onDown(): void {
    this.#gate.journal.keepCopies();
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
