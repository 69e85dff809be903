import Keyv from 'keyv';
import { createRing, memcachedRing } from 'memcached-ring';
import { startCluster } from 'memcached-ring/testing';
import { startFastifyApp } from '../fastify/app.js';
import { startNestApp } from '../nest/app.js';
import { request, show } from '../shared.js';

const { servers, nodes, engine, stop } = await startCluster({ nodes: 3 });
console.log(`Three local servers, on the ${engine} engine: ${servers.join(', ')}`);

// Each has a store and sockets of its own, as three services would.
const options = { servers, namespace: 'shop' };
const nestStore = memcachedRing(options);
const nest = await startNestApp(nestStore);
const fastify = await startFastifyApp(options);
const store = memcachedRing(options).on('error', () => {});
const keyv = new Keyv({ store, useKeyPrefix: false });
const [nestUser, fastifyUser] = [await nest.getUrl(), fastify.listeningOrigin].map((origin) => `${origin}/users/1`);

nestStore.on('lookup', ({ key, result, reason }) => {
  if (reason) console.log(`  ${key}: ${result} (${reason})`);
});

console.log('\nA miss says why, and waits for a slow database. A hit does not');
await show('Nest, @Cacheable: miss', () => request(nestUser));
await show('Nest, @Cacheable: hit', () => request(nestUser));
await show('Fastify, cached route: miss', () => request(fastifyUser));
await show('Fastify, cached route: hit', () => request(fastifyUser));

console.log("\nThey share the ring: Nest's @CacheEvict reaches Fastify's page");
await show('Nest renames the user', () => request(`${nestUser}/Grace`, 'PUT'));
await show('Fastify', () => request(fastifyUser));
await show('Nest', () => request(nestUser));

const keys = Array.from({ length: 3000 }, (_, at) => `item:${at}`);
const countHits = async (): Promise<string> => `${(await keyv.getMany(keys)).filter(Boolean).length} of ${keys.length}`;
await keyv.setMany(keys.map((key) => ({ key, value: key })));
console.log(`\nKeyv stores ${keys.length} keys. Items on each server, by its own count`);
for (const [address, stats] of Object.entries(await store.client.stats()))
  console.log(`  ${address}  ${stats.curr_items}`);
await show('Keyv hits', countHits);

const owner = createRing(servers).locate(store.serverKey('Users.find(1)'));
console.log(`\nStopping ${owner.name}, which holds the entry of the Nest method`);
await nodes.find((node) => node.port === owner.port)?.stop();
await show('Nest still answers', () => request(nestUser));
await show('Fastify still answers', () => request(fastifyUser));
await show('Keyv hits', countHits);

await Promise.all([nest.close(), fastify.close(), keyv.disconnect()]);
await stop();
