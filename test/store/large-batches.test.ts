import { AsyncLocalStorage } from 'node:async_hooks';
import { expect, test } from 'vitest';
import { numbered, openStore, sharedCluster } from '../support/servers.js';

const cluster = sharedCluster({ nodes: 2 });
const open = (options = {}) => openStore({ servers: cluster.servers, timeout: '20s', loadTimeout: '1m', ...options });
const KEYS = numbered(2100);
const LAST = KEYS.at(-1);

test('a large getMany does not see a write that was made after it', async () => {
  const store = open();
  await store.set(LAST, 'old');
  const [values] = await Promise.all([store.getMany([...KEYS, LAST]), store.set(LAST, 'new')]);
  expect(values.slice(-2)).toEqual(['old', 'old']);
});

test('calls after a large deleteMany come after it, awaited or not', async () => {
  const store = open({ memory: { maxAge: '1h' } });
  const [read, written, batched] = KEYS.slice(-3);
  for (const key of [read, batched]) await store.getOrSet(key, () => 'old');
  const before = store.getMany(KEYS);
  const deleting = store.deleteMany(KEYS);
  const after = store.getMany(KEYS.toReversed());
  expect(await Promise.all([store.get(read), store.set(written, 'new')])).toEqual([undefined, true]);
  await deleting;
  expect((await before).slice(-3)).toEqual(['old', undefined, 'old']);
  expect((await after).slice(0, 3)).toEqual([undefined, undefined, undefined]);
  expect(await store.get(written)).toBe('new');
});

test('a bad key at the end of a large batch rejects it before anything is done', async () => {
  const store = open();
  await store.set(KEYS[0], 1);
  await expect(store.deleteMany([...KEYS, 5])).rejects.toMatchObject({ code: 'INVALID_KEY' });
  expect(await store.get(KEYS[0])).toBe(1);
});

test("a large getOrSetMany loads in its caller's context, also a key that another call has hurried", async () => {
  const [store, context, keys] = [open(), new AsyncLocalStorage(), numbered(5002)];
  const load = (missing) => missing.map(() => context.getStore());
  const batch = context.run('batch', () => store.getOrSetMany(keys, load));
  await context.run('other', () => store.get(keys.at(-1)));
  expect(new Set(await batch)).toEqual(new Set(['batch']));
});
