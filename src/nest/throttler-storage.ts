import { MemcachedError } from '../base/errors.js';
import { boolean, readOptions } from '../base/options.js';
import { checkPeers } from '../base/peers.js';
import { type Count, NO_COUNT, readNumber, WindowCounter } from '../counters/window-counter.js';
import { type MemcachedStore, readStore } from '../store/index.js';

export interface ThrottlerStorageOptions {
  /** Lets a request through when it cannot be counted, as in an outage. By default it fails. */
  skipOnError?: boolean;
}

/** `ThrottlerStorage` of `@nestjs/throttler`, spelled out so that our types compile without that package. */
export interface MemcachedThrottlerStorage {
  /** Takes milliseconds and gives seconds, as the throttler does. */
  increment(
    key: string,
    ttl: number,
    limit: number,
    blockDuration: number,
    throttlerName: string,
  ): Promise<{ totalHits: number; timeToExpire: number; isBlocked: boolean; timeToBlockExpire: number }>;
}

/**
 * Makes the `storage` for `@nestjs/throttler`. All processes count together, and exactly.
 * @example ThrottlerModule.forRoot({ throttlers: [{ ttl: 60_000, limit: 100 }], storage: throttlerStorage(store) });
 */
export function throttlerStorage(store: MemcachedStore, options?: ThrottlerStorageOptions): MemcachedThrottlerStorage {
  checkPeers('throttlerStorage', { '@nestjs/throttler': '6' });
  readStore(store, 'store');
  const { skipOnError } = readOptions(options, { skipOnError: boolean }, 'throttlerStorage');
  const skipOrFail = (error: unknown): Count => {
    if (skipOnError && error instanceof MemcachedError) return NO_COUNT;
    throw error;
  };
  return {
    async increment(key, givenTtl, givenLimit, givenBlock, throttlerName) {
      const ttl = readNumber(givenTtl, "The throttler's ttl");
      const limit = readNumber(givenLimit, "The throttler's limit");
      const blockDuration = readNumber(givenBlock, "The throttler's blockDuration");
      // An application's own `generateKey` may give all its throttlers the same key.
      const counter = new WindowCounter(store, `throttler:${JSON.stringify([throttlerName, key])}`);
      const count = await counter.increaseUpTo(limit, ttl, blockDuration).catch(skipOrFail);
      const isBlocked = count.current > limit;
      const secondsLeft = Math.ceil(count.ttl / 1000);
      return {
        totalHits: count.current,
        timeToExpire: secondsLeft,
        isBlocked,
        timeToBlockExpire: isBlocked ? secondsLeft : 0,
      };
    },
  };
}
