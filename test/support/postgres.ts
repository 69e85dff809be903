import { execFile, execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { chownSync, mkdtempSync, rmSync } from 'node:fs';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { promisify } from 'node:util';
import { FIND_INITDB } from '../../scripts/postgres.mjs';

const SETTINGS = {
  listen_addresses: '127.0.0.1',
  unix_socket_directories: '',
  fsync: 'off',
  shared_preload_libraries: 'pg_stat_statements',
};

const lastLineOf = (file, ...args) => execFileSync(file, args, { encoding: 'utf8' }).trim().split('\n').at(-1);

/** Postgres refuses to run as root. */
function unprivilegedUser() {
  if (process.getuid() !== 0) return {};
  return { uid: Number(lastLineOf('id', '-u', 'nobody')), gid: Number(lastLineOf('id', '-g', 'nobody')) };
}

/** Postgres cannot pick a port by itself. */
async function freePort() {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address();
  await once(server.close(), 'close');
  return port;
}

/** Starts a real Postgres on loopback, with an empty database in a folder of its own. */
export async function startPostgres() {
  const programs = dirname(lastLineOf(...FIND_INITDB));
  const folder = mkdtempSync(join(tmpdir(), 'memcached-ring-postgres-'));
  const user = unprivilegedUser();
  if (user.uid) chownSync(folder, user.uid, user.gid);
  const options = { ...user, cwd: folder, env: { LC_ALL: 'C' } };
  const creation = ['--pgdata=data', '--username=postgres', '--auth=trust', '--encoding=UTF8', '--no-sync'];
  await promisify(execFile)(join(programs, 'initdb'), creation, options);

  const port = await freePort();
  const flags = Object.entries({ ...SETTINGS, port }).map(([name, value]) => `--${name}=${value}`);
  const server = spawn(join(programs, 'postgres'), ['-D', 'data', ...flags], options);
  // This signal ends the server and its connections at once.
  const end = () => server.kill('SIGQUIT');
  process.once('exit', end);
  const exited = once(server, 'exit').finally(() => {
    process.off('exit', end);
    rmSync(folder, { recursive: true, force: true });
  });
  await new Promise((resolve, reject) => {
    let log = '';
    server.stderr.on('data', (text) => {
      log += text;
      if (log.includes('ready to accept connections')) resolve();
    });
    exited.then(() => reject(new Error(`Postgres did not start.\n${log}`)), reject);
  });
  return {
    url: `postgres://postgres@127.0.0.1:${port}/postgres`,
    async stop() {
      end();
      await exited;
    },
  };
}
