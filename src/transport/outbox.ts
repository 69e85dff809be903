import type { Call } from '../protocol/call.js';

/**
 * The calls of one connection that are not written yet, in call order.
 *
 *     calls: [ taken, taken, first, …, last ]
 *                            ^ head
 */
export class Outbox {
  #calls: Call[] = [];
  #head = 0;

  get first(): Call | undefined {
    return this.#calls[this.#head];
  }

  get isEmpty(): boolean {
    return this.#calls.length === 0;
  }

  push(call: Call): void {
    this.#calls.push(call);
  }

  /** Puts calls in front of those that wait. */
  putBack(calls: Call[]): void {
    this.#calls = calls.concat(this.takeAll());
  }

  takeAll(): Call[] {
    const calls = this.#head === 0 ? this.#calls : this.#calls.slice(this.#head);
    this.#calls = [];
    this.#head = 0;
    return calls;
  }

  /** Takes calls from the front until either allowance is used up. The last one may overdraw the bytes. */
  take(mostCalls: number, mostBytes: number): Call[] {
    const start = this.#head;
    const stop = Math.min(this.#calls.length, start + mostCalls);
    let end = start;
    for (let bytes = 0; end < stop && bytes < mostBytes; end++) bytes += this.#calls[end]!.bytes;
    if (end === this.#calls.length) return this.takeAll();
    const taken = this.#calls.slice(start, end);
    this.#head = end;
    // Dropping the taken calls only once they are the larger half keeps the copying in proportion to the batch.
    if (2 * end >= this.#calls.length) this.#calls = this.takeAll();
    return taken;
  }
}
