import { MemcachedError } from '../../base/errors.js';
import { type ItemReader, Retrieval } from '../../protocol/call.js';
import { deletion, payloadOf, storage } from '../../protocol/requests.js';
import type { Node } from '../../transport/node.js';
import { randomId } from '../format/entry.js';

/** No entry has this token, so a stamp that is missing or damaged matches none. */
export const NO_TOKEN = 0;

const MOST_REMEMBERED = 10_000;
const CREATION_ATTEMPTS = 4;

const readToken: ItemReader<number> = (bytes, start, end) => {
  const token = end - start < 16 ? Number(bytes.toString('latin1', start, end)) : NO_TOKEN;
  return Number.isInteger(token) && token > 0 && token < 2 ** 48 ? token : NO_TOKEN;
};

/** One read of a stamp, which all calls of a flush share. It settles before the calls behind it on its lane. */
export class StampRead {
  readonly call: Retrieval<number>;
  /** Never rejects. */
  readonly settled: Promise<void>;
  isSettled = false;
  /** `undefined` if there is no such stamp. */
  found: number | undefined = undefined;
  error: MemcachedError | undefined = undefined;

  constructor(key: string, lane: number, onSettled: () => void) {
    let settle: () => void;
    this.settled = new Promise((resolve) => {
      settle = resolve;
    });
    const finish = (found: number | undefined, error?: MemcachedError): void => {
      this.isSettled = true;
      this.found = found;
      this.error = error;
      onSettled();
      settle();
    };
    this.call = new Retrieval('get', key, readToken, finish, (error) => finish(undefined, error));
    this.call.lane = lane;
  }

  /** Throws if the read failed. */
  get token(): number {
    if (this.error) throw this.error;
    return this.found ?? NO_TOKEN;
  }
}

/** The stamps of one node. */
export class Stamps {
  readonly #node: Node;
  readonly #lastSeen = new Map<string, number>();
  /** Per lane, the latest read of each stamp, until it settles. */
  readonly #reads: Map<string, StampRead>[] = [];
  readonly #creations = new Map<string, Promise<number>>();

  constructor(node: Node) {
    this.#node = node;
  }

  /** The token that a write may try first. */
  lastSeen(key: string): number {
    return this.#lastSeen.get(key) ?? NO_TOKEN;
  }

  /** A read that has left already may predate an invalidation that the caller knows of, so only an unsent one is shared. */
  read(key: string, lane: number): StampRead {
    this.#reads[lane] ??= new Map();
    const reads = this.#reads[lane];
    const latest = reads.get(key);
    if (latest?.call.sends === 0) return latest;
    const read: StampRead = new StampRead(key, lane, () => {
      if (reads.get(key) === read) reads.delete(key);
      this.#remember(key, read.found ?? NO_TOKEN);
    });
    reads.set(key, read);
    this.#node.submit(read.call);
    return read;
  }

  /** The stamp's current token. A missing stamp is created. */
  async ensure(key: string, lane: number, earlier?: StampRead): Promise<number> {
    for (let attempt = 0; attempt < CREATION_ATTEMPTS; attempt++) {
      const read = (attempt === 0 && earlier) || this.read(key, lane);
      await read.settled;
      const token = read.token || (await this.#create(key, read.found !== undefined));
      if (token !== NO_TOKEN) return token;
    }
    const message = 'A stamp vanishes as soon as it is stored. Check that the server has memory to spare.';
    throw new MemcachedError('SERVER', message, { server: this.#node.address });
  }

  /** Deletes an item, which may be a stamp. */
  remove(key: string): Promise<boolean> {
    this.#lastSeen.delete(key);
    for (const reads of this.#reads) reads?.delete(key);
    return this.#node.send(deletion(key));
  }

  /** `NO_TOKEN` if somebody else was first. An `add` is never repeated, so no token ever comes back. */
  #create(key: string, damaged: boolean): Promise<number> {
    let creation = this.#creations.get(key);
    if (!creation) {
      const token = randomId();
      const cleared = damaged && this.remove(key);
      const added = this.#node.send(storage('add', key, payloadOf(String(token)), 0));
      creation = Promise.all([added, cleared])
        .then(([won]) => this.#remember(key, won ? token : NO_TOKEN))
        .finally(() => this.#creations.delete(key));
      this.#creations.set(key, creation);
    }
    return creation;
  }

  #remember(key: string, token: number): number {
    if (this.#lastSeen.size >= MOST_REMEMBERED && !this.#lastSeen.has(key)) this.#lastSeen.clear();
    this.#lastSeen.set(key, token);
    return token;
  }
}
