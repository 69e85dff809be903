// Invariant: an entry is valid only while each of its stamps still holds the token that the entry recorded.
//
// A stamp is a small item with a random token. Each server has its own for every namespace and tag. Deleting a stamp
// invalidates all of its entries at once, and for good: the next stamp gets a new token, so an old one never returns.
// When memcached evicts a stamp, entries are lost in the same way, and none comes back.

import { MemcachedError } from '../../base/errors.js';
import type { CasToken } from '../../protocol/call.js';
import { type ItemReader, type Payload, type Request, Retrieval } from '../../protocol/call.js';
import { compareAndSwap, deletion, payloadOf, storage, touch } from '../../protocol/requests.js';
import type { Node } from '../../transport/node.js';
import { randomId, ttlUntil } from '../format/entry.js';
import { isTagKey, namespaceStampKeyOf } from '../format/keyspace.js';
import { NO_CAS, type Route, send, submit } from './commands.js';

/** A stamp as its server has it. */
export interface Stamp {
  /** `NO_TOKEN` if the item is damaged. */
  token: number;
  /** In Unix milliseconds; `Infinity` is never. */
  expiresAt: number;
  cas: CasToken | undefined;
}

/** A stamp on its way to the server. An entry may record its token at once, and is simply invalid if it loses. */
export interface NewStamp {
  stamp: Stamp;
  /** False if somebody else was first. */
  stored: Promise<boolean>;
}

/** The commands on a stamp take the lane of the entry that they are for, to keep their order with it. */
export type StampRoute = Required<Route>;

/** No entry has this token, so a stamp that is missing or damaged matches none. */
export const NO_TOKEN = 0;

const MOST_REMEMBERED = 10_000;
const ATTEMPTS = 4;
/** Each lost attempt means that another process has prolonged the stamp, so few are ever needed. */
const PROLONG_ATTEMPTS = 16;
/** A tag's stamp gets twice the life that it needs, so that few writes must prolong it. These bound the extra time. */
const SLACK = { least: 1000, most: 3_600_000 };
/**
 * memcached evicts among items of like size. Tags and guards come in any number, so their stamps get zeros in front
 * until key and token take this many bytes. They then cannot push out the smaller stamp of a namespace.
 */
const PADDED_BYTES = 70;
const ZERO = 0x30;
const SPACE = 0x20;
const LAST_EXPIRY = (2 ** 31 - 1) * 1000;

const readStamp: ItemReader<Stamp> = (bytes, start, end, { flags, cas }) => {
  let number = 0;
  let first = start;
  let last = end - 1;
  while (first < last && bytes[first] === ZERO) first++;
  // `incr` leaves spaces where it has dropped zeros.
  while (first < last && bytes[last] === SPACE) last--;
  for (let at = first; at <= last; at++) {
    const digit = bytes[at]! - ZERO;
    number = digit >= 0 && digit <= 9 ? 10 * number + digit : Number.NaN;
  }
  return { token: number < 2 ** 48 ? number : NO_TOKEN, expiresAt: flags === 0 ? Infinity : flags * 1000, cas };
};

/** One read of a stamp, which all calls that go out in the same write share. */
export class StampRead extends Retrieval<Stamp> {
  isRead = false;
  error: MemcachedError | undefined = undefined;
  readonly #onSettled: (read: StampRead) => void;
  #arrival: Promise<void> | undefined = undefined;
  #wake: (() => void) | undefined = undefined;

  constructor(verb: 'get' | 'gets', key: string, onSettled: (read: StampRead) => void) {
    super(verb, key, readStamp, ignore, ignore);
    this.#onSettled = onSettled;
  }

  get token(): number {
    return this.item?.token ?? NO_TOKEN;
  }

  /** The promise is made on demand, because a stamp mostly arrives before anybody needs it. */
  async arrival(): Promise<void> {
    if (!this.isRead && !this.error) {
      this.#arrival ??= new Promise((wake) => {
        this.#wake = wake;
      });
      await this.#arrival;
    }
    if (this.error) throw this.error;
  }

  override succeed(stamp: Stamp | undefined): void {
    super.succeed(stamp);
    this.isRead = true;
    this.#onSettled(this);
    this.#wake?.();
  }

  override fail(error: MemcachedError): void {
    super.fail(error);
    this.error = error;
    this.#onSettled(this);
    this.#wake?.();
  }
}

function ignore(): void {}

/** `undefined` if all of the stamps have been read already. It rejects if one could not be. */
export function untilRead(reads: readonly StampRead[]): Promise<unknown> | undefined {
  for (const read of reads) if (!read.isRead) return Promise.all(reads.map((each) => each.arrival()));
  return undefined;
}

/** The stamps of one server. */
export class Stamps {
  readonly #node: Node;
  readonly #lastSeen = new Map<string, Stamp>();
  /** For each lane, the reads of its next write by their keys, and the first of them. */
  readonly #unsent: ({ first: StampRead; reads: Map<string, StampRead> } | undefined)[] = [];
  readonly #creations = new Map<string, NewStamp>();
  readonly #prolongations = new Map<string, { until: number; done: Promise<void> }>();

  constructor(node: Node) {
    this.#node = node;
  }

  /** The stamp that a write may try first. It may be out of date. */
  lastSeen(key: string): Stamp | undefined {
    return this.#lastSeen.get(key);
  }

  /** Only an unsent read is shared. One that has left may predate an invalidation that the caller knows of. */
  read(key: string, route: StampRoute): StampRead {
    // A lane sends in order, so none of its reads has left while the first has not.
    const unsent = this.#unsent[route.lane]?.first.sends === 0 ? this.#unsent[route.lane] : undefined;
    const shared = unsent?.reads.get(key);
    if (shared && !shared.error) return shared;
    const read = new StampRead('get', key, this.#onRead);
    if (unsent) unsent.reads.set(key, read);
    else this.#unsent[route.lane] = { first: read, reads: new Map().set(key, read) };
    submit(this.#node, read, route);
    return read;
  }

  readAlone(verb: 'get' | 'gets', key: string, route: StampRoute): StampRead {
    const read = new StampRead(verb, key, ignore);
    submit(this.#node, read, route);
    return read;
  }

  /** The current stamp. A missing one is created, to last until `until` at least. */
  async ensure(key: string, route: StampRoute, until: number): Promise<Stamp> {
    for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
      const read = this.read(key, route);
      await read.arrival();
      if (read.token !== NO_TOKEN) {
        this.#remember(key, read.item);
        return read.item!;
      }
      const { stamp, stored } = this.create(key, route, until, read.item !== undefined);
      if (await stored) return stamp;
    }
    const message = 'A stamp vanishes as soon as it is stored. Check that the server has memory to spare.';
    throw new MemcachedError('SERVER', message, { server: this.#node.address });
  }

  /**
   * Creates a stamp that is missing or damaged.
   * The `add` is never sent twice: a second one could restore the token after an invalidation had deleted it.
   */
  create(key: string, route: StampRoute, until: number, isDamaged: boolean): NewStamp {
    const running = this.#creations.get(key);
    if (running) return running;
    const stamp = { token: randomId(), expiresAt: isTagKey(key) ? withSlack(until) : Infinity, cas: undefined };
    const cleared = isDamaged && send(this.#node, deletion(key), route);
    const added = send(this.#node, storage('add', key, payloadFor(key, stamp), ttlUntil(stamp.expiresAt)), route);
    const stored = Promise.all([added, cleared])
      .then(([won]) => {
        this.#remember(key, won ? stamp : undefined);
        return won;
      })
      .finally(() => this.#creations.get(key) === creation && this.#creations.delete(key));
    const creation: NewStamp = { stamp, stored };
    this.#creations.set(key, creation);
    return creation;
  }

  /** Makes a stamp last until `until`, unless it is gone or does already. Never rejects: a failure only costs entries. */
  prolong(key: string, route: StampRoute, until: number): Promise<void> {
    const running = this.#prolongations.get(key);
    if (running) {
      running.until = Math.max(running.until, until);
      return running.done;
    }
    const run = async (): Promise<void> => {
      for (let attempt = 0; attempt < PROLONG_ATTEMPTS; attempt++) {
        const stamp = await this.#rewrite(key, route, () => prolongation.until).catch(() => undefined);
        if (!stamp || stamp.expiresAt >= prolongation.until) break;
      }
      this.#prolongations.delete(key);
    };
    const prolongation = { until, done: run() };
    this.#prolongations.set(key, prolongation);
    return prolongation.done;
  }

  /** Deletes a stamp, or any other item. */
  remove(key: string, route: Route): Promise<boolean> {
    return this.change(deletion(key), route);
  }

  /** Sends a command after which no read or creation of its key that began before is shared. */
  change<T>(request: Request<T>, route: Route): Promise<T> {
    this.#lastSeen.delete(request.key);
    this.#creations.delete(request.key);
    for (const unsent of this.#unsent) unsent?.reads.delete(request.key);
    return send(this.#node, request, route);
  }

  /**
   * `touch` could shorten a life that another process has just prolonged. So the expiry is kept in the item's flags,
   * and changed with `cas`, which also cannot bring back a stamp that was deleted meanwhile.
   * Resolves with the stamp as it is afterwards, as far as we know.
   */
  async #rewrite(key: string, route: StampRoute, wantedUntil: () => number): Promise<Stamp | undefined> {
    const read = this.readAlone('gets', key, route);
    await read.arrival();
    const found = read.item;
    const until = wantedUntil();
    if (!found || found.expiresAt >= until) return found;
    const longer = { ...found, expiresAt: found.cas === NO_CAS ? Infinity : withSlack(until) };
    const request =
      found.cas === NO_CAS
        ? touch(key, 0)
        : compareAndSwap(key, payloadFor(key, longer), ttlUntil(longer.expiresAt), found.cas!);
    return (await send(this.#node, request, route)) ? longer : found;
  }

  readonly #onRead = (read: StampRead): void => {
    const { key, lane } = read;
    if (this.#unsent[lane!]?.first === read) this.#unsent[lane!] = undefined;
    // Only writes use what is remembered, so the many tags that are only read stay out of it.
    if (this.#lastSeen.has(key)) this.#remember(key, read.item);
  };

  #remember(key: string, stamp: Stamp | undefined): void {
    if (!stamp?.token) return void this.#lastSeen.delete(key);
    if (this.#lastSeen.size >= MOST_REMEMBERED && !this.#lastSeen.has(key)) this.#lastSeen.clear();
    this.#lastSeen.set(key, stamp);
  }
}

/** In whole seconds, as the flags hold it. */
function withSlack(until: number): number {
  const expiresAt = until + Math.min(Math.max(until - Date.now(), SLACK.least), SLACK.most);
  return expiresAt > LAST_EXPIRY ? Infinity : Math.ceil(expiresAt / 1000) * 1000;
}

function payloadFor(key: string, { token, expiresAt }: Stamp): Payload {
  const digits = key === namespaceStampKeyOf(key) ? 0 : PADDED_BYTES - Buffer.byteLength(key);
  return payloadOf(String(token).padStart(digits, '0'), expiresAt === Infinity ? 0 : expiresAt / 1000);
}
