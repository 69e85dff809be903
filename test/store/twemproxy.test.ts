import { expect, test } from 'vitest';
import { numbered, openClient, openStore } from '../support/servers.js';
import { startTwemproxy } from '../support/twemproxy.js';
import { holdersOf } from '../support/wire.js';

const KEYS = numbered(300);

/** A store behind twemproxy, one of whose backends has died. That one did not hold the namespace's stamp. */
async function withDeadBackend() {
  const { address, servers, nodes } = await startTwemproxy();
  const store = openStore({ servers: address, timeout: '5s' });
  await store.setMany(KEYS.map((key) => ({ key, value: key })));
  const [stampHolder] = await holdersOf(servers, `${store.namespace}#stamp`);
  const dead = nodes.find((node) => node.address !== stampHolder);
  const held = await openClient({ servers: dead.address }).getMany(KEYS.map((key) => store.serverKey(key)));
  await dead.stop();
  return {
    store,
    deadKey: KEYS.find((_, at) => held[at]),
    expected: KEYS.map((key, at) => (held[at] ? undefined : key)),
  };
}

test('concurrent gets hit for the keys of the live backends', async () => {
  const { store, expected } = await withDeadBackend();
  expect(await Promise.all(KEYS.map((key) => store.get(key)))).toEqual(expected);
});

test('a set that failed holds up only its own key', async () => {
  const { store, deadKey, expected } = await withDeadBackend();
  expect(await store.set(deadKey, 'new')).toBe(false);
  expect(await store.getMany(KEYS)).toEqual(expected);
  expect(await store.set(expected.find(Boolean), 'new')).toBe(true);
  expect(store.metrics().nodes[0].journal).toBe(1);
});
