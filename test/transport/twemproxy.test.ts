import { spawn } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { scratchFolder } from '../support/processes.js';
import { numbered, openClient, ownCluster } from '../support/servers.js';
import { listen, raw } from '../support/wire.js';

const KEYS = numbered(300);

/** twemproxy before three backends that hold `KEYS`, each key with its own name as the value. */
async function twemproxy(settings = []) {
  const { servers, nodes } = await ownCluster();
  const [front, stats] = await Promise.all([listen(() => {}), listen(() => {})]);
  await Promise.all([front.close(), stats.close()]);
  const config = join(scratchFolder(), 'nutcracker.yml');
  const pool = [`listen: ${front.address}`, 'hash: md5', 'distribution: ketama', ...settings, 'servers:'];
  writeFileSync(config, `cache:\n  ${[...pool, ...servers.map((address) => `  - ${address}:1`)].join('\n  ')}\n`);
  // Debian keeps nutcracker in sbin.
  const env = { PATH: `${process.env.PATH}:/usr/sbin` };
  const child = spawn('nutcracker', ['-c', config, '-a', '127.0.0.1', '-s', String(stats.port)], {
    stdio: 'ignore',
    env,
  });
  onTestFinished(() => void child.kill('SIGKILL'));
  await vi.waitFor(() => raw(front.address, ''), 10_000);
  const client = openClient({ servers: front.address, timeout: '5s' });
  await client.setMany(KEYS.map((key) => ({ key, value: key })));
  const onFirst = await openClient({ servers: servers[0] }).getMany(KEYS);
  return { client, first: nodes[0], onFirst };
}

test('with one backend dead, the keys of the others are still read and written', async () => {
  const { client, first, onFirst } = await twemproxy();
  await first.stop();
  const expected = KEYS.map((key, at) => (onFirst[at] ? 'SERVER' : key));
  for (let round = 0; round < 3; round++) {
    expect(await Promise.all(KEYS.map((key) => client.get(key).catch((error) => error.code)))).toEqual(expected);
  }
  const soundKey = KEYS.find((_, at) => !onFirst[at]);
  const [values, stored] = await Promise.all([client.getMany(KEYS, { partial: true }), client.set(soundKey, 'new')]);
  expect(values).toEqual(KEYS.map((key, at) => (onFirst[at] ? undefined : key)));
  expect(stored).toBe(true);
});

test('auto_eject_hosts brings back a value that was overwritten, which is why the manual forbids it', async () => {
  const { client, first, onFirst } = await twemproxy([
    'auto_eject_hosts: true',
    'server_failure_limit: 1',
    'server_retry_timeout: 500',
    'timeout: 200',
  ]);
  const key = onFirst.find(Boolean);
  process.kill(first.pid, 'SIGSTOP');
  await client.get(key).catch(() => {});
  await expect.poll(() => client.add(key, 'new').catch(() => false)).toBe(true);
  process.kill(first.pid, 'SIGCONT');
  await expect.poll(() => client.get(key).catch(() => {})).toBe(key);
});
