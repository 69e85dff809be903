import { randomInt } from 'node:crypto';
import { MemcachedError } from '../base/errors.js';
import type { MemcachedClient } from '../client/client.js';
import type { MemcachedStore } from '../store/index.js';

/** A count, and the milliseconds until it starts again. */
export interface Count {
  current: number;
  ttl: number;
}

interface Window {
  id: string;
  endsAt: number;
  /** The limit was passed, and nothing is counted until the window ends. */
  isBlocked: boolean;
}

const ATTEMPTS = 8;
const WINDOW_IDS = 2 ** 48 - 1;
const BLOCKED = 'blocked';
const NO_COUNT: Count = { current: 0, ttl: 0 };

/**
 * A counter that all processes share, and that starts again when its window ends.
 *
 * It takes two items: one names the current window, and one holds that window's count. Processes agree on the next
 * window with `cas`. If the count were in the same item, every `incr` would make that `cas` fail.
 *
 * It uses the plain client, so an outage rejects. With a store that is not enabled, every count is 0.
 */
export class WindowCounter {
  readonly #store: MemcachedStore;
  readonly #client: MemcachedClient;
  readonly #name: string;
  readonly #windowKey: string;

  constructor(store: MemcachedStore, name: string) {
    this.#store = store;
    this.#client = store.client;
    this.#name = name;
    this.#windowKey = store.serverKey(`window:${name}`);
  }

  /** Adds one. `prolong` may ask, for the new count, that the window last that long from now. */
  async increase(length: number, prolong: (current: number) => number | undefined): Promise<Count> {
    if (!this.#store.enabled) return NO_COUNT;
    const window = await this.#open(length);
    const current = await this.#countIn(window);
    const ttl = prolong(current);
    if (ttl === undefined) return { current, ttl: timeLeft(window) };
    await Promise.all([this.#endIn(ttl, window), this.#client.touch(this.#countKey(window), ttl)]);
    return { current, ttl };
  }

  /**
   * Adds one. The first count above `limit` begins a block, and the next window opens when that ends.
   * With no `blockLength`, the block lasts for the rest of the window.
   */
  async increaseUpTo(limit: number, length: number, blockLength: number): Promise<Count> {
    if (!this.#store.enabled) return NO_COUNT;
    const window = await this.#open(length);
    if (window.isBlocked) return { current: limit + 1, ttl: timeLeft(window) };
    const current = await this.#countIn(window);
    if (current <= limit || blockLength <= 0) return { current, ttl: timeLeft(window) };
    await this.#endIn(blockLength, { ...window, isBlocked: true });
    return { current, ttl: blockLength };
  }

  read(): Promise<Count> {
    return this.#inWindow((key) => this.#client.get(key));
  }

  decrease(): Promise<Count> {
    return this.#inWindow((key) => this.#client.decr(key));
  }

  #countIn(window: Window): Promise<number> {
    const key = this.#countKey(window);
    return this.#untilWon(async () => {
      const counted = await this.#client.incr(key);
      if (counted !== undefined) return Number(counted);
      return (await this.#client.add(key, '1', { ttl: timeLeft(window) })) ? 1 : undefined;
    });
  }

  #endIn(ttl: number, window: Window): Promise<boolean> {
    const endsAt = Math.min(Date.now() + ttl, Number.MAX_SAFE_INTEGER);
    return this.#client.set(this.#windowKey, format({ ...window, endsAt }), { ttl });
  }

  async #inWindow(count: (key: string) => Promise<string | bigint | undefined>): Promise<Count> {
    if (!this.#store.enabled) return NO_COUNT;
    const window = parse(await this.#client.get(this.#windowKey));
    return window ? { current: Number((await count(this.#countKey(window))) ?? 0), ttl: timeLeft(window) } : NO_COUNT;
  }

  /** The window that is running, or else a new one. */
  #open(length: number): Promise<Window> {
    return this.#untilWon(async () => {
      const item = await this.#client.gets(this.#windowKey);
      const running = parse(item?.value);
      if (running) return running;
      const window = { id: randomInt(WINDOW_IDS).toString(36), endsAt: Date.now() + length, isBlocked: false };
      const write = [this.#windowKey, format(window)] as const;
      const options = { ttl: length };
      if (!item) return (await this.#client.add(...write, options)) ? window : undefined;
      // A server without CAS gives the token 0, and refuses every `cas`.
      const swap =
        item.cas === 0n ? this.#client.set(...write, options) : this.#client.cas(...write, item.cas, options);
      return (await swap) ? window : undefined;
    });
  }

  /** Repeats a step for as long as it gives `undefined`, which says that another process was quicker. */
  async #untilWon<T>(step: () => Promise<T | undefined>): Promise<T> {
    for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
      const result = await step();
      if (result !== undefined) return result;
    }
    throw new MemcachedError(
      'SERVER',
      'A counter vanishes as soon as it is stored. Check that the server has memory to spare.',
    );
  }

  #countKey({ id }: Window): string {
    return this.#store.serverKey(`count:${id}:${this.#name}`);
  }
}

function format({ id, endsAt, isBlocked }: Window): string {
  return isBlocked ? `${id} ${endsAt} ${BLOCKED}` : `${id} ${endsAt}`;
}

/** `undefined` for a window that has ended. */
function parse(text: string | undefined): Window | undefined {
  const [id = '', endsAt, state] = text?.split(' ') ?? [];
  return Number(endsAt) > Date.now() ? { id, endsAt: Number(endsAt), isBlocked: state === BLOCKED } : undefined;
}

function timeLeft({ endsAt }: Window): number {
  return Math.max(1, Math.ceil(endsAt - Date.now()));
}
