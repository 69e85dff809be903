export { CacheEvict, type CacheEvictOptions, evict, evictAll } from './cache-evict.js';
export { CachePut, type CachePutOptions } from './cache-put.js';
export { Cacheable, type CacheableOptions } from './cacheable.js';
export { CacheableMany, type CacheableManyOptions } from './cacheable-many.js';
export type { CacheDecorator } from './types.js';
