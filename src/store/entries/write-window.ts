import { MemcachedError } from '../../base/errors.js';
import { Queue } from '../../base/queue.js';
import type { TransportSettings } from '../../transport/settings.js';

const MOST_WRITES = 1024;
const MOST_BYTES = 4 * 1024 * 1024;

/**
 * Lets only so many writes go to one server at a time; the rest wait their turn. A burst that was sent all at once
 * would time out behind itself, and each write that fails costs its key a delete.
 */
export class WriteWindow {
  readonly #address: string;
  readonly #mostWaiting: number;
  readonly #mostWrites: number;
  readonly #mostBytes: number;
  readonly #waiting = new Queue<{ bytes: number; start: () => void }>();
  #writes = 0;
  #bytes = 0;

  constructor(address: string, { maxPending, maxPendingBytes }: TransportSettings) {
    this.#address = address;
    this.#mostWaiting = maxPending;
    // A write takes a few commands, and reads need room too.
    this.#mostWrites = Math.min(MOST_WRITES, Math.ceil(maxPending / 4));
    this.#mostBytes = Math.min(MOST_BYTES, maxPendingBytes / 2);
  }

  /** Returns a promise if the write must wait. A write that is not part of a batch is refused if too many wait. */
  enter(bytes: number, isInBatch: boolean): Promise<void> | undefined {
    if (this.#waiting.length === 0 && this.#admit(bytes)) return undefined;
    if (!isInBatch && this.#waiting.length >= this.#mostWaiting) {
      const message = `${this.#waiting.length} writes are already waiting. Make fewer at once, or raise maxPending.`;
      throw new MemcachedError('OVERLOADED', message, { server: this.#address });
    }
    return new Promise((start) => this.#waiting.push({ bytes, start }));
  }

  leave(bytes: number): void {
    this.#writes--;
    this.#bytes -= bytes;
    while (this.#waiting.length > 0 && this.#admit(this.#waiting.at(0)!.bytes)) this.#waiting.shift()!.start();
  }

  #admit(bytes: number): boolean {
    if (this.#writes > 0 && (this.#writes >= this.#mostWrites || this.#bytes + bytes > this.#mostBytes)) return false;
    this.#writes++;
    this.#bytes += bytes;
    return true;
  }
}
