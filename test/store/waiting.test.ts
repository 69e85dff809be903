import { describe, expect, test, vi } from 'vitest';
import { countingLink, openLinked } from '../support/links.js';
import {
  captureWarnings,
  failureOf,
  fakeClock,
  openStore,
  pausedLoader,
  sharedCluster,
  skipAhead,
  unique,
} from '../support/servers.js';

const cluster = sharedCluster();
const open = (options = {}) => openStore({ servers: cluster.servers, timeout: '5s', ...options });
const processes = (count, options = {}, namespace = unique()) =>
  Array.from({ length: count }, () => open({ namespace, ...options }));

class Private {
  #secret = 1;
  get secret() {
    return this.#secret;
  }
}

describe.each([
  ['returns undefined', () => undefined, {}],
  ['throws', () => Promise.reject(new Error('not found')), {}],
  ['returns a value that unless excludes', () => 1, { unless: () => true }],
  ['returns a value that cannot be encoded', () => new Private(), {}],
])('when the loader %s', (_, result, options) => {
  test('16 processes do not queue: after the first load, all the others load at the same time', async () => {
    captureWarnings();
    const [first, ...others] = processes(16, { loadTimeout: '1h' });
    const [firstLoad, laterLoads] = [pausedLoader(), pausedLoader()];
    const ask = (store, { load }) => store.getOrSet('key', () => load().then(result), options).catch(() => {});
    const calls = [ask(first, firstLoad)];
    await firstLoad.began;
    calls.push(...others.map((store) => ask(store, laterLoads)));
    await expect.poll(() => others.every((store) => store.metrics().misses === 1)).toBe(true);
    expect(laterLoads.load).not.toHaveBeenCalled();
    firstLoad.resolve();
    await expect.poll(() => laterLoads.load.mock.calls.length).toBe(15);
    laterLoads.resolve();
    await Promise.all(calls);
  });
});

test.each([
  ['gives no value', () => {}, 2],
  ['is invalidated each time', (store) => store.invalidateTags('t'), 3],
])('a call waits for only a few loads of a process that keeps asking for a key which %s', async (_, spoil, most) => {
  const options = { namespace: unique(), loadTimeout: '1h', timeout: '5s' };
  const [busy, other] = [open(options), await openLinked(cluster.servers, options)];
  const otherReads = () => other.links.flatMap((link) => link.wire().match(/:key/g) ?? []).length;
  let [isAsking, ended] = [true, 0];
  const started = pausedLoader();
  const load = async () => {
    void started.load();
    // Each load lasts until the other process is polling its lease, so that none ends unseen.
    const before = otherReads();
    await vi.waitUntil(() => !isAsking || otherReads() > before + 4, { timeout: 20_000, interval: 5 });
    await spoil(busy);
    ended++;
  };
  const asking = (async () => {
    while (isAsking) await busy.getOrSet('key', load, { tags: ['t'] });
  })();
  await started.began;
  const endedBefore = await other.getOrSet('key', () => ended, { tags: ['t'], unless: () => true });
  isAsking = false;
  await asking;
  expect(endedBefore).toBeLessThanOrEqual(most);
});

test.each([1, 2])("among %i processes, a call's own loadTimeout bounds its wait for a longer lease", async (count) => {
  captureWarnings();
  const [holder, other = holder] = processes(count);
  const stuck = pausedLoader();
  const first = holder.getOrSet('key', stuck.load, { loadTimeout: '1h' });
  await stuck.began;
  expect(await other.getOrSet('key', () => 'own', { loadTimeout: 100 })).toBe('own');
  stuck.resolve('late');
  await first;
});

test('a call does not start its wait anew when a third process takes the lease over', async () => {
  const [holder, taker, other] = processes(3);
  const [stuck, alsoStuck] = [pausedLoader(), pausedLoader()];
  const calls = [holder.getOrSet('key', stuck.load, { loadTimeout: '1h' })];
  await stuck.began;
  const waiting = other.getOrSet('key', () => 'own', { loadTimeout: '1h' });
  await expect.poll(() => other.metrics().misses).toBe(1);
  // The lease and the call's own hour both run out. A wait that began anew would last another hour.
  fakeClock()(3_600_000);
  skipAhead(3_600_000);
  calls.push(taker.getOrSet('key', alsoStuck.load, { loadTimeout: '1h' }));
  expect(await waiting).toBe('own');
  for (const load of [stuck, alsoStuck]) load.resolve('late');
  await Promise.all(calls);
});

test('callers in one process do not take over one by one from loads that each end a little too late', async () => {
  captureWarnings();
  const [store, first] = [open({ loadTimeout: 300 }), pausedLoader()];
  const takenOver = pausedLoader();
  const load = vi.fn(takenOver.load).mockImplementationOnce(first.load);
  const ended = [];
  const calls = Array.from({ length: 16 }, () => store.getOrSet('key', load).then(() => ended.push(true)));
  await takenOver.began;
  const loads = load.mock.calls.length;
  first.resolve(undefined);
  await expect.poll(() => ended.length).toBeGreaterThanOrEqual(16 - loads);
  takenOver.resolve(undefined);
  await Promise.all(calls);
});

describe('callers who gave up on a load that then fails', () => {
  /** Six calls. The first one's load fails once another has taken over. */
  async function afterOverdueFailure() {
    captureWarnings();
    const [store, takenOver] = [open({ loadTimeout: 500 }), pausedLoader()];
    const load = vi.fn(takenOver.load).mockImplementationOnce(async () => {
      await takenOver.began;
      throw new Error('hung');
    });
    const [first, ...others] = Array.from({ length: 6 }, () => store.getOrSet('key', load).catch(String));
    await first;
    return { others, takenOver };
  }

  test('get the value of the load that took over', async () => {
    const { others, takenOver } = await afterOverdueFailure();
    takenOver.resolve('value');
    expect(await Promise.all(others)).toEqual(Array(5).fill('value'));
  });

  test('get its error if that load is overdue too, and do not take over one by one', async () => {
    const { others, takenOver } = await afterOverdueFailure();
    expect(await Promise.race(others)).toBe('Error: hung');
    takenOver.resolve('value');
    await Promise.all(others);
  });
});

test.each(['unless', 'ttl', 'resultTags'])(
  'a call does not get the error that the %s function of an earlier call threw',
  async (option) => {
    const store = await openLinked(cluster.servers.slice(0, 1), { timeout: '5s' });
    const thrown = pausedLoader();
    let letThrough: () => void;
    const fail = () => {
      // The release of the lease and the next call's read are then answered together.
      letThrough = store.links[0].hold();
      void thrown.load();
      throw new Error('earlier');
    };
    const earlier = failureOf(store.getOrSet('key', () => 'first', { [option]: fail }));
    await thrown.began;
    const later = store.getOrSet('key', () => 'second');
    await expect.poll(() => store.links[0].held.length).toBeGreaterThan(0);
    letThrough();
    expect(await later).toBe('second');
    await earlier;
  },
);

describe('a service and its repository that cache under one key', () => {
  test('do not wait for each other if the inner call comes before the first await', async () => {
    const store = open({ loadTimeout: '1h' });
    const repository = () => store.getOrSet('user:1', () => 'row');
    expect(await store.getOrSet('user:1', async () => `user of ${await repository()}`)).toBe('user of row');
    expect(await store.get('user:1')).toBe('user of row');
  });

  test('otherwise get a warning that names the key and the cause', async () => {
    const [store, warnings] = [open({ loadTimeout: 100 }), captureWarnings()];
    const service = async () => store.getOrSet(await 'user:1', () => 'row');
    expect(await store.getOrSet('user:1', service)).toBe('row');
    expect(warnings).toEqual([expect.stringMatching(/user:1.*same key/)]);
  });
});

test('a loader gets no argument unless the call has a hardTimeout', async () => {
  const load = vi.fn(() => 1);
  await open().getOrSet('key', load, { softTimeout: 100, staleIfError: '1m' });
  expect(load.mock.calls).toEqual([[]]);
});

describe('round trips on the wire', () => {
  async function counted() {
    const link = await countingLink(cluster.servers[0]);
    return { store: open({ servers: link.address }), tripsOf: link.tripsOf };
  }

  test('a hit takes one', async () => {
    const { store, tripsOf } = await counted();
    await store.set('key', 1, { tags: ['t'] });
    expect(await tripsOf(() => store.getOrSet('key', () => 2, { tags: ['t'] }))).toBe(1);
  });

  test.each([
    ['a miss', []],
    ['a miss with a new tag', ['new']],
  ])('%s takes three, after which another process can read the value', async (_, tags) => {
    const { store, tripsOf } = await counted();
    await store.set('other', 1);
    expect(await tripsOf(() => store.getOrSet('key', () => 2, { tags, ttl: '1h' }))).toBe(3);
    expect(await open({ servers: cluster.servers[0], namespace: store.namespace }).get('key')).toBe(2);
  });

  test('the very first miss of a namespace takes three', async () => {
    const { store, tripsOf } = await counted();
    expect(await tripsOf(() => store.getOrSet('key', () => 2, { tags: ['new'] }))).toBe(3);
  });

  test('a miss after a tag invalidation takes three', async () => {
    const [{ store, tripsOf }, advance] = [await counted(), fakeClock()];
    await store.set('key', 1, { tags: ['t'] });
    advance(5000);
    await store.invalidateTags('t');
    expect(await tripsOf(() => store.getOrSet('key', () => 2, { tags: ['t'], ttl: '1h' }))).toBe(3);
  });
});
