const CLIENTS = ['memcached-ring', 'memjs', 'memcached', 'memcache', 'memcache-client', 'memcache-plus'];
const USUAL = { subjects: CLIENTS, nodes: 3, keys: 20_000, bytes: 100, callers: 128, setEvery: 0, batch: 0 };

/** `target` is the least ratio of the first subject to the best of the others. */
export const WORKLOADS = [
  { id: 'get', title: 'get, 100 B, 128 callers', target: 5 },
  { id: 'mixed', title: '90% get, 10% set, 100 B, 128 callers', setEvery: 10, target: 5 },
  { id: 'single', title: 'get, 100 B, 1 caller', callers: 1, target: 1.15 },
  {
    id: 'ceiling',
    title: 'A bare socket against the best peer, 1 caller',
    callers: 1,
    subjects: ['a bare socket', 'memcache'],
  },
  { id: '10k', title: 'get, 10 KB, 128 callers', bytes: 10_000, keys: 2000, target: 1.4 },
  {
    id: 'keyv',
    title: 'keyv.get, 100 B, 128 callers',
    subjects: ['memcached-ring under Keyv', '@keyv/memcache'],
    target: 2.5,
  },
  {
    id: 'many',
    title: 'getMany of 100 keys, 8 callers',
    subjects: CLIENTS.filter((name) => name !== 'memjs'),
    batch: 100,
    callers: 8,
  },
  { id: '1m', title: 'get, 1 MB, 8 callers', bytes: 1_000_000, keys: 24, callers: 8 },
  { id: '30', title: 'get, 100 B, 128 callers, 30 nodes', nodes: 30 },
  {
    id: 'cacheable',
    title: '@Cacheable hit against store.get',
    subjects: ['@Cacheable', 'memcached-ring store'],
    target: 0.5,
  },
  {
    id: 'pool',
    title: 'One socket for each node against more',
    subjects: ['memcached-ring', 'memcached-ring, poolSize 2', 'memcached-ring, poolSize 4'],
  },
  // More keys than a round can read, so nothing that a client remembers of a key can help it.
  {
    id: 'distinct',
    title: 'get, 100 B, 128 callers, no key twice',
    subjects: ['memcached-ring', 'memcache-client'],
    keys: 1_000_000,
  },
].map((workload) => ({ ...USUAL, ...workload }));
