import { AsyncLocalStorage } from 'node:async_hooks';
import { describe, expect, test, vi } from 'vitest';
import { memcachedRing } from '../../src/index.js';
import { captureWarnings, openStore, sharedCluster, unique } from '../support/servers.js';

const cluster = sharedCluster();

/** A store with the hooks of a minimal transaction library, and `other`, which stands for another process. */
function setUp(options = {}) {
  const context = new AsyncLocalStorage();
  const onEnd = vi.fn((callback) => void context.getStore().callbacks.push(callback));
  const common = { servers: cluster.servers, namespace: unique() };
  const store = openStore({ ...common, transactions: { current: () => context.getStore(), onEnd }, ...options });
  function begin() {
    const transaction = { callbacks: [] };
    return {
      run: (work) => context.run(transaction, work),
      end: () => context.run(transaction, () => Promise.all(transaction.callbacks.map((callback) => callback()))),
    };
  }
  return { store, other: openStore(common), begin, onEnd };
}

describe('inside a transaction', () => {
  test('getOrSet and its batch neither read the cache nor fill it', async () => {
    const { store, begin } = setUp({ memory: true });
    await store.getOrSet('a', () => 'committed');
    const { run } = begin();
    expect(await run(() => store.getOrSet('a', () => 'own'))).toBe('own');
    expect(await run(() => store.getOrSetMany(['a', 'b'], (keys) => keys))).toEqual(['a', 'b']);
    expect(await store.getMany(['a', 'b'])).toEqual(['committed', undefined]);
    expect(store.metrics().reasons.transaction).toBe(3);
  });

  test('get and set work as usual', async () => {
    const { store, begin } = setUp();
    const { run, end } = begin();
    await run(() => store.set('key', 'value'));
    expect(await run(() => store.get('key'))).toBe('value');
    await end();
    expect(await store.get('key')).toBe('value');
  });

  test.each([
    ['delete', (store) => store.delete('key')],
    ['deleteMany', (store) => store.deleteMany(['key'])],
    ['invalidateTags', (store) => store.invalidateTags('tag')],
    ['clear', (store) => store.clear()],
    ['put', (store) => store.put('key', 'uncommitted')],
  ])('%s evicts at once, and again at the end', async (_, change) => {
    const { store, other, begin } = setUp();
    const cacheOldRow = () => other.set('key', 'old', { tags: ['tag'] });
    const { run, end } = begin();
    await cacheOldRow();
    await run(() => change(store));
    expect(await other.get('key')).toBeUndefined();
    await cacheOldRow();
    await end();
    expect(await other.get('key')).toBeUndefined();
  });

  test('a store and its namespaces ask to hear of the end once', async () => {
    const { store, begin, onEnd } = setUp();
    await begin().run(() => Promise.all([store.delete('a'), store.clear(), store.withNamespace('inner').delete('b')]));
    expect(onEnd).toHaveBeenCalledTimes(1);
  });
});

test('a task that outlives its transaction uses the cache again', async () => {
  const { store, begin } = setUp();
  const { run, end } = begin();
  await run(() => store.delete('key'));
  await end();
  await run(() => store.getOrSet('key', () => 'committed'));
  expect(await store.get('key')).toBe('committed');
});

test('close waits for the evictions that a transaction has yet to repeat', async () => {
  const { store, other, begin } = setUp({ timeout: 20_000 });
  const { run, end } = begin();
  await run(() => store.delete('key'));
  const closing = store.close();
  await other.set('key', 'old');
  void end();
  await closing;
  expect(await other.get('key')).toBeUndefined();
});

test('so does that of a namespace, if it is the last store', async () => {
  const { store, begin } = setUp();
  const inner = store.withNamespace('inner');
  await store.close();
  const { run, end } = begin();
  await run(() => inner.delete('key'));
  const ended = [];
  await Promise.all([end().then(() => ended.push('repeat')), inner.close().then(() => ended.push('close'))]);
  expect(ended).toEqual(['repeat', 'close']);
});

test('close does not wait for a transaction whose onEnd has rejected', async () => {
  const [transaction, warnings] = [{}, captureWarnings()];
  const transactions = { current: () => transaction, onEnd: async () => JSON.parse('{') };
  const { store } = setUp({ transactions, timeout: 3_600_000 });
  await store.delete('key');
  await store.close();
  expect(warnings).toEqual([expect.stringContaining('transactions.onEnd failed')]);
});

test('a transaction that ends long after close still evicts', async () => {
  const { store, other, begin } = setUp({ timeout: 300 });
  const { run, end } = begin();
  await run(() => store.delete('key'));
  await store.close();
  await other.set('key', 'old');
  await end();
  expect(await other.get('key')).toBeUndefined();
});

test.each([
  ['current', { current: () => JSON.parse('{'), onEnd() {} }],
  ['current', { current: () => true, onEnd() {} }],
  ['onEnd', { current: () => ({}), onEnd: () => JSON.parse('{') }],
])('if %s fails, calls run uncached, and one warning names it', async (hook, transactions) => {
  const warnings = captureWarnings();
  const { store } = setUp({ transactions });
  expect(await store.getOrSet('key', () => 'first')).toBe('first');
  expect(await store.getOrSet('key', () => 'second')).toBe('second');
  expect(warnings).toEqual([expect.stringContaining(`transactions.${hook} failed`)]);
});

test('both hooks are required', () => {
  expect(() => memcachedRing({ transactions: { current: () => undefined } })).toThrow('transactions.onEnd must be');
});

test('close does not wait for a transaction whose onEnd has rejected', async () => {
  captureWarnings();
  const transactions = { current: () => ({}), onEnd: () => Promise.reject(new Error('No hook here.')) };
  const { store } = setUp({ transactions, timeout: '1h' });
  await store.delete('key');
  expect(await store.close()).toBeUndefined();
});
