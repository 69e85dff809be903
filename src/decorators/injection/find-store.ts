import { MemcachedError } from '../../base/errors.js';
import { warnOnce } from '../../base/warnings.js';
import { type AdapterHandle, handleOf, isStore, type MemcachedStore } from '../../store/index.js';
import { classOf } from '../class-of.js';
import { appsOf, moduleStoreOf } from './binding.js';

/** A decorator's option `store`. */
export type StoreOption = MemcachedStore | ((instance: object) => unknown) | undefined;

/** A promise for as long as the instance's app is still making the store that a call would use. */
export function storesPending(instance: object): Promise<void> | undefined {
  if (isStore(moduleStoreOf(instance))) return undefined;
  return appsOf(instance).find((app) => app.pending)?.pending;
}

/**
 * The store for a call on `instance`: that of the option, of its module, or of its app. With none, as in a unit test,
 * it warns once for the class. With several it throws, because a guess could put one tenant's data in another's cache.
 */
export function findStore(option: StoreOption, instance: object, member: string): AdapterHandle | undefined {
  const store = candidateFor(option, instance, member);
  if (isStore(store)) return handleOf(store);
  const { name, prototype } = classOf(instance);
  warnOnce(
    prototype,
    'store',
    `${name}.${member} has no cache store, so it runs uncached and nothing is evicted. Give its decorator ` +
      '{ store: memcachedRing(…) }, or make its class a Nest provider and import CacheModule.register({ store }) ' +
      "from 'memcached-ring/nest'. In a test, memcachedRing({ enabled: false }) is a store that caches nothing.",
  );
  return undefined;
}

/** `findStore` for a call that goes on without the cache in any case, so nothing may throw or warn. */
export function peekStore(option: StoreOption, instance: object): AdapterHandle | undefined {
  try {
    const store = instance && candidateFor(option, instance, '');
    return isStore(store) ? handleOf(store) : undefined;
  } catch {
    return undefined;
  }
}

function candidateFor(option: StoreOption, instance: object, member: string): unknown {
  return typeof option === 'function' ? option(instance) : (option ?? injectedStore(instance, member));
}

function injectedStore(instance: object, member: string): MemcachedStore | undefined {
  const moduleStore = moduleStoreOf(instance);
  if (isStore(moduleStore)) return moduleStore;
  const apps = appsOf(instance).filter((app) => app.stores.length > 0);
  const [only, another] = new Set(apps.flatMap((app) => app.stores));
  if (!another) return only;
  const problem =
    apps.length === 1
      ? "cannot tell which of the app's stores to use. Import one CacheModule in its module"
      : 'is called on one object that two running apps share. Provide it with useClass or useFactory';
  throw new MemcachedError('INVALID_ARGUMENT', `${classOf(instance).name}.${member} ${problem}, or give { store }.`);
}
