// A cache must not be the reason that a request fails. A call that cannot use it runs without it, and warns once.
import { type ErrorCode, MemcachedError } from '../base/errors.js';

/** Stops one call from using the cache. It never reaches the caller. */
export class Uncacheable extends Error {
  /** Calls that fail for one topic share one warning. */
  readonly topic: 'arguments' | 'tags';

  constructor(topic: Uncacheable['topic'], message: string) {
    super(message);
    this.topic = topic;
  }
}

/** Thrown by a loader in place of running its method, when the caller has changed the arguments since the lookup. */
export class KeyChanged extends Error {
  constructor(member: string) {
    super(`The key of a call of ${member} changed before the method ran. Pass it arguments that stay as they are.`);
  }
}

const warnedTopics = new WeakMap<object, Set<string>>();

/** Emits a process warning, once for each `subject` and `topic`. */
export function warnOnce(subject: object, topic: string, message: string, code: ErrorCode = 'INVALID_ARGUMENT'): void {
  const topics = warnedTopics.get(subject) ?? new Set<string>();
  if (topics.has(topic)) return;
  warnedTopics.set(subject, topics.add(topic));
  process.emitWarning(message, { type: 'MemcachedWarning', code });
}

/**
 * Whether the store turned a call down: it is closed, as during a shutdown, or it cannot use what a callback gave,
 * such as a TTL of `NaN` or too many tags. An outage never comes as an error.
 */
export function isRefusal(error: unknown): error is MemcachedError {
  return error instanceof MemcachedError && (error.code === 'CLOSED' || error.code === 'INVALID_ARGUMENT');
}

export function warnOfRefusal(subject: object, member: string, { code, message }: MemcachedError): void {
  warnOnce(subject, code, `The store refused a call of ${member}, which went on without the cache. ${message}`, code);
}
