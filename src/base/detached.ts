import { AsyncResource } from 'node:async_hooks';

/** Made while the library loads, which is before any request that could use it. */
const OUTSIDE_ANY_CALL = new AsyncResource('memcached-ring');

/**
 * Runs `start` outside the caller's async context. A socket, timer or promise inherits the context in which it is made.
 * One that outlives a request would keep that request's `AsyncLocalStorage` data alive, and run listeners inside it.
 */
export function detached<T>(start: () => T): T {
  return OUTSIDE_ANY_CALL.runInAsyncScope(start);
}
