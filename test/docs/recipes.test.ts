// Runs the recipes of docs/recipes.md.
import { Cacheable, CacheableMany } from 'memcached-ring';
import { expect, test, vi } from 'vitest';
import { openStore, sharedCluster, unique } from '../support/servers.js';
import { importSnippet } from './snippets.js';

const cluster = sharedCluster({ nodes: 1 });

async function importRecipe(at, given = {}) {
  const store = openStore({ servers: cluster.servers, namespace: unique() });
  for (const [name, value] of Object.entries({ store, Cacheable, ...given })) vi.stubGlobal(name, value);
  return { store, ...(await importSnippet('docs/recipes.md', at)) };
}

function geocoderWith(lookUp) {
  return class Geocoder {
    locate(address) {
      return Promise.resolve(lookUp(address));
    }
  };
}

test("a DataLoader gives null for an absent row, and queries only what another request's has not cached", async () => {
  const { store, productLoader } = await importRecipe(0);
  const select = vi.fn(async (ids) => ids.filter((id) => id !== 2).map((id) => ({ id })));
  class Products {
    @Cacheable({ store, ttl: '1m' })
    async find(id) {
      return (await select([id]))[0];
    }
    @CacheableMany({ method: 'find', idOf: ({ id }) => id })
    async findMany(ids) {
      return select(ids);
    }
  }
  expect(await productLoader(new Products()).loadMany([1, 2, 3])).toEqual([{ id: 1 }, null, { id: 3 }]);
  expect(await productLoader(new Products()).loadMany([4, 3])).toEqual([{ id: 4 }, { id: 3 }]);
  expect(select.mock.calls).toEqual([[[1, 2, 3]], [[4]]]);
});

test.each([
  ['by a subclass', 1],
  ['in place', 2],
])('a compiled class is cached %s', async (_, at) => {
  const lookUp = vi.fn((address) => `near ${address}`);
  const Geocoder = geocoderWith(lookUp);
  const { CachedGeocoder = Geocoder } = await importRecipe(at, { Geocoder });
  expect(await new CachedGeocoder().locate('home')).toBe('near home');
  expect(await new CachedGeocoder().locate('home')).toBe('near home');
  expect(lookUp).toHaveBeenCalledTimes(1);
});

test('a call that is given a transaction sees its write, and others get that only after the commit', async () => {
  const committed = { name: 'Ada' };
  const queriesOn = (row) => ({ findUser: async () => ({ ...row }), renameUser: async (_, name) => (row.name = name) });
  let seenMeanwhile: unknown;
  async function transaction(work) {
    const draft = { ...committed };
    const result = await work(queriesOn(draft));
    seenMeanwhile = await users.find(1);
    Object.assign(committed, draft);
    return result;
  }
  const { Users } = await importRecipe(3, { db: queriesOn(committed), transaction });
  const users = new Users();
  expect(await users.rename(1, 'Grace')).toEqual({ name: 'Grace' });
  expect(seenMeanwhile).toEqual({ name: 'Ada' });
  expect(await users.find(1)).toEqual({ name: 'Grace' });
});

test.each([
  [60_000, 1],
  [0, 2],
  [-5, 2],
])('a token with %i ms left is requested %i times for two calls', async (left, requests) => {
  vi.spyOn(Date, 'now').mockReturnValue(Date.now());
  const requestToken = vi.fn(async () => ({ text: 'token', expiresAt: Date.now() + left }));
  const { Tokens } = await importRecipe(4, { requestToken });
  await new Tokens().current();
  await new Tokens().current();
  expect(requestToken).toHaveBeenCalledTimes(requests);
});
