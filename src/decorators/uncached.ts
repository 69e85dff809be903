// A cache must not be the reason that a request fails. A call that cannot use it runs without it. The store counts
// that, and warns once for each method and reason.
import { MemcachedError } from '../base/errors.js';
import type { AdapterHandle } from '../store/index.js';
import { Unkeyable } from './keys/argument-key.js';

/** Stops one call from using the cache. It never reaches the caller. Its message is the warning. */
export class Uncacheable extends Error {
  readonly reason: 'no-key' | 'no-name' | 'no-scope' | 'bad-scope' | 'bad-tags' | 'key-changed';

  constructor(reason: Uncacheable['reason'], message: string) {
    super(message);
    this.reason = reason;
  }
}

/** Thrown by a loader whose result would go under the key of another call. Its callers then go on without the cache. */
export class KeyChanged extends Uncacheable {
  constructor(method: string) {
    super(
      'key-changed',
      `The arguments or the scope of a call of ${method} changed while it was under way, so its result was not cached. ` +
        'Leave them as they are until the call has ended, or pass a copy.',
    );
  }
}

export function reportUncached(handle: AdapterHandle, method: string, { reason, message }: Uncacheable): undefined {
  handle.uncached({ method, reason, message });
}

/** Reads on from "holds". Any other error comes from reading the value: a getter threw, or the stack ran out. */
export function whatMakesNoKey(error: unknown): string {
  return error instanceof Unkeyable ? error.message : 'a value that cannot be read';
}

/**
 * Whether the store turned a call down: it is closed, as during a shutdown, or it cannot use what a callback gave,
 * such as a TTL of `NaN` or too many tags. An outage never comes as an error.
 */
export function isRefusal(error: unknown): error is MemcachedError {
  return error instanceof MemcachedError && (error.code === 'CLOSED' || error.code === 'INVALID_ARGUMENT');
}

/** Throws any error but a refusal, which must not fail a call. `method` is the full name of `member`. */
export function reportRefusal(handle: AdapterHandle, method: string, member: string, error: unknown): undefined {
  if (!isRefusal(error)) throw error;
  const message = `The store refused a call of ${member}, so ${method} went on without the cache. ${error.message}`;
  handle.uncached({ method, reason: error.code === 'CLOSED' ? 'closed' : 'refused', code: error.code, message });
}
