import type { AdapterHandle } from '../store/index.js';
import type { Targets } from './keys/call-keys.js';

/** Starts the deletes and the invalidation together, so that a store that is about to close waits for both. */
export async function remove({ store }: AdapterHandle, { keys, tags }: Targets): Promise<void> {
  await Promise.all([keys.length > 0 && store.deleteMany(keys), tags.length > 0 && store.invalidateTags(tags)]);
}
