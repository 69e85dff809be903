import { invalid, MemcachedError } from '../base/errors.js';
import { clusterOf, type MemcachedClient } from '../client/client.js';
import { handleOf, type MemcachedStore } from '../store/index.js';
import { formatWindow, nowIn, parseWindow, type Window, WindowClock } from './window.js';

/** A count, and the milliseconds until it starts again. */
export interface Count {
  current: number;
  ttl: number;
}

export const NO_COUNT: Count = { current: 0, ttl: 0 };

const ATTEMPTS = 8;
/** With servers of equal weight, an id that suits takes one try for each. A placement of your own may have none. */
const ID_TRIES_PER_SERVER = 100;

/** A counter lives for one request, so its clock is kept with its client. */
const clocks = new WeakMap<MemcachedClient, WindowClock>();

/**
 * A counter that all processes share, and that starts again when its window ends.
 *
 * It takes two items: one names the current window, and one holds that window's count. Processes agree on the next
 * window with `cas`. If the count were in the same item, every `incr` would make that `cas` fail.
 *
 * It uses the plain client, so it needs no stamp or journal, and an outage is reported and rejects. With a store that
 * is not enabled, every count is 0.
 */
export class WindowCounter {
  readonly #store: MemcachedStore;
  readonly #client: MemcachedClient;
  readonly #clock: WindowClock;
  readonly #name: string;
  readonly #windowKey: string;

  constructor(store: MemcachedStore, name: string) {
    this.#store = store;
    this.#client = store.client;
    this.#clock = clocks.get(this.#client) ?? new WindowClock();
    clocks.set(this.#client, this.#clock);
    this.#name = name;
    this.#windowKey = store.serverKey(`window:${name}`);
  }

  /** Adds one. `prolong` may ask, for the new count, that the window last that long from now. */
  increase(length: number, prolong: (current: number) => number | undefined): Promise<Count> {
    return this.#inOpenWindow(length, async (window) => {
      const current = await this.#countIn(window, length);
      const ttl = prolong(current);
      if (ttl === undefined) return { current, ttl: this.#timeLeft(window) };
      const prolonged = { ...window, endsAt: nowIn(window) + ttl };
      await Promise.all([this.#save(prolonged, ttl), this.#client.touch(this.#countKey(window.id), itemTtl(ttl))]);
      return { current, ttl };
    });
  }

  /**
   * Adds one. The first count above `limit` begins a block, and the next window opens when that ends.
   * With no `blockLength`, the block lasts for the rest of the window.
   */
  increaseUpTo(limit: number, length: number, blockLength: number): Promise<Count> {
    return this.#inOpenWindow(length, async (window) => {
      if (window.isBlocked) return { current: limit + 1, ttl: this.#timeLeft(window) };
      const current = await this.#countIn(window, length);
      if (current <= limit || blockLength <= 0) return { current, ttl: this.#timeLeft(window) };
      await this.#save({ ...this.#newWindow(nowIn(window), blockLength), isBlocked: true }, blockLength);
      return { current, ttl: blockLength };
    });
  }

  read(): Promise<Count> {
    return this.#inRunningWindow((key) => this.#client.get(key));
  }

  decrease(): Promise<Count> {
    return this.#inRunningWindow((key) => this.#client.decr(key));
  }

  #inOpenWindow(length: number, count: (window: Window) => Promise<Count>): Promise<Count> {
    // A window of no length ends before the next request, so each is alone in its own.
    return this.#onServer(async () => (length > 0 ? count(await this.#open(length)) : { current: 1, ttl: 0 }));
  }

  #inRunningWindow(count: (key: string) => Promise<string | bigint | undefined>): Promise<Count> {
    return this.#onServer(async () => {
      const window = parseWindow((await this.#client.get(this.#windowKey)) ?? '');
      const ttl = this.#clock.timeLeft(window);
      return ttl > 0 ? { current: Number((await count(this.#countKey(window.id))) ?? 0), ttl } : NO_COUNT;
    });
  }

  /** Frameworks may send an error's message to the client, so the one that names the server is only its cause. */
  async #onServer(work: () => Promise<Count>): Promise<Count> {
    if (!this.#store.enabled) return NO_COUNT;
    try {
      return await work();
    } catch (cause) {
      if (!(cause instanceof MemcachedError)) throw cause;
      handleOf(this.#store).report(cause);
      throw new MemcachedError(cause.code, 'The rate limit could not be checked.', { cause });
    }
  }

  /** The window that is running, or else a new one. */
  #open(length: number): Promise<Window> {
    let hasLost = false;
    return untilWon(async () => {
      const item = await this.#client.gets(this.#windowKey);
      const found = parseWindow(item?.value ?? '');
      // The winner's window was set during this request, so the request counts there even if it has ended since.
      if ((item && hasLost) || this.#clock.timeLeft(found) > 0) return found;
      const window = this.#newWindow(Date.now(), length);
      const write = [this.#windowKey, formatWindow(window)] as const;
      const options = { ttl: itemTtl(length) };
      // A server without CAS gives the token 0, and refuses every `cas`.
      const writing = item?.cas
        ? this.#client.cas(...write, item.cas, options)
        : this.#client[item ? 'set' : 'add'](...write, options);
      hasLost = !(await writing);
      return hasLost ? undefined : window;
    });
  }

  /** Its id puts the count on the window's own server, so that the counter needs no other. */
  #newWindow(beginning: number, length: number): Window {
    const cluster = clusterOf(this.#client)!;
    const home = cluster.route(this.#windowKey);
    let id = this.#clock.newId(beginning);
    let tries = ID_TRIES_PER_SERVER * cluster.servers.length;
    while (cluster.route(this.#countKey(id)) !== home && --tries > 0) id = this.#clock.newId(beginning);
    return { id, endsAt: beginning + length, isBlocked: false };
  }

  #countIn(window: Window, length: number): Promise<number> {
    const key = this.#countKey(window.id);
    return untilWon(async () => {
      const counted = await this.#client.incr(key);
      if (counted !== undefined) return Number(counted);
      // By another clock more time may be left than by this one, and the count must outlive its window.
      const ttl = itemTtl(Math.max(length, this.#timeLeft(window)));
      return (await this.#client.add(key, '1', { ttl })) ? 1 : undefined;
    });
  }

  #save(window: Window, length: number): Promise<boolean> {
    return this.#client.set(this.#windowKey, formatWindow(window), { ttl: itemTtl(length) });
  }

  /** For a window that a request was counted in, which may have ended meanwhile. */
  #timeLeft(window: Window): number {
    return Math.max(1, Math.ceil(this.#clock.timeLeft(window)));
  }

  #countKey(id: string): string {
    return this.#store.serverKey(`count:${id}:${this.#name}`);
  }
}

/**
 * Reads a limit or a length of time. The frameworks check few of their options, and one from an environment variable
 * may be text. With anything but a number, a counter would fail as in an outage, or never reach its limit.
 */
export function readNumber(value: unknown, name: string): number {
  const number = Number(value);
  if (Number.isNaN(number)) throw invalid(name, 'a number', value);
  return number;
}

/** The client takes no `Infinity`, but sends a TTL this long as no expiry. */
function itemTtl(length: number): number {
  return Math.min(length, Number.MAX_SAFE_INTEGER);
}

/** Repeats a step for as long as it gives `undefined`, which says that another process was quicker. */
async function untilWon<T>(step: () => Promise<T | undefined>): Promise<T> {
  for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
    const result = await step();
    if (result !== undefined) return result;
  }
  throw new MemcachedError(
    'SERVER',
    'A counter vanishes as soon as it is stored. Check that the server has memory to spare.',
  );
}
