import { clearTimeout, setTimeout } from '../../../base/timers.js';
import type { Cluster } from '../../../client/cluster.js';
import type { Entry } from '../../format/entry.js';
import { successionOf } from '../../format/lease-state.js';
import { type Location, takeSnapshot } from '../../shard/index.js';

/** The polling of one key. */
interface Poller {
  changed: Promise<void>;
  watchers: number;
  timer: NodeJS.Timeout | undefined;
}

const FIRST_PAUSE = 4;
const LONGEST_PAUSE = 50;

/** Watches the leases of other processes. memcached cannot notify, so this polls: once for a key, however many wait. */
export class LeaseWatch {
  readonly #cluster: Cluster;
  readonly #pollers = new Map<string, Poller>();

  constructor(cluster: Cluster) {
    this.#cluster = cluster;
  }

  /** `changed` resolves when the key is worth reading again. The polling stops when the last watcher leaves. */
  watch(location: Location, lease: Entry): { changed: Promise<void>; leave(): void } {
    const poller = this.#pollers.get(location.serverKey) ?? this.#start(location, lease);
    poller.watchers++;
    const leave = (): void => {
      if (--poller.watchers === 0) this.#stop(location, poller);
    };
    return { changed: poller.changed, leave };
  }

  #start(location: Location, lease: Entry): Poller {
    let onChanged: () => void;
    const changed = new Promise<void>((resolve) => {
      onChanged = resolve;
    });
    const poll = async (pause: number): Promise<void> => {
      // A failure is reported by the read that follows, if it lasts.
      const snapshot = this.#cluster.closed ? undefined : await takeSnapshot(location, 'get').catch(() => undefined);
      if (poller.watchers > 0 && successionOf(lease, snapshot?.entry) === 'same') {
        poller.timer = setTimeout(poll, pause, Math.min(1.5 * pause, LONGEST_PAUSE));
      } else {
        this.#stop(location, poller);
        onChanged();
      }
    };
    const poller: Poller = { changed, watchers: 0, timer: setTimeout(poll, FIRST_PAUSE, 1.5 * FIRST_PAUSE) };
    this.#pollers.set(location.serverKey, poller);
    return poller;
  }

  #stop({ serverKey }: Location, poller: Poller): void {
    clearTimeout(poller.timer);
    if (this.#pollers.get(serverKey) === poller) this.#pollers.delete(serverKey);
  }
}
