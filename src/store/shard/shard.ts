import { performance } from 'node:perf_hooks';
import type { MemcachedError } from '../../base/errors.js';
import type { Cluster } from '../../client/cluster.js';
import type { Membership } from '../../client/membership.js';
import { CallBatch } from '../../protocol/call-batch.js';
import { payloadOf, storage } from '../../protocol/requests.js';
import type { Node } from '../../transport/node.js';
import { serverIdOf } from '../format/dependencies.js';
import { type Entry, type EntryStamp, encodeEntry, ttlUntil } from '../format/entry.js';
import { isColdMarkKey, isTagKey, namespaceStampKeyOf } from '../format/keyspace.js';
import type { SizeSettings } from '../options/store-options.js';
import { fetchItem, type RawItem, replacement, rewrite, send, unrefused } from './commands.js';
import { Fitter } from './fitter.js';
import { Invalidations } from './invalidations.js';
import type { Bells } from './journal/bells.js';
import { Journal } from './journal/journal.js';
import type { Location } from './location.js';
import { type StampRoute, Stamps, untilRead } from './stamps.js';
import { TagGuards } from './tag-guards.js';
import { WriteWindow } from './write-window.js';

/** How an entry is stored. */
interface Placing {
  until: number;
  /** What it may replace: anything, or only what an earlier read found, which may have been nothing. */
  over: 'anything' | RawItem | undefined;
  /** The number of the writer's server list when the write or its load began. */
  listNumber: number;
  /** Set if the entry has the value of the one that it replaces. */
  isSameValue?: boolean;
}

/** Whoever replays a cold mark from a journal may not know the window that it was for. */
const REPLAYED_MARK_TTL = 86_400_000;
/** After these errors, the server may still run the command. */
const IN_DOUBT: readonly string[] = ['TIMEOUT', 'NODE_UNAVAILABLE', 'PROTOCOL'];

/**
 * The store's side of one server. Work on it rejects if the server cannot be reached. If that work was to make a change,
 * it has first seen to it that the change takes effect later.
 */
export class Shard {
  readonly node: Node;
  readonly stamps: Stamps;
  readonly journal: Journal;
  readonly guards: TagGuards = new TagGuards(this);
  readonly invalidations: Invalidations = new Invalidations((keys) => this.#deleteStamps(keys));
  readonly fitter: Fitter;
  readonly writeWindow: WriteWindow;
  readonly #cluster: Cluster;
  #named: { name: string; id?: string; membership?: Membership };

  constructor(node: Node, cluster: Cluster, bells: Bells, sizes: SizeSettings) {
    this.node = node;
    this.#cluster = cluster;
    this.#named = { name: node.address };
    this.stamps = new Stamps(node);
    this.fitter = new Fitter(node, sizes);
    this.journal = new Journal(this, cluster, bells);
    this.writeWindow = new WriteWindow(node.address, cluster.settings);
  }

  /** Its name on the ring. Processes agree on that, though they may reach the server under different addresses. */
  get name(): string {
    const { membership, previous } = this.#cluster;
    if (this.#named.membership !== membership) {
      const nameIn = (list?: Membership): string | undefined => list?.ring.servers[list.nodes.indexOf(this.node)]?.name;
      this.#named = { name: nameIn(membership) ?? nameIn(previous?.membership) ?? this.#named.name, membership };
    }
    return this.#named.name;
  }

  /** A short hash of its name and the current list, by which an entry's dependencies name this server. */
  get id(): string {
    const { name } = this;
    this.#named.id ??= serverIdOf(this.#cluster.membership.fingerprint, name);
    return this.#named.id;
  }

  /** `afterChangesOf`, for work on an entry and its stamps. */
  afterChanges<T>(location: Location, work: () => Promise<T>): Promise<T> {
    if (this.journal.size === 0 && !this.invalidations.hasWaiting) return work();
    return this.afterChangesOf([location.serverKey, location.space.stampKey, ...location.stampKeys], work);
  }

  /**
   * Runs work on these keys after the changes to them that the server has missed, or has not been sent yet. With none,
   * the work starts in this very tick. One more `await` could split a multi-get, or reorder writes.
   */
  afterChangesOf<T>(keys: readonly string[], work: () => Promise<T>): Promise<T> {
    this.invalidations.hasten(keys);
    return this.journal.replayKeys(keys)?.then(work) ?? work();
  }

  /** One of these stamps that no longer has its token, if any. */
  async findChanged(
    stamps: readonly EntryStamp[],
    route: StampRoute,
    mayRepeat = true,
  ): Promise<EntryStamp | undefined> {
    const { watch } = this.journal;
    const [keys, readAt] = [stamps.map(({ key }) => key), performance.now()];
    watch.beforeRead(readAt);
    const { findings } = watch;
    const changed = await this.afterChangesOf(keys, async () => {
      const reads = keys.map((key) => this.stamps.read(key, route));
      await untilRead(reads);
      return stamps.find(({ token }, at) => reads[at]!.token !== token);
    });
    await watch.checkFor(readAt);
    return !changed && mayRepeat && findings !== watch.findings ? this.findChanged(stamps, route, false) : changed;
  }

  /** Makes the change that a key stands for: it deletes an entry or a stamp, and sets a cold mark. */
  apply(key: string, batch: CallBatch): Promise<unknown> {
    if (isColdMarkKey(key)) return send(this.node, storage('set', key, payloadOf(''), REPLAYED_MARK_TTL), { batch });
    const route = { batch, lane: this.node.laneOf(key) };
    return isTagKey(key) ? this.guards.invalidate([key], route) : this.stamps.remove(key, route);
  }

  /** Stores an entry, and tells whether it did. Call it inside `afterChanges`. */
  publish(location: Location, entry: Entry, { until, over, listNumber, isSameValue }: Placing): Promise<boolean> {
    const { serverKey } = location;
    const bytes = encodeEntry(entry);
    // Flags take four bytes, which the very largest values cannot spare. Those are judged by their time instead.
    const limits = listNumber > 0 ? this.node.limits.known : undefined;
    const room = limits?.slabs.maxValueSize(Buffer.byteLength(serverKey), listNumber) ?? Infinity;
    const payload = payloadOf(bytes, bytes.length > room ? 0 : listNumber);
    const ttl = ttlUntil(until);
    const request =
      over === 'anything' ? storage('set', serverKey, payload, ttl) : replacement(serverKey, payload, ttl, over);
    // If it were sent twice, both copies would have one id, and a late first copy could not be told from the second.
    request.repeatable = false;
    // A `cas` that writes the same value again does no harm, however late it arrives. Disowning it would only lose the
    // entry.
    const mayHarm = this.node.isUp && !(isSameValue && (over as RawItem).cas);
    return send(this.node, request, location).catch((error: MemcachedError) => {
      if (mayHarm && IN_DOUBT.includes(error.code)) this.journal.disown(entry.id, serverKey);
      throw error;
    });
  }

  /** A note is an item of text in which the ring keeps its own state. */
  readNote(key: string): Promise<string | undefined> {
    return this.afterChangesOf([key], async () =>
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

  /** Tags that share a namespace and a lane also share the commands for their guards. */
  async #deleteStamps(stampKeys: readonly string[]): Promise<void> {
    try {
      const batch = new CallBatch(stampKeys.length);
      const groups = new Map<string, string[]>();
      for (const key of stampKeys) {
        const group = isTagKey(key) ? `${namespaceStampKeyOf(key)} ${this.node.laneOf(key)}` : key;
        if (!groups.get(group)?.push(key)) groups.set(group, [key]);
      }
      const remove = ([key, ...more]: string[]): Promise<unknown> =>
        more.length === 0
          ? this.apply(key!, batch)
          : this.guards.invalidate([key!, ...more], { batch, lane: this.node.laneOf(key!) });
      await Promise.all(Array.from(groups.values(), remove));
    } catch (error) {
      await Promise.all(stampKeys.map((key) => this.journal.addAndHandOn(key)));
      throw error;
    }
  }
}
