import { createCache } from 'cache-manager';
import { expect, test, vi } from 'vitest';
import { captureWarnings, openStore, sharedCluster } from '../support/servers.js';

const cluster = sharedCluster({ nodes: 1 });
const open = (options = {}) => openStore({ servers: cluster.servers, ...options });

class Row {
  #id = 7;
  get id() {
    return this.#id;
  }
  toJSON() {
    return { id: this.#id, at: new Date(0) };
  }
}
const JSON_FORM = { id: 7, at: '1970-01-01T00:00:00.000Z' };

test.each([
  ['the call', {}, { as: 'json' }],
  ['the store', { as: 'json' }, {}],
])("with as: 'json' on %s, a miss and a hit both give the JSON form", async (_, storeOptions, options) => {
  const store = open(storeOptions);
  const load = vi.fn(() => new Row());
  expect(await store.getOrSet('key', load, options)).toStrictEqual(JSON_FORM);
  expect(await store.getOrSet('key', load, options)).toStrictEqual(JSON_FORM);
  expect(load).toHaveBeenCalledOnce();
});

test("set follows the store's as, unless the call asks for the value itself", async () => {
  const store = open({ as: 'json' });
  await store.set('json', new Row());
  await store.set('value', new Date(0), { as: 'value' });
  expect(await store.get('json')).toStrictEqual(JSON_FORM);
  expect(await store.get('value')).toStrictEqual(new Date(0));
});

test('callbacks get the value that the loader returned, as their types say', async () => {
  const unless = vi.fn(() => false);
  await open().getOrSet('key', () => new Row(), { as: 'json', unless });
  expect(unless).toHaveBeenCalledWith(expect.any(Row));
});

test('a store that is disabled gives the JSON form too', async () => {
  expect(await open({ enabled: false }).getOrSet('key', () => new Row(), { as: 'json' })).toStrictEqual(JSON_FORM);
});

test('a value without a JSON form is returned as it is, uncached and reported', async () => {
  captureWarnings();
  const store = open();
  expect(await store.getOrSet('key', () => ({ id: 1n }), { as: 'json' })).toEqual({ id: 1n });
  expect(await store.has('key')).toBe(false);
  expect(store.errors).toMatchObject([{ code: 'CODEC' }]);
});

test("cache-manager's wrap gives a whole value back when it is handed the store without a Keyv", async () => {
  const cache = createCache({ stores: [open()] });
  const setting = { name: 'theme', value: 'dark' };
  await cache.wrap('key', () => setting);
  expect(await cache.wrap('key', () => 'loaded again')).toEqual(setting);
});
