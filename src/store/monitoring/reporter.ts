import { performance } from 'node:perf_hooks';
import { factChannel } from '../../base/channels.js';
import { type ErrorCode, MemcachedError } from '../../base/errors.js';
import { warn, warnOnceFor } from '../../base/warnings.js';
import type { Cluster } from '../../client/cluster.js';
import { announce } from '../../client/events.js';
import { methodOf } from '../../values/index.js';
import { tableOf } from '../format/keyspace.js';
import { debugFact, IS_DEBUGGING } from './debug-log.js';
import type { Fact, Finding, LookupEvent, MissReason, NotStoredReason } from './facts.js';
import type { Observed, Observer } from './observer.js';
import { Subscribers } from './subscribers.js';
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

/** The error that stands for a loader's failure which no caller saw. */
export function hiddenLoadFailure(cause: unknown): MemcachedError {
  const message =
    "A loader failed, and a stale value was served. The store's 'error' event has its error as the cause.";
  return new MemcachedError('LOAD_FAILED', message, { cause });
}

/**
 * Everything that happens in a store is told to this class, which counts it, publishes it, and warns if somebody must
 * act.
 */
export class Reporter {
  readonly tally: Tally = new Tally();
  readonly subscribers: Subscribers = new Subscribers();
  /** Set while the store is instrumented. */
  observer: Observer | undefined = undefined;
  readonly close: () => void;
  #lastFailureAt = -Infinity;

  constructor(cluster: Cluster) {
    this.close = cluster.follow({
      fault: (error) => this.report(error),
      down: ({ address }, error) => this.#tell('nodeDown', { server: address, error }),
      up: ({ address }) => {
        if (cluster.nodes.every((node) => node.isUp)) this.#lastFailureAt = -Infinity;
        this.#tell('nodeUp', { server: address });
      },
    });
  }

  /** Whether the debug log, OpenTelemetry or the diagnostics channel wants the facts. If not, none is built. */
  get isTapped(): boolean {
    return IS_DEBUGGING || this.observer !== undefined || factChannel.hasSubscribers;
  }

  /**
   * Counts a failure that the caller does not see, and emits it. A mistake in the program always gives one warning. An
   * outage or a failing loader gives one only if nobody listens for errors, and with `'each time'` it gives one again
   * for each failure.
   */
  report(error: MemcachedError, about?: Observed, warns?: 'each time'): void {
    const { code, message } = error;
    const isHeard = this.subscribers.of('error').some(({ isErrorHeard }) => isErrorHeard);
    this.tally.errors++;
    this.#publish(about, { kind: 'error', code, message });
    this.#tell('error', error);
    if (!isOutage(error)) this.warnOnce(error, about);
    else if (code !== 'LOAD_FAILED' && !warns) this.#noteOutage(error, isHeard);
    else if (isHeard) return;
    else if (warns) warn(message, code);
    else this.warnOnce(error, about);
  }

  /** Reports an outage, and throws any other error. */
  failOpen(error: unknown, about: Observed): false {
    if (!isOutage(error)) throw error;
    this.report(error, about);
    return false;
  }

  /** A refused value names its field, so each has a warning of its own. Other messages differ only by their keys. */
  warnOnce({ code, message }: MemcachedError, about?: Observed): void {
    warnOnceFor(methodOf(about), this, code === 'CODEC' ? message : code, message, code);
  }

  lookup(about: Observed, result: LookupEvent['result'], reason?: string, isFallback = false, table?: string): void {
    this.tally.lookup(methodOf(about), result, isFallback);
    if (reason) this.tally.reason(reason);
    if (this.isTapped) this.#publish(about, { kind: 'lookup', result, reason, isFallback, ...(table && { table }) });
    if (this.subscribers.has('lookup')) this.#tellOfKey('lookup', about, { result, reason });
  }

  /** `changedStamp` is the one through which its entry was invalidated, if that is known. */
  miss(about: Observed, reason: MissReason | undefined, changedStamp: string | undefined): void {
    const table = changedStamp && tableOf(changedStamp);
    if (table) this.tally.ofTable(table).misses++;
    this.lookup(about, 'miss', reason, false, table);
  }

  notStored(about: Observed, reason: NotStoredReason): void {
    this.tally.of(methodOf(about)).notStored++;
    this.tally.reason(reason);
    this.#publish(about, { kind: 'notStored', reason });
    this.#tellOfKey('notStored', about, { reason });
  }

  /** Runs a loader. */
  load(about: Observed, loader: () => unknown): unknown {
    this.tally.of(methodOf(about)).loads++;
    return this.isTapped ? this.#timed(about, loader) : loader();
  }

  /** Tells of a change once it has ended. */
  change(operation: string, about: Observed, work: Promise<boolean>, tags?: readonly string[]): Promise<boolean> {
    const tell = (result: boolean | 'rejected'): void =>
      this.#publish(about, { kind: 'change', operation, tags, result });
    if (this.isTapped) work.then(tell, () => tell('rejected'));
    return work;
  }

  async #timed(about: Observed, loader: () => unknown): Promise<unknown> {
    const beganAt = performance.now();
    let hasFailed = true;
    try {
      const result = await loader();
      hasFailed = false;
      return result;
    } finally {
      this.#publish(about, { kind: 'load', milliseconds: performance.now() - beganAt, hasFailed });
    }
  }

  #noteOutage({ message, code }: MemcachedError, isHeard: boolean): void {
    const isNew = performance.now() - this.#lastFailureAt > QUIET_SPELL;
    this.#lastFailureAt = performance.now();
    if (!isNew || isHeard || this.subscribers.of('nodeDown').length > 0) return;
    warn(`${message} Callers get misses meanwhile. Listen to the store's 'error' event for each failure.`, code);
  }

  #publish(about: Observed | undefined, finding: Finding): void {
    if (!this.isTapped) return;
    const fact: Fact = { ...finding, namespace: about?.space?.name, key: about?.name, method: methodOf(about) };
    if (IS_DEBUGGING) debugFact(fact);
    (about?.observer ?? this.observer?.hear)?.(fact);
    factChannel.publish(fact);
  }

  #tell(event: string, details: object): void {
    for (const { store } of this.subscribers.of(event)) announce(store, event, details);
  }

  /** A store hears of its own keys and of those in the namespaces inside it, but not of another tenant's. */
  #tellOfKey(event: string, about: Observed, finding: object): void {
    const details = { key: about.name, method: methodOf(about), ...finding };
    for (const { store, space, isRoot } of this.subscribers.of(event)) {
      if (isRoot || space.path.every((part, at) => part === about.space!.path[at])) announce(store, event, details);
    }
  }
}
