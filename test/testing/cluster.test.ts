import { describe, expect, test, vi } from 'vitest';
import { startCluster } from '../../src/testing/index.js';
import { run, runModule } from '../support/processes.js';
import { ownCluster } from '../support/servers.js';
import { raw, rawValue } from '../support/wire.js';

describe.each(['memcached', 'embedded'])('on the %s engine', (engine) => {
  test('a node stops, and starts again empty on its port', async () => {
    const {
      servers,
      nodes: [node],
    } = await ownCluster({ nodes: 2, engine });
    await Promise.all(servers.map((address) => raw(address, 'set key 0 0 1\r\nx\r\n')));
    await node.stop();
    await expect(rawValue(servers[0], 'key')).rejects.toMatchObject({ code: 'ECONNREFUSED' });
    await node.start();
    expect([await rawValue(servers[0], 'key'), await rawValue(servers[1], 'key')]).toEqual([
      undefined,
      Buffer.from('x'),
    ]);
  });

  test('a port that is taken is an error', async () => {
    const [{ port }] = (await ownCluster({ nodes: 1, engine })).nodes;
    await expect(startCluster({ nodes: 1, engine, port })).rejects.toThrow(/did not start.* in use/);
  });

  test('a flag that it does not know is an error', async () => {
    await expect(startCluster({ nodes: 1, engine, args: ['--no-such-flag'] })).rejects.toThrow(/no-such-flag/);
  });
});

test('the real engine is the default where it is installed, and is never replaced when it was asked for', async () => {
  expect((await ownCluster({ nodes: 1, engine: undefined })).engine).toBe('memcached');
  vi.stubEnv('PATH', '/nonexistent');
  expect((await ownCluster({ nodes: 1, engine: undefined })).engine).toBe('embedded');
  await expect(startCluster({ engine: 'memcached' })).rejects.toThrow(/apt-get install memcached/);
});

test('real servers end with the process that forgot them', async () => {
  const source =
    "import { startCluster } from 'memcached-ring/testing'; console.log((await startCluster({ nodes: 1 })).nodes[0].pid); process.exit();";
  const pid = (await runModule(source)).stdout.trim();
  expect(pid).toMatch(/^\d+$/);
  await expect.poll(async () => (await run('ps', ['-o', 'stat=', '-p', pid])).stdout).toMatch(/^(Z|$)/);
});
