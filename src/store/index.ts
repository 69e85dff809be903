// What the adapters use of this layer.

export {
  type GetOptions,
  LOAD_CHECKS,
  type LoadContext,
  type LoadManyOptions,
  type LoadOptions,
  readTags,
  type SetOptions,
} from './call-options.js';
export { type AdapterHandle, handleOf, isStore, readStore } from './handle.js';
export { type Log, logEvents } from './monitoring/log.js';
export type { Metrics } from './monitoring/metrics.js';
export { CACHED_METHOD, type CallInfo, type CallObserver } from './monitoring/observer.js';
export { readVersion, type StoreOptions } from './options.js';
export { MemcachedStore, memcachedRing } from './store.js';
