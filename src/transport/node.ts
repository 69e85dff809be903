import { MemcachedError } from '../base/errors.js';
import { fitsAnyServer, tooLarge } from '../limits/slabs.js';
import { HASHES } from '../placement/hashes.js';
import { addressOf, type Server } from '../placement/servers.js';
import { type Call, Command, type Request, Retrieval } from '../protocol/call.js';
import { readText } from '../protocol/item-readers.js';
import { isAtConnectionLimit } from '../protocol/refusals.js';
import { stats } from '../protocol/requests.js';
import { Backlog } from './backlog.js';
import { Connection, type Endpoint } from './connection.js';
import { Health } from './health.js';
import { type Limits, ServerLimits } from './server-limits.js';
import type { TransportSettings } from './settings.js';
import type { Watchdog } from './watchdog.js';

export interface NodeListener {
  onDown(node: Node, outage: MemcachedError): void;
  onUp(node: Node): void;
  onConnected(node: Node): void;
}

/** A reply may announce this much even before the server's own limit is known. */
const PLAUSIBLE_VALUE_BYTES = 128 * 1024 * 1024;
const WAY_OUT = 'Store less, or start memcached with a larger -I (and set maxItemSize behind a proxy).';

/** A call that checks whether a server answers. It is a `get`, because every server and proxy knows that command. */
export function probe(resolve: (item: unknown) => void, reject: (error: MemcachedError) => void): Call {
  return new Retrieval('get', 'memcached-ring#probe', readText, resolve, reject);
}

/** One server: its pool of connections, its health and its limits. */
export class Node {
  readonly address: string;
  readonly limits: ServerLimits;
  readonly #endpoint: Endpoint;
  readonly #backlog: Backlog;
  readonly #health: Health;
  readonly #pool: Connection[];
  /** Connections that serve one call each. */
  readonly #asides = new Set<Connection>();
  /** Calls that wait, in order, for the server's limits. */
  #held: Call[] | undefined;
  #retired = false;

  constructor(server: Server, settings: TransportSettings, watchdog: Watchdog, listener: NodeListener) {
    this.address = addressOf(server);
    this.limits = new ServerLimits(() => this.#askSettings(), settings.maxItemSize);
    const maxValueBytes = (): number => Math.max(PLAUSIBLE_VALUE_BYTES, this.limits.itemSizeMax);
    this.#backlog = new Backlog(this.address, settings, watchdog);
    this.#endpoint = { server, settings, watchdog, backlog: this.#backlog, maxValueBytes };
    this.#health = new Health({
      probe: () => this.#probe(),
      onDown: (outage) => {
        // The listener hears first, so that it already routes around this server when the stranded calls are offered.
        listener.onDown(this, outage);
        this.#strandAll(outage);
      },
      onUp: () => {
        this.limits.forget();
        listener.onUp(this);
      },
    });
    const onReady = (): void => listener.onConnected(this);
    const onLoss = (suspicious: boolean): void => {
      this.limits.forget();
      if (suspicious) this.#health.suspect();
    };
    const poolListener = { onReady, onLoss, onUnreachable: (error: MemcachedError) => this.#markDown(error) };
    this.#pool = Array.from({ length: settings.poolSize }, () => new Connection(this.#endpoint, poolListener));
  }

  get isUp(): boolean {
    return this.#health.outage === undefined;
  }

  get pending(): number {
    return this.#backlog.calls.count;
  }

  /** A key always takes the same connection, which keeps its calls in order. */
  laneOf(key: string): number {
    return this.#pool.length === 1 ? 0 : HASHES.crc32(key) % this.#pool.length;
  }

  /** Resolves when a server that is down has been probed once more. */
  probeNow(): Promise<void> {
    return this.#health.probeNow();
  }

  pauseProbes(): void {
    this.#health.pause();
  }

  resumeProbes(): void {
    this.#health.resume();
  }

  submit(call: Call): void {
    if (this.#admit(call)) this.#dispatch(call);
  }

  send<T>(request: Request<T>): Promise<T> {
    return new Promise((resolve, reject) => this.submit(new Command(request, resolve, reject)));
  }

  /** Sends a request on a socket of its own, because a proxy may hang up on it. */
  sendAside<T>(request: Request<T>, timeout: number = this.#endpoint.settings.timeout): Promise<T> {
    return this.#aside('request', (connection, resolve, reject) => {
      const call = new Command(request, resolve, reject);
      call.deadline = this.#endpoint.watchdog.deadlineIn(timeout);
      if (this.#admit(call)) connection.submit(call);
    });
  }

  /** `sendAside` for an answer of any length. It times out only when no line has come for `silence` milliseconds. */
  streamAside<T>(request: Request<T>, silence: number): Promise<T> {
    const { watchdog } = this.#endpoint;
    return this.#aside('request', (connection, resolve, reject) => {
      const interpret: Request<T>['interpret'] = (line) => {
        call.deadline = watchdog.deadlineIn(silence);
        return request.interpret(line);
      };
      const call = new Command({ ...request, interpret }, resolve, reject);
      call.deadline = watchdog.deadlineIn(silence);
      if (this.#admit(call)) connection.submit(call);
    });
  }

  /** Waits for the pending calls, then closes the sockets. A later call opens new ones. */
  async hangUp(): Promise<void> {
    while (this.pending > 0) await this.#backlog.calls.idle();
    if (this.#retired) this.#strandAll(this.#closed());
    else for (const connection of this.#pool) connection.abort(this.#closed());
  }

  /** Hangs up and stops probing. A later call is still served, because it may be the next step of work in progress. */
  retire(): Promise<void> {
    this.#retired = true;
    this.#health.stop();
    return this.hangUp();
  }

  #admit(call: Call): boolean {
    const { outage } = this.#health;
    if (outage) this.#strand(call, outage);
    if (outage || !this.#backlog.admit(call)) return false;
    if (this.#retired && this.pending === 1) void this.hangUp();
    return true;
  }

  #dispatch(call: Call, limits?: Limits): void {
    if (this.#held) this.#held.push(call);
    else if (call.kind === 'retrieval' || this.#passesLimits(call, limits)) {
      this.#pool[call.lane ?? this.laneOf(call.key)]!.submit(call);
    }
  }

  /** Whether the server takes the call's value. If not, the call has been failed, or held until the limits are known. */
  #passesLimits(call: Command<unknown>, learnt?: Limits): boolean {
    const { key, payload } = call.request;
    if (!payload) return true;
    const keyBytes = Buffer.byteLength(key);
    if (fitsAnyServer(keyBytes, payload.bytes)) return true;
    const limits = learnt ?? this.limits.known;
    if (!limits) {
      void this.#holdCalls(call);
      return false;
    }
    const limit = limits.slabs.maxValueSize(keyBytes, payload.flags);
    if (payload.bytes > limit) call.fail(limits.doubt ?? tooLarge(key, payload.bytes, limit, WAY_OUT, this.address));
    return payload.bytes <= limit;
  }

  async #holdCalls(first: Call): Promise<void> {
    const held = [first];
    this.#held = held;
    const limits = await this.limits.learn();
    this.#held = undefined;
    for (const call of held) this.#dispatch(call, limits);
  }

  async #askSettings(): Promise<Record<string, string> | undefined> {
    try {
      // The held calls' deadlines are running, so this question gets only half the time and leaves them the rest.
      return await this.sendAside(stats('settings'), Math.ceil(this.#endpoint.settings.timeout / 2));
    } catch (error) {
      const failure = error as MemcachedError;
      const isBusy = failure.code === 'TIMEOUT' || failure.code === 'OVERLOADED' || isAtConnectionLimit(failure);
      if (isBusy || !this.isUp) throw failure;
      return undefined;
    }
  }

  /** Resolves with what keeps the server from answering. A server that refuses the get has answered, so it is up. */
  async #probe(): Promise<MemcachedError | undefined> {
    const { settings, watchdog } = this.#endpoint;
    try {
      await this.#aside('probe', (connection, resolve, reject) => {
        const call = probe(resolve, reject);
        call.deadline = watchdog.deadlineIn(Math.max(settings.timeout, settings.connectTimeout));
        connection.submit(call);
      });
      return undefined;
    } catch (error) {
      return (error as MemcachedError).code === 'SERVER' ? undefined : (error as MemcachedError);
    }
  }

  async #aside<T>(
    purpose: 'request' | 'probe',
    start: (connection: Connection, resolve: (result: T) => void, reject: (error: MemcachedError) => void) => void,
  ): Promise<T> {
    const onUnreachable = (error: MemcachedError): void => {
      // A server with no room for one more socket still serves those of the pool, so only this call fails.
      // So does a probe, because `Health` judges whether its failure still counts.
      if (purpose === 'probe' || isAtConnectionLimit(error))
        for (const call of connection.abort(error)) call.fail(error);
      else this.#markDown(error);
    };
    const connection = new Connection(this.#endpoint, { onReady: () => {}, onLoss: () => {}, onUnreachable });
    this.#asides.add(connection);
    try {
      return await new Promise<T>((resolve, reject) => start(connection, resolve, reject));
    } finally {
      this.#asides.delete(connection);
      connection.abort(this.#closed());
    }
  }

  #markDown(error: MemcachedError): void {
    this.#health.markDown(error);
    // `onDown` does not run for a node that was down already, or is retired, and its calls must end too.
    this.#strandAll(error);
  }

  #strandAll(error: MemcachedError): void {
    const unsent = [...this.#pool, ...this.#asides].flatMap((connection) => connection.abort(error));
    for (const call of unsent.concat(this.#held?.splice(0) ?? [])) this.#strand(call, error);
  }

  #strand(call: Call, error: MemcachedError): void {
    call.ledger?.release(call);
    if (!call.reroute?.(call)) call.fail(error);
  }

  #closed(): MemcachedError {
    return new MemcachedError('CLOSED', 'The connection is closed.', { server: this.address });
  }
}
