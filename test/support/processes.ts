import { execFile, fork } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';

/** Runs a program to its end. */
export function run(file, args, { env = {}, input = '', timeout = 25_000 } = {}) {
  return new Promise((resolve) => {
    const options = { env: { ...process.env, ...env }, timeout, killSignal: 'SIGKILL' };
    const child = execFile(file, args, options, (_, stdout, stderr) =>
      resolve({ code: child.exitCode, stdout, stderr }),
    );
    child.stdin.on('error', () => {}).end(input);
  });
}

/** Runs a module in a second process, on the built package. It finds its servers as applications do. */
export function runModule(source, servers) {
  return run(process.execPath, ['--input-type=module', '-e', source], { env: { MEMCACHED_SERVERS: String(servers) } });
}

/** A second process with a store of its own. `call` runs a function there, as `work(store, ...args)`. */
export async function startPeer(options) {
  const child = fork(new URL('peer.mjs', import.meta.url), [JSON.stringify(options)], { execArgv: [] });
  onTestFinished(() => void child.kill('SIGKILL'));
  await once(child, 'message');
  return {
    child,
    async call(work, ...args) {
      child.send({ source: String(work), args });
      const [{ result, error }] = await once(child, 'message');
      if (error) throw new Error(error);
      return result;
    },
  };
}

export function scratchFolder() {
  const folder = mkdtempSync(join(tmpdir(), 'memcached-ring-test-'));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}
