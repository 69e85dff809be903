import type { DynamicModule } from '@nestjs/common';
import { ModulesContainer } from '@nestjs/core';
import { APP, type App, bindToApp } from '../decorators/binding.js';
import { isThenable } from '../decorators/observable.js';
import type { Store } from '../store/store.js';

type Factory = (...dependencies: unknown[]) => unknown;

/** One app's stores. It also reaches the providers that Nest injects no fields into. */
export class AppStores implements App {
  readonly stores: Set<Store> = new Set();
  readonly #modules: ModulesContainer;

  constructor(modules: ModulesContainer) {
    this.#modules = modules;
    for (const module of modules.values()) {
      for (const provider of module.providers.values()) {
        if (provider.isFactory && !provider.isAlias) provider.metatype = this.#binding(provider.metatype as Factory);
      }
    }
    this.#bindExisting();
  }

  /** For the factories that had been called, but not finished, when this was made. */
  onModuleInit(): void {
    this.#bindExisting();
  }

  #binding(factory: Factory): Factory {
    const bind = (instance: unknown): unknown => {
      bindToApp(instance, this);
      return instance;
    };
    return (...dependencies) => {
      const made = factory(...dependencies);
      return isThenable(made) ? Promise.resolve(made).then(bind) : bind(made);
    };
  }

  #bindExisting(): void {
    for (const module of this.#modules.values()) {
      for (const provider of module.providers.values()) {
        bindToApp(provider.instance, this);
        for (const transient of provider.getStaticTransientInstances()) bindToApp(transient?.instance, this);
      }
    }
  }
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
