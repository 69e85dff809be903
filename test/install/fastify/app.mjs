// Loads the plugin one way and the root another: node app.mjs PLUGIN_FORMAT ROOT_FORMAT WORD NAMESPACE
import assert from 'node:assert';
import { createRequire } from 'node:module';
import Fastify from 'fastify';

const [pluginFormat, rootFormat, word, namespace] = process.argv.slice(2);
const load = { esm: (name) => import(name), cjs: createRequire(import.meta.url) };
const { memcachedPlugin, memcachedRing } = await load[pluginFormat]('memcached-ring/fastify');
const { Cacheable, MemcachedClient, MemcachedError } = await load[rootFormat]('memcached-ring');

const client = new MemcachedClient();
const app = await Fastify().register(memcachedPlugin, { store: memcachedRing({ client, namespace }) });
app.get('/', { config: { cache: true } }, async () => word);

const method = { value: async () => word };
Cacheable({ store: app.memcached, name: 'method', ttl: 0 })({}, 'find', method);

await assert.rejects(app.memcached.set('key', 1, 'soon'), MemcachedError);
console.log([(await app.inject('/')).body, await method.value.call({})].join());
await app.close();
await client.close();
