// The ORMs' own transactions are in the manual's recipes. This one lets a test stop between any two steps.
import { AsyncLocalStorage } from 'node:async_hooks';
import { describe, expect, test } from 'vitest';
import { Cacheable, CacheableMany, CacheEvict, CachePut, evict } from '../../src/index.js';
import { openStore, pausedLoader, sharedCluster } from '../support/servers.js';

const cluster = sharedCluster();

/** A database of one name, and a service on it. `beforeEnd` runs just before each commit or rollback. */
function scene() {
  const context = new AsyncLocalStorage();
  const db = { name: 'old', beforeEnd: async () => {} };
  const read = () => context.getStore()?.name ?? db.name;
  const write = (name) => Object.assign(context.getStore(), { name }).name;
  async function transaction(work) {
    if (context.getStore()) return work();
    const open = { name: undefined, callbacks: [] };
    try {
      const result = await context.run(open, work).finally(() => context.exit(db.beforeEnd));
      db.name = open.name ?? db.name;
      return result;
    } finally {
      await Promise.all(open.callbacks.map((callback) => callback()));
    }
  }
  const Transactional = (_target, _name, descriptor) => {
    const method = descriptor.value;
    descriptor.value = async function (...args) {
      return transaction(() => method.apply(this, args));
    };
  };
  const store = openStore({
    servers: cluster.servers,
    ttl: '1m',
    decorators: { scope: () => 'acme' },
    transactions: { current: () => context.getStore(), onEnd: (end) => context.getStore().callbacks.push(end) },
  });
  const CALL = { method: 'find', args: () => [1] };
  class Users {
    @Cacheable({ store })
    async find(_id) {
      return read();
    }
    @CacheableMany({ method: 'find', idOf: () => 1 })
    async findMany(_ids) {
      return [read()];
    }
    @Transactional
    @CacheEvict(CALL)
    async evictInside(name) {
      write(name);
    }
    @CacheEvict(CALL)
    @Transactional
    async evictOutside(name) {
      write(name);
    }
    @Transactional
    @CachePut(CALL)
    async putInside(name, wait?) {
      write(name);
      await wait?.();
      return name;
    }
    @CachePut(CALL)
    @Transactional
    async putOutside(name) {
      return write(name);
    }
    @Transactional
    async evictByHand(name) {
      write(name);
      await evict(this, 'find', 1);
    }
  }
  return { users: new Users(), db, store, transaction, write };
}

describe.each(['evictInside', 'evictOutside', 'putInside', 'putOutside', 'evictByHand'])('%s', (method) => {
  test.each(['by itself', 'in another transaction'])('%s shows the old row until the commit', async (how) => {
    const { users, db, transaction } = scene();
    let seen: string;
    db.beforeEnd = async () => {
      seen = await users.find(1);
    };
    await (how === 'by itself' ? users[method]('new') : transaction(() => users[method]('new')));
    expect([seen, await users.find(1)]).toEqual(['old', 'new']);
  });

  test('leaves nothing of a transaction that is rolled back', async () => {
    const { users, transaction } = scene();
    const failing = transaction(async () => {
      await users[method]('new');
      throw new Error('rolled back');
    });
    await expect(failing).rejects.toThrow('rolled back');
    expect(await users.find(1)).toBe('old');
  });
});

test('a transaction reads its own writes past the cache, and leaves none of them in it', async () => {
  const { users, db, transaction, write } = scene();
  await users.find(1);
  let seen: string;
  db.beforeEnd = async () => {
    seen = await users.find(1);
  };
  const inside = await transaction(async () => [write('new'), await users.find(1), ...(await users.findMany([1]))]);
  expect([inside, seen]).toEqual([['new', 'new', 'new'], 'old']);
});

test('a put that outlasts its rolled-back transaction stores nothing', async () => {
  const [{ users, transaction }, pause] = [scene(), pausedLoader()];
  let stray: Promise<string>;
  const failing = transaction(async () => {
    stray = users.putInside('new', pause.load);
    await pause.began;
    throw new Error('rolled back');
  });
  await expect(failing).rejects.toThrow('rolled back');
  pause.resolve();
  await stray;
  expect(await users.find(1)).toBe('old');
});
