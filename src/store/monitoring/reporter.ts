import { performance } from 'node:perf_hooks';
import { type ErrorCode, MemcachedError } from '../../base/errors.js';
import { warn, warnOnceFor } from '../../base/warnings.js';
import type { Cluster } from '../../client/cluster.js';
import { announce, type MemcachedEvents } from '../../client/events.js';
import type { Node } from '../../transport/node.js';
import { methodOf } from '../../values/index.js';
import type { LookupEvent, NotStoredReason } from './facts.js';
import type { Observed } from './observer.js';
import { FactStream } from './stream.js';
import { type Subscriber, Subscribers } from './subscribers.js';
import { Tally } from './tally.js';

const CALLERS_MISTAKES: readonly ErrorCode[] = ['INVALID_KEY', 'INVALID_ARGUMENT', 'VALUE_TOO_LARGE', 'CODEC'];
const REASONS: Partial<Record<ErrorCode, NotStoredReason>> = {
  CODEC: 'refused',
  VALUE_TOO_LARGE: 'too-large',
  INVALID_ARGUMENT: 'too-many-tags',
  CLOSED: 'closed',
};
/** An outage that marked no node down is over after this long without a failure. */
const QUIET_SPELL = 60_000;

/** Whether an error is the cache's own trouble, which its caller must be spared. */
export function isOutage(error: unknown): error is MemcachedError {
  return error instanceof MemcachedError && !CALLERS_MISTAKES.includes(error.code);
}

/** Why a value was not stored, if this was the error. */
export function reasonOf({ code }: MemcachedError): NotStoredReason {
  return REASONS[code] ?? 'outage';
}

/** The store tells it what happens. It counts that, passes it on as a fact, and warns if somebody must act. */
export class Reporter {
  readonly tally: Tally = new Tally();
  readonly stream: FactStream = new FactStream();
  readonly #subscribers = new Subscribers();
  readonly #cluster: Cluster;
  #lastFailureAt = -Infinity;

  constructor(cluster: Cluster) {
    this.#cluster = cluster;
    this.#follow('on');
  }

  /** Reports a call that failed open. With nobody listening, each outage warns once. */
  readonly outage = (error: MemcachedError, call?: Observed): void => {
    const isNew = performance.now() - this.#lastFailureAt > QUIET_SPELL;
    this.#lastFailureAt = performance.now();
    const heard =
      this.#error(error, call) || [...this.#subscribers].some(({ store }) => store.listenerCount('nodeDown') > 0);
    if (isNew && !heard)
      warn(
        `${error.message} Callers get misses meanwhile. Listen to the store's 'error' event for each failure.`,
        error.code,
      );
  };

  /** Reports an outage, and throws any other error. */
  failOpen(error: unknown, call: Observed): false {
    if (!isOutage(error)) throw error;
    this.outage(error, call);
    return false;
  }

  /** Reports why a value was not cached or not read. What only a change to the program can cure warns once. */
  uncached(error: MemcachedError, call?: Observed): void {
    if (!CALLERS_MISTAKES.includes(error.code)) {
      this.outage(error, call);
      return;
    }
    this.#error(error, call);
    this.warnOfMistake(error, call);
  }

  /** A refused value names its field, so each has a warning of its own. Other messages differ only by their keys. */
  warnOfMistake(error: MemcachedError, call?: Observed): void {
    warnOnceFor(methodOf(call), this, error.code === 'CODEC' ? error.message : error.code, error.message, error.code);
  }

  /** Reports what somebody has to act on, with a warning each time if nobody listens. */
  needsAttention(error: MemcachedError): void {
    if (!this.#error(error)) warn(error.message, error.code);
  }

  lookup(key: Observed, result: LookupEvent['result'], reason?: string, isFallback = false): void {
    const { tally, stream } = this;
    tally.lookup(methodOf(key), result, isFallback);
    if (reason) tally.reason(reason);
    if (stream.isTapped || !stream.lookup.isEmpty) stream.publish(key, { kind: 'lookup', result, reason, isFallback });
  }

  notStored(key: Observed, reason: NotStoredReason): void {
    const { tally, stream } = this;
    tally.of(methodOf(key)).notStored++;
    tally.reason(reason);
    if (stream.isTapped || !stream.notStored.isEmpty) stream.publish(key, { kind: 'notStored', reason });
  }

  /** Runs a loader. */
  load(key: Observed, loader: () => unknown): unknown {
    this.tally.of(methodOf(key)).loads++;
    return this.stream.isTapped ? this.#timed(key, loader) : loader();
  }

  /** Tells of a change once it has ended. */
  change(operation: string, about: Observed, work: Promise<boolean>, tags?: readonly string[]): Promise<boolean> {
    if (!this.stream.isTapped) return work;
    const tell = (result: boolean | 'rejected'): void =>
      this.stream.publish(about, { kind: 'change', operation, tags, result });
    work.then(tell, () => tell('rejected'));
    return work;
  }

  /** Reports a loader's failure that no caller saw, because a stale value was served. */
  hiddenLoadFailure(cause: unknown, call: Observed): void {
    const error = new MemcachedError('LOAD_FAILED', 'A loader failed, and a stale value was served. See the cause.', {
      cause,
    });
    const warning = "A loader failed, and a stale value was served. Listen to the store's 'error' event for the cause.";
    if (!this.#error(error, call)) warnOnceFor(methodOf(call), this, error.code, warning, error.code);
  }

  subscribe(store: Subscriber): void {
    this.#subscribers.add(store);
    this.stream.subscribe(store);
  }

  unsubscribe(store: Subscriber): void {
    this.#subscribers.delete(store);
    this.stream.unsubscribe(store);
  }

  close(): void {
    this.#follow('off');
  }

  async #timed(key: Observed, loader: () => unknown): Promise<unknown> {
    const beganAt = performance.now();
    let hasFailed = true;
    try {
      const result = await loader();
      hasFailed = false;
      return result;
    } finally {
      this.stream.publish(key, { kind: 'load', milliseconds: performance.now() - beganAt, hasFailed });
    }
  }

  #follow(method: 'on' | 'off'): void {
    this.#cluster[method]('down', this.#onDown);
    this.#cluster[method]('up', this.#onUp);
    this.#cluster[method]('fault', this.outage);
  }

  readonly #onDown = ({ address }: Node, error: MemcachedError): void =>
    this.#tell('nodeDown', { server: address, error });

  readonly #onUp = ({ address }: Node): void => {
    if (this.#cluster.nodes.every((node) => node.isUp)) this.#lastFailureAt = -Infinity;
    this.#tell('nodeUp', { server: address });
  };

  /** Whether the application heard of it. */
  #error(error: MemcachedError, call?: Observed): boolean {
    this.tally.errors++;
    if (this.stream.isTapped) this.stream.publish(call, { kind: 'error', code: error.code, message: error.message });
    const heard = [...this.#subscribers].some(({ isErrorHeard }) => isErrorHeard);
    this.#tell('error', error);
    return heard;
  }

  #tell<Name extends keyof MemcachedEvents>(name: Name, ...details: MemcachedEvents[Name]): void {
    for (const { store } of this.#subscribers) announce(store, name, ...details);
  }
}
