import Fastify from 'fastify';
import { onTestFinished, vi } from 'vitest';
import { memcachedPlugin } from '../../src/fastify/index.js';
import { unique } from '../support/servers.js';

/** An app with the plugin. `logged` has its log messages. */
export async function appWith(options) {
  const logged = [];
  const app = Fastify({
    forceCloseConnections: true,
    logger: { stream: { write: (line) => logged.push(JSON.parse(line).msg) } },
  });
  onTestFinished(() => app.close());
  await app.register(memcachedPlugin, options);
  return { app, logged, get: (url, headers = {}) => app.inject({ url, headers }) };
}

/** Makes apps with one cached route. By default its handler answers with the number of its run. */
export const routesOn =
  (cluster, storeOptions = {}) =>
  async (cache = {}, implementation?, prepare = (_app) => {}) => {
    const started = await appWith({
      servers: cluster.servers,
      namespace: unique(),
      loadTimeout: '1h',
      ...storeOptions,
    });
    const handler = vi.fn(implementation ?? (async () => String(handler.mock.calls.length)));
    await prepare(started.app);
    started.app.get('/*', { config: { cache } }, handler);
    const bodies = async (...requests) => {
      const found = [];
      for (const request of requests) found.push((await started.app.inject({ url: '/', ...request })).body);
      return found;
    };
    return { ...started, handler, bodies };
  };
