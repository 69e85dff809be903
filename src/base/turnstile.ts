import { Queue } from './queue.js';

/** Lets only so much work run at a time. The rest waits in order, and holds one promise meanwhile. */
export class Turnstile {
  readonly #waiting = new Queue<() => void>();
  #free: number;

  constructor(most: number) {
    this.#free = most;
  }

  /** If there is room, the work starts in this very tick. */
  async run<T>(work: () => Promise<T>): Promise<T> {
    if (this.#free > 0) this.#free--;
    else await new Promise<void>((admit) => this.#waiting.push(admit));
    try {
      return await work();
    } finally {
      const next = this.#waiting.shift();
      if (next) next();
      else this.#free++;
    }
  }
}
