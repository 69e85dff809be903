// What the adapters use of this layer.
export { type Log, logEvents } from './log.js';
export { memcachedRing } from './memcached-ring.js';
export type { StoreOptions } from './options.js';
export { LOAD_CHECKS, type LoadOptions, readTags, type SetOptions } from './policy.js';
export { isStore, MemcachedStore, type Metrics, readStore } from './store.js';
