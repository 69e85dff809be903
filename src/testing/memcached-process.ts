import { type ChildProcess, spawn, spawnSync } from 'node:child_process';
import { mkdtemp, readFile, rm } from 'node:fs/promises';
import { tmpdir, userInfo } from 'node:os';
import { join } from 'node:path';
import { MemcachedError } from '../base/errors.js';
import { sleep } from '../base/timers.js';
import { LOOPBACK, type Running } from './engine.js';

const POLL_INTERVAL = 5;
const START_TIMEOUT = 10_000;

const children = new Set<ChildProcess>();

function killChildren(): void {
  for (const child of children) child.kill('SIGKILL');
}

export function isMemcachedInstalled(): boolean {
  return spawnSync('memcached', ['-V']).status === 0;
}

/** Starts the `memcached` on PATH. It does not outlive this process's exit. */
export async function launchMemcached(port: number, args: readonly string[]): Promise<Running> {
  const folder = await mkdtemp(join(tmpdir(), 'memcached-ring-'));
  // memcached writes this file once it listens, so no other server on that port can pass for it.
  const portFile = join(folder, 'port');
  const asRoot = process.getuid?.() === 0 ? ['-u', userInfo().username] : [];
  const child = spawn('memcached', ['-l', LOOPBACK, '-p', String(port || -1), '-U', '0', ...asRoot, ...args], {
    env: { ...process.env, MEMCACHED_PORT_FILENAME: portFile },
    stdio: ['ignore', 'ignore', 'pipe'],
  });
  if (children.add(child).size === 1) process.once('exit', killChildren);
  let complaint = '';
  child.stderr.on('data', (text: Buffer) => (complaint = (complaint + text).slice(-500)));
  child.on('error', (error) => (complaint = error.message));
  const ended = new Promise<string>((resolve) =>
    child.once('close', (code, signal) => {
      children.delete(child);
      if (children.size === 0) process.off('exit', killChildren);
      resolve(signal ?? `exit code ${code}`);
    }),
  );
  const stop = async (): Promise<void> => {
    child.kill('SIGKILL');
    await ended;
  };
  try {
    for (let waited = 0; children.has(child) && waited < START_TIMEOUT; waited += POLL_INTERVAL) {
      const listening = /^TCP INET: (\d+)$/m.exec(await readFile(portFile, 'utf8').catch(() => ''));
      if (listening) return { port: Number(listening[1]), pid: child.pid, ended, stop };
      await sleep(POLL_INTERVAL);
    }
    await stop();
    const where = port ? ` on port ${port}` : '';
    throw new MemcachedError(
      'NODE_UNAVAILABLE',
      `memcached did not start${where}: ${complaint.trim() || 'it gave no reason'}`,
    );
  } finally {
    await rm(folder, { recursive: true, force: true });
  }
}
