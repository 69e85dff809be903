import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { startCluster } from '../dist/esm/testing/index.js';

const LOOPBACK = '127.0.0.1';
const MEGABYTES = '1024';

/** Runs `work` with the addresses of new servers, and stops them afterwards. */
export async function withServers({ nodes, needsRedis, memcachedArgs = [] }, work) {
  const args = ['-t', '1', '-m', MEGABYTES, ...memcachedArgs];
  const cluster = await startCluster({ nodes, engine: 'memcached', args });
  let redis;
  try {
    if (needsRedis) redis = await startRedis();
    return await work({ servers: cluster.servers, redisUrl: redis?.url });
  } finally {
    await Promise.all([cluster.stop(), redis?.stop()]);
  }
}

/** Starts a Redis that is only a cache: it saves nothing, and evicts when it is full, as memcached does. */
async function startRedis() {
  const port = await findFreePort();
  const settings = {
    bind: LOOPBACK,
    port,
    save: '',
    appendonly: 'no',
    maxmemory: `${MEGABYTES}mb`,
    'maxmemory-policy': 'allkeys-lru',
  };
  const args = Object.entries(settings).flatMap(([name, value]) => [`--${name}`, String(value)]);
  const child = spawn('redis-server', args, { stdio: ['ignore', 'pipe', 'inherit'] });
  const kill = () => child.kill('SIGKILL');
  process.once('exit', kill);
  const ended = new Promise((resolve) => child.once('close', resolve)).then(() => process.off('exit', kill));
  // Waiting for its log, and not for the port, means that no other server on that port can pass for it.
  let log = '';
  await new Promise((resolve, reject) => {
    child.on('error', (error) => (log += `${error.message}. "npm run bench" installs it.`));
    child.stdout.on('data', (text) => {
      log += text;
      if (log.includes('Ready to accept connections')) resolve();
    });
    ended.then(() => reject(new Error(`redis-server did not start: ${log}`)));
  });
  return {
    url: `redis://${LOOPBACK}:${port}`,
    stop() {
      kill();
      return ended;
    },
  };
}

async function findFreePort() {
  const server = createServer().listen(0, LOOPBACK);
  await once(server, 'listening');
  const { port } = server.address();
  await once(server.close(), 'close');
  return port;
}
