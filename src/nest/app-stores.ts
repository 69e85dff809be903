import type { DynamicModule } from '@nestjs/common';
import { ModulesContainer } from '@nestjs/core';
import { APP, type App, bindToApp, MEMCACHED_STORE } from '../decorators/binding.js';
import { isThenable } from '../decorators/observable.js';
import type { MemcachedStore } from '../store/index.js';

type Factory = (...dependencies: unknown[]) => unknown;
type Module = NonNullable<ReturnType<ModulesContainer['get']>>;

/** One app's stores. It also reaches the providers that Nest injects no fields into. */
export class AppStores implements App {
  readonly stores: MemcachedStore[] = [];
  pending: Promise<void> | undefined;
  started = false;
  readonly #modules: Module[];
  #unmade: number;
  #endWait = (): void => {};
  #isShutDown = false;

  constructor(modules: ModulesContainer) {
    this.#modules = [...modules.values()];
    this.#unmade = this.#modules.filter((module) => module.providers.has(MEMCACHED_STORE)).length;
    this.pending = new Promise((resolve) => {
      this.#endWait = (): void => {
        this.pending = undefined;
        resolve();
      };
    });
    for (const module of this.#modules) {
      const scope = this.#scopeOf(module);
      for (const provider of module.providers.values()) {
        if (provider.isFactory && !provider.isAlias)
          provider.metatype = this.#binding(provider.metatype as Factory, scope);
      }
    }
    this.#bindExisting();
  }

  /** Each `CacheModule` tells of its store, or that it has none of ours. */
  add(store: MemcachedStore | undefined): void {
    // A lazy module's store must not take the only one from the providers that use it.
    if (store && (this.pending || this.stores.length === 0)) this.stores.push(store);
    if (--this.#unmade === 0) this.#endWait();
  }

  /** For the factories that had been called, but not finished, when this was made, and a store that a test overrode. */
  onModuleInit(): void {
    this.started = true;
    this.#bindExisting();
    this.#endWait();
  }

  /** A value provider outlives its app, and may serve the next. */
  onApplicationShutdown(): void {
    this.#isShutDown = true;
  }

  /** The store that Nest would inject in that module, or else all of the app's. */
  #scopeOf(module: Module): App {
    const app = this;
    let own: MemcachedStore | undefined;
    return {
      get pending(): Promise<void> | undefined {
        return app.pending;
      },
      get started(): boolean {
        return app.started;
      },
      get stores(): readonly MemcachedStore[] {
        if (app.#isShutDown) return [];
        if (app.stores.length > 1) own ??= importedStore([...module.imports], new Set());
        return own ? [own] : app.stores;
      },
    };
  }

  #binding(factory: Factory, scope: App): Factory {
    const bind = (instance: unknown): unknown => {
      bindToApp(instance, this, scope);
      return instance;
    };
    return (...dependencies) => {
      const made = factory(...dependencies);
      return isThenable(made) ? Promise.resolve(made).then(bind) : bind(made);
    };
  }

  #bindExisting(): void {
    for (const module of this.#modules) {
      const scope = this.#scopeOf(module);
      for (const provider of module.providers.values()) {
        if (provider.isAlias) continue;
        bindToApp(provider.instance, this, scope);
        for (const transient of provider.getStaticTransientInstances()) bindToApp(transient?.instance, this, scope);
      }
    }
  }
}

/** The first store that these modules export, themselves or by exporting a module. */
function importedStore(imports: Module[], visited: Set<Module>): MemcachedStore | undefined {
  for (const module of imports.filter((each) => !visited.has(each))) {
    visited.add(module);
    const passedOn = [...module.imports].filter((inner) => module.exports.has(inner.metatype));
    const store = module.providers.get(MEMCACHED_STORE)?.instance ?? importedStore(passedOn, visited);
    if (store) return store as MemcachedStore;
  }
  return undefined;
}

/** Global, so that a cached method finds its app's store without its module importing anything. */
export const appStoresModule: DynamicModule = {
  module: class MemcachedAppModule {},
  global: true,
  providers: [
    { provide: APP, inject: [ModulesContainer], useFactory: (modules: ModulesContainer) => new AppStores(modules) },
  ],
  exports: [APP],
};
