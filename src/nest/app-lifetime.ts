import type { MemcachedStore } from '../store/index.js';

type Release = () => Promise<void>;

const holdsOfApps = new WeakMap<object, Map<MemcachedStore, Promise<Release>>>();

/** An app holds a store once, however many of its modules use it, because Nest never shuts a lazy module down. */
export function holdForApp(store: MemcachedStore, app: object): Promise<Release> {
  const holds = holdsOfApps.get(app) ?? new Map<MemcachedStore, Promise<Release>>();
  holdsOfApps.set(app, holds);
  if (!holds.has(store)) holds.set(store, store.hold());
  return holds.get(store)!;
}
