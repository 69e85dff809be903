import { randomUUID } from 'node:crypto';
import {
  CACHE_MANAGER,
  CACHE_MODULE_OPTIONS,
  type CacheModuleAsyncOptions as StockAsyncOptions,
  CacheModule as StockCacheModule,
  type CacheModuleOptions as StockOptions,
} from '@nestjs/cache-manager';
import type { DynamicModule, Provider } from '@nestjs/common';
import { checkPeers } from '../base/peers.js';
import { APP_STORES, MEMCACHED_STORE } from '../decorators/injection/binding.js';
import { MemcachedStore } from '../store/index.js';
import { type App, appModule, STORE_IN_USE } from './app.js';
import { MemcachedHealthIndicator } from './health-indicator.js';
import { Shutdown, shutdownModule } from './shutdown.js';
import { openStores, toStockOptions } from './tiers.js';

interface StoreOption {
  /** The one store. For tiers, use `stores`. */
  store?: MemcachedStore | Exclude<StockOptions['stores'], unknown[]>;
  /** Is called as the app starts. What it returns is called once all requests and shutdown hooks have ended. */
  watch?: (store: MemcachedStore) => () => void;
}

export type CacheModuleOptions = StockOptions<StoreOption>;
export type CacheModuleAsyncOptions = StockAsyncOptions<StoreOption>;

const GIVEN_OPTIONS = 'MEMCACHED_RING_MODULE_OPTIONS';
const PEERS = { '@nestjs/core': '10', '@nestjs/cache-manager': '3', 'cache-manager': '6', keyv: '5' };

/**
 * Each of these is made from the one before it, so a test that overrides either public token moves all that follows:
 *
 *     the options → MEMCACHED_STORE → MemcachedStore → the decorators, `Cache` and the health indicator
 */
const PROVIDERS: Provider[] = [
  { provide: MEMCACHED_STORE, inject: [GIVEN_OPTIONS, APP_STORES], useFactory: openStores },
  { provide: MemcachedStore, useExisting: MEMCACHED_STORE },
  {
    provide: STORE_IN_USE,
    inject: [APP_STORES, MEMCACHED_STORE, MemcachedStore],
    useFactory: (app: App, byToken: unknown, inUse: unknown): unknown => {
      app.add(byToken, inUse);
      return inUse;
    },
  },
  { provide: CACHE_MODULE_OPTIONS, inject: [GIVEN_OPTIONS, APP_STORES, STORE_IN_USE], useFactory: toStockOptions },
  {
    provide: MemcachedHealthIndicator,
    inject: [STORE_IN_USE],
    useFactory: (store: MemcachedStore | null) => store && new MemcachedHealthIndicator(store),
  },
  {
    provide: 'MEMCACHED_RING_LATE_DISCONNECT',
    inject: [Shutdown, CACHE_MANAGER],
    useFactory: (shutdown: Shutdown, cache: Parameters<Shutdown['takeOver']>[0]) => shutdown.takeOver(cache),
  },
];

/**
 * Nest's `CacheModule`, which also reads `store`. The stock one ignores that option and caches in memory.
 * This one also gives the decorators their store, and logs outages.
 *
 * @example
 * ```ts
 * @Module({
 *   imports: [
 *     CacheModule.registerAsync({
 *       isGlobal: true,
 *       useFactory: () => ({ store: memcachedRing({ namespace: 'shop' }), ttl: 60_000 }),
 *     }),
 *   ],
 * })
 * export class AppModule {}
 * ```
 */
export class CacheModule extends StockCacheModule {
  static override register<Extra extends object = object>(options?: CacheModuleOptions & Extra): DynamicModule {
    // biome-ignore lint/complexity/noThisInStatic: the stock module must see this subclass
    return withRing(super.register(options));
  }

  static override registerAsync<Extra extends object = object>(
    options: StockAsyncOptions<StoreOption & Extra>,
  ): DynamicModule {
    // biome-ignore lint/complexity/noThisInStatic: the stock module must see this subclass
    return withRing(super.registerAsync(options));
  }
}

/** Puts our providers between the application's options and the stock module, however those options are made. */
function withRing(stock: DynamicModule): DynamicModule {
  checkPeers('CacheModule', PEERS);
  // Nest 10 merges modules that look alike, and the factories that one helper makes all have the same text.
  const identity = { provide: 'MEMCACHED_RING_MODULE_ID', useValue: randomUUID() };
  const providers = (stock.providers ?? []).map((provider) =>
    'provide' in provider && provider.provide === CACHE_MODULE_OPTIONS
      ? { ...provider, provide: GIVEN_OPTIONS }
      : provider,
  );
  return {
    ...stock,
    imports: [...(stock.imports ?? []), appModule, shutdownModule],
    providers: [...providers, ...PROVIDERS, identity],
    exports: [...(stock.exports ?? []), MEMCACHED_STORE, MemcachedStore, MemcachedHealthIndicator],
  };
}
