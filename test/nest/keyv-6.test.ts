// Our module and Nest's both import Keyv 6 here, while cache-manager keeps its own Keyv 5, as after an unpinned install.
import { buildSync } from 'esbuild';
import { expect, test } from 'vitest';
import { run } from '../support/processes.js';
import { sharedCluster, unique } from '../support/servers.js';

const cluster = sharedCluster();

const APP = `
  import { NestFactory } from '@nestjs/core';
  import { Keyv } from 'keyv';
  import { Cache, CacheModule, memcachedRing } from 'memcached-ring/nest';

  const logged = [];
  const logger = { log() {}, warn() {}, error: (message) => logged.push(message) };
  const store = memcachedRing({ namespace: '${unique()}' });
  const imports = [CacheModule.register({ stores: TIERS, ttl: '60000', namespace: 'inner' })];
  const app = await NestFactory.createApplicationContext({ module: class App {}, imports }, { logger });
  const cache = app.get(Cache);
  await cache.clear();
  await cache.wrap('weight', () => ({ value: 5, unit: 'kg' }));
  await cache.mset([{ key: 'kept', value: 1 }, { key: 'deleted', value: 2 }]);
  await cache.del('deleted');
  await cache.set('off', 1, -1);
  await cache.set('text', 1, '5000');
  await cache.set('refused', 1, 'soon');
  const listed = [];
  for await (const [key] of cache.stores.at(-1).iterator()) listed.push(key);
  const secondsLeft = async (key) => Math.ceil(((await cache.ttl(key)) - Date.now()) / 5000) * 5;
  console.log(JSON.stringify({
    isKeyv6: !('opts' in new Keyv()),
    wrapped: await cache.wrap('weight', () => 'again'),
    ttl: await secondsLeft('weight'),
    many: await cache.mget(['kept', 'deleted']),
    inStore: await store.getMany(['weight', 'off', 'refused']),
    textTtl: Math.ceil(((await store.get('text', { raw: true })).expires - Date.now()) / 5000) * 5,
    listed: listed.sort(),
    logged,
  }));
  await app.close();`;

/** Bundles only the two modules that must see Keyv 6. */
function withKeyv6(contents) {
  const external = ['@nestjs/core', '@nestjs/common', 'cache-manager', 'rxjs', 'keyv6'];
  const options = { bundle: true, platform: 'node', format: 'esm', minify: true, write: false };
  return buildSync({ stdin: { contents, resolveDir: '.' }, alias: { keyv: 'keyv6' }, external, ...options })
    .outputFiles[0].text;
}

test.each(['[store]', '[new Keyv(), store]', '[new Map(), store]'])('the stores %s work with Keyv 6', async (tiers) => {
  const { stdout, stderr } = await run(process.execPath, ['--input-type=module'], {
    input: withKeyv6(APP.replace('TIERS', tiers)),
    env: { MEMCACHED_SERVERS: String(cluster.servers) },
  });
  expect(stderr).toBe('');
  expect(JSON.parse(stdout)).toEqual({
    isKeyv6: true,
    wrapped: { value: 5, unit: 'kg' },
    ttl: 60,
    many: [1, null],
    inStore: [{ value: 5, unit: 'kg' }, null, null],
    textTtl: 5,
    listed: ['kept', 'text', 'weight'],
    logged: [expect.stringMatching(/^ttl must be .*"soon"/)],
  });
});
