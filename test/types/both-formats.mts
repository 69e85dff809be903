// A store is one type in a program's ES modules and in its CommonJS modules, though each loads its own build.
import Fastify from 'fastify';
import type { MemcachedStore } from 'memcached-ring';
import plugin from 'memcached-ring/fastify';
import { CacheModule } from 'memcached-ring/nest';
import { register, store } from './both-formats.cjs';

const app = Fastify();
await app.register(plugin, { store });
export const stores: MemcachedStore[] = [app.memcached, await register(app, app.memcached)];
CacheModule.register({ store });
