import { MemcachedError } from '../base/errors.js';
import { type MemcachedStore, readStore } from '../store/index.js';
import { classOf } from './key-name.js';

/** The injection token of a `CacheModule`'s store. */
export const MEMCACHED_STORE = 'MEMCACHED_RING_STORE';
/** The injection token of an `App`. */
export const APP = 'MEMCACHED_RING_APP';

/** The stores of one Nest application, or of one of its modules. */
export interface App {
  readonly stores: readonly MemcachedStore[];
  /** Until all of the application's stores have been made. */
  readonly pending: Promise<void> | undefined;
  /** From `onModuleInit` on. */
  readonly started: boolean;
}

// Each instance carries its own app, so two apps in one process stay apart.
const MODULE_STORE_FIELD = Symbol.for('memcached-ring.moduleStore');
const APP_FIELD = Symbol.for('memcached-ring.app');
const BOUND_APPS = Symbol.for('memcached-ring.boundApps');
const HAS_CACHED_METHODS = Symbol.for('memcached-ring.bindable');

interface Bound {
  [MODULE_STORE_FIELD]?: MemcachedStore;
  [APP_FIELD]?: App;
  /** A value provider is one object in every app that lists it. */
  [BOUND_APPS]?: Map<object, App>;
}

/** The part of `reflect-metadata` that is used, which is there only if the application has loaded it. */
export const metadata = Reflect as {
  getMetadata?(key: unknown, target: object, member?: string | symbol): unknown;
  getOwnMetadataKeys?(target: object): unknown[];
  defineMetadata?(key: unknown, value: unknown, target: object): void;
};

/** Does to a class what `@Optional() @Inject()` on two fields would, without loading Nest. */
export function requestInjection(prototype: object): void {
  if (HAS_CACHED_METHODS in prototype) return;
  Object.defineProperty(prototype, HAS_CACHED_METHODS, { value: true });
  const append = (key: string, ...entries: unknown[]): void => {
    const present = (metadata.getMetadata?.(key, prototype.constructor) ?? []) as unknown[];
    metadata.defineMetadata?.(key, [...present, ...entries], prototype.constructor);
  };
  append('self:properties_metadata', { key: MODULE_STORE_FIELD, type: MEMCACHED_STORE }, { key: APP_FIELD, type: APP });
  append('optional:properties_metadata', MODULE_STORE_FIELD, APP_FIELD);
}

/** For the instances that Nest injects nothing into: those of `useFactory` and `useValue`. An app's first binding holds. */
export function bindToApp(instance: unknown, app: App, scope: App): void {
  if (typeof instance !== 'object' || instance === null || !(HAS_CACHED_METHODS in instance)) return;
  if (!Object.hasOwn(instance, BOUND_APPS)) Reflect.defineProperty(instance, BOUND_APPS, { value: new Map() });
  const bound = (instance as Bound)[BOUND_APPS];
  if (!bound?.has(app)) bound?.set(app, scope);
}

/** Set while a call on `instance` would not yet find its store. */
export function storesPending(instance: unknown): Promise<void> | undefined {
  if ((instance as Bound | undefined)?.[MODULE_STORE_FIELD]) return undefined;
  return appsOf(instance).find((app) => app.pending)?.pending;
}

/** The store for a call on `instance`: that of the option, of its module, or of its app. */
export function findStore(option: unknown, instance: object, member: string): MemcachedStore {
  if (option !== undefined) return readStore(typeof option === 'function' ? option(instance) : option, 'store');
  const moduleStore = (instance as Bound | undefined)?.[MODULE_STORE_FIELD];
  if (moduleStore) return moduleStore;
  const apps = appsOf(instance).filter((app) => app.stores.length > 0);
  const [only, another] = new Set(apps.flatMap((app) => app.stores));
  if (only && !another) return only;
  throw new MemcachedError('INVALID_ARGUMENT', `${classOf(instance).name}.${member} ${whyNoStore(apps.length)}`);
}

function appsOf(instance: unknown): App[] {
  const { [APP_FIELD]: injected, [BOUND_APPS]: bound } = (instance ?? {}) as Bound;
  if (injected) return [injected];
  // An app that failed to start never shuts down. It shows only by a newer one having come.
  return [...(bound?.values() ?? [])].filter((app, at, all) => app.started || at === all.length - 1);
}

function whyNoStore(apps: number): string {
  if (apps === 1)
    return "cannot tell which of the app's stores to use. Import one CacheModule in its module, or give { store }.";
  if (apps > 1)
    return 'is called on one object that two running apps share. Provide it with useClass or useFactory, or give { store }.';
  return (
    'has no cache store. Give its decorator { store: memcachedRing(…) }, or make its class a Nest ' +
    "provider and import CacheModule.register({ store }) from 'memcached-ring/nest'."
  );
}
