// Ties an instance to its Nest app. Each instance carries its own app, so two apps in one process stay apart.
import type { MemcachedStore } from '../../store/index.js';
import { injectOptionalField, type RequestUse } from './nest-internals.js';

/** The injection token of a `CacheModule`'s store. */
export const MEMCACHED_STORE = 'MEMCACHED_RING_STORE';
/** The injection token of `AppStores`. */
export const APP_STORES = 'MEMCACHED_RING_APP';

/** The stores of one Nest app, or those that one of its modules sees. */
export abstract class AppStores {
  abstract readonly stores: readonly MemcachedStore[];
  /** A promise for as long as some of the app's stores are still being made. */
  abstract readonly pending: Promise<void> | undefined;
  /** True from `onModuleInit` on. */
  abstract readonly started: boolean;
  /** What a testing module has put in the place of a module's store. */
  abstract readonly overrides: ReadonlyMap<unknown, unknown>;

  /** Whether the app's provider of this class has a dependency that leads to the request. */
  abstract reachesRequest(type: object): boolean;

  constructor() {
    Object.defineProperty(this, BRAND, { value: true });
  }
}

// Registered symbols, so that the ESM and CommonJS builds understand each other.
const BRAND = Symbol.for('memcached-ring.appStores');
const MODULE_STORE_FIELD = Symbol.for('memcached-ring.moduleStore');
const APP_FIELD = Symbol.for('memcached-ring.app');
const BOUND_APPS = Symbol.for('memcached-ring.boundApps');
const MADE_FROM_REQUEST = Symbol.for('memcached-ring.madeFromRequest');
const PROVIDER_NUMBER = Symbol.for('memcached-ring.providerNumber');
const HAS_CACHED_METHODS = Symbol.for('memcached-ring.bindable');

/** In a test with `useMocker`, the two injected fields hold whatever the mocker made. */
interface Bound {
  [MODULE_STORE_FIELD]?: unknown;
  [APP_FIELD]?: unknown;
  [MADE_FROM_REQUEST]?: RequestUse;
  [PROVIDER_NUMBER]?: number;
  /** A value provider is one object in every app that lists it, so it can have several. */
  [BOUND_APPS]?: Map<AppStores, AppStores>;
}

/** Asks Nest to give each instance of the class its module's store and its app. */
export function requestInjection(prototype: object): void {
  if (HAS_CACHED_METHODS in prototype) return;
  Object.defineProperty(prototype, HAS_CACHED_METHODS, { value: true });
  injectOptionalField(prototype.constructor, MODULE_STORE_FIELD, MEMCACHED_STORE);
  injectOptionalField(prototype.constructor, APP_FIELD, APP_STORES);
}

/**
 * Nest injects no fields into what `useFactory` and `useValue` provide, so the app binds those instances itself.
 * `visible` is what the instance's module sees. If several modules provide one instance, the first counts.
 * `requestUse` is that of the factory which it comes from.
 */
export function bindToApp(instance: unknown, app: AppStores, visible: AppStores, requestUse?: RequestUse): void {
  if (!hasCachedMethods(instance)) return;
  // A factory may also use the request just to pick one of the app's singletons.
  if (requestUse && appsOf(instance).length === 0)
    Reflect.defineProperty(instance, MADE_FROM_REQUEST, { value: requestUse });
  if (!Object.hasOwn(instance, BOUND_APPS)) Reflect.defineProperty(instance, BOUND_APPS, { value: new Map() });
  const bound = (instance as Bound)[BOUND_APPS];
  if (!bound?.has(app)) bound?.set(app, visible);
}

export function requestUseOfFactory(instance: object): RequestUse | undefined {
  return (instance as Bound)[MADE_FROM_REQUEST];
}

/** Numbers the instances that an app provides, class by class. Those of one class were set up differently for a reason. */
export function numberProviders(instances: readonly unknown[]): void {
  const counts = new Map<unknown, number>();
  for (const instance of new Set(instances.filter(hasCachedMethods))) {
    const number = counts.get(Object.getPrototypeOf(instance)) ?? 0;
    counts.set(Object.getPrototypeOf(instance), number + 1);
    Reflect.defineProperty(instance, PROVIDER_NUMBER, { value: number });
  }
}

export function providerNumberOf(instance: object): number {
  return (instance as Bound)[PROVIDER_NUMBER] ?? 0;
}

function hasCachedMethods(instance: unknown): instance is object {
  return typeof instance === 'object' && instance !== null && HAS_CACHED_METHODS in instance;
}

/** What Nest injected as the store of the instance's own module, or what a test has put in its place. */
export function moduleStoreOf(instance: object | undefined): unknown {
  const store = (instance as Bound | undefined)?.[MODULE_STORE_FIELD];
  return injectedAppOf(instance)?.overrides.get(store) ?? store;
}

export function appsOf(instance: object | undefined): AppStores[] {
  const injected = injectedAppOf(instance);
  if (injected) return [injected];
  const bound = [...((instance as Bound | undefined)?.[BOUND_APPS]?.values() ?? [])];
  // Nest calls no shutdown hook after a failed start, so ignore an app that never started once a newer one exists.
  return bound.filter((app) => app.started || app === bound.at(-1));
}

function injectedAppOf(instance: Bound | undefined): AppStores | undefined {
  const app = instance?.[APP_FIELD];
  return typeof app === 'object' && app !== null && BRAND in app ? (app as unknown as AppStores) : undefined;
}
