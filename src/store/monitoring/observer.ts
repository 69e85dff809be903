import type { Caller } from '../../values/index.js';
import type { Keyspace } from '../format/keyspace.js';
import type { Fact } from './facts.js';

/** On a call's options, the name of the cached method that makes the call. Registered, so both builds agree on it. */
export const CACHED_METHOD: unique symbol = Symbol.for('memcached-ring.method');

/** What a call is, without its keys. */
export interface CallInfo {
  operation: string;
  /** Nested namespaces are joined with `/`. Empty if there is none. */
  namespace: string;
  method: string | undefined;
}

export type FactListener = (fact: Fact) => void;

/** What a fact is about: a call, or one of its keys. */
export interface Observed extends Pick<Caller, 'producer'> {
  /** Hears the facts of the call, and of the background work that it starts, in place of the store's `Observer`. */
  observer?: FactListener | undefined;
  space?: Keyspace;
  name?: string;
}

/** Instrumentation for a store and its namespaces. */
export interface Observer {
  observe<T>(call: CallInfo, run: (observer: FactListener) => Promise<T>): Promise<T>;
  hear: FactListener;
}
