/**
 * Keyv on Redis, as cache-manager, cacheable and Nest take it. Keyv's own serializer also keeps Buffers, which makes it
 * slower than plain JSON. Orders hold none, so it gets plain JSON.
 */
export async function createRedisKeyv(url) {
  const { createKeyv } = await import('@keyv/redis');
  const keyv = createKeyv(url);
  keyv.serialize = JSON.stringify;
  keyv.deserialize = JSON.parse;
  await keyv.store.getClient();
  return keyv;
}
