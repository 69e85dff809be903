import {
  CACHE_MODULE_OPTIONS,
  type CacheModuleAsyncOptions as StockAsyncOptions,
  CacheModule as StockCacheModule,
  type CacheModuleOptions as StockOptions,
} from '@nestjs/cache-manager';
import type { DynamicModule, Provider } from '@nestjs/common';
import { APP, MEMCACHED_STORE } from '../decorators/binding.js';
import { MemcachedStore } from '../store/index.js';
import { type AppStores, appStoresModule } from './app-stores.js';
import { MemcachedHealthIndicator } from './health-indicator.js';
import { type GivenOptions, ringStoreIn, toStockOptions } from './keyv-options.js';

interface StoreOption {
  /** The one store. For tiers, use `stores`. */
  store?: MemcachedStore | Exclude<StockOptions['stores'], unknown[]>;
}

export type CacheModuleOptions = StockOptions<StoreOption>;
export type CacheModuleAsyncOptions = StockAsyncOptions<StoreOption>;

const GIVEN_OPTIONS = 'MEMCACHED_RING_MODULE_OPTIONS';

const PROVIDERS: Provider[] = [
  { provide: CACHE_MODULE_OPTIONS, inject: [GIVEN_OPTIONS, APP], useFactory: toStockOptions },
  {
    provide: MEMCACHED_STORE,
    // It waits for the stock options, because making their Keyv moves the store into the module's namespace.
    inject: [GIVEN_OPTIONS, APP, CACHE_MODULE_OPTIONS],
    useFactory: (options: GivenOptions, app: AppStores): MemcachedStore | null => {
      const store = ringStoreIn(options);
      app.add(store);
      return store ?? null;
    },
  },
  { provide: MemcachedStore, useExisting: MEMCACHED_STORE },
  {
    provide: MemcachedHealthIndicator,
    inject: [MEMCACHED_STORE],
    useFactory: (store: MemcachedStore | null) => store && new MemcachedHealthIndicator(store),
  },
];

/**
 * Nest's `CacheModule`, which also reads `store`. The stock one ignores that option and caches in memory.
 * This one also gives the decorators their store, and logs outages.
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
  const providers = (stock.providers ?? []).map((provider) =>
    'provide' in provider && provider.provide === CACHE_MODULE_OPTIONS
      ? { ...provider, provide: GIVEN_OPTIONS }
      : provider,
  );
  return {
    ...stock,
    imports: [...(stock.imports ?? []), appStoresModule],
    providers: [...providers, ...PROVIDERS],
    exports: [...(stock.exports ?? []), MEMCACHED_STORE, MemcachedStore, MemcachedHealthIndicator],
  };
}
