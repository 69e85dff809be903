import type { MemcachedError } from '../../base/errors.js';
import type { Cluster } from '../../client/cluster.js';
import { compareAndSwap, payloadOf, storage } from '../../protocol/requests.js';
import type { Node } from '../../transport/node.js';
import { type Entry, encodeEntry, ttlUntil } from '../format/entry.js';
import { isColdMarkKey } from '../format/keyspace.js';
import { setColdMark } from './cold-marks.js';
import { NO_CAS, type RawItem, send } from './commands.js';
import { Journal } from './journal/journal.js';
import type { Location } from './location.js';
import { Stamps } from './stamps.js';

/** After these errors, the server may still run the command. */
const IN_DOUBT: readonly string[] = ['TIMEOUT', 'NODE_UNAVAILABLE', 'PROTOCOL'];

/**
 * The way to one server's entries and stamps. It keeps the journal's rule: a change that the server missed is replayed
 * before its key is read or written.
 *
 * With nothing to replay, work starts in this very tick. One more `await` could split a multi-get, or reorder writes.
 */
export class Gate {
  readonly node: Node;
  readonly stamps: Stamps;
  readonly journal: Journal;

  constructor(node: Node, cluster: Cluster) {
    this.node = node;
    this.stamps = new Stamps(node);
    this.journal = new Journal(node, cluster, (key, batch) =>
      isColdMarkKey(key) ? setColdMark(node, key) : this.stamps.remove(key, batch),
    );
  }

  /** For work on an entry and its stamps. */
  pass<T>({ serverKey, space, stampKeys }: Location, work: () => Promise<T>): Promise<T> {
    return this.journal.size === 0 ? work() : this.passKeys([serverKey, space.stampKey, ...stampKeys], work);
  }

  passKeys<T>(keys: readonly string[], work: () => Promise<T>): Promise<T> {
    return this.journal.replayKeys(keys)?.then(work) ?? work();
  }

  /**
   * Stores an entry until `until`, and tells whether it did. `over` is what it may replace: anything, or only what an
   * earlier read found, which may have been nothing. `isSameValue` says that it has the value of the one it replaces.
   */
  publish(
    location: Location,
    entry: Entry,
    until: number,
    over: 'anything' | RawItem | undefined,
    isSameValue = false,
  ): Promise<boolean> {
    const { serverKey } = location;
    const payload = payloadOf(encodeEntry(entry));
    const ttl = ttlUntil(until);
    // A server without CAS refuses every `cas`. There, a change between the read and this write goes unseen.
    const cas = typeof over === 'object' && over.cas !== NO_CAS ? over.cas : undefined;
    const request =
      cas !== undefined
        ? compareAndSwap(serverKey, payload, ttl, cas)
        : storage(over === 'anything' ? 'set' : over ? 'replace' : 'add', serverKey, payload, ttl);
    // If it were sent twice, both copies would have one id, and a late first copy could not be told from the second.
    request.repeatable = false;
    // However late such a `cas` arrives, it changes no value. Disowning it would only lose the entry.
    const mayHarm = this.node.isUp && !(isSameValue && cas !== undefined);
    return send(this.node, request, location).catch((error: MemcachedError) => {
      if (mayHarm && IN_DOUBT.includes(error.code)) this.journal.disown(entry.id, serverKey);
      throw error;
    });
  }
}
