import { performance } from 'node:perf_hooks';
import type { Entry } from '../../format/entry.js';
import { leaseStateOf, successionOf } from '../../format/lease-state.js';

/** A call that has lost this many races for the key loads without a lease. */
const MOST_STEPS = 16;
/** If changes keep voiding the loads of others, a call waits for only this many of them. */
const MOST_LEASES = 2;
/** When a loading process dies, all who wait run out of time together. One takes over, and the rest give it this long. */
const TAKEOVER_GRACE = 100;

/** Whether one call goes on waiting for the leases of other processes. Times are those of `performance.now()`. */
export class Patience {
  /** The leases that it has waited for. */
  readonly #leases: Entry[] = [];
  #deadline: number;
  #steps = 0;

  constructor(deadline: number) {
    this.#deadline = deadline;
  }

  get timeLeft(): number {
    return this.#deadline - performance.now();
  }

  /** What to do about an entry that has no value for this call: wait for its lease, claim it, or load without a lease. */
  stepFor(entry: Entry | undefined): 'wait' | 'claim' | 'load' {
    if (++this.#steps > MOST_STEPS) return 'load';
    if (leaseStateOf(entry) !== 'held') return 'claim';
    const last = this.#leases.at(-1);
    const succession = last && successionOf(last, entry);
    // The next load would most likely store nothing either, and processes that waited in turn would form a queue.
    if (succession === 'in vain' || (succession === 'new' && this.#leases.length >= MOST_LEASES)) return 'load';
    const isFirstTakeover = succession === 'taken over' && this.#leases.at(-2)?.id !== last!.id;
    if (isFirstTakeover) this.#deadline += TAKEOVER_GRACE;
    if (succession !== 'same') this.#leases.push(entry!);
    if (this.timeLeft > 0) return 'wait';
    return succession === 'same' || !succession ? 'claim' : 'load';
  }

  /** A timer may fire a little early by this clock, so its firing is noted. */
  runOut(): void {
    this.#deadline = Math.min(this.#deadline, performance.now());
  }
}
