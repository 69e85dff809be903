import type { Call } from '../protocol/call.js';
import type { Pipeline } from '../protocol/pipeline.js';
import type { Outbox } from './outbox.js';

/** The most that a socket has in flight during a batch: enough to keep a fast link busy, and cheap to encode at once. */
const WINDOW_BYTES = 4 * 1024 * 1024;
const WINDOW_CALLS = 16_384;

/**
 * Paces one connection while its server has a batch to answer. The batch is written a window at a time, so it is never
 * encoded as a whole. Each answer to bulk work gives all waiting calls their time anew, so that only a server which
 * stops answering makes them time out.
 */
export class Pacer {
  /** No call times out before this, by the watchdog's clock. */
  #extendedTo = 0;

  deadlineOf(call: Call): number {
    return Math.max(call.deadline, this.#extendedTo);
  }

  extendTo(deadline: number): void {
    this.#extendedTo = deadline;
  }

  /** Takes as many calls as the window has room for. */
  nextWrite(outbox: Outbox, inFlight: Pipeline): Call[] {
    return outbox.take(WINDOW_CALLS - inFlight.length, WINDOW_BYTES - inFlight.bytes);
  }

  /** Refilling the window after every reply would make many small writes, so we wait until it is half empty. */
  wantsMore(inFlight: Pipeline): boolean {
    return inFlight.length <= WINDOW_CALLS / 2 && inFlight.bytes <= WINDOW_BYTES / 2;
  }
}
