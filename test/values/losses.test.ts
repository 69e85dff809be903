// Hidden properties, and classes that a process does not know: neither may give a wrong value or go unnoticed.
import { Socket } from 'node:net';
import { describe, expect, test, vi } from 'vitest';
import { captureWarnings, openStore, sharedCluster } from '../support/servers.js';

const cluster = sharedCluster({ nodes: 1 });
const open = (options = {}) => openStore({ servers: cluster.servers, timeout: '10s', ...options });
const beside = (store, options = {}) => open({ namespace: store.namespace, ...options });
const hide = (holder, key, value) => Object.defineProperty(holder, key, { value });
const define = (source) => new Function(`return ${source}`)();

class User {
  name = 'Ada';
}

describe('a hidden property', () => {
  test.each([
    ['an object of scalars', () => ({ id: 1 })],
    ['an array', () => [1, 2]],
    ['a date', () => new Date(5)],
    ['a Map', () => new Map([[1, 2]])],
  ])('of %s is kept, and stays hidden', async (_, make) => {
    const store = open();
    const holder = hide(hide(make(), 'meta', { at: new Date(7) }), Symbol.for('id'), 'req_7');
    await store.setMany([
      { key: 'alone', value: holder },
      { key: 'inside', value: { holder } },
    ]);
    for (const hit of [await store.get('alone'), (await store.get('inside')).holder]) {
      expect(Object.getOwnPropertyDescriptors(hit)).toEqual(Object.getOwnPropertyDescriptors(holder));
    }
  });

  test('may lead back to its holder', async () => {
    const [store, parent] = [open(), { children: [] }];
    parent.children.push(hide({}, 'parent', parent));
    await store.set('key', parent);
    const hit = await store.get('key');
    expect(hit.children[0].parent).toBe(hit);
  });

  test.each([
    ['a function', (row) => hide(row, 'extra', () => {})],
    ['a live object', (row) => hide(row, 'extra', { at: row.at, socket: new Socket() })],
    ['an unlisted instance, for which a reader would miss', (row) => hide(row, 'extra', new User())],
    ['a getter', (row) => Object.defineProperty(row, 'extra', { get: () => expect.unreachable() })],
    ['a local symbol', (row) => hide(row, Symbol('extra'), 1)],
  ])('that is %s is left out and counted, with one warning', async (_, addTo) => {
    const [store, warnings] = [open(), captureWarnings()];
    for (const key of ['one', 'two']) await store.set(key, [addTo({ at: new Date(5) })]);
    expect(await beside(store).get('two')).toStrictEqual([{ at: new Date(5) }]);
    expect(warnings).toEqual([expect.stringMatching(/hidden property .*extra/)]);
    expect(store.metrics().values.droppedProperties).toBe(2);
  });
});

describe('twins, of which each process has met only one', () => {
  const namedId = () => define('class Id { value = 1; }');
  const minifiedId = () => define('class t { value = 1; }');

  test.each([namedId, minifiedId])('are not taken for each other by two loaders: %o', async (makeClass) => {
    const [UserId, OrderId, one] = [makeClass(), makeClass(), open()];
    const other = beside(one);
    await one.getOrSet('order', () => new OrderId());
    await other.getOrSet('user', () => new UserId());
    captureWarnings();
    expect(await other.getOrSet('order', () => new OrderId())).toBeInstanceOf(OrderId);
  });

  test('with minified names are not taken for each other by get', async () => {
    const [UserId, OrderId, one] = [minifiedId(), minifiedId(), open()];
    const other = beside(one);
    await one.getOrSet('order', () => new OrderId());
    await other.getOrSet('user', () => new UserId());
    expect(await other.get('order')).toBeUndefined();
  });

  test.each([namedId, minifiedId])('do not keep a process from reading what it wrote: %o', async (makeClass) => {
    const [Id, store, load] = [makeClass(), open(), vi.fn()];
    await store.getOrSet('key', () => new Id());
    expect(await store.get('key')).toBeInstanceOf(Id);
    expect(await store.getOrSet('key', load)).toBeInstanceOf(Id);
  });
});

describe('misses of an unknown class', () => {
  const ADVICE = /instance of "User".*classes: \[User\]/;

  test('are counted, and warn once when a reader goes on missing; listing the class ends them', async () => {
    const [worker, warnings] = [open(), captureWarnings()];
    const reader = beside(worker);
    await worker.set('key', new User());
    for (let read = 0; read < 60; read++) await reader.get('key');
    expect(reader.metrics().values.unknownClassMisses).toBe(60);
    expect(warnings).toEqual([expect.stringMatching(ADVICE)]);
    expect(await beside(worker, { classes: [User] }).get('key')).toStrictEqual(new User());
  });

  test('warn when two builds keep overwriting each other', async () => {
    const [one, warnings] = [open(), captureWarnings()];
    const [other, Changed] = [beside(one), define('class User { greet() {} }')];
    for (let round = 0; round < 40; round++) {
      await one.getOrSet('key', () => new User());
      await other.getOrSet('key', () => new Changed());
    }
    expect(warnings).toContainEqual(expect.stringMatching(ADVICE));
  });

  test('do not warn in a new process that is busy before its first load ends', async () => {
    const [warm, warnings, keys] = [open(), captureWarnings(), Array.from({ length: 60 }, (_, at) => `user:${at}`)];
    await warm.setMany(keys.map((key) => ({ key, value: new User() })));
    const fresh = beside(warm);
    let finish: (value?: unknown) => void;
    const firstLoad = new Promise((resolve) => {
      finish = resolve;
    });
    const calls = [];
    for (const key of keys) {
      calls.push(fresh.getOrSet(key, () => firstLoad.then(() => new User())));
      await fresh.has('a round trip');
    }
    finish();
    await Promise.all(calls);
    expect(fresh.metrics().values.unknownClassMisses).toBeGreaterThan(30);
    expect(warnings).toEqual([]);
  });
});
