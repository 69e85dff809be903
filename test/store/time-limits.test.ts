import { describe, expect, test, vi } from 'vitest';
import { runModule } from '../support/processes.js';
import { failureOf, fakeClock, openTwins, pausedLoader, sharedCluster, withCode } from '../support/servers.js';

const cluster = sharedCluster();
const twins = (options = {}) => openTwins({ servers: cluster.servers, timeout: '5s', loadTimeout: '1h', ...options });
const STALE = { ttl: 1000, staleIfError: '1h', tags: ['t'] };
const hanging = () => new Promise(() => {});
const failing = () => vi.fn(() => Promise.reject(new Error('origin down')));

async function stale(options = STALE) {
  const [[store, twin], advance] = [twins(), fakeClock()];
  await store.getOrSet('key', () => 'stale', options);
  advance(1000);
  return { store, twin, advance };
}

describe('softTimeout', () => {
  const SOFT = { ...STALE, softTimeout: 50 };

  test('gives the callers of every process the stale value, while one load goes on and is stored', async () => {
    const [{ store, twin }, slow] = [await stale(), pausedLoader()];
    const ask = (each) => each.getOrSet('key', slow.load, SOFT);
    expect(await Promise.all([store, store, twin, twin].map(ask))).toEqual(Array(4).fill('stale'));
    await slow.began;
    slow.resolve('fresh');
    await expect.poll(() => twin.get('key')).toBe('fresh');
    expect(slow.load).toHaveBeenCalledOnce();
  });

  test('does not cut a quick load short', async () => {
    const { store } = await stale();
    expect(await store.getOrSet('key', () => 'fresh', { ...STALE, softTimeout: '1m' })).toBe('fresh');
  });

  test.each([
    ['there is no stale value', () => 'other', () => {}],
    ['the stale value was invalidated during the load', () => 'key', (twin) => twin.invalidateTags('t')],
  ])('lets the caller wait on if %s', async (_, keyOf, during) => {
    const { store, twin } = await stale();
    const load = async () => {
      await during(twin);
      return new Promise((resolve) => setTimeout(resolve, 600, 'fresh'));
    };
    expect(await store.getOrSet(keyOf(), load, { ...STALE, softTimeout: 300 })).toBe('fresh');
  });

  test('reports a load that fails after its caller has left', async () => {
    const [{ store }, slow] = [await stale(), pausedLoader()];
    await store.getOrSet('key', slow.load, SOFT);
    await slow.began;
    slow.resolve(Promise.reject(new Error('late')));
    await expect.poll(() => store.errors).toMatchObject([{ code: 'LOAD_FAILED', cause: { message: 'late' } }]);
  });
});

describe('hardTimeout', () => {
  // The limit also bounds each wait for the cache, so where the cache must answer, it leaves a busy machine time.
  test('aborts the signal, rejects with LOAD_TIMEOUT and releases the lease', async () => {
    const [store, twin] = twins();
    const load = vi.fn(hanging);
    const error = await failureOf(store.getOrSet('key', load, { hardTimeout: 400 }));
    expect(error).toMatchObject(withCode('LOAD_TIMEOUT', /key.*hardTimeout of 400 ms/));
    expect(load.mock.calls[0][0].signal.reason).toBe(error);
    expect(await twin.getOrSet('key', () => 'next')).toBe('next');
  });

  test('gives the stale value if there is one', async () => {
    const { store } = await stale();
    expect(await store.getOrSet('key', hanging, { ...STALE, hardTimeout: 400 })).toBe('stale');
  });

  test.each(['this process', 'another process'])("bounds the wait for %s's load too", async (where) => {
    const [[store, twin], stuck] = [twins(), pausedLoader()];
    const first = (where === 'this process' ? store : twin).getOrSet('key', stuck.load);
    await stuck.began;
    await expect(store.getOrSet('key', () => 1, { hardTimeout: 400 })).rejects.toMatchObject({ code: 'LOAD_TIMEOUT' });
    stuck.resolve(1);
    await first;
  });

  test('does not store a result that comes too late', async () => {
    const [[store], slow] = [twins(), pausedLoader()];
    await failureOf(store.getOrSet('key', slow.load, { hardTimeout: 20 }));
    slow.resolve('late');
    expect(await store.getOrSet('key', () => 'next')).toBe('next');
  });

  test.each([{ enabled: false }, { ttl: -1 }])('holds with caching turned off by %j', async (options) => {
    const [store] = twins(options);
    await expect(store.getOrSet('key', hanging, { hardTimeout: 20 })).rejects.toMatchObject({ code: 'LOAD_TIMEOUT' });
  });
});

test('abandoned loads leave no timer and no unhandled rejection, so the process ends by itself', async () => {
  const source = `import { memcachedRing } from 'memcached-ring';
    const [store, twin] = [1, 2].map(() => memcachedRing({ namespace: 'abandoned', loadTimeout: '1h' }).on('error', () => {}));
    await store.set('soft', 'stale', { ttl: 1, staleIfError: '1h' });
    await new Promise((resolve) => setTimeout(resolve, 5));
    const rejectsOnAbort = ({ signal }) => new Promise((_, reject) => signal.addEventListener('abort', () => reject(new Error('aborted'))));
    const results = await Promise.all([store, store, twin].flatMap((each) => [
      each.getOrSet('soft', () => new Promise(() => {}), { staleIfError: '1h', softTimeout: 50 }),
      each.getOrSet('hard', rejectsOnAbort, { hardTimeout: 50 }).catch((error) => error.code),
    ]));
    console.log(String(new Set(results).size), ...new Set(results));`;
  expect(await runModule(source, cluster.servers)).toEqual({ code: 0, stderr: '', stdout: '2 stale LOAD_TIMEOUT\n' });
});

describe('retryAfter', () => {
  test('lets all processes together try a failing origin only that often', async () => {
    const [{ store, twin, advance }, load] = [await stale(), failing()];
    const ask = (each) => each.getOrSet('key', load, { ...STALE, retryAfter: '10s' });
    for (const each of [store, twin, store, twin]) expect(await ask(each)).toBe('stale');
    expect(load).toHaveBeenCalledOnce();
    advance(10_000);
    expect(await Promise.all([twin, store].map(ask))).toEqual(['stale', 'stale']);
    expect(load).toHaveBeenCalledTimes(2);
  });

  test('paces background refreshes too', async () => {
    const options = { ttl: 1000, staleWhileRevalidate: '1h', retryAfter: '10s' };
    const [{ store, twin }, load] = [await stale(options), failing()];
    await store.getOrSet('key', load, options);
    await expect.poll(() => store.errors).toHaveLength(1);
    await twin.getOrSet('key', load, options);
    await twin.close();
    expect(load).toHaveBeenCalledOnce();
  });

  test.each([
    ['has been invalidated', ({ twin }) => twin.invalidateTags('t')],
    ['is past its staleIfError', ({ advance }) => advance(3_600_000)],
  ])('holds nothing back once the stale value %s', async (_, end) => {
    const setup = await stale();
    const options = { ...STALE, retryAfter: '1d' };
    await setup.store.getOrSet('key', failing(), options);
    await end(setup);
    expect(await setup.store.getOrSet('key', () => 'fresh', options)).toBe('fresh');
  });

  test('never caches an error', async () => {
    const [[store], load] = [twins(), failing()];
    for (const _ of [1, 2]) await failureOf(store.getOrSet('key', load, { ...STALE, retryAfter: '1d' }));
    expect(load).toHaveBeenCalledTimes(2);
  });
});
