// The CommonJS half of a program whose other half is both-formats.mts.
import type { FastifyInstance } from 'fastify';
import { type MemcachedStore, memcachedRing } from 'memcached-ring';
import { memcachedPlugin } from 'memcached-ring/fastify';

export const store = memcachedRing();

export async function register(app: FastifyInstance, given: MemcachedStore): Promise<MemcachedStore> {
  await app.register(memcachedPlugin, { store: given });
  return app.memcached;
}
