import { invalid, MemcachedError } from '../base/errors.js';
import { boolean, readOptions } from '../base/options.js';
import { checkPeers } from '../base/peers.js';
import { type Count, WindowCounter } from '../counters/window-counter.js';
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
    if (skipOnError && error instanceof MemcachedError) return { current: 0, ttl: 0 };
    throw error;
  };
  return {
    async increment(key, givenTtl, givenLimit, givenBlock, throttlerName) {
      const ttl = readNumber(givenTtl, 'ttl');
      const limit = readNumber(givenLimit, 'limit');
      const blockDuration = readNumber(givenBlock, 'blockDuration');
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

/**
 * Throttler 6.4 checks none of its options, and one from an environment variable may be text. With anything but a
 * number the counter would fail or never reach its limit, and `skipOnError` would then let every request through.
 */
function readNumber(value: unknown, name: string): number {
  const number = Number(value);
  if (Number.isNaN(number)) throw invalid(`The throttler's ${name}`, 'a number', value);
  return number;
}
