import { Core } from './core.js';
import { Keyspace } from './format/keyspace.js';
import type { StoreOptions } from './options.js';
import { MemcachedStore } from './store.js';

/** Makes a cache on a fleet of memcached servers. Sockets open on first use. */
export function memcachedRing(options?: StoreOptions): MemcachedStore {
  const core = new Core(options);
  const { namespace } = core.settings;
  return new MemcachedStore(core, new Keyspace(namespace === undefined ? [] : [namespace]), true);
}
