// Each subject opens a client on the servers, and gives get and set of text, and getMany where it has one.
import { connect } from 'node:net';
import { promisify } from 'node:util';
import { decorate } from '../decorate.mjs';
import { importLibrary } from '../library.mjs';

/** No peer may fail for being slow. */
const PATIENCE = 30_000;

const ourClient = (options) => async (servers, build) => {
  const { MemcachedClient } = await importLibrary(build);
  return new MemcachedClient({ servers, ...options });
};

export const SUBJECTS = {
  'memcached-ring': ourClient(),
  'memcached-ring, poolSize 2': ourClient({ poolSize: 2 }),
  'memcached-ring, poolSize 4': ourClient({ poolSize: 4 }),
  'store.get': async (servers, build) => (await importLibrary(build)).memcachedRing({ servers }),

  async 'memcached-ring under Keyv'(servers, build) {
    const { Keyv } = await import('keyv');
    return new Keyv({ store: (await importLibrary(build)).memcachedRing({ servers }) });
  },

  async '@Cacheable'(servers, build) {
    const { Cacheable, memcachedRing } = await importLibrary(build);
    let source;
    class Service {
      async find(key) {
        return source?.get(key);
      }
    }
    decorate(Service, 'find', Cacheable({ store: memcachedRing({ servers }), ttl: 0 }));
    const service = new Service();
    return {
      // The source is gone before the rounds begin, so a miss fails the check of its value.
      async set(key, value) {
        source ??= new Map();
        source.set(key, value);
        await service.find(key);
        source.delete(key);
      },
      get: (key) => service.find(key),
    };
  },

  // The ceiling for one caller: no hashing, parsing or deadline. It relies on each reply coming in one piece.
  async 'a bare socket'(servers) {
    const buffer = Buffer.alloc(65_536);
    let answer;
    const onread = { buffer, callback: (length) => answer(length) };
    const sockets = servers.map((server) =>
      connect({ host: '127.0.0.1', port: server.split(':')[1], noDelay: true, onread }),
    );
    const ask = (key, command, read) =>
      new Promise((resolve) => {
        answer = (length) => resolve(read(length));
        sockets[key.charCodeAt(key.length - 1) % sockets.length].write(command);
      });
    return {
      get: (key) => ask(key, `get ${key}\r\n`, (length) => buffer.toString('utf8', buffer.indexOf(10) + 1, length - 7)),
      set: (key, value) => ask(key, `set ${key} 0 0 ${value.length}\r\n${value}\r\n`, Boolean),
    };
  },

  async memjs(servers) {
    const { default: memjs } = await import('memjs');
    const client = memjs.Client.create(servers.join(), { timeout: PATIENCE / 1000, keepAlive: true });
    return {
      get: (key) => client.get(key).then(({ value }) => value?.toString()),
      set: (key, value) => client.set(key, value, {}),
    };
  },

  async memcached(servers) {
    const { default: Memcached } = await import('memcached');
    const client = new Memcached(servers, { timeout: PATIENCE, idle: 10 * PATIENCE });
    const [get, getMulti, set] = ['get', 'getMulti', 'set'].map((name) => promisify(client[name]).bind(client));
    return {
      get,
      set: (key, value) => set(key, value, 0),
      getMany: (keys) => getMulti([...keys]).then(inOrderOf(keys)),
    };
  },

  async memcache(servers) {
    const { Memcache } = await import('memcache');
    const client = new Memcache({ nodes: servers, timeout: 10 * PATIENCE });
    await client.connect();
    return {
      get: (key) => client.get(key),
      set: (key, value) => client.set(key, value),
      getMany: (keys) => client.gets(keys).then((found) => keys.map((key) => found.get(key))),
    };
  },

  // It treats several servers as replicas, so it gets one client for each, and the cheapest sharding there is.
  async 'memcache-client'(servers) {
    const { MemcacheClient } = await import('memcache-client');
    const clients = servers.map(
      (server) => new MemcacheClient({ server, noDelay: true, cmdTimeout: PATIENCE, lifetime: 3600 }),
    );
    const clientOf = (key) =>
      clients[(key.charCodeAt(key.length - 1) + key.charCodeAt(key.length - 2)) % clients.length];
    return {
      get: (key) =>
        clientOf(key)
          .get(key)
          .then((item) => item?.value),
      set: (key, value) => clientOf(key).set(key, value),
      async getMany(keys) {
        const parts = await Promise.all(
          clients.map((client) => client.get(keys.filter((key) => clientOf(key) === client))),
        );
        return keys.map((key) => parts[clients.indexOf(clientOf(key))][key]?.value);
      },
    };
  },

  async 'memcache-plus'(servers) {
    const { default: MemcachePlus } = await import('memcache-plus');
    const client = new MemcachePlus({ hosts: servers, netTimeout: PATIENCE });
    return {
      get: (key) => client.get(key),
      set: (key, value) => client.set(key, value),
      getMany: (keys) => client.getMulti(keys).then(inOrderOf(keys)),
    };
  },

  async '@keyv/memcache'(servers) {
    const [{ Keyv }, { KeyvMemcache }] = await Promise.all([import('keyv'), import('@keyv/memcache')]);
    return new Keyv({ store: new KeyvMemcache(servers.join(), { timeout: PATIENCE / 1000, keepAlive: true }) });
  },
};

const inOrderOf = (keys) => (found) => keys.map((key) => found[key]);
