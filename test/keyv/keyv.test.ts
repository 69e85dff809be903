import Keyv5 from 'keyv';
import Keyv6 from 'keyv6';
import { describe, expect, test } from 'vitest';
import { createRing, memcachedRing } from '../../src/index.js';
import { proxied } from '../support/faults.js';
import { runModule } from '../support/processes.js';
import { captureWarnings, fakeClock, openStore, ownCluster, sharedCluster } from '../support/servers.js';
import { holdersOf } from '../support/wire.js';

const cluster = sharedCluster();
const open = (options = {}) => openStore({ servers: cluster.servers, ...options });

describe.each([
  ['keyv', Keyv5, 'keyv:key'],
  ['keyv6', Keyv6, 'key'],
])('under %s', (name, Keyv, prefixedKey) => {
  test("the bytes are on the server that the ring names, in the store's namespace, and a second process reads them", async () => {
    const store = open();
    await new Keyv({ store }).set('key', { hello: 'world' });
    const key = `${store.namespace}:${prefixedKey}`;
    expect(await holdersOf(cluster.servers, key)).toEqual([createRing(cluster.servers).locate(key).name]);
    const source = `import Keyv from '${name}'; import { memcachedRing } from 'memcached-ring';
      console.log((await new Keyv({ store: memcachedRing({ namespace: '${store.namespace}' }) }).get('key')).hello);`;
    expect(await runModule(source, cluster.servers)).toMatchObject({ stdout: 'world\n' });
  });

  test('single and batch methods agree, before and after expiry', async () => {
    const [keyv, advance] = [new Keyv({ store: open() }), fakeClock()];
    await keyv.setMany([
      { key: 'brief', value: 1, ttl: 100 },
      { key: 'lasting', value: 2 },
    ]);
    const look = () =>
      Promise.all([
        keyv.get('brief'),
        keyv.has('brief'),
        keyv.getMany(['brief', 'lasting']),
        keyv.hasMany(['brief', 'lasting']),
      ]);
    expect(await look()).toEqual([1, true, [1, 2], [true, true]]);
    advance(101);
    expect(await look()).toEqual([undefined, false, [undefined, 2], [false, true]]);
  });

  test("a TTL reaches the wire in seconds, and beats the store's own", async () => {
    const {
      proxies: [proxy],
      servers,
    } = await proxied(cluster.servers.slice(0, 1));
    await new Keyv({ store: open({ servers, ttl: '1m' }) }).set('key', 1, 2000);
    expect(proxy.wire()).toMatch(/^set \S+key 0 3 /m);
  });

  test("a TTL of 0 means the store's, and a negative one is off where Keyv passes it on", async () => {
    const [keyv, advance] = [new Keyv({ store: open({ ttl: '1m' }) }), fakeClock()];
    await Promise.all([keyv.set('zero', 1, 0), keyv.set('negative', 1, -1)]);
    advance(1);
    expect(await keyv.get('zero')).toBe(1);
    expect(await keyv.get('negative')).toBe(name === 'keyv' ? undefined : 1);
    advance(60_000);
    expect(await keyv.get('zero')).toBeUndefined();
  });

  describe.each([true, false])('with useKeyPrefix: %s', (useKeyPrefix) => {
    const over = (store, namespace) => new Keyv({ store, namespace, ...(name === 'keyv' && { useKeyPrefix }) });

    test.each([
      ['a', 'b'],
      ['a', undefined],
      [undefined, 'b'],
      ['a', 'a'],
    ])('a store that serves the namespace %s refuses %s, and the first works on', async (first, second) => {
      const store = open();
      const keyv = over(store, first);
      await keyv.set('key', 'mine');
      expect(() => over(store, second)).toThrow(/withNamespace/);
      expect(await keyv.get('key')).toBe('mine');
    });

    test.each([
      ['withNamespace', (store) => ['a', 'b'].map((each) => over(store.withNamespace(each)))],
      ["Keyv's namespaces", (store) => ['a', 'b'].map((each) => over(open({ namespace: store.namespace }), each))],
      [
        "a namespace that repeats the store's",
        (store) => [over(store, store.namespace), over(open({ namespace: store.namespace }))],
      ],
      ["the stores' namespaces under one of Keyv's", () => [over(open(), 'same'), over(open(), 'same')]],
    ])('two instances that differ by %s keep their values and clear() apart', async (_, make) => {
      const [a, b] = make(open());
      await Promise.all([a.set('key', 'a'), b.set('key', 'b')]);
      expect([await a.get('key'), await b.get('key')]).toEqual(['a', 'b']);
      await a.clear();
      expect([await a.get('key'), await b.get('key')]).toEqual([undefined, 'b']);
    });
  });

  test('a write that is refused gives a warning, though Keyv may hide the error', async () => {
    const [keyv, warnings] = [new Keyv({ store: open() }).on('error', () => {}), captureWarnings()];
    for (const _ of [1, 2]) await keyv.set('key', 'x'.repeat(2_000_000));
    expect(warnings).toEqual([expect.stringContaining('maxValueSize')]);
  });

  test('a second Keyv is refused whatever the source text of its listener', async () => {
    const store = open();
    const { on } = store;
    store.on = (event, listener) => on.call(store, event, listener.bind(undefined));
    new Keyv({ store });
    expect(() => new Keyv({ store, namespace: 'second' })).toThrow(/withNamespace/);
  });

  test("a listener of the application's own that is spelt like Keyv's is not taken for a Keyv", async () => {
    const store = open();
    new Keyv({ store, namespace: 'first' });
    expect(() => store.on('error', (error) => this.emit('error', error))).not.toThrow();
  });

  test('an outage is misses and one warning, or error events once somebody listens', async () => {
    const { servers, stop } = await ownCluster({ nodes: 1 });
    await stop();
    const [keyv, warnings, errors] = [new Keyv({ store: memcachedRing({ servers }) }), captureWarnings(), []];
    expect([await keyv.set('key', 1), await keyv.get('key'), await keyv.has('key')]).toEqual([false, undefined, false]);
    expect(warnings).toHaveLength(1);
    keyv.on('error', (error) => errors.push(error.code));
    await keyv.get('key');
    expect(errors).toEqual(['NODE_UNAVAILABLE']);
    await keyv.disconnect();
  });
});

test.each([Keyv5, Keyv6])('a Keyv works on a store that a tracing proxy wraps (%#)', async (Keyv) => {
  const traced = new Proxy(open(), {
    get(target, name, receiver) {
      const member = Reflect.get(target, name, receiver);
      return typeof member === 'function' ? (...args) => member.apply(receiver, args) : member;
    },
  });
  const keyv = new Keyv({ store: traced, namespace: 'carts' });
  await keyv.set('ada', ['tea']);
  expect(await keyv.get('ada')).toEqual(['tea']);
  await keyv.clear();
  expect(await keyv.get('ada')).toBeUndefined();
  expect(await traced.withNamespace('inner').getOrSet('key', () => 1)).toBe(1);
});
