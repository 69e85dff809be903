import { performance } from 'node:perf_hooks';
import { MemcachedError } from '../../base/errors.js';
import { Queue } from '../../base/queue.js';
import type { CallBatch } from '../../protocol/call-batch.js';
import type { TransportSettings } from '../../transport/settings.js';

interface Waiting {
  bytes: number;
  batch: CallBatch | undefined;
  since: number;
  start(): void;
}

const MOST_WRITES = 1024;
const MOST_BYTES = 4 * 1024 * 1024;

/**
 * Lets only so many writes go to one server at a time; the rest wait their turn. A burst that was sent all at once
 * would time out behind itself, and each write that fails costs its key a delete.
 */
export class WriteWindow {
  readonly #address: string;
  readonly #settings: TransportSettings;
  readonly #waiting = new Queue<Waiting>();
  readonly #sent = { writes: 0, bytes: 0 };
  /** The waiting writes that are not part of a batch. */
  readonly #single = { writes: 0, bytes: 0 };
  #lastBulkAt = 0;
  /** Set while writes wait for longer than `timeout`, and no bulk work is to blame: they come faster than they go. */
  #isFallingBehind = false;

  constructor(address: string, settings: TransportSettings) {
    this.#address = address;
    this.#settings = settings;
  }

  /** Runs a write in its turn. One that may not even wait is run at once, with the refusal. */
  async run<T>(
    bytes: number,
    batch: CallBatch | undefined,
    write: (refusal?: MemcachedError) => Promise<T>,
  ): Promise<T> {
    const admission = this.#enter(bytes, batch);
    if (admission instanceof MemcachedError) return write(admission);
    try {
      if (admission) await admission;
      return await write();
    } finally {
      this.#leave(bytes);
    }
  }

  #enter(bytes: number, batch: CallBatch | undefined): Promise<void> | MemcachedError | undefined {
    if (this.#waiting.length === 0 && this.#admit(bytes)) return undefined;
    const { maxPending, maxPendingBytes } = this.#settings;
    if (this.#isFallingBehind && !batch?.isBulk) return this.#overloaded('for longer than timeout', 'timeout');
    if (!batch) {
      if (this.#single.writes >= maxPending) return this.#overloaded('in too great a number', 'maxPending');
      if (this.#single.bytes > 0 && this.#single.bytes + bytes > maxPendingBytes) {
        return this.#overloaded('with too many bytes', 'maxPendingBytes');
      }
      this.#single.writes++;
      this.#single.bytes += bytes;
    }
    return new Promise((start) => this.#waiting.push({ bytes, batch, since: performance.now(), start }));
  }

  #leave(bytes: number): void {
    this.#sent.writes--;
    this.#sent.bytes -= bytes;
    while (this.#waiting.length > 0 && this.#admit(this.#waiting.at(0)!.bytes)) this.#start(this.#waiting.shift()!);
  }

  #start({ bytes, batch, since, start }: Waiting): void {
    const now = performance.now();
    if (batch?.isBulk) this.#lastBulkAt = now;
    if (!batch) {
      this.#single.writes--;
      this.#single.bytes -= bytes;
    }
    const waited = now - Math.max(since, this.#lastBulkAt);
    this.#isFallingBehind = this.#waiting.length > 0 && waited > this.#settings.timeout;
    start();
  }

  #admit(bytes: number): boolean {
    const sent = this.#sent;
    // A write takes a few commands, and reads need room too.
    const mostWrites = Math.min(MOST_WRITES, this.#settings.maxPending / 4);
    const mostBytes = Math.min(MOST_BYTES, this.#settings.maxPendingBytes / 2);
    if (sent.writes > 0 && (sent.writes >= mostWrites || sent.bytes + bytes > mostBytes)) return false;
    sent.writes++;
    sent.bytes += bytes;
    return true;
  }

  #overloaded(how: string, option: string): MemcachedError {
    const message = `Writes are already waiting ${how}. Make fewer at once, use setMany, or raise ${option}.`;
    return new MemcachedError('OVERLOADED', message, { server: this.#address });
  }
}
