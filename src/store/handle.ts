import type { EventEmitter } from 'node:events';
import { Activity } from '../base/activity.js';
import { storeChannel, traced } from '../base/channels.js';
import { closedError } from '../client/cluster.js';
import type { CallBatch } from '../protocol/call-batch.js';
import type { AdapterHandle } from './adapter-handle.js';
import type { Keyspace } from './format/keyspace.js';
import type { Holds } from './holds.js';
import { KeyvDetector } from './keyv-detector.js';
import type { FactListener } from './monitoring/observer.js';
import type { Core } from './operations/core.js';
import type { GetOptions } from './options/call-options.js';
import { Call } from './ring/call.js';

/** What a method does once it is let in. `observer` is for its calls, if the store is instrumented. */
type Work<T> = (observer: FactListener | undefined) => Promise<T>;

/**
 * A store keeps its handle under this symbol, and has no private fields, since those throw when a tracing library has
 * wrapped it in a proxy. It is registered, so the ESM build and the CommonJS build recognise each other's stores.
 */
export const HANDLE: unique symbol = Symbol.for('memcached-ring.handle');

/**
 * Connects one store or namespace to the core. It lets calls in while the store is open, and waits for them as it
 * closes.
 */
export class StoreHandle {
  readonly store: EventEmitter;
  readonly holds: Holds;
  readonly keyv: KeyvDetector;
  readonly isRoot: boolean;
  /** The namespace that the store was made with, or the one inside it that Keyv has assigned. */
  space: Keyspace;
  /** The adapters that keep the store open. */
  readonly adapters: Set<object> = new Set();
  forAdapters: AdapterHandle | undefined;
  /** The calls that `close` waits for. `getOrSet` is not among them, since a loader may never settle. */
  readonly #calls = new Activity();
  #closing: Promise<void> | undefined;

  constructor(store: EventEmitter, holds: Holds, space: Keyspace, isRoot: boolean) {
    this.store = store;
    this.holds = holds;
    this.space = space;
    this.isRoot = isRoot;
    this.keyv = new KeyvDetector(store);
    this.#open();
    this.watchListeners();
  }

  get core(): Core {
    return this.holds.core;
  }

  get isClosed(): boolean {
    return this.#closing !== undefined || this.core.cluster.closed;
  }

  /** Whether the application listens for `error` itself. */
  get isErrorHeard(): boolean {
    return this.store.listenerCount('error') > this.keyv.count;
  }

  watchListeners(): void {
    this.store.off('newListener', this.#onNewListener).on('newListener', this.#onNewListener);
  }

  /** Opens the store again if it was closed. */
  async reopen(): Promise<void> {
    if (this.#closing) await this.#closing;
    // Another adapter may have opened it while this one waited.
    if (!this.#closing) return;
    this.#closing = undefined;
    this.#open();
    for (const event of this.store.eventNames()) this.core.reporter.subscribers.add(this, event);
  }

  close(): Promise<void> {
    this.adapters.clear();
    this.#closing ??= this.#calls.idle().then(async () => {
      const { reporter } = this.core;
      await this.holds.close(this.isRoot);
      reporter.subscribers.delete(this);
    });
    return this.#closing;
  }

  checkOpen(): void {
    if (this.isClosed) throw closedError();
  }

  call(name: string, observer: FactListener | undefined, options?: GetOptions, batch?: CallBatch): Call {
    const call = new Call(this.space, name);
    call.usesMemory = options?.memory !== false;
    return this.admit(call, observer, batch);
  }

  admit<Made extends Call>(call: Made, observer: FactListener | undefined, batch?: CallBatch): Made {
    call.observer = observer;
    call.batch = batch;
    this.core.batches.catchUp(call.space, call.name);
    return call;
  }

  /** An eviction inside a transaction is made again when that ends. `subject` says what it evicts. */
  nowAndAtEnd<T>(subject: string, evict: (core: Core) => Promise<T>): Promise<T> {
    this.holds.transactions?.repeatAtEnd(subject, evict);
    return evict(this.core);
  }

  /** `start`, for a method that `close` waits for. */
  run<T>(operation: string, key: string | undefined, work: Work<T>, method?: string): Promise<T> {
    const counted: Work<T> = async (observer) => {
      this.#calls.begin();
      try {
        return await work(observer);
      } finally {
        this.#calls.end();
      }
    };
    return this.start(operation, key, counted, method);
  }

  /** Starts a method, inside a trace and a span if anybody wants one. `key` is unset for a batch. */
  start<T>(operation: string, key: string | undefined, work: Work<T>, method?: string): Promise<T> {
    const { observer } = this.core.reporter;
    if (!observer && !storeChannel.hasSubscribers) return this.#attempt(work, undefined);
    const info = { operation, namespace: this.space.name, method };
    return traced(storeChannel, operation, key, () =>
      observer ? observer.observe(info, (each) => this.#attempt(work, each)) : this.#attempt(work, undefined),
    );
  }

  /**
   * Turns a thrown error into a rejection. An async function would do that too, but costs each call one more promise.
   */
  #attempt<T>(work: Work<T>, observer: FactListener | undefined): Promise<T> {
    try {
      this.checkOpen();
      return work(observer);
    } catch (mistake) {
      return Promise.reject(mistake);
    }
  }

  #open(): void {
    this.holds.open();
    this.core.resizer.noteNamespace(this.space);
  }

  readonly #onNewListener = (event: string | symbol, listener: unknown): void => {
    if (event === 'error') this.keyv.onErrorListener(listener);
    this.core.reporter.subscribers.add(this, event);
  };
}
