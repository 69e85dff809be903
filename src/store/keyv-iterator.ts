// What Keyv's `iterator()` reads from its adapter. Keyv 6 passes the keys on as they are. Keyv 5, unless it was made
// with `useKeyPrefix: false`, skips each key that lacks the adapter's `namespace`, and cuts the others at their first
// colon. It does so even where it put no prefix there, or another one, so those keys must be dressed up for it.
import { MemcachedError, show } from '../base/errors.js';
import { handleOf } from './adapter-handle.js';
import type { StoreHandle } from './handle.js';
import { KEYV_DEFAULT } from './keyv-detector.js';
import type { MemcachedStore } from './store.js';

export type KeyvEntries = AsyncGenerator<[key: string, data: unknown], void>;

/** A Keyv 5, with the namespace that it was made with. */
export interface Keyv5 {
  namespace: string | undefined;
}

/** Stands for a value that this process cannot read. With or without a serializer, Keyv makes `undefined` of it. */
const NO_VALUE = '{}';

export async function* iterateForKeyv(handle: StoreHandle, keyv5: Keyv5 | undefined): KeyvEntries {
  const { keyv } = handle;
  if (keyv5 && keyv.assigned !== undefined) checkCuttable(keyv.assigned);
  if (!keyv5 || keyv.assigned !== undefined) yield* keyvEntries(handle, '');
  else if (keyv5.namespace === KEYV_DEFAULT) yield* underDefaultNamespace(handle);
  else yield* underNoNamespace(handle);
}

/** `new Keyv({ store })` puts `keyv:` before its keys. If no key has that, it may have `useKeyPrefix: false`. */
async function* underDefaultNamespace(handle: StoreHandle): KeyvEntries {
  const prefix = `${KEYV_DEFAULT}:`;
  let hasPrefix = false;
  for await (const [key, data] of keyvEntries(handle, prefix)) {
    hasPrefix = true;
    yield [dressUp(handle, key.slice(prefix.length)), data];
  }
  if (!hasPrefix) yield* keyvEntries(handle, '');
}

/** Nest's own CacheModule makes such a Keyv. */
async function* underNoNamespace(handle: StoreHandle): KeyvEntries {
  for await (const [key, data] of keyvEntries(handle, '')) {
    const readsBefore = handle.keyv.namespaceReads;
    yield [dressUp(handle, key), data];
    // A Keyv that cuts keys has looked at the namespace by now.
    if (handle.keyv.namespaceReads === readsBefore) {
      const message = 'Keyv 5 cannot iterate with both namespace: undefined and useKeyPrefix: false. Leave one out.';
      throw new MemcachedError('INVALID_ARGUMENT', message);
    }
  }
}

function dressUp({ space }: StoreHandle, key: string): string {
  return `${checkCuttable(space.path.at(-1) ?? '')}:${key}`;
}

function checkCuttable(namespace: string): string {
  if (!namespace.includes(':')) return namespace;
  const message = `Keyv 5 would give wrong keys for the namespace ${show(namespace)}, which has a colon. Use store.keys().`;
  throw new MemcachedError('INVALID_ARGUMENT', message);
}

/** Keyv stores text, or without a serializer its envelope. It would crash on the other values in the namespace. */
async function* keyvEntries(handle: StoreHandle, prefix: string): KeyvEntries {
  for await (const [key, value = NO_VALUE] of handleOf(handle.store as MemcachedStore).listEntries(prefix)) {
    if (typeof value === 'string' || isEnvelope(value)) yield [key, value];
  }
}

function isEnvelope(value: unknown): boolean {
  const fields = Object.keys(value ?? {});
  return fields.includes('value') && fields.every((field) => field === 'value' || field === 'expires');
}
