// Arguments that differ only in `undefined` or in the order of a sort have entries of their own, and are evicted as one.
import { describe, expect, test, vi } from 'vitest';
import { Cacheable, CachePut, evict } from '../../src/index.js';
import { openStore, sharedCluster } from '../support/servers.js';

const cluster = sharedCluster();

function service() {
  const store = openStore({ servers: cluster.servers, ttl: '1m' });
  const body = vi.fn(() => `run ${body.mock.calls.length}`);
  class Users {
    @Cacheable({ store })
    async find(..._args) {
      return body();
    }
    @CachePut({ method: 'find', args: (...args) => args })
    async save(..._args) {
      return 'put';
    }
  }
  return Object.assign(new Users(), { store });
}

const PAIRS = [
  [[1], [1, undefined]],
  [[], [undefined, undefined]],
  [[{ page: 1 }], [{ page: 1, sort: undefined }]],
  [[{ where: { id: 1, name: undefined } }], [{ where: { id: 1 } }, undefined]],
  [[{ order: { name: 'ASC', age: 'DESC' } }], [{ order: { age: 'DESC', name: 'ASC' } }]],
];

describe.each([...PAIRS, ...PAIRS.map((pair) => pair.toReversed())])('what was cached for %o', (cached, other) => {
  test('is not served for the other form', async () => {
    const users = service();
    await users.find(...cached);
    expect([await users.find(...other), await users.find(...cached)]).toEqual(['run 2', 'run 1']);
  });

  test('is evicted for the other form', async () => {
    const users = service();
    await users.find(...cached);
    await evict(users, 'find', ...other);
    expect(await users.find(...cached)).toBe('run 2');
  });

  test('does not outlive a put for the other form', async () => {
    const users = service();
    await users.find(...cached);
    await users.save(...other);
    expect([await users.find(...other), await users.find(...cached)]).toEqual(['put', 'run 2']);
  });
});

test('an eviction spares a call with null, or with undefined before another argument', async () => {
  const users = service();
  const findBoth = async () => [await users.find(1, null), await users.find(undefined, 1)];
  await findBoth();
  await evict(users, 'find', 1);
  expect(await findBoth()).toEqual(['run 1', 'run 2']);
});

describe.each([
  ['a list', (...args) => args],
  ['a string', (...args) => args.join(':')],
])('with a key that is %s of all arguments,', (_, key) => {
  test.each([PAIRS[0], PAIRS[0].toReversed()])('what was cached for %o is evicted for %o', async (cached, other) => {
    let runs = 0;
    class Users {
      @Cacheable({ store: openStore({ servers: cluster.servers, ttl: '1m' }), key })
      async find(_id, _sort) {
        return ++runs;
      }
    }
    const users = new Users();
    await users.find(...cached);
    await evict(users, 'find', ...other);
    expect(await users.find(...cached)).toBe(2);
  });
});

test('an eviction works although the key cannot take an undefined argument', async () => {
  class Users {
    @Cacheable({ store: service().store, key: (...filters) => filters.map(({ id }) => id) })
    async find(_first, _second) {
      return 'found';
    }
  }
  await new Users().find({ id: 1 });
  expect(await evict(new Users(), 'find', { id: 1 })).toBe(true);
});

test("a plain call has only its method's tag", async () => {
  const users = service();
  const getOrSet = vi.spyOn(users.store, 'getOrSet');
  await users.find(1, { page: 1, order: { age: 'DESC', name: 'ASC' } });
  expect(getOrSet.mock.calls[0][2].tags).toEqual(['@Users.find']);
});
