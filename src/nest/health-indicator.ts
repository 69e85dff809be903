import { integer, readOptions } from '../base/options.js';
import type { MemcachedStore } from '../store/index.js';

type Status = 'up' | 'down';
type Health = { status: Status; nodes: Record<string, Status> };

/**
 * A health check for `@nestjs/terminus`, which need not be installed.
 *
 * @example
 * ```ts
 * health.check([() => memcached.isHealthy('cache', { minNodes: 1 })]);
 * ```
 */
export class MemcachedHealthIndicator {
  readonly #store: MemcachedStore;

  constructor(store: MemcachedStore) {
    this.#store = store;
  }

  /** Up if `minNodes` of the servers answer: by default, all of them. A store that is turned off is up, and asks none. */
  async isHealthy<Key extends string = 'memcached'>(
    key: Key = 'memcached' as Key,
    options?: { minNodes?: number },
  ): Promise<Record<Key, Health>> {
    const { minNodes } = readOptions(options, { minNodes: integer(1) }, 'isHealthy');
    const report = (status: Status, nodes: Record<string, Status>): Record<Key, Health> =>
      ({ [key]: { status, nodes } }) as Record<Key, Health>;
    if (this.#store.enabled === false) return report('up', {});
    // `ping` rejects if the store is closed, or discovery has found no servers.
    const pings = Object.entries(await this.#store.client.ping().catch(() => ({}) as Record<string, never>));
    const answering = pings.filter(([, ping]) => ping.up).length;
    const status = answering >= (minNodes ?? Math.max(1, pings.length)) ? 'up' : 'down';
    return report(status, Object.fromEntries(pings.map(([address, ping]) => [address, ping.up ? 'up' : 'down'])));
  }
}
