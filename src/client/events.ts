import type { EventEmitter } from 'node:events';
import type { MemcachedError } from '../base/errors.js';
import { warn } from '../base/warnings.js';

/** The events of a client and of a store. None of them needs a listener. */
export interface MemcachedEvents {
  /** Something failed, and no rejected promise tells of it. */
  error: [error: MemcachedError];
  /** A server's calls now fail at once, until a probe finds it back. */
  nodeDown: [event: { server: string; error: MemcachedError }];
  nodeUp: [event: { server: string }];
}

/** Calls each listener. One that throws must not break the cache. */
export function announce(emitter: Pick<EventEmitter, 'rawListeners'>, name: string, ...details: unknown[]): void {
  for (const listener of emitter.rawListeners(name)) {
    try {
      Reflect.apply(listener, emitter, details);
    } catch (thrown) {
      // Keyv 6 throws the error back when it has no listener of its own.
      if (thrown !== details[0]) warn(`A '${name}' listener threw: ${thrown}`);
    }
  }
}
