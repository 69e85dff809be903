import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { tmpdir, userInfo } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, vi } from 'vitest';
import { startCluster } from '../../src/testing/index.js';
import { listen } from './wire.js';

export const LOGIN = { username: 'app', password: 'open-sesame' };

/** A certificate authority, and a certificate from it for 127.0.0.1 and cache.test. */
export function makeCertificates(folder) {
  const path = (name) => join(folder, name);
  const request = (name, ...more) =>
    execFileSync(
      'openssl',
      [
        ...'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2'.split(' '),
        ...['-subj', `/CN=${name}`, '-keyout', path(`${name}.key`), '-out', path(`${name}.pem`), ...more],
      ],
      { stdio: 'pipe' },
    );
  request('ca');
  request(
    'leaf',
    '-CA',
    path('ca.pem'),
    '-CAkey',
    path('ca.key'),
    '-addext',
    'subjectAltName=IP:127.0.0.1,DNS:cache.test',
  );
  const [ca, cert, key] = ['ca.pem', 'leaf.pem', 'leaf.key'].map((name) => readFileSync(path(name), 'utf8'));
  return { ca, cert, key };
}

async function freePort() {
  const server = await listen(() => {});
  await server.close();
  return server.port;
}

/** The ways in which memcached is reached. Each resolves with a client's options. */
const DEPLOYMENTS = {
  TCP: async ({ cluster }) => ({ servers: await cluster() }),

  'a pool of four': async ({ cluster }) => ({ servers: await cluster(), poolSize: 4 }),

  async 'TLS with client certificates'({ cluster, folder }) {
    const tls = makeCertificates(folder);
    const files = `ssl_chain_cert=${folder}/leaf.pem,ssl_key=${folder}/leaf.key,ssl_ca_cert=${folder}/ca.pem`;
    return { servers: await cluster({ args: ['-Z', '-o', `${files},ssl_verify_mode=2`] }), tls };
  },

  async authentication({ cluster, folder }) {
    writeFileSync(join(folder, 'users'), `${LOGIN.username}:${LOGIN.password}\n`);
    return { servers: await cluster({ args: ['-Y', join(folder, 'users')] }), auth: LOGIN };
  },

  async 'a Unix socket'({ daemon, folder }) {
    const path = join(folder, 'socket');
    await daemon('memcached', ['-u', userInfo().username, '-s', path], { path });
    return { servers: path };
  },

  async IPv6({ daemon }) {
    const port = await freePort();
    await daemon('memcached', ['-u', userInfo().username, '-l', '::1', '-p', String(port)], { host: '::1', port });
    return { servers: `[::1]:${port}` };
  },

  async twemproxy({ cluster, daemon, folder }) {
    const [backends, port, statsPort] = await Promise.all([cluster(), freePort(), freePort()]);
    const config = join(folder, 'nutcracker.yml');
    const servers = backends.map((address) => `    - ${address}:1\n`).join('');
    writeFileSync(
      config,
      `cache:\n  listen: 127.0.0.1:${port}\n  hash: md5\n  distribution: ketama\n  servers:\n${servers}`,
    );
    await daemon('nutcracker', ['-c', config, '-a', '127.0.0.1', '-s', String(statsPort)], { host: '127.0.0.1', port });
    return { servers: `127.0.0.1:${port}` };
  },

  'the embedded server': async ({ cluster }) => ({ servers: await cluster({ engine: 'embedded' }) }),
};

export const DEPLOYMENT_NAMES = Object.keys(DEPLOYMENTS);

/** Runs a deployment for the tests of one block. The result has the client's options once they begin. */
export function deploy(name) {
  const options = {};
  const stops = [];
  beforeAll(async () => {
    const folder = mkdtempSync(join(tmpdir(), 'memcached-ring-test-'));
    stops.push(() => rmSync(folder, { recursive: true, force: true }));
    const cluster = async (given = {}) => {
      const { servers, stop } = await startCluster({ engine: 'memcached', ...given });
      stops.push(stop);
      return servers;
    };
    const daemon = async (file, args, address) => {
      // Debian keeps nutcracker in sbin.
      const child = spawn(file, args, { stdio: 'ignore', env: { PATH: `${process.env.PATH}:/usr/sbin` } });
      stops.push(() => child.kill('SIGKILL'));
      await once(child, 'spawn');
      const knock = async () => {
        const socket = connect(address);
        await once(socket, 'connect').finally(() => socket.destroy());
      };
      await vi.waitFor(knock, 10_000);
    };
    Object.assign(options, await DEPLOYMENTS[name]({ folder, cluster, daemon }));
  });
  afterAll(() => Promise.all(stops.map((stop) => stop())));
  return options;
}
