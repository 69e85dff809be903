import { performance } from 'node:perf_hooks';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Cluster } from '../../client/cluster.js';
import type { Location } from '../entries/location.js';
import { takeSnapshot } from '../entries/snapshot.js';
import type { Entry } from '../format/entry.js';

const FIRST_PAUSE = 4;
const LONGEST_PAUSE = 50;

export function isSameLease(one: Entry | undefined, other: Entry): boolean {
  return one?.id === other.id && one.leaseUntil === other.leaseUntil;
}

/** Waits for loads in other processes, with one poller per key however many callers wait. */
export class LeaseWatch {
  readonly #cluster: Cluster;
  readonly #watches = new Map<string, Promise<Entry | undefined>>();

  constructor(cluster: Cluster) {
    this.#cluster = cluster;
  }

  /** Resolves when the key is worth another look: with the lease, if its holder is to be given up on. */
  wait(location: Location, lease: Entry, loadTimeout: number): Promise<Entry | undefined> {
    let watch = this.#watches.get(location.serverKey);
    if (!watch) {
      watch = this.#poll(location, lease, loadTimeout).finally(() => this.#watches.delete(location.serverKey));
      this.#watches.set(location.serverKey, watch);
    }
    return watch;
  }

  async #poll(location: Location, lease: Entry, loadTimeout: number): Promise<Entry | undefined> {
    // The holder's clock may be ahead of ours, so our own patience is a bound too.
    const giveUpAt = performance.now() + Math.min(loadTimeout, lease.leaseUntil - Date.now());
    for (let pause = FIRST_PAUSE; performance.now() < giveUpAt; pause = Math.min(1.5 * pause, LONGEST_PAUSE)) {
      await sleep(Math.max(1, Math.min(pause, giveUpAt - performance.now())));
      if (this.#cluster.closed) return undefined;
      // The next look reports a lasting failure.
      const snapshot = await takeSnapshot(location, 'get').catch(() => undefined);
      if (!snapshot) break;
      if (!isSameLease(snapshot.entry, lease)) return undefined;
    }
    return lease;
  }
}
