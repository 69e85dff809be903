import type { Call } from '../protocol/call.js';
import type { Pipeline } from '../protocol/pipeline.js';
import type { Outbox } from './outbox.js';

/** The most that a socket has in flight during a batch: enough to keep a fast link busy, and cheap to encode at once. */
const WINDOW_BYTES = 4 * 1024 * 1024;
const WINDOW_CALLS = 16_384;

/**
 * Paces one connection while its server has a batch to answer. The batch is written a window at a time, so it is never
 * encoded as a whole. Each answer to a batch gives all waiting calls their time anew, so a burst of any size gets
 * through a slow link.
 *
 * A steady stream that is too much for the server would then queue without end. What tells it from a burst is that the
 * queue goes on growing once the answers are late. So when the queue has doubled since the last answer that came in
 * time, answers stop buying time, and the calls time out.
 */
export class Pacer {
  /** No call times out before this, by the watchdog's clock. */
  #extendedTo = 0;
  /** The most calls of batches that may wait while late answers still buy time. */
  #mostWaiting = 0;

  deadlineOf(call: Call): number {
    return Math.max(call.deadline, this.#extendedTo);
  }

  /** `oldest` is the call that had waited longest, and `waiting` is how many calls of batches the server still owes. */
  onBatchAnswer(oldest: Call, waiting: number, now: number, timeout: number): void {
    if (oldest.deadline > now || oldest.batch?.isBulk) this.#mostWaiting = 2 * waiting;
    if (waiting <= this.#mostWaiting) this.#extendedTo = now + timeout;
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
