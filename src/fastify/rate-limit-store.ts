import type { MemcachedError } from '../base/errors.js';
import { type Count, readNumber, WindowCounter } from '../counters/window-counter.js';
import { callBack, type Done } from '../sessions/callback.js';
import { handleOf, type MemcachedStore, readStore } from '../store/index.js';

/** As much of `@fastify/rate-limit`'s options as a store reads. */
interface LimitOptions {
  continueExceeding?: boolean;
  exponentialBackoff?: boolean;
  routeInfo?: { method?: string | string[]; url?: string; constraints?: object };
  groupId?: string;
  max?: unknown;
  timeWindow?: unknown;
}

/** The store that `@fastify/rate-limit` makes for itself and for each route. */
export interface RateLimitStore {
  incr(key: string, done: Done<Count>, timeWindow: number, max: number): void;
  read(key: string, done: Done<Count>): void;
  decr(key: string, done: Done<Count>): void;
  child(options: object): RateLimitStore;
}

/**
 * Makes the class for the option `store` of `@fastify/rate-limit`. All processes count together, and exactly.
 * @example await app.register(rateLimit, { max: 100, timeWindow: '1 minute', store: rateLimitStore(app.memcached) });
 */
export function rateLimitStore(store: MemcachedStore): new (options: object) => RateLimitStore {
  readStore(store, 'store');
  return class MemcachedRateLimitStore implements RateLimitStore {
    readonly #options: LimitOptions;
    /** Part of every key, so changing its form would start all counts again. */
    readonly #scope: unknown[];

    constructor(options: LimitOptions, scope: unknown[] = limitsOf(options)) {
      this.#options = options;
      this.#scope = scope;
    }

    incr(key: string, done: Done<Count>, timeWindow: number, max: number): void {
      callBack(this.#increase(key, timeWindow, max), done);
    }

    read(key: string, done: Done<Count>): void {
      callBack(this.#counter(key).read(), done);
    }

    decr(key: string, done: Done<Count>): void {
      callBack(this.#counter(key).decrease(), done);
    }

    child(options: LimitOptions): RateLimitStore {
      return new MemcachedRateLimitStore(options, [...this.#scope, scopeOf(options)]);
    }

    async #increase(key: string, givenWindow: unknown, givenMax: unknown): Promise<Count> {
      const timeWindow = readLimit(store, givenWindow, 'timeWindow');
      const max = readLimit(store, givenMax, 'max');
      const { continueExceeding, exponentialBackoff } = this.#options;
      return this.#counter(key).increase(timeWindow, (current) => {
        if (current <= max) return undefined;
        if (continueExceeding) return timeWindow;
        return exponentialBackoff
          ? Math.min(timeWindow * 2 ** (current - max - 1), Number.MAX_SAFE_INTEGER)
          : undefined;
      });
    }

    #counter(key: string): WindowCounter {
      return new WindowCounter(store, `rate-limit:${JSON.stringify([...this.#scope, key])}`);
    }
  };
}

/** With `skipOnError`, the plugin hides every error of its store. A mistake would turn the limit off unnoticed. */
function readLimit(store: MemcachedStore, value: unknown, name: string): number {
  try {
    return readNumber(value, `The rate limit's ${name}`);
  } catch (mistake) {
    handleOf(store).report(mistake as MemcachedError);
    throw mistake;
  }
}

/** What tells one limiter's counts from another's. The routes of a group count together. */
function scopeOf(options: LimitOptions): unknown {
  if (options.groupId) return options.groupId;
  const { method, url, constraints = {} } = options.routeInfo ?? {};
  return url ? [method, url, constraints] : limitsOf(options);
}

/** A limiter that belongs to no route has no name either, so it is told from others by its limits. */
function limitsOf({ max, timeWindow }: LimitOptions): string[] {
  return [String(max), String(timeWindow)];
}
