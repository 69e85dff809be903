// The first of a workload's `subjects` is ours, and its ratio is to the best of the others. `variants` are ours with
// other options, and each gets a row against the same peers. A `ceiling` is shown beside the peers, and left out of the
// ratio. `driver` names the folder that has the subjects and the code that calls them.
const ROUNDS = 9;
const FEWER_ROUNDS = 5;

const CACHES = ['memcached-ring', 'bentocache', 'cache-manager', 'ioredis by hand'];
const CLIENTS = ['memcached-ring', 'memjs', 'memcache', 'memcache-client'];
/** These never come near the best peer, so one workload is enough for them. */
const SLOWER_CLIENTS = ['memcached', 'memcache-plus'];
const ON_ENTITIES = { variants: ['ours, classes listed'], hasDates: true, hasClasses: true, isScattered: true };
const IN_MEMORY = { variants: ['ours, copy: false', 'ours, no tier'], hasMemoryTier: true, yieldEvery: 64 };
const ON_ORDERS = { driver: 'cache', subjects: CACHES, nodes: 1, needsRedis: true, keys: 5000 };
const ON_TEXT = { driver: 'client', subjects: CLIENTS, nodes: 3, keys: 20_000, bytes: 100 };

const CACHE_LAYER = [
  { id: 'hits', title: 'getOrSet hits, 5,000 orders, timestamps as text', isCharted: true, isDetailed: true },
  {
    id: 'dates',
    title: 'getOrSet hits, 5,000 orders with Dates',
    variants: ['ours, with @Cacheable', 'ours, with @Cacheable, a scope and a version', 'ours, the floor'],
    hasDates: true,
    isCharted: true,
    isDetailed: true,
  },
  {
    id: 'tags',
    title: 'getOrSet hits, 5,000 orders with Dates and two tags',
    subjects: ['memcached-ring', 'bentocache', 'bentocache, tags stored'],
    hasDates: true,
    hasTags: true,
    isCharted: true,
  },
  {
    id: 'lists',
    title: 'getOrSet hits, 200 lists of 50 orders with Dates',
    keys: 200,
    listLength: 50,
    hasDates: true,
    isCharted: true,
  },
  {
    ...ON_ENTITIES,
    id: 'entities',
    title: 'getOrSet hits, 5,000 entities',
    variants: [...ON_ENTITIES.variants, 'ours, with @Cacheable'],
    isCharted: true,
    isDetailed: true,
  },
  {
    ...ON_ENTITIES,
    id: 'entity-lists',
    title: 'getOrSet hits, 200 lists of 50 entities',
    keys: 200,
    listLength: 50,
    isCharted: true,
  },
  {
    id: 'misses',
    title: 'getOrSet misses, ever-new keys',
    hasDates: true,
    isAllMisses: true,
    isCharted: true,
    isDetailed: true,
  },
  {
    ...IN_MEMORY,
    id: 'memory',
    title: 'getOrSet hits, 500 hot orders, memory tiers on',
    subjects: ['memcached-ring', 'bentocache', 'cacheable', 'cacheable, no copies', 'layered-loader'],
    ceiling: 'layered-loader',
    keys: 500,
    isCharted: true,
  },
  {
    ...IN_MEMORY,
    id: 'memory-lists',
    title: 'getOrSet hits, 200 lists of 50 orders, memory tiers on',
    subjects: ['memcached-ring', 'bentocache', 'cacheable, no copies'],
    keys: 200,
    listLength: 50,
    hasDates: true,
    isScattered: true,
    isCharted: true,
  },
  {
    id: 'nest',
    title: 'Nest requests, @Cacheable against the stock cache on Redis',
    driver: 'requests',
    subjects: ['@Cacheable', 'stock CacheInterceptor', 'stock cache.wrap'],
    isCharted: true,
  },
  {
    id: 'fastify',
    title: 'Fastify requests, a cached route against a constant',
    driver: 'requests',
    subjects: ['cached route', 'constant route'],
    needsRedis: false,
  },
  {
    id: 'cacheable-orders',
    title: '@Cacheable hit against store.get, orders with Dates',
    subjects: ['@Cacheable', 'store.get'],
    hasDates: true,
    needsRedis: false,
  },
  {
    ...ON_TEXT,
    id: 'cacheable',
    title: '@Cacheable hit against store.get, 100 B, 3 servers',
    subjects: ['@Cacheable', 'store.get'],
    needsRedis: false,
  },
].map((workload) => ({ part: 'cache', rounds: ROUNDS, callers: 128, ...ON_ORDERS, ...workload }));

const CLIENT = [
  { id: 'get', title: 'get, 100 B', subjects: [...CLIENTS, ...SLOWER_CLIENTS], isCharted: true, isDetailed: true },
  { id: 'mixed', title: '90% get, 10% set, 100 B', setEvery: 10 },
  {
    id: 'single',
    title: 'get, 100 B, 1 caller',
    subjects: [...CLIENTS, 'a bare socket'],
    ceiling: 'a bare socket',
    callers: 1,
  },
  { id: '10k', title: 'get, 10 KB', bytes: 10_000, keys: 2000 },
  { id: 'keyv', title: 'keyv.get, 100 B', subjects: ['memcached-ring under Keyv', '@keyv/memcache'] },
  {
    id: 'many',
    title: 'getMany of 100 keys, 8 callers',
    subjects: CLIENTS.filter((name) => name !== 'memjs'),
    batch: 100,
    callers: 8,
  },
  { id: '1m', title: 'get, 1 MB, 8 callers', bytes: 1_000_000, keys: 24, callers: 8 },
  { id: '30', title: 'get, 100 B, 30 servers', nodes: 30 },
  {
    id: 'pool',
    title: 'One socket for each server against more',
    subjects: ['memcached-ring', 'memcached-ring, poolSize 2', 'memcached-ring, poolSize 4'],
  },
  // More keys than a round can read, so nothing that a client remembers of a key can help it.
  {
    id: 'distinct',
    title: 'get, 100 B, no key twice',
    subjects: ['memcached-ring', 'memcache-client'],
    keys: 1_000_000,
  },
].map((workload) => ({ part: 'client', rounds: FEWER_ROUNDS, callers: 128, ...ON_TEXT, ...workload }));

const INNER_CALLS = { 'no inner call': 0, '1 inner call': 1, '20 inner calls': 20, '200 inner calls': 200 };
const [NO_INNER_CALL, ...WITH_INNER_CALLS] = Object.keys(INNER_CALLS);

/** The round trips of `countedHits` hits are counted after the rounds. `smoke` is what a smoke run changes. */
const NESTED = {
  id: 'nested',
  part: 'nested',
  title: '@Cacheable hits of a result with inner calls, 3 servers',
  driver: 'nested',
  subjects: [NO_INNER_CALL],
  variants: WITH_INNER_CALLS,
  innerCalls: INNER_CALLS,
  nodes: 3,
  keys: 256,
  callers: 128,
  rounds: 17,
  countedHits: 10,
  smoke: { keys: 4, callers: 4, countedHits: 1 },
};

/**
 * Runs once on each Node that `--node` names. A load takes `loadTime` milliseconds. Two processes of one subject
 * differ almost as much as the two subjects do, so each subject gets several, which take many short turns.
 */
const CONTEXT = {
  id: 'context',
  part: 'context',
  title: 'Nest requests, 5% misses',
  driver: 'requests',
  subjects: ['@Cacheable, the default', '@Cacheable, inherit: false'],
  comparesRuntimes: true,
  nodes: 1,
  keys: 5000,
  callers: 128,
  processes: 3,
  warmUpRounds: 30,
  rounds: 80,
  roundTime: 100,
  missShare: 0.05,
  loadTime: 2,
};

/** Our subjects that the latest release cannot run. */
export const UNRELEASED = [...WITH_INNER_CALLS];

export const WORKLOADS = [...CACHE_LAYER, NESTED, CONTEXT, ...CLIENT];

/**
 * The hits come last: their loads turn the async context on, and the statements are to show the watcher's cost alone.
 * `operations` are the reads and writes at each of the `writeShares`. `starts` new processes read a catalog of `tables`.
 */
export const TABLES = {
  nodes: 3,
  keys: 500,
  comparisons: [
    { title: '`SELECT`, 8 callers', work: 'select', callers: 8 },
    { title: '`SELECT`, 1 caller', work: 'select', callers: 1 },
    { title: '`UPDATE`, 8 callers', work: 'update', callers: 8 },
    { title: '`UPDATE`, 1 caller', work: 'update', callers: 1 },
    { title: '`@Cacheable` hit, 128 callers', work: 'hit', callers: 128 },
  ],
  warmUpRounds: 5,
  rounds: 21,
  roundTime: 125,
  countedCalls: 10,
  operations: 5000,
  writeShares: [0.001, 0.01, 0.1],
  tables: 5000,
  starts: 3,
  stepsAtOnce: 1,
  smoke: {
    keys: 20,
    warmUpRounds: 0,
    roundTime: 20,
    countedCalls: 1,
    operations: 50,
    writeShares: [0.1],
    tables: 60,
    starts: 1,
    stepsAtOnce: 2,
  },
};

/** `rate` is each process's calls a second. Times are in milliseconds. */
export const OUTAGE = {
  processes: 3,
  rate: 500,
  keys: 5000,
  loadTime: 5,
  stallTime: 250,
  warmUpTime: 1000,
  periods: 6,
  period: 1000,
};
