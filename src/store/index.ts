// What the adapters use of this layer.

export { type AdapterHandle, handleOf, isStore, readStore } from './adapter-handle.js';
export type { Fact, Finding, LookupEvent, NotStoredEvent, StoreEvents } from './monitoring/facts.js';
export { type Log, logEvents } from './monitoring/log.js';
export { CACHED_METHOD, type CallInfo } from './monitoring/observer.js';
export type { Inspection } from './operations/inspect.js';
export type { ListingProgress } from './operations/list.js';
export { ENDS_STALE } from './operations/load/answers.js';
export { LoadCall } from './operations/load/call.js';
export { asRequested } from './operations/load/loaded.js';
export type { Metrics } from './operations/metrics.js';
export { DEPENDENCIES } from './operations/put.js';
export type { Revision } from './operations/replace.js';
export type { TableProblem, TableWatcher } from './operations/tables.js';
export type { Targets } from './operations/writing-method.js';
export {
  type CallSettings,
  checkTagCount,
  type GetOptions,
  KEEPS_STALE,
  LOAD_CHECKS,
  type LoadContext,
  type LoadManyOptions,
  type LoadOptions,
  readTags,
  type SetOptions,
} from './options/call-options.js';
export { readVersion, type StoreOptions } from './options/store-options.js';
export { MemcachedStore, memcachedRing } from './store.js';
export type { TableHandle } from './table-handle.js';
