import { EventEmitter } from 'node:events';
import { clientChannel, traced } from '../base/channels.js';
import { type Duration, toMilliseconds } from '../base/duration.js';
import type { MemcachedError } from '../base/errors.js';
import { boolean, list, oneOf, readOptions, record } from '../base/options.js';
import { measureKey } from '../limits/key.js';
import type { ItemSize } from '../limits/slabs.js';
import { parseServers, type Server, type ServerList } from '../placement/servers.js';
import { type Call, Command, type ItemReader, type Request, Retrieval, type RetrievalVerb } from '../protocol/call.js';
import { CallBatch } from '../protocol/call-batch.js';
import { readBytes, readText } from '../protocol/item-readers.js';
import * as requests from '../protocol/requests.js';
import { type Node, probe } from '../transport/node.js';
import { readUint64, readWrite, type Value, type WriteOptions } from './arguments.js';
import { Cluster } from './cluster.js';
import { announce, type MemcachedEvents } from './events.js';
import { type ClientOptions, readClientOptions } from './options.js';

/** What `gets` finds. */
export interface Item {
  value: string;
  flags: number;
  /** Give it to `cas`. */
  cas: bigint;
}

/** What `ping` learns of one server. The latency is in milliseconds. */
export type Ping = { up: true; latency: number } | { up: false; error: MemcachedError };

type Reject = (error: MemcachedError) => void;

/** Registered, so that a store of the ESM build can use a client of the CommonJS build. */
const CLUSTER = Symbol.for('memcached-ring.cluster');

const readItem: ItemReader<Item> = (bytes, start, end, header) => ({
  value: readText(bytes, start, end, header),
  flags: header.flags,
  cas: BigInt(header.cas!),
});

/**
 * Plain memcached over a ring. Keys and bytes go on the wire as given, and every failure rejects.
 *
 * @example
 * const client = new MemcachedClient({ servers: 'cache-a, cache-b' });
 * await client.set('visits', '0', { ttl: '1d' });
 * await client.incr('visits'); // 1n
 */
export class MemcachedClient extends EventEmitter<MemcachedEvents> {
  readonly #cluster: Cluster;

  constructor(options?: ClientOptions) {
    super();
    this.#cluster = new Cluster(readClientOptions(options))
      .on('down', ({ address }, error) => announce(this, 'nodeDown', { server: address, error }))
      .on('up', ({ address }) => announce(this, 'nodeUp', { server: address }))
      .on('fault', (error) => announce(this, 'error', error));
    Object.defineProperty(this, CLUSTER, { value: this.#cluster });
  }

  /** The current server list. */
  get servers(): readonly Server[] {
    return this.#cluster.servers;
  }

  /** The value as UTF-8 text, or `undefined` on a miss. */
  get(key: string): Promise<string | undefined> {
    return this.#retrieve('get', 'get', key, readText);
  }

  /** The value as bytes, or `undefined` on a miss. */
  getBuffer(key: string): Promise<Buffer | undefined> {
    return this.#retrieve('getBuffer', 'get', key, readBytes);
  }

  /** The value with its flags and CAS token, or `undefined` on a miss. */
  gets(key: string): Promise<Item | undefined> {
    return this.#retrieve('gets', 'gets', key, readItem);
  }

  /** The values in the order of `keys`. With `partial`, a key that fails is a miss, unless all fail. */
  getMany(keys: readonly string[], options?: { partial?: boolean }): Promise<(string | undefined)[]> {
    return this.#start('getMany', undefined, (resolve, reject) => {
      const { partial } = readOptions(options, { partial: boolean }, 'getMany');
      let waiting = list(keys, 'keys').length;
      let failures = 0;
      // Each call keeps its own item, so one pair of callbacks serves them all.
      const countDown = (): void => {
        if (--waiting === 0) resolve(calls.map((call) => call.item));
      };
      const fail: Reject = (error) => {
        if (!partial || ++failures === calls.length) reject(error);
        countDown();
      };
      const calls = [...keys].map((key) => new Retrieval('get', key, readText, countDown, fail));
      if (calls.length === 0) resolve([]);
      else this.#submitBatch(calls, reject);
    });
  }

  /** The value as text, with a new TTL. A `get` and a `touch` in one write, since twemproxy has no `gat`. */
  getAndTouch(key: string, ttl: Duration): Promise<string | undefined> {
    return this.#start('getAndTouch', key, (resolve, reject) => {
      let found: string | undefined;
      const touch = requests.touch(key, toMilliseconds(ttl, 'ttl'));
      const read = new Retrieval('get', key, readText, (value) => (found = value), reject);
      this.#submit([read, new Command(touch, (touched) => resolve(touched ? found : undefined), reject)], reject);
    });
  }

  /** Stores the value. */
  set(key: string, value: Value, options?: WriteOptions): Promise<boolean> {
    return this.#store('set', key, value, options);
  }

  /** Stores the value only if the key is absent, and tells whether it did. */
  add(key: string, value: Value, options?: WriteOptions): Promise<boolean> {
    return this.#store('add', key, value, options);
  }

  /** Stores the value only if the key is present, and tells whether it did. */
  replace(key: string, value: Value, options?: WriteOptions): Promise<boolean> {
    return this.#store('replace', key, value, options);
  }

  /** Adds to the end of an existing value, which keeps its TTL and flags. False if there is none. */
  append(key: string, value: Value): Promise<boolean> {
    return this.#store('append', key, value);
  }

  /** Adds to the start of an existing value, which keeps its TTL and flags. False if there is none. */
  prepend(key: string, value: Value): Promise<boolean> {
    return this.#store('prepend', key, value);
  }

  /** Stores the value only if the item is unchanged since `gets` gave `cas`, and tells whether it did. */
  cas(key: string, value: Value, cas: bigint | string, options?: WriteOptions): Promise<boolean> {
    return this.#command('cas', key, () => {
      const { payload, ttl } = readWrite(value, options, 'cas');
      return requests.compareAndSwap(key, payload, ttl, readUint64(cas, 'cas'));
    });
  }

  /** Gives the item a new TTL. False if there is none. */
  touch(key: string, ttl: Duration): Promise<boolean> {
    return this.#command('touch', key, () => requests.touch(key, toMilliseconds(ttl, 'ttl')));
  }

  /** Adds to a counter, which wraps at 2^64. The new count, or `undefined` if there is no such key. */
  incr(key: string, delta: bigint | number = 1): Promise<bigint | undefined> {
    return this.#command('incr', key, () => requests.arithmetic('incr', key, readUint64(delta, 'delta')));
  }

  /** Subtracts from a counter, which stops at 0. The new count, or `undefined` if there is no such key. */
  decr(key: string, delta: bigint | number = 1): Promise<bigint | undefined> {
    return this.#command('decr', key, () => requests.arithmetic('decr', key, readUint64(delta, 'delta')));
  }

  /** Removes the item, and tells whether there was one. */
  delete(key: string): Promise<boolean> {
    return this.#command('delete', key, () => requests.deletion(key));
  }

  /** `set` for each item. A bad key or option among them rejects before any is sent. */
  setMany(items: readonly ({ key: string; value: Value } & WriteOptions)[]): Promise<boolean[]> {
    return this.#commands('setMany', () =>
      Array.from(list(items, 'items'), (item) => {
        const { key, value, ...options } = record(item, 'Each item');
        const { payload, ttl } = readWrite(value, options, 'setMany');
        return requests.storage('set', key as string, payload, ttl);
      }),
    );
  }

  /** `delete` for each key. A bad key among them rejects before any is sent. */
  deleteMany(keys: readonly string[]): Promise<boolean[]> {
    return this.#commands('deleteMany', () => Array.from(list(keys, 'keys'), (key) => requests.deletion(key)));
  }

  /** What the item would take on the key's server, by that server's own settings. */
  sizeOf(key: string, value: Value, options?: WriteOptions): Promise<ItemSize> {
    return traced(clientChannel, 'sizeOf', key, async () => {
      const keyBytes = measureKey(key);
      const { payload } = readWrite(value, options, 'sizeOf');
      await this.#cluster.prepare();
      const { slabs, doubt } = await this.#cluster.route(key).limits.learn();
      if (doubt) throw doubt;
      return slabs.sizeOf(keyBytes, payload.bytes, payload.flags);
    });
  }

  /** Each server's statistics, by address. */
  stats(group?: 'settings' | 'slabs' | 'items'): Promise<Record<string, Record<string, string>>> {
    return this.#askEvery('stats', (node) =>
      node.sendAside(
        requests.stats(group === undefined ? group : oneOf(['settings', 'slabs', 'items'])(group, 'group')),
      ),
    );
  }

  /** Each server's version, by address. */
  version(): Promise<Record<string, string>> {
    return this.#askEvery('version', (node) => node.sendAside(requests.version()));
  }

  /** Asks each server for an answer, and never rejects for one that gives none. By address. */
  ping(): Promise<Record<string, Ping>> {
    return this.#askEvery('ping', async (node): Promise<Ping> => {
      const sentAt = performance.now();
      try {
        await new Promise((resolve, reject) => node.submit(probe(resolve, reject)));
        return { up: true, latency: performance.now() - sentAt };
      } catch (error) {
        return { up: false, error: error as MemcachedError };
      }
    });
  }

  /** Empties every server of everything, whoever stored it. */
  async flushAll(): Promise<void> {
    await this.#askEvery('flushAll', (node) => node.sendAside(requests.flushAll()));
  }

  /** Switches to another server list at once. Resolves when the removed servers have finished their calls. */
  async setServers(servers: ServerList): Promise<void> {
    await this.#cluster.setServers(parseServers(servers));
  }

  /** Finishes the pending calls and closes the sockets. Later calls reject with `CLOSED`. */
  close(): Promise<void> {
    return this.#cluster.close();
  }

  #retrieve<T>(operation: string, verb: RetrievalVerb, key: string, read: ItemReader<T>): Promise<T | undefined> {
    return this.#start(operation, key, (resolve, reject) =>
      this.#submit([new Retrieval(verb, key, read, resolve, reject)], reject),
    );
  }

  #store(verb: requests.StorageVerb, key: string, value: Value, options?: WriteOptions): Promise<boolean> {
    return this.#command(verb, key, () => {
      const { payload, ttl } = readWrite(value, options, verb);
      return requests.storage(verb, key, payload, ttl);
    });
  }

  #command<T>(operation: string, key: string, build: () => Request<T>): Promise<T> {
    return this.#start(operation, key, (resolve, reject) =>
      this.#submit([new Command(build(), resolve, reject)], reject),
    );
  }

  #commands<T>(operation: string, build: () => Request<T>[]): Promise<T[]> {
    return this.#start(operation, undefined, (resolve, reject) => {
      const batch = build();
      const results = new Array<T>(batch.length);
      let waiting = batch.length;
      const calls = batch.map((request, at) => {
        const keep = (result: T): void => {
          results[at] = result;
          if (--waiting === 0) resolve(results);
        };
        return new Command(request, keep, reject);
      });
      if (calls.length === 0) resolve([]);
      else this.#submitBatch(calls, reject);
    });
  }

  #askEvery<T>(operation: string, ask: (node: Node) => Promise<T>): Promise<Record<string, T>> {
    return traced(clientChannel, operation, undefined, async () => {
      const preparing = this.#cluster.prepare();
      if (preparing) await preparing;
      const answers = this.#cluster.membership.nodes.map(async (node) => [node.address, await ask(node)] as const);
      return Object.fromEntries(await Promise.all(answers));
    });
  }

  /** The call's one promise. Bad input throws inside `begin`, and so rejects it. */
  #start<T>(
    operation: string,
    key: string | undefined,
    begin: (resolve: (result: T) => void, reject: Reject) => void,
  ): Promise<T> {
    return traced(clientChannel, operation, key, () => new Promise(begin));
  }

  #submitBatch(calls: Call[], reject: Reject): void {
    const batch = new CallBatch(calls.length);
    for (const call of calls) call.batch = batch;
    this.#submit(calls, reject);
  }

  #submit(calls: Call[], reject: Reject): void {
    const preparing = this.#cluster.prepare();
    if (preparing) preparing.then(() => this.#route(calls), reject);
    else this.#route(calls);
  }

  #route(calls: Call[]): void {
    for (const call of calls) this.#cluster.submit(call);
  }
}

/** @internal The cluster behind a client, or `undefined` for anything else. */
export function clusterOf(client: unknown): Cluster | undefined {
  return (client as Record<symbol, Cluster> | undefined)?.[CLUSTER];
}
