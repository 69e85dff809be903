import { integer, readOptions } from '../base/options.js';
import type { MemcachedStore } from '../store/index.js';

type Status = 'up' | 'down';

/** A health check for `@nestjs/terminus`, which need not be installed. */
export class MemcachedHealthIndicator {
  readonly #store: MemcachedStore;

  constructor(store: MemcachedStore) {
    this.#store = store;
  }

  /** Up if `minNodes` of the servers answer: by default, all of them. */
  async isHealthy<Key extends string = 'memcached'>(
    key: Key = 'memcached' as Key,
    options?: { minNodes?: number },
  ): Promise<Record<Key, { status: Status; nodes: Record<string, Status> }>> {
    const { minNodes } = readOptions(options, { minNodes: integer(1) }, 'isHealthy');
    // It rejects if the store is closed, or discovery has found no servers.
    const pings = Object.entries(await this.#store.client.ping().catch(() => ({}) as Record<string, never>));
    const answering = pings.filter(([, ping]) => ping.up).length;
    const status = answering >= (minNodes ?? Math.max(1, pings.length)) ? 'up' : 'down';
    const nodes = Object.fromEntries(pings.map(([address, ping]) => [address, ping.up ? 'up' : 'down']));
    return { [key]: { status, nodes } } as Record<Key, { status: Status; nodes: Record<string, Status> }>;
  }
}
