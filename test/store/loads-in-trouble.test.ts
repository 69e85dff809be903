import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { Cacheable } from '../../src/index.js';
import { untilNode } from '../support/faults.js';
import { openLinked } from '../support/links.js';
import { fakeClock, numbered, openStore, pausedLoader, sharedCluster, unique } from '../support/servers.js';

const cluster = sharedCluster({ nodes: 2 });
const one = () => cluster.servers.slice(0, 1);
/** A call that waited for a server or a lease would outlast its test. */
const PATIENT = { timeout: '1h', loadTimeout: '1h' };

async function linked(servers, options = {}) {
  const namespace = unique();
  const store = await openLinked(servers, { namespace, ...PATIENT, ...options });
  return { store, link: store.links[0], other: openStore({ servers, namespace, ...PATIENT }) };
}

describe('the memory tier, while a server is down', () => {
  async function inOutage(memory = { maxAge: '1h' }) {
    const { store, link } = await linked(one(), { memory, timeout: '1s' });
    link.cutOff();
    await untilNode(store, link.address, 'down');
    return store;
  }

  test('keeps what is loaded, for single calls and batches', async () => {
    const [store, load] = [await inOutage(), vi.fn(() => ({ id: 1 }))];
    for (const _ of numbered(20)) expect(await store.getOrSet('key', load)).toEqual({ id: 1 });
    expect(load).toHaveBeenCalledOnce();
    await store.getOrSetMany(['key', 'other'], (missing) => missing);
    expect(await store.getMany(['key', 'other'])).toEqual([{ id: 1 }, 'other']);
  });

  test('counts maxAge from the start of the load', async () => {
    const store = await inOutage({ maxAge: 50 });
    await store.getOrSet('key', () => new Promise((resolve) => setTimeout(resolve, 60, 'old')));
    expect(await store.get('key')).toBeUndefined();
  });

  test("honours the value's TTL, unless and memory: false", async () => {
    const [store, advance] = [await inOutage(), fakeClock()];
    await store.getOrSet('short', () => 1, { ttl: () => 1000 });
    await store.getOrSet('unless', () => 1, { unless: () => true });
    await store.getOrSet('skips', () => 1, { memory: false });
    expect(await store.hasMany(['short', 'unless', 'skips'])).toEqual([true, false, false]);
    advance(1000);
    expect(await store.has('short')).toBe(false);
  });

  test.each([
    ['delete', (store) => store.delete('key')],
    ['set', (store) => store.set('key', 'new')],
    ['clear', (store) => store.clear()],
    ['invalidation of a tag', (store) => store.invalidateTags('named')],
    ['invalidation of a result tag', (store) => store.invalidateTags('found')],
  ])("honours this process's %s, during the load and after it", async (_, change) => {
    const [store, options] = [await inOutage(), { tags: ['named'], resultTags: () => ['found'] }];
    await store.getOrSet('key', () => change(store).then(() => 'old'), options);
    expect(await store.has('key')).toBe(false);
    await store.getOrSet('key', () => 'old', options);
    expect(await store.has('key')).toBe(true);
    await change(store);
    expect(await store.has('key')).toBe(false);
  });

  test('keeps a value whose server died during its load', async () => {
    const { store, link } = await linked(one(), { memory: { maxAge: '1h' }, timeout: '1s' });
    await store.getOrSet('key', () => link.cutOff() ?? 'loaded');
    expect(await store.get('key')).toBe('loaded');
  });
});

describe('close() while a load runs', () => {
  const QUICK = { timeout: 500 };

  test.each([
    ['the only store', (store) => store],
    ['a root store whose namespace stays open', (store) => store.withNamespace('open') && store],
    ['a root store, with the load in its namespace', (store) => store.withNamespace('inner')],
  ])('of %s lets other processes load at once, and the caller gets its value', async (_, loaderOf) => {
    const [{ store, other }, slow] = [await linked(one(), QUICK), pausedLoader()];
    const loading = loaderOf(store).getOrSet('key', slow.load);
    await slow.began;
    const waiting = loaderOf(other).getOrSet('key', () => 'theirs');
    await store.close();
    expect(await waiting).toBe('theirs');
    slow.resolve('ours');
    expect(await loading).toBe('ours');
    expect(await loaderOf(other).get('key')).toBe('theirs');
  });

  test('frees the key of a background refresh, and keeps its stale value', async () => {
    const [{ store, other }, slow, advance] = [await linked(one(), QUICK), pausedLoader(), fakeClock()];
    const options = { ttl: 1000, staleWhileRevalidate: '1h' };
    await store.set('key', 'stale', options);
    advance(1000);
    await store.getOrSet('key', slow.load, options);
    await slow.began;
    await store.close();
    expect(await other.getOrSet('key', () => 'fresh', options)).toBe('stale');
    await expect.poll(() => other.get('key')).toBe('fresh');
  });

  test('still stores the load of a namespace that stays open, if nobody took it over', async () => {
    const [{ store, other }, slow] = [await linked(one(), QUICK), pausedLoader()];
    const loading = store.withNamespace('inner').getOrSet('key', slow.load);
    await slow.began;
    await store.close();
    slow.resolve('ours');
    await loading;
    expect(await other.withNamespace('inner').get('key')).toBe('ours');
  });
});

describe('hardTimeout and a silent server', () => {
  const LIMIT = { hardTimeout: 400 };
  const halfTheLimit = () => new Promise((resolve) => setTimeout(resolve, 200, 'value'));
  const threeCalls = (store, load, options = LIMIT) =>
    Promise.all([1, 2, 3].map(() => store.getOrSet('key', load, options)));

  /** The link holds all requests back from the first that matches, until `resume` is called. */
  async function silentFrom(command, servers = one()) {
    const setup = await linked(servers);
    const { store, link } = setup;
    let resume: () => void;
    link.onRelay = (socket) =>
      socket.prependListener('data', (chunk) => {
        if (!resume && isArmed && command.test(String(chunk))) resume = link.hold();
      });
    let isArmed = false;
    await store.getOrSetMany(numbered(20, 'warm'), (keys) => keys);
    isArmed = true;
    // Closing waits for the commands that are held.
    onTestFinished(() => void (link.held && resume()));
    return { ...setup, resume: () => resume() };
  }

  test.each([
    ['the first read', /^gets? /m],
    ['the claim', /^add /m],
    ['the fill', /^cas /m],
  ])('from %s on fails none of the callers who share a load', async (_, command) => {
    const [{ store }, load] = [await silentFrom(command), vi.fn(halfTheLimit)];
    expect(await threeCalls(store, load)).toEqual(['value', 'value', 'value']);
    expect(load).toHaveBeenCalledOnce();
    expect(store.errors[0]).toMatchObject({ code: 'TIMEOUT', message: expect.stringMatching(/hardTimeout of 400 ms/) });
  });

  test.each([/^add /m, /^cas /m])('from %s on does not fail a call that joins one without a limit', async (command) => {
    const { store, resume } = await silentFrom(command);
    const unlimited = store.getOrSet('key', () => 'value');
    expect(await store.getOrSet('key', () => 'value', LIMIT)).toBe('value');
    resume();
    await unlimited;
  });

  test("does not hold back a loader's error for the release or the stale read", async () => {
    const { store } = await silentFrom(/^cas /m);
    const call = store.getOrSet('key', () => Promise.reject(new Error('origin')), { ...LIMIT, staleIfError: '1h' });
    await expect(call).rejects.toThrow('origin');
  });

  test("does not fail a call that was waiting for another process's load", async () => {
    const [{ store, other, link }, stuck] = [await silentFrom(/^get .*:key/m), pausedLoader()];
    const theirs = other.getOrSet('key', stuck.load);
    await stuck.began;
    expect(await store.getOrSet('key', () => 'ours', LIMIT)).toBe('ours');
    expect(link.held).not.toEqual([]);
    stuck.resolve(1);
    await theirs;
  });

  test('releases a claim that succeeds too late, and stores nothing under it', async () => {
    const { store, other, link, resume } = await silentFrom(/^add /m);
    await store.getOrSet('key', () => 'unvouched', LIMIT);
    link.writes.length = 0;
    resume();
    await expect.poll(link.wire).toMatch(/^cas /m);
    expect(await other.getOrSet('key', () => 'next')).toBe('next');
  });

  test('lets getOrSetMany load all its keys in one call, and store those of the other server', async () => {
    const [{ store, other }, keys] = [await silentFrom(/^gets? /m, cluster.servers), numbered(40)];
    const load = vi.fn((missing) => missing);
    expect(await store.getOrSetMany(keys, load, LIMIT)).toEqual(keys);
    expect(load).toHaveBeenCalledOnce();
    expect(new Set(await other.hasMany(keys))).toEqual(new Set([true, false]));
  });

  test('lets a decorated method run', async () => {
    const { store } = await silentFrom(/^gets? /m);
    class Users {
      @Cacheable({ store, ttl: '1m', ...LIMIT })
      async find(id) {
        return { id };
      }
    }
    expect(await new Users().find(1)).toEqual({ id: 1 });
  });
});
