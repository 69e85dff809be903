import { describe, expect, test, vi } from 'vitest';
import { Node } from '../../src/transport/node.js';
import { startPeer } from '../support/processes.js';
import {
  captureWarnings,
  fakeClock,
  openStore,
  openTwins,
  ownCluster,
  pausedLoader,
  sharedCluster,
  unique,
} from '../support/servers.js';

const cluster = sharedCluster();
const open = (options = {}) => openStore({ servers: cluster.servers, ...options });
const burst = (count, call) => Promise.all(Array.from({ length: count }, call));
const failing = () => Promise.reject(new Error('origin down'));

test.each([0, false, '', null])('%j is a value, and is loaded once', async (value) => {
  const [store, load] = [open(), vi.fn(() => value)];
  expect([await store.getOrSet('key', load), await store.getOrSet('key', load)]).toEqual([value, value]);
  expect(load).toHaveBeenCalledOnce();
});

test('undefined is not cached, and all of its callers settle', async () => {
  const stores = openTwins({ servers: cluster.servers, loadTimeout: '1h' });
  expect(await burst(20, (_, at) => stores[at % 2].getOrSet('key', async () => {}))).toEqual(Array(20).fill(undefined));
  expect(await stores[0].getOrSet('key', () => 1)).toBe(1);
});

test('an error reaches every caller after one run, and is not cached', async () => {
  const [store, twin] = openTwins({ servers: cluster.servers, loadTimeout: '1h' });
  const error = new Error('once');
  const load = vi.fn().mockRejectedValueOnce(error).mockResolvedValue('value');
  const outcomes = await burst(10, () => store.getOrSet('key', load).catch((thrown) => thrown === error));
  expect([outcomes, load.mock.calls.length]).toEqual([Array(10).fill(true), 1]);
  expect(await twin.getOrSet('key', load)).toBe('value');
});

test('ttl may come from the value, unless spares a value, and a negative ttl turns caching off', async () => {
  const [store, advance] = [open(), fakeClock()];
  await store.getOrSet('token', () => ({ life: 500 }), { ttl: ({ life }) => life });
  await store.getOrSet('empty', () => [], { unless: (list) => list.length === 0 });
  expect(await store.getOrSet('token', () => 'loaded', -1)).toBe('loaded');
  expect(await store.hasMany(['token', 'empty'])).toEqual([true, false]);
  advance(500);
  expect(await store.has('token')).toBe(false);
});

describe('across processes', () => {
  const peers = (count, options) =>
    burst(count, () => startPeer({ servers: cluster.servers, timeout: '5s', ...options }));

  test('8 processes with 100 callers each run the loader once', async () => {
    const store = open();
    await store.client.set(store.serverKey('runs'), '0');
    const stampede = (other) => {
      const load = async () => {
        await other.client.incr(other.serverKey('runs'));
        await new Promise((resolve) => setTimeout(resolve, 200));
        return process.pid;
      };
      return Promise.all(Array.from({ length: 100 }, () => other.getOrSet('cold', load, { tags: ['t'] })));
    };
    const results = await Promise.all(
      (await peers(8, { namespace: store.namespace })).map((peer) => peer.call(stampede)),
    );
    expect([results.flat().length, new Set(results.flat()).size]).toEqual([800, 1]);
    expect(await store.client.get(store.serverKey('runs'))).toBe('1');
  });

  test.each([
    ['is killed', (peer) => peer.child.kill('SIGKILL')],
    ['never settles its loader', () => {}],
  ])('another takes over, once, when the loading process %s', async (_, fate) => {
    const options = { namespace: unique(), loadTimeout: 500 };
    const [peer] = await peers(1, options);
    await peer.call((other) => new Promise((began) => void other.getOrSet('key', () => new Promise(() => began()))));
    fate(peer);
    const [stores, load] = [[open(options), open(options)], vi.fn(() => 'taken over')];
    expect(new Set(await burst(20, (_, at) => stores[at % 2].getOrSet('key', load)))).toEqual(new Set(['taken over']));
    expect(load).toHaveBeenCalledOnce();
  });

  const CHANGES = [
    ['a delete', (store) => store.delete('key'), undefined],
    ['a write', (store) => store.set('key', 'v2'), 'v2'],
    ['clear()', (store) => store.clear(), undefined],
    ['a tag invalidation', (store) => store.invalidateTags('t'), undefined],
  ];

  describe.each(['this process', 'another process'])('during a load, from %s,', (origin) => {
    test.each(CHANGES)('%s is not undone, and later callers do not join that load', async (_, change, expected) => {
      const store = open({ loadTimeout: '1h' });
      const [peer] =
        origin === 'this process' ? [{ call: (work) => work(store) }] : await peers(1, { namespace: store.namespace });
      for (const hasLaterCaller of [false, true]) {
        await store.delete('key');
        const slow = pausedLoader();
        const first = store.getOrSet('key', slow.load, { tags: ['t'] });
        await slow.began;
        await peer.call(change);
        if (hasLaterCaller) expect(await store.getOrSet('key', () => 'v2', { tags: ['t'] })).toBe('v2');
        slow.resolve('v1');
        expect([await first, await store.get('key')]).toEqual(['v1', hasLaterCaller ? 'v2' : expected]);
      }
    });
  });
});

test('a loader that never settles is taken over in its own process too', async () => {
  captureWarnings();
  const [store, stuck] = [open({ loadTimeout: 200 }), pausedLoader()];
  const first = store.getOrSet('key', stuck.load);
  await stuck.began;
  expect(await store.getOrSet('key', () => 'second')).toBe('second');
  stuck.resolve('first');
  expect([await first, await store.get('key')]).toEqual(['first', 'second']);
});

test('a lease is not taken for invalid because its stamp was made after the stamps were read', async () => {
  const [store, twin] = openTwins({ servers: cluster.servers });
  const slow = pausedLoader();
  const { submit } = Node.prototype;
  let first: Promise<unknown>;
  // The twin's read of its stamp goes out as usual. Its read of the key is held until the other store has its lease.
  const holdBack = async (node, call) => {
    await twin.client.ping();
    first = store.getOrSet('key', slow.load);
    await slow.began;
    setTimeout(slow.resolve, 50, 'first');
    submit.call(node, call);
  };
  vi.spyOn(Node.prototype, 'submit').mockImplementation(function (call) {
    if (call.key !== twin.serverKey('key')) return submit.call(this, call);
    Node.prototype.submit.mockRestore();
    void holdBack(this, call);
  });
  expect(await twin.getOrSet('key', () => 'second')).toBe('first');
  expect(await first).toBe('first');
});

test('a key that is being loaded is a miss for get and has', async () => {
  const [store, slow] = [open(), pausedLoader()];
  const loading = store.getOrSet('key', slow.load);
  await slow.began;
  expect([await store.get('key'), await store.has('key')]).toEqual([undefined, false]);
  slow.resolve(1);
  await loading;
});

test('with the servers down, the callers of one process still share a load', async () => {
  const { servers, stop } = await ownCluster();
  await stop();
  const [store, load] = [
    openStore({ servers }),
    vi.fn(() => new Promise((resolve) => setTimeout(resolve, 20, 'value'))),
  ];
  expect(await burst(100, () => store.getOrSet('key', load))).toEqual(Array(100).fill('value'));
  expect(load).toHaveBeenCalledOnce();
});

test.each([{}, { unless: () => true }])(
  'with %o, callers that share a load each get a value of their own',
  async (options) => {
    const [store, load] = [open(), vi.fn(async () => ({ viewers: [], bytes: Buffer.alloc(1) }))];
    const view = async (_, at) => {
      const value = await store.getOrSet('key', load, options);
      value.viewers.push(at);
      value.bytes[0]++;
      return value;
    };
    expect(await burst(3, view)).toEqual([0, 1, 2].map((at) => ({ viewers: [at], bytes: Buffer.from([1]) })));
    expect(load).toHaveBeenCalledOnce();
  },
);

test.each([new Date(), new Map([['ttl', 5]]), Promise.resolve(5)])('%o is refused as options', async (options) => {
  await expect(open().getOrSet('key', () => 1, options)).rejects.toThrow(/takes an object of options/);
});

test('servers without CAS still cache', async () => {
  const [store, load] = [openStore({ servers: (await ownCluster({ args: ['-C'] })).servers }), vi.fn(() => 1)];
  await store.getOrSet('key', load);
  await store.getOrSet('key', load);
  expect(load).toHaveBeenCalledOnce();
});

describe('stale values', () => {
  const SWR = { ttl: 1000, staleWhileRevalidate: '1m', tags: ['t'] };
  const SIE = { ttl: 1000, staleIfError: '1m', tags: ['t'] };

  async function stale(options) {
    const [stores, advance] = [openTwins({ servers: cluster.servers }), fakeClock()];
    await stores[0].getOrSet('key', () => 'stale', options);
    advance(1000);
    return { store: stores[0], stores, advance };
  }

  test('are served at once, while one refresh runs for all processes', async () => {
    const [{ store, stores }, refresh] = [await stale(SWR), pausedLoader()];
    const readAll = () => burst(100, (_, at) => stores[at % 2].getOrSet('key', refresh.load, SWR));
    expect(new Set(await readAll())).toEqual(new Set(['stale']));
    await refresh.began;
    expect([new Set(await readAll()), await store.get('key')]).toEqual([new Set(['stale']), undefined]);
    refresh.resolve('fresh');
    await expect.poll(() => store.get('key')).toBe('fresh');
    expect(refresh.load).toHaveBeenCalledOnce();
  });

  test('outlast a failed refresh, which is reported', async () => {
    const { store } = await stale(SWR);
    expect(await store.getOrSet('key', failing, SWR)).toBe('stale');
    await expect.poll(() => store.errors).toMatchObject([{ code: 'LOAD_FAILED', cause: { message: 'origin down' } }]);
    expect(await store.getOrSet('key', () => 'fresh', SWR)).toBe('stale');
    await expect.poll(() => store.get('key')).toBe('fresh');
  });

  test('stand in for a failed load under staleIfError, but not for a sound one', async () => {
    const { store } = await stale(SIE);
    expect([await store.getOrSet('key', failing, SIE), await store.getOrSet('key', () => 'fresh', SIE)]).toEqual([
      'stale',
      'fresh',
    ]);
  });

  describe.each([SWR, SIE])('under %j', (options) => {
    test.each([
      ['a delete', ({ stores }) => stores[1].delete('key')],
      ['clear()', ({ stores }) => stores[1].clear()],
      ['a tag invalidation', ({ stores }) => stores[1].invalidateTags('t')],
      ['the end of their time', ({ advance }) => advance(60_000)],
    ])('are not served after %s', async (_, end) => {
      const setup = await stale(options);
      await end(setup);
      await expect(setup.store.getOrSet('key', failing, options)).rejects.toThrow('origin down');
    });
  });

  test('are not served when they were invalidated during the load that failed', async () => {
    const { stores } = await stale(SIE);
    const load = () => stores[1].invalidateTags('t').then(failing);
    await expect(stores[0].getOrSet('key', load, SIE)).rejects.toThrow('origin down');
  });
});

test('options that are used again are read as they are now', async () => {
  const [store, options] = [open(), { ttl: '1m' }];
  await store.getOrSet('first', () => 1, options);
  await store.getOrSet('second', () => 1, Object.assign(options, { ttl: -1 }));
  await store.getOrSet('third', () => 1, Object.assign(options, { ttl: '1m', unless: () => true }));
  expect(await store.hasMany(['first', 'second', 'third'])).toEqual([true, false, false]);
  await expect(store.getOrSet('first', () => 1, { ttl: '1m', tll: 1 })).rejects.toThrow(/no option "tll"/);
});
