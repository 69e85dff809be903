import { MemcachedError } from '../base/errors.js';
import { readStore, type Store } from '../store/store.js';

/** The injection token of a `CacheModule`'s store. */
export const MEMCACHED_STORE = 'MEMCACHED_RING_STORE';
/** The injection token of an `App`. */
export const APP = 'MEMCACHED_RING_APP';

/** The stores of one Nest application. */
export interface App {
  readonly stores: ReadonlySet<Store>;
}

// Each instance carries its own app, so two apps in one process stay apart.
const MODULE_STORE_FIELD = Symbol.for('memcached-ring.moduleStore');
const APP_FIELD = Symbol.for('memcached-ring.app');
const HAS_CACHED_METHODS = Symbol.for('memcached-ring.bindable');

interface Bound {
  [MODULE_STORE_FIELD]?: Store;
  [APP_FIELD]?: App;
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

/** For the instances that Nest injects nothing into: those of `useFactory` and `useValue`. */
export function bindToApp(instance: unknown, app: App): void {
  if (typeof instance !== 'object' || instance === null || !(HAS_CACHED_METHODS in instance)) return;
  Reflect.defineProperty(instance, APP_FIELD, { value: app, writable: true, configurable: true });
}

/** The store for a call on `instance`: that of the option, of its module, or of its app. */
export function findStore(option: unknown, instance: unknown, method: string): Store {
  if (option !== undefined) return readStore(typeof option === 'function' ? option(instance) : option, 'store');
  const { [MODULE_STORE_FIELD]: moduleStore, [APP_FIELD]: app } = (instance ?? {}) as Bound;
  if (moduleStore) return moduleStore;
  const [only, another] = app?.stores ?? [];
  if (only && !another) return only;
  throw new MemcachedError(
    'INVALID_ARGUMENT',
    another
      ? `${method} cannot tell which of the app's stores to use. Import one CacheModule in its module, or give { store }.`
      : `${method} has no cache store. Give its decorator { store: memcachedRing(…) }, or make its class a Nest ` +
          "provider and import CacheModule.register({ store }) from 'memcached-ring/nest'.",
  );
}
