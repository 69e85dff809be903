import { performance } from 'node:perf_hooks';
import { type ErrorCode, MemcachedError } from '../../base/errors.js';
import { warn, warnOnce } from '../../base/warnings.js';
import type { Cluster } from '../../client/cluster.js';
import { announce, type MemcachedEvents } from '../../client/events.js';
import type { Node } from '../../transport/node.js';
import type { Observed, Observer } from './observer.js';
import type { Subscriber } from './subscribers.js';
import { Subscribers } from './subscribers.js';

/** What a store and its namespaces have done since they were made. */
export interface Counters {
  /** Reads that found a value, stale ones included. */
  hits: number;
  /** Hits that were past their TTL. */
  staleHits: number;
  misses: number;
  /** Runs of a loader. */
  loads: number;
  /** Failures that were reported and not thrown. */
  errors: number;
}

const CALLERS_MISTAKES: readonly ErrorCode[] = ['INVALID_KEY', 'INVALID_ARGUMENT', 'VALUE_TOO_LARGE', 'CODEC'];
/** An outage that marked no node down is over after this long without a failure. */
const QUIET_SPELL = 60_000;

/** Whether an error is the cache's own trouble, which its caller must be spared. */
export function isOutage(error: unknown): error is MemcachedError {
  return error instanceof MemcachedError && !CALLERS_MISTAKES.includes(error.code);
}

/** Tells the application what the store keeps from its callers. */
export class Reporter {
  readonly counters: Counters = { hits: 0, staleHits: 0, misses: 0, loads: 0, errors: 0 };
  /** How many calls ran without the cache, by the reason. */
  readonly reasons: Record<string, number> = {};
  /** Set while the store is instrumented. */
  observer: Observer | undefined;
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
    this.warnOfMistake(error);
  }

  /** A refused value names its field, so each has a warning of its own. Other messages differ only by their keys. */
  warnOfMistake(error: MemcachedError): void {
    warnOnce(this, error.code === 'CODEC' ? error.message : error.code, error.message, error.code);
  }

  /** Reports what somebody has to act on, with a warning each time if nobody listens. */
  needsAttention(error: MemcachedError): void {
    if (!this.#error(error)) warn(error.message, error.code);
  }

  countRead(isHit: boolean, call: Observed): void {
    call.observer?.onRead(isHit);
    if (isHit) this.counters.hits++;
    else this.counters.misses++;
  }

  countUncached(call: { method: string | undefined; reason: string; message?: string; code?: ErrorCode }): void {
    const { method, reason, message, code } = call;
    this.reasons[reason] = (this.reasons[reason] ?? 0) + 1;
    if (message) warnOnce(this, `${method} ${reason}`, message, code);
  }

  countStaleHit(call: Observed): void {
    call.observer?.onStaleValue();
    this.counters.staleHits++;
  }

  /** Reports a loader's failure that no caller saw, because a stale value was served. */
  hiddenLoadFailure(cause: unknown, call: Observed): void {
    const error = new MemcachedError('LOAD_FAILED', 'A loader failed, and a stale value was served. See the cause.', {
      cause,
    });
    if (!this.#error(error, call)) warnOnce(this, error.code, error.message, error.code);
  }

  subscribe(store: Subscriber, isRoot: boolean): void {
    this.#subscribers.add(store, isRoot);
  }

  unsubscribe(store: Subscriber): void {
    this.#subscribers.delete(store);
  }

  close(): void {
    this.#follow('off');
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
    (call?.observer ?? this.observer)?.onError(error);
    this.counters.errors++;
    const heard = [...this.#subscribers].some(({ isErrorHeard }) => isErrorHeard);
    this.#tell('error', error);
    return heard;
  }

  #tell<Name extends keyof MemcachedEvents>(name: Name, ...details: MemcachedEvents[Name]): void {
    for (const { store } of this.#subscribers) announce(store, name, ...details);
  }
}
