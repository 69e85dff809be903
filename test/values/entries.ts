import { decodeEntry, encodeEntry } from '../../src/store/format/entry.js';

export const entryOf = async (store, key) => decodeEntry(await store.client.getBuffer(store.serverKey(key)));

/** Puts other content in a sound entry, as a faulty writer might. */
export async function plant(store, key, form, payload) {
  await store.set(key, 'sound');
  await store.client.set(store.serverKey(key), encodeEntry({ ...(await entryOf(store, key)), form, payload }));
}

export function withLength(length, bytes) {
  const head = Buffer.alloc(4);
  head.writeUInt32LE(length);
  return Buffer.concat([head, bytes]);
}
