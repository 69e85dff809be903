// What declarations do not show: the names, options, error codes and flags that exist when the code runs.
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { resolve } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { run } from '../support/processes.js';
import { failureOf, ownCluster, sharedCluster, unique } from '../support/servers.js';
import { CURRENT, entryPointsOf, load, manifestOf, RELEASED, REPORT_FILE } from './released.js';

const cluster = sharedCluster({ nodes: 1 });

function closing(resource) {
  onTestFinished(() => resource.close());
  return resource;
}
const clientOf = (root, options) => closing(new (load(root).MemcachedClient)({ servers: cluster.servers, ...options }));
const storeOf = (root) => closing(load(root).memcachedRing({ servers: cluster.servers, namespace: unique() }));

describe.each(entryPointsOf(RELEASED))('the entry point %s', (entryPoint) => {
  test.each(['import', 'require'])('still gives every name to %s', (condition) => {
    const namesIn = (root) => Object.keys(load(root, entryPoint, condition));
    expect(namesIn(CURRENT)).toEqual(expect.arrayContaining(namesIn(RELEASED)));
  });
});

describe('options', () => {
  const method = () => [{}, 'find', { value: async () => 1 }];

  async function withFastify(root, pluginOptions, cache) {
    const app = closing((await import('fastify')).default());
    await app.register(load(root, './fastify').memcachedPlugin, pluginOptions);
    app.get('/', { config: { cache } }, () => 'page');
    await app.ready();
  }

  const TAKERS = {
    memcachedRing: (root, options) => load(root).memcachedRing(options),
    MemcachedClient: (root, options) => clientOf(root, options),
    createRing: (root, options) => load(root).createRing(cluster.servers, options),
    'client.set': (root, options) => clientOf(root).set('key', 'value', options),
    'client.getMany': (root, options) => clientOf(root).getMany(['key'], options),
    'store.set': (root, options) => storeOf(root).set('key', 1, options),
    'store.put': (root, options) => storeOf(root).put('key', 1, options),
    'store.getOrSet': (root, options) => storeOf(root).getOrSet('key', () => 1, options),
    'store.getOrSetMany': (root, options) => storeOf(root).getOrSetMany(['key'], () => [1], options),
    'the memory tier': (root, memory) => load(root).memcachedRing({ memory }),
    discovery: (root, discovery) => load(root).memcachedRing({ discovery }),
    decorators: (root, decorators) => load(root).memcachedRing({ decorators }),
    compression: (root, compress) => load(root).memcachedRing({ compress }),
    'a listed class': (root, options) => load(root).memcachedRing({ classes: [{ type: class Money {}, ...options }] }),
    'a login': (root, options) => clientOf(root, { auth: { username: 'app', password: 'secret', ...options } }),
    'a server': (root, options) => load(root).createRing([{ host: '127.0.0.1', ...options }]),
    'a custom placement': (root, placement) => load(root).createRing(cluster.servers, { placement }),
    'store.keys': (root, options) => storeOf(root).keys(options).next(),
    'store.setServers': (root, options) => storeOf(root).setServers(cluster.servers, options),
    '@Cacheable': (root, options) => load(root).Cacheable(options)(...method()),
    '@CacheableMany': (root, options) => load(root).CacheableMany(options)(...method()),
    '@CachePut': (root, options) => load(root).CachePut({ ...options, key: 'key' })(...method()),
    '@CacheEvict': (root, options) => load(root).CacheEvict({ ...options, key: 'key' })(...method()),
    memcachedPlugin: (root, options) => withFastify(root, options, false),
    'a Fastify route': (root, options) => withFastify(root, {}, options),
    sessionStore: (root, options) => load(root, './fastify').sessionStore(storeOf(root), options),
    "Express's sessionStore": (root, options) => load(root, './express').sessionStore(storeOf(root), options),
    throttlerStorage: (root, options) => load(root, './nest').throttlerStorage(storeOf(root), options),
    isHealthy: (root, options) =>
      new (load(root, './nest').MemcachedHealthIndicator)(storeOf(root)).isHealthy('cache', options),
    instrument: (root, options) => load(root, './otel').instrument(storeOf(root), options),
    startCluster: async (root, options) => (await load(root, './testing').startCluster(options)).stop(),
  };

  test.each(Object.entries(TAKERS))('%s still takes each of its options', async (_, take) => {
    // The error for an unknown option lists the known ones.
    const optionsIn = async (root) => {
      const { message } = await failureOf((async () => take(root, { noSuchOption: 1 }))());
      return /Its options: (.*?)\./.exec(message)[1].split(', ');
    };
    expect(await optionsIn(CURRENT)).toEqual(expect.arrayContaining(await optionsIn(RELEASED)));
  });
});

describe.each([
  ['the release', RELEASED],
  ["today's code", CURRENT],
])('%s gives the error code', (_, root) => {
  /** A server that answers every request with `reply`. */
  async function answering(reply) {
    const server = createServer((socket) => socket.on('error', () => {}).on('data', () => socket.write(reply)));
    await once(server.listen(0, '127.0.0.1'), 'listening');
    onTestFinished(() => void server.close());
    return `127.0.0.1:${server.address().port}`;
  }

  const CAUSES = {
    INVALID_KEY: () => clientOf(root).get('two words'),
    INVALID_ARGUMENT: () => storeOf(root).set('key', 1, 'soon'),
    VALUE_TOO_LARGE: () => storeOf(root).set('key', Buffer.alloc(2 ** 21)),
    CODEC: () => storeOf(root).set('key', () => {}),
    TIMEOUT: async () => clientOf(root, { servers: await answering(''), timeout: 50, connectTimeout: 5000 }).get('key'),
    PROTOCOL: async () => clientOf(root, { servers: await answering('nonsense\r\n') }).get('key'),
    SERVER: async () => clientOf(root, { servers: await answering('SERVER_ERROR busy\r\n') }).get('key'),
    async AUTH() {
      const servers = await answering('CLIENT_ERROR authentication failure\r\n');
      return clientOf(root, { servers, auth: { username: 'app', password: 'wrong' } }).get('key');
    },
    OVERLOADED() {
      const client = clientOf(root, { maxPending: 1 });
      return Promise.all([client.set('a', '1'), client.set('b', '2')]);
    },
    async CLOSED() {
      const store = storeOf(root);
      await store.close();
      return store.get('key');
    },
    async NODE_UNAVAILABLE() {
      const { servers, nodes } = await ownCluster({ nodes: 1 });
      await nodes[0].stop();
      return clientOf(root, { servers }).get('key');
    },
    LOAD_TIMEOUT: () => storeOf(root).getOrSet('key', () => new Promise(() => {}), { hardTimeout: 20 }),
    async LOAD_FAILED() {
      const store = storeOf(root);
      const options = { ttl: 1, staleIfError: '1m' };
      await store.set('key', 'old', options);
      await expect.poll(() => store.has('key')).toBe(false);
      const reported = once(store, 'error');
      await store.getOrSet('key', () => Promise.reject(new Error('The origin is down.')), options);
      throw (await reported)[0];
    },
  };

  const [, codes] = /type ErrorCode = (.*);/.exec(readFileSync(REPORT_FILE, 'utf8'));

  test.each(codes.match(/\w+/g))('%s', async (code) => {
    expect(Object.keys(CAUSES), 'After a release, give each new code a cause').toContain(code);
    expect(await failureOf(CAUSES[code]())).toHaveProperty('code', code);
  });
});

describe('the command line', async () => {
  const cli = (root, ...words) =>
    run(process.execPath, [resolve(root, manifestOf(root).bin['memcached-ring']), ...words]);
  const commands = (await cli(RELEASED, '--help')).stdout.match(/(?<=^ {2})\w+/gm);

  test.each(commands)('still has the command %s, with each of its flags', async (command) => {
    // A flag that takes a value has a word in capitals after it. The word itself may change.
    const flagsIn = async (root) =>
      Array.from((await cli(root, command, '--help')).stdout.matchAll(/^ +(--[\w-]+)( [A-Z])?/gm), ([, flag, value]) =>
        value ? `${flag} VALUE` : flag,
      );
    const [released, current] = await Promise.all([RELEASED, CURRENT].map(flagsIn));
    expect(released).toContain('--json');
    expect(current).toEqual(expect.arrayContaining(released));
  });

  test.each([
    'where user:1 user:2 --servers a,b,c --namespace shop --json',
    'plan --from a,b --to a,b,c --count 1000 --json',
  ])('still prints each field of "%s"', async (line) => {
    const [released, current] = await Promise.all([RELEASED, CURRENT].map((root) => cli(root, ...line.split(' '))));
    expect(JSON.parse(current.stdout)).toMatchObject(JSON.parse(released.stdout));
  });

  test.each([
    'inspect user:1 --value',
    'inspect Users.find(1)',
    'keys user:',
    'delete user:1 user:2',
    'invalidate users',
    'clear --yes',
    'clear --yes --scope north',
  ])('still prints each field of "%s", on entries of the release', async (line) => {
    const store = storeOf(RELEASED);
    class Users {
      @(load(RELEASED).Cacheable({ store, ttl: '1m', scope: () => 'north' }))
      async find(id) {
        return id;
      }
    }
    async function outputOf(root) {
      await store.set('user:1', { name: 'Ada' }, { ttl: '1m', tags: ['users'] });
      await new Users().find(1);
      const flags = ['--servers', String(cluster.servers), '--namespace', store.namespace, '--json'];
      const { code, stdout, stderr } = await cli(root, ...line.split(' '), ...flags);
      expect(code, stderr).toBe(0);
      // Times differ from run to run.
      return JSON.parse(stdout, (name, value) => (name.endsWith('Ms') ? typeof value : value));
    }
    const released = await outputOf(RELEASED);
    expect(await outputOf(CURRENT)).toMatchObject(released);
  });
});
