export { MemcachedStore, memcachedRing } from '../store/index.js';
export { type MemcachedPluginOptions, memcachedPlugin, memcachedPlugin as default } from './plugin.js';
export { rateLimitStore } from './rate-limit-store.js';
export type { RouteCacheOptions } from './route-options.js';
export { sessionStore } from './session-store.js';
