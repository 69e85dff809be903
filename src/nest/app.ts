import type { DynamicModule } from '@nestjs/common';
import { APP_STORES, AppStores, bindToApp, numberProviders } from '../decorators/injection/binding.js';
import {
  adaptFactoryResults,
  handMadeInstancesIn,
  importedInstance,
  instancesIn,
  type NestModule,
  provides,
  reachesRequest,
} from '../decorators/injection/nest-internals.js';
import { isThenable } from '../decorators/results/decoration.js';
import { handleOf, isStore, type MemcachedStore } from '../store/index.js';
import { logger } from './logger.js';
import { oncePerApp } from './once-per-app.js';

/** The injection token under which each `CacheModule` holds the store that it uses, after a test's overrides. */
export const STORE_IN_USE = 'MEMCACHED_RING_STORE_IN_USE';

type Release = () => Promise<void>;

/** One Nest app, from its start to its shutdown. It leads the decorators to its stores, and keeps those open. */
export class App extends AppStores {
  readonly stores: MemcachedStore[] = [];
  readonly overrides: Map<unknown, unknown> = new Map();
  /** What the option `watch` of each module has returned. */
  readonly watchStops: (() => unknown)[] = [];
  pending: Promise<void> | undefined;
  started = false;
  /** A value provider outlives its app, and must then use the store of the next app that lists it. */
  isShutDown = false;
  readonly #modules: ModuleStores[];
  readonly #nestModules: NestModule[];
  /** How many `CacheModule`s have yet to call `add`. */
  #awaited: number;
  #endWait = (): void => {};

  constructor(modules: NestModule[]) {
    super();
    this.#nestModules = modules;
    this.#modules = modules.map((module) => new ModuleStores(this, module));
    this.#awaited = modules.filter((module) => provides(module, STORE_IN_USE)).length;
    this.pending = new Promise((resolve) => {
      this.#endWait = (): void => {
        this.pending = undefined;
        resolve();
      };
    });
    for (const module of this.#modules) {
      module.bindFutureInstances();
      module.bindInstances();
    }
  }

  /** Each `CacheModule` calls this with what its two tokens give. They differ if a test has overridden `MemcachedStore`. */
  add(byToken: unknown, inUse: unknown): void {
    if (byToken && byToken !== inUse) this.overrides.set(byToken, inUse);
    if (isStore(inUse) && !this.stores.includes(inUse)) logger.log(handleOf(inUse).describe());
    // Providers that import no CacheModule use the app's only store. A lazily loaded second one must not take that away.
    if (isStore(inUse) && (this.pending || this.stores.length === 0)) this.stores.push(inUse);
    if (--this.#awaited === 0) this.#endWait();
  }

  /**
   * Keeps a store open until the function is called. The app holds it once, however many of its modules use it:
   * Nest never shuts a lazily loaded module down, so that module's own hold would never be released.
   */
  async hold(store: MemcachedStore): Promise<Release> {
    await handleOf(store).hold(this);
    return () => handleOf(store).release(this);
  }

  reachesRequest(type: object): boolean {
    return this.#nestModules.some((module) => reachesRequest(module, type));
  }

  onModuleInit(): void {
    this.started = true;
    numberProviders(this.#nestModules.flatMap(handMadeInstancesIn));
    // A factory that was already running when this object was made has not had its result bound.
    for (const module of this.#modules) module.bindInstances();
    this.#endWait();
  }
}

/** What one module's factory and value providers see: the store that the module imports, or else all of the app's. */
class ModuleStores extends AppStores {
  readonly #app: App;
  readonly #module: NestModule;
  #imported: unknown;

  constructor(app: App, module: NestModule) {
    super();
    this.#app = app;
    this.#module = module;
  }

  get pending(): Promise<void> | undefined {
    return this.#app.pending;
  }

  get started(): boolean {
    return this.#app.started;
  }

  get overrides(): ReadonlyMap<unknown, unknown> {
    return this.#app.overrides;
  }

  get stores(): readonly MemcachedStore[] {
    const { stores, isShutDown } = this.#app;
    if (isShutDown) return [];
    if (stores.length > 1) this.#imported ??= importedInstance(this.#module, STORE_IN_USE);
    return isStore(this.#imported) ? [this.#imported] : stores;
  }

  reachesRequest(type: object): boolean {
    return this.#app.reachesRequest(type);
  }

  bindInstances(): void {
    for (const instance of instancesIn(this.#module)) bindToApp(instance, this.#app, this);
  }

  bindFutureInstances(): void {
    adaptFactoryResults(this.#module, (made, requestUse) => {
      const bind = (instance: unknown): unknown => {
        bindToApp(instance, this.#app, this, requestUse);
        return instance;
      };
      return isThenable(made) ? Promise.resolve(made).then(bind) : bind(made);
    });
  }
}

/** Global, so that a cached method finds its app's store without its module importing anything. */
export const appModule: DynamicModule = {
  module: class MemcachedAppModule {},
  global: true,
  providers: [oncePerApp(APP_STORES, [], (modules) => new App(modules))],
  exports: [APP_STORES],
};
