import { spawn } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { onTestFinished, vi } from 'vitest';
import { scratchFolder } from './processes.js';
import { ownCluster } from './servers.js';
import { listen, raw } from './wire.js';

/** twemproxy for one test, in front of three servers that the test may stop. */
export async function startTwemproxy(settings = []) {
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
  return { address: front.address, servers, nodes };
}
