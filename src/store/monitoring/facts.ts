// All that a store tells about itself. The metrics, the events, the debug log, the diagnostics channel and
// OpenTelemetry are views of these facts. No fact holds a value.
import type { ErrorCode } from '../../base/errors.js';
import type { MemcachedEvents } from '../../client/events.js';

// docs/not-cached.md gives the cure for each reason.
export type MissReason = 'absent' | 'expired' | 'invalidated' | 'unknown-class' | 'unreadable' | 'outage' | 'disabled';

export type UncachedReason =
  | 'no-key'
  | 'no-name'
  | 'no-scope'
  | 'bad-scope'
  | 'bad-tags'
  | 'key-changed'
  | 'refused'
  | 'own-key'
  | 'writing'
  | 'unknown-table'
  | 'ignored-table'
  | 'unwatched'
  | 'no-catalog'
  | 'no-ttl'
  | 'request'
  | 'negative-ttl'
  | 'closed'
  | 'when'
  | 'transaction'
  | 'disabled';

export type NotStoredReason =
  | 'undefined'
  | 'unless'
  | 'negative-ttl'
  | 'refused'
  | 'too-large'
  | 'too-many-tags'
  | 'changed'
  | 'result-tags-changed'
  | 'no-lease'
  | 'outage'
  | 'closed'
  | 'transaction'
  | 'disabled';

/** A key was read, or a call ran without the cache. */
export interface LookupEvent {
  /** As the caller gave it. A decorated call that runs uncached may have none. */
  key: string | undefined;
  /** The decorated method, such as `Users.find`, or the cached route. */
  method: string | undefined;
  result: 'hit' | 'stale' | 'miss' | 'uncached';
  /** Why it was a miss, or uncached. */
  reason: string | undefined;
}

/** The result of a load, or the value of a `put`, was not stored. */
export interface NotStoredEvent {
  key: string;
  method: string | undefined;
  reason: NotStoredReason;
}

/** The events of a store. None of them needs a listener. */
export interface StoreEvents extends MemcachedEvents {
  lookup: [event: LookupEvent];
  notStored: [event: NotStoredEvent];
}

/** What is particular to each kind of fact. */
export type Finding =
  /** With `isFallback`, the call has missed already, and gets a stale value after all. `table` invalidated its entry. */
  | ({ kind: 'lookup'; isFallback: boolean; table?: string } & Pick<LookupEvent, 'result' | 'reason'>)
  | { kind: 'notStored'; reason: NotStoredReason }
  | { kind: 'load'; milliseconds: number; hasFailed: boolean }
  /** `result` is what the call resolved with, or else `'rejected'`. */
  | { kind: 'change'; operation: string; tags: readonly string[] | undefined; result: boolean | 'rejected' }
  | { kind: 'error'; code: ErrorCode; message: string };

/** A message on the diagnostics channel `memcached-ring:facts`. Nested namespaces are joined with `/`. */
export type Fact = Finding & { namespace: string | undefined; key: string | undefined; method: string | undefined };
