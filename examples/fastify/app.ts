import Fastify, { type FastifyInstance } from 'fastify';
import { type MemcachedPluginOptions, memcachedPlugin } from 'memcached-ring/fastify';
import { database } from '../shared.js';

type Params = { id: string; name: string };

export async function startFastifyApp(options: MemcachedPluginOptions): Promise<FastifyInstance> {
  const app = Fastify();
  await app.register(memcachedPlugin, options);

  app.get<{ Params: Params }>(
    '/users/:id',
    { config: { cache: { ttl: '1m', tags: ({ params }) => [`user:${(params as Params).id}`] } } },
    ({ params }) => database.findUser(Number(params.id)),
  );

  app.put<{ Params: Params }>('/users/:id/:name', async ({ params }) => {
    await database.renameUser(Number(params.id), params.name);
    await app.memcached.invalidateTags([`user:${params.id}`]);
    return { id: Number(params.id), name: params.name };
  });

  await app.listen({ host: '127.0.0.1', port: 0 });
  return app;
}
