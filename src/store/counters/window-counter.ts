import { MemcachedError } from '../../base/errors.js';
import type { MemcachedClient } from '../../client/client.js';
import { randomId } from '../format/entry.js';
import type { MemcachedStore } from '../store.js';

/** A count, and the milliseconds until it starts again. */
export interface Count {
  current: number;
  ttl: number;
}

interface Window {
  id: string;
  endsAt: number;
}

const ATTEMPTS = 8;
const NO_COUNT: Count = { current: 0, ttl: 0 };

/**
 * A counter that starts again when its window ends, atomic across processes. One item names the current
 * window, and each window counts in an item of its own, so counting never disturbs the race for the next window.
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
    const window = await this.#open(length);
    const key = this.#countKey(window);
    const current = await this.#persist(async () => {
      const counted = await this.#client.incr(key);
      if (counted !== undefined) return Number(counted);
      return (await this.#client.add(key, '1', { ttl: timeLeft(window) })) ? 1 : undefined;
    });
    const ttl = prolong(current);
    if (ttl === undefined) return { current, ttl: timeLeft(window) };
    const prolonged = spell({ ...window, endsAt: Math.min(Date.now() + ttl, Number.MAX_SAFE_INTEGER) });
    await Promise.all([this.#client.set(this.#windowKey, prolonged, { ttl }), this.#client.touch(key, ttl)]);
    return { current, ttl };
  }

  read(): Promise<Count> {
    return this.#inWindow((key) => this.#client.get(key));
  }

  decrease(): Promise<Count> {
    return this.#inWindow((key) => this.#client.decr(key));
  }

  async #inWindow(count: (key: string) => Promise<string | bigint | undefined>): Promise<Count> {
    const window = parse(await this.#client.get(this.#windowKey));
    return window ? { current: Number((await count(this.#countKey(window))) ?? 0), ttl: timeLeft(window) } : NO_COUNT;
  }

  #open(length: number): Promise<Window> {
    return this.#persist(async () => {
      const item = await this.#client.gets(this.#windowKey);
      const running = parse(item?.value);
      if (running) return running;
      const window = { id: randomId().toString(36), endsAt: Date.now() + length };
      const write = [this.#windowKey, spell(window)] as const;
      const options = { ttl: length };
      if (!item) return (await this.#client.add(...write, options)) ? window : undefined;
      // A server without CAS gives the token 0, and refuses every `cas`.
      const swap =
        item.cas === 0n ? this.#client.set(...write, options) : this.#client.cas(...write, item.cas, options);
      return (await swap) ? window : undefined;
    });
  }

  /** Repeats a step that lost a race. */
  async #persist<T>(step: () => Promise<T | undefined>): Promise<T> {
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

function spell({ id, endsAt }: Window): string {
  return `${id} ${endsAt}`;
}

/** `undefined` for a window that has ended. */
function parse(text: string | undefined): Window | undefined {
  const [id = '', endsAt] = text?.split(' ') ?? [];
  return Number(endsAt) > Date.now() ? { id, endsAt: Number(endsAt) } : undefined;
}

function timeLeft({ endsAt }: Window): number {
  return Math.max(1, Math.ceil(endsAt - Date.now()));
}
