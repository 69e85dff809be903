import { Core } from './core.js';
import { Keyspace } from './format/keyspace.js';
import type { StoreOptions } from './options.js';
import { MemcachedStore } from './store.js';

/**
 * Makes a cache on a ring of memcached servers. Sockets open on first use.
 * @example
 * const store = memcachedRing({ servers: ['cache-a:11211', 'cache-b:11211'], namespace: 'shop', ttl: '5m' });
 * const user = await store.getOrSet('user:1', () => db.findUser(1));
 */
export function memcachedRing(options?: StoreOptions): MemcachedStore {
  const core = new Core(options);
  const { namespace } = core.settings;
  return new MemcachedStore(core, new Keyspace(namespace === undefined ? [] : [namespace]), true);
}
