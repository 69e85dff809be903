import { expect, test } from 'vitest';
import { openLinked } from '../support/links.js';
import { numbered, openClient, openStore, unique } from '../support/servers.js';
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

test('while the backend with the record of lists hangs, it is asked once in each interval', async () => {
  const { address, servers, nodes } = await startTwemproxy(['timeout: 500']);
  // The namespace's stamp must be on a healthy backend.
  let [namespace, hung, stampHolder] = [];
  while (hung === stampHolder) {
    namespace = unique();
    await openStore({ servers: address, namespace }).set('key', 1);
    [[hung], [stampHolder]] = await Promise.all(
      ['lists', 'stamp'].map((name) => holdersOf(servers, `${namespace}#${name}`)),
    );
  }
  const writer = openStore({ servers: address, namespace, timeout: '5s' });
  await writer.setMany(KEYS.map((key) => ({ key, value: key })));
  const held = await openClient({ servers: hung }).getMany(KEYS.map((key) => writer.serverKey(key)));
  const healthy = KEYS.filter((_, at) => !held[at]).slice(0, 30);
  process.kill(nodes.find((node) => node.address === hung).pid, 'SIGSTOP');
  const store = await openLinked([address], { namespace, timeout: '5s' });
  for (const key of healthy) expect([await store.get(key), await store.set(key, key)]).toEqual([key, true]);
  expect(store.links[0].wire().match(/#lists\s/g).length).toBeLessThan(healthy.length / 2);
});
