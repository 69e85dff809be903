import Fastify from 'fastify';
import { onTestFinished } from 'vitest';
import { memcachedPlugin } from '../../src/fastify/index.js';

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
