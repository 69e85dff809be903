import Keyv from 'keyv';
import { expect, test, vi } from 'vitest';
import { silent } from '../support/faults.js';
import { openStore } from '../support/servers.js';

async function disabled(options = {}) {
  const server = await silent();
  return { server, store: openStore({ servers: server.address, enabled: false, ...options }) };
}

test('a disabled store misses what was set, whatever the options of the call say', async () => {
  const { store } = await disabled();
  expect(await store.set('key', 1, { ttl: '1h', tags: ['t'] })).toBe(false);
  expect(await store.get('key')).toBeUndefined();
  expect(await store.withNamespace('inner').has('key')).toBe(false);
});

test('a disabled store runs the loader of every call', async () => {
  const { store } = await disabled();
  const load = vi.fn(() => 'loaded');
  const call = () => store.getOrSet('key', load, { ttl: () => '1h', staleWhileRevalidate: '1h' });
  expect(await Promise.all([call(), call()])).toEqual(['loaded', 'loaded']);
  expect(load).toHaveBeenCalledTimes(2);
});

test('a disabled store still refuses a mistake, so that tests show it', async () => {
  const { store } = await disabled();
  await expect(store.getOrSet('key', () => 1, { tll: 5 })).rejects.toThrow(/no option "tll"/);
});

test('a disabled store opens no socket and reports nothing', async () => {
  const previous = await silent();
  const { store, server } = await disabled({ previousServers: previous.address, warmFor: 1 });
  await new Keyv({ store }).set('key', 1);
  await store.setMany([{ key: 'a', value: 1 }]);
  await store.getMany(['a']);
  await store.deleteMany(['a']);
  await store.invalidateTags('t');
  await store.clear();
  await store.setServers(previous.address);
  await store.close();
  expect(server.accepted + previous.accepted).toBe(0);
  expect(store.errors).toEqual([]);
});
