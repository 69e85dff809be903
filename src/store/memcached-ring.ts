import { Engine } from './engine.js';
import { Keyspace } from './format/keyspace.js';
import type { StoreOptions } from './options.js';
import { MemcachedStore } from './store.js';

/** Makes a cache on a fleet of memcached servers. Sockets open on first use. */
export function memcachedRing(options?: StoreOptions): MemcachedStore {
  const engine = new Engine(options);
  const { namespace } = engine.settings;
  return new MemcachedStore(engine, new Keyspace(namespace === undefined ? [] : [namespace]), true);
}
