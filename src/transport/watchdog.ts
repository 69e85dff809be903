import { performance } from 'node:perf_hooks';
import { clearInterval, setInterval } from '../base/timers.js';

/** Something with deadlines. */
export interface Watched {
  /** Ends whatever is overdue at `now`. Returns whether any deadline is left. */
  expire(now: number): boolean;
}

const TICKS_PER_TIMEOUT = 32;
const SHORTEST_TICK = 2;

/**
 * One timer for all deadlines. Its clock counts only the time in which the process could have read
 * a reply: a blocked event loop or a frozen process costs two ticks, however long it lasts.
 */
export class Watchdog {
  readonly #tick: number;
  readonly #longestStep: number;
  readonly #watched = new Set<Watched>();
  #timer: NodeJS.Timeout | undefined;
  #now = 0;
  #lastTickAt = 0;
  #holds = 0;

  constructor(shortestTimeout: number) {
    this.#tick = Math.max(SHORTEST_TICK, Math.floor(shortestTimeout / TICKS_PER_TIMEOUT));
    this.#longestStep = 2 * this.#tick;
  }

  deadlineIn(milliseconds: number): number {
    // The next step includes time from before this moment, so one step is added to keep the deadline from coming early.
    // It is rounded because V8 would allocate an extra object for each call to hold a fraction.
    return Math.ceil(this.#now) + this.#longestStep + milliseconds;
  }

  watch(watched: Watched): void {
    this.#watched.add(watched);
    if (this.#timer) return;
    this.#lastTickAt = performance.now();
    this.#timer = setInterval(() => this.#step(), this.#tick);
    if (this.#holds === 0) this.#timer.unref();
  }

  forget(watched: Watched): void {
    this.#watched.delete(watched);
    if (this.#watched.size > 0) return;
    clearInterval(this.#timer);
    this.#timer = undefined;
  }

  /** Keeps the process alive until `release`. Our sockets are unreferenced, so that idle ones let the process exit. */
  hold(): void {
    if (this.#holds++ === 0) this.#timer?.ref();
  }

  release(): void {
    if (--this.#holds === 0) this.#timer?.unref();
  }

  #step(): void {
    const tickAt = performance.now();
    this.#now += Math.min(tickAt - this.#lastTickAt, this.#longestStep);
    this.#lastTickAt = tickAt;
    for (const watched of [...this.#watched]) if (!watched.expire(this.#now)) this.forget(watched);
  }
}
