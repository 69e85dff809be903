// What the adapters use of this layer.

export { LOAD_CHECKS, type LoadOptions, readTags, type SetOptions } from './call-options.js';
export { memcachedRing } from './memcached-ring.js';
export { type Log, logEvents } from './monitoring/log.js';
export type { StoreOptions } from './options.js';
export { isStore, MemcachedStore, type Metrics, readStore } from './store.js';
