import { performance } from 'node:perf_hooks';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Fleet, Target } from '../fleet/fleet.js';
import { inspect } from '../fleet/inspect.js';
import type { Entry } from '../format/entry.js';

const FIRST_PAUSE = 4;
const LONGEST_PAUSE = 50;

export function isSameLease(one: Entry | undefined, other: Entry): boolean {
  return one?.id === other.id && one.leaseUntil === other.leaseUntil;
}

/** Waits for loads in other processes, with one poller per key however many callers wait. */
export class LeaseWatch {
  readonly #fleet: Fleet;
  readonly #watches = new Map<string, Promise<Entry | undefined>>();

  constructor(fleet: Fleet) {
    this.#fleet = fleet;
  }

  /** Resolves when the key is worth another look: with the lease, if its holder is to be given up on. */
  wait(target: Target, lease: Entry, loadTimeout: number): Promise<Entry | undefined> {
    let watch = this.#watches.get(target.key);
    if (!watch) {
      watch = this.#poll(target, lease, loadTimeout).finally(() => this.#watches.delete(target.key));
      this.#watches.set(target.key, watch);
    }
    return watch;
  }

  async #poll(target: Target, lease: Entry, loadTimeout: number): Promise<Entry | undefined> {
    // The holder's clock may be ahead of ours, so our own patience is a bound too.
    const giveUpAt = performance.now() + Math.min(loadTimeout, lease.leaseUntil - Date.now());
    for (let pause = FIRST_PAUSE; performance.now() < giveUpAt; pause = Math.min(1.5 * pause, LONGEST_PAUSE)) {
      await sleep(Math.max(1, Math.min(pause, giveUpAt - performance.now())));
      if (this.#fleet.cluster.closed) return undefined;
      // The next look reports a lasting failure.
      const seen = await inspect(target, 'get', this.#fleet.history).catch(() => undefined);
      if (!seen) break;
      if (!isSameLease(seen.entry, lease)) return undefined;
    }
    return lease;
  }
}
