// Holds the table "What an eviction costs" of docs/invalidation.md to the servers' own counts.
import { readFileSync } from 'node:fs';
import { Cacheable, evict } from 'memcached-ring';
import { expect, test } from 'vitest';
import { openStore, sharedCluster, unique } from '../support/servers.js';

const cluster = sharedCluster({ nodes: 3 });
const COUNTERS = ['cmd_get', 'cmd_set', 'incr_hits', 'incr_misses', 'delete_hits', 'delete_misses'];

test.each([
  ['`store.delete(key)`', ({ store }, id) => store.delete(`key ${id}`)],
  ['A table, or `clear()`', ({ store }) => store.clear()],
  ['A tag', ({ store }, id) => store.invalidateTags(`user:${id}`)],
  ["A call, such as `find('ada')`", ({ users }, id) => evict(users, 'find', `ada ${id}`)],
  ['A call with one whole number, such as `find(7)`', ({ users }, id) => evict(users, 'find', id)],
])('%s takes the commands that the manual says', async (title, run) => {
  const row = readFileSync('docs/invalidation.md', 'utf8')
    .split('\n')
    .find((line) => line.startsWith(`| ${title} |`));
  const stated = Number(/\d+/.exec(row.split('|')[3]));
  const store = openStore({ servers: cluster.servers, namespace: unique(), ttl: '1m' });
  class Users {
    @Cacheable({ store })
    async find(id) {
      return id;
    }
  }
  const countCommands = async () =>
    Object.values(await store.client.stats())
      .flatMap((stats) => COUNTERS.map((name) => Number(stats[name])))
      .reduce((sum, count) => sum + count);

  const counts = [];
  for (let id = 0; id < 30; id++) {
    const before = await countCommands();
    await run({ store, users: new Users() }, id);
    counts.push((await countCommands()) - before);
  }
  // Now and then the store's own checks add commands, and two keys on one server share a read.
  const median = counts.sort((one, other) => one - other)[counts.length / 2];
  expect(stated - median).toBeOneOf(row.includes('about') ? [0, 1] : [0]);
});
