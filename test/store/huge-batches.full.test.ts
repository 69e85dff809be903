import { expect, test, vi } from 'vitest';
import { run } from '../support/processes.js';
import { ownCluster } from '../support/servers.js';

/** Each takes many seconds of CPU time, which other tests compete for. */
const timeout = 120_000;
vi.setConfig({ testTimeout: timeout + 10_000 });

test('a setMany of 50,000 values of 10 KB stores them all, in less memory than they take, and spares other keys', async () => {
  const cluster = await ownCluster({ nodes: 1, args: ['-m', '1024'] });
  const source = `import { memcachedRing } from 'memcached-ring';
    const store = memcachedRing({ servers: '${cluster.servers}', namespace: 'large' });
    await store.set('other', 'kept');
    const value = 'x'.repeat(10_000);
    const keys = Array.from({ length: 50_000 }, (_, at) => 'key:' + at);
    const stored = (await store.setMany(keys.map((key) => ({ key, value })))).filter(Boolean).length;
    const megabytes = process.resourceUsage().maxRSS / 1024;
    const found = (await store.hasMany(keys)).filter(Boolean).length;
    console.log(JSON.stringify({ stored, found, megabytes, other: await store.get('other'), ...store.metrics() }));
    await store.client.flushAll();`;
  const result = JSON.parse((await run(process.execPath, ['--input-type=module', '-e', source], { timeout })).stdout);
  expect(result).toMatchObject({ stored: 50_000, found: 50_000, other: 'kept', errors: 0 });
  expect(result.megabytes).toBeLessThan(500);
});

test('batches of 60,000 keys work in a heap of 96 MB', async () => {
  const cluster = await ownCluster({ nodes: 2 });
  const source = `import { memcachedRing } from 'memcached-ring';
    const store = memcachedRing({ servers: process.argv[1], namespace: 'large', timeout: '20s', loadTimeout: '1m' });
    const keys = Array.from({ length: 60_000 }, (_, at) => 'key:' + at);
    // These alone would overflow the heap if they were all loaded at once.
    const loaded = keys.slice(-20_000);
    const isRight = (values) => values.slice(-20_000).every((value, at) => value === loaded[at]);
    console.log(
      isRight(await store.getOrSetMany(loaded, (missing) => missing)),
      isRight(await store.getMany(keys)),
      (await store.hasMany(keys)).filter(Boolean).length,
      await store.deleteMany(keys),
      await store.has(keys.at(-1)),
    );`;
  const args = ['--max-old-space-size=96', '--input-type=module', '-e', source, String(cluster.servers)];
  expect(await run(process.execPath, args, { timeout })).toEqual({
    code: 0,
    stderr: '',
    stdout: 'true true 20000 false false\n',
  });
});
