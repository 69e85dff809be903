// Loads the plugin one way and the root another: node app.mjs WORD NAMESPACE PLUGIN_FORMAT ROOT_FORMAT
import assert from 'node:assert';
import { createRequire } from 'node:module';
import Fastify from 'fastify';

const [ownWord, sharedNamespace, pluginFormat, rootFormat] = process.argv.slice(2);
const load = { esm: (name) => import(name), cjs: createRequire(import.meta.url) };
const { memcachedPlugin, memcachedRing } = await load[pluginFormat]('memcached-ring/fastify');
const { Cacheable, MemcachedClient, MemcachedError } = await load[rootFormat]('memcached-ring');

/** Offers a word to the cache in two ways, and returns what the cache then gives. */
async function offer(word, namespace) {
  const client = new MemcachedClient({ timeout: '30s' });
  const app = await Fastify().register(memcachedPlugin, { store: memcachedRing({ client, namespace }) });
  app.get('/', { config: { cache: true } }, async () => word);

  const method = { value: async () => word };
  Cacheable({ store: app.memcached, name: 'method', ttl: 0 })({}, 'find', method);

  await assert.rejects(app.memcached.set('key', 1, 'soon'), MemcachedError);
  const found = [(await app.inject('/')).body, await method.value.call({})];
  await app.close();
  await client.close();
  return found;
}

// In a namespace of its own, this process both writes and reads, whether it runs first or second.
await offer(ownWord, `${sharedNamespace}-${ownWord}`);
assert.deepStrictEqual(await offer('later', `${sharedNamespace}-${ownWord}`), [ownWord, ownWord]);
console.log((await offer(ownWord, sharedNamespace)).join());
