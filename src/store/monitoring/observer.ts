import type { MemcachedError } from '../../base/errors.js';

/** On a call's options, the name of the cached method that makes the call. Registered, so both builds agree on it. */
export const CACHED_METHOD: unique symbol = Symbol.for('memcached-ring.method');

/** What a call is, without its keys. */
export interface CallInfo {
  operation: string;
  /** Nested namespaces are joined with `/`. Empty if there is none. */
  namespace: string;
  method: string | undefined;
}

/** Hears what happens in one call, and in the background work that the call starts. */
export interface CallObserver {
  onRead(isHit: boolean): void;
  onStaleValue(): void;
  onLoad(milliseconds: number, hasFailed: boolean): void;
  /** A failure that is reported and not thrown. */
  onError(error: MemcachedError): void;
}

/** Something that belongs to a call, such as its key. */
export interface Observed {
  observer: CallObserver | undefined;
}

/** Instrumentation for a store and its namespaces. */
export interface Observer {
  observe<T>(call: CallInfo, run: (observer: CallObserver) => Promise<T>): Promise<T>;
  /** A failure that belongs to no call. */
  onError(error: MemcachedError): void;
}
