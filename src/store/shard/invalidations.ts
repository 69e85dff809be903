// Invariant: a stamp's deletion is sent before any later command of this process that depends on that stamp.
//
// An invalidation takes commands on every server, so a burst that was sent at once would hold the event loop
// and fill the heap. It goes in waves instead. A stamp that a call needs before its wave has left is sent out of turn.
import { Queue } from '../../base/queue.js';

const WAVE_KEYS = 250;
/** A wave waits while more stamps than this are on their way. Ordinary use stays below it, and is not held up. */
const MOST_SENT = 50;

/** Stamps that wait to be deleted. Their callers share one outcome. */
class Wave {
  readonly keys: Set<string> = new Set();
  /** The deletions that were sent out of turn. */
  readonly early: Promise<void>[] = [];
  readonly done: Promise<unknown>;
  finish!: (outcome: Promise<unknown>) => void;

  constructor() {
    this.done = new Promise((resolve) => {
      this.finish = resolve;
    });
  }
}

/** Paces the deletions of stamps on one server. */
export class Invalidations {
  readonly #deleteStamps: (keys: readonly string[]) => Promise<void>;
  readonly #waves = new Queue<Wave>();
  readonly #waiting = new Map<string, Wave>();
  /** The latest deletion of each stamp that has been sent, until it is answered. */
  readonly #sent = new Map<string, Promise<void>>();
  #sentKeys = 0;

  constructor(deleteStamps: (keys: readonly string[]) => Promise<void>) {
    this.#deleteStamps = deleteStamps;
  }

  get hasWaiting(): boolean {
    return this.#waiting.size > 0;
  }

  /** Whether the stamp's deletion is waiting or on its way. */
  has(key: string): boolean {
    return this.#sent.has(key) || this.#waiting.has(key);
  }

  /** Settles once all of the deletions have. */
  add(keys: readonly string[]): Promise<unknown> {
    const outcomes = keys.map((key) => (this.#waiting.get(key) ?? this.#enqueue(key)).done);
    this.#sendWaves();
    return allOf(keys.length === 1 ? outcomes : [...new Set(outcomes)]);
  }

  /** Sends those of these deletions that are waiting. */
  hasten(keys: readonly string[]): void {
    for (const key of keys) {
      const wave = this.#waiting.get(key);
      if (wave?.keys.delete(key)) wave.early.push(this.#send([key]));
    }
  }

  #enqueue(key: string): Wave {
    let wave = this.#waves.at(this.#waves.length - 1);
    if (!wave || wave.keys.size >= WAVE_KEYS) {
      wave = new Wave();
      this.#waves.push(wave);
    }
    wave.keys.add(key);
    this.#waiting.set(key, wave);
    return wave;
  }

  #sendWaves(): void {
    while (this.#waves.length > 0 && this.#sentKeys <= MOST_SENT) {
      const { keys, early, finish } = this.#waves.shift()!;
      finish(allOf([...early, this.#send([...keys])]));
    }
  }

  #send(keys: readonly string[]): Promise<void> {
    const deleting = this.#deleteStamps(keys);
    for (const key of keys) {
      this.#waiting.delete(key);
      this.#sent.set(key, deleting);
    }
    this.#sentKeys += keys.length;
    const end = (): void => {
      for (const key of keys) if (this.#sent.get(key) === deleting) this.#sent.delete(key);
      this.#sentKeys -= keys.length;
      this.#sendWaves();
    };
    deleting.then(end, end);
    return deleting;
  }
}

/** A deletion that failed is journalled before it rejects, so one failure must not cut the wait for the others short. */
function allOf(work: readonly Promise<unknown>[]): Promise<unknown> {
  return work.length === 1 ? work[0]! : Promise.allSettled(work).then(() => Promise.all(work));
}
