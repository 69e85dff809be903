export type { TraceContext } from './base/channels.js';
export type { Duration } from './base/duration.js';
export { type ErrorCode, MemcachedError } from './base/errors.js';
export type { Value, WriteOptions } from './client/arguments.js';
export { type Item, MemcachedClient, type Ping } from './client/client.js';
export type { MemcachedEvents } from './client/events.js';
export type { ClientOptions } from './client/options.js';
export * from './decorators/index.js';
export type { ItemSize } from './limits/slabs.js';
export type { PresetName } from './placement/presets.js';
export { type CustomPlacement, createRing, type Placement, type Ring } from './placement/ring.js';
export type { Server, ServerInput, ServerList } from './placement/servers.js';
export type {
  Fact,
  GetOptions,
  LoadContext,
  LoadManyOptions,
  LoadOptions,
  LookupEvent,
  Metrics,
  NotStoredEvent,
  SetOptions,
  StoreEvents,
  StoreOptions,
} from './store/index.js';
export { MemcachedStore, memcachedRing } from './store/index.js';
export type { ClassCodec, ClassesOption, Codec, ObjectCodec } from './values/index.js';
