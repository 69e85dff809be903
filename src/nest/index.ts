export { CACHE_MANAGER, Cache, CacheInterceptor, CacheKey, CacheTTL } from '@nestjs/cache-manager';
export * from '../decorators/index.js';
export { MEMCACHED_STORE } from '../decorators/injection/binding.js';
export { MemcachedStore, type Metrics, memcachedRing } from '../store/index.js';
export { CacheModule, type CacheModuleAsyncOptions, type CacheModuleOptions } from './cache-module.js';
export { MemcachedHealthIndicator } from './health-indicator.js';
export { type MemcachedThrottlerStorage, type ThrottlerStorageOptions, throttlerStorage } from './throttler-storage.js';
