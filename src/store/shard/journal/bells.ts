import { performance } from 'node:perf_hooks';
import { payloadOf, storage } from '../../../protocol/requests.js';
import type { Node } from '../../../transport/node.js';
import { randomId } from '../../format/entry.js';
import { BELL } from '../../format/keyspace.js';
import { fetchItem, type Route, send } from '../commands.js';

/** One read of a holder's bell, begun at a time of `performance.now()`. */
export interface BellRead {
  askedAt: number;
  value: Promise<string | undefined>;
}

/** A bell and the copies that it speaks of take one connection, so that they are read in order. */
export const IN_ORDER: Route = { batch: undefined, lane: 0 };

/** Call this after adding to a journal on the holder. */
export function ringBell(holder: Node): Promise<boolean> {
  return send(holder, storage('set', BELL, payloadOf(String(randomId())), 0), IN_ORDER);
}

/**
 * Each holder has one item, its bell, that changes whenever any journal on it grows. While that stays the same, there is
 * no need to read them. So one read serves for all the servers whose journals it may hold.
 */
export class Bells {
  readonly #latest = new WeakMap<Node, BellRead>();

  /** A read that began at `time` or later. */
  readSince(holder: Node, time: number): BellRead {
    const latest = this.#latest.get(holder);
    if (latest && latest.askedAt >= time) return latest;
    const value = fetchItem(holder, 'get', BELL, IN_ORDER).then((item) => item?.bytes.toString());
    const read = { askedAt: performance.now(), value };
    this.#latest.set(holder, read);
    value.catch(() => this.#latest.get(holder) === read && this.#latest.delete(holder));
    return read;
  }
}
