import { expect, test } from 'vitest';
import { WindowCounter } from '../../src/counters/window-counter.js';
import { silent } from '../support/faults.js';
import { fakeClock, openStore, openTwins, sharedCluster } from '../support/servers.js';

const cluster = sharedCluster();

test('two processes that race for each new window give out every count once', async () => {
  const counters = openTwins({ servers: cluster.servers, memory: true }).map((store) => new WindowCounter(store, 'a'));
  const [advance, numbers] = [fakeClock(), Array.from({ length: 40 }, (_, at) => at + 1)];
  for (const _window of [1, 2, 3]) {
    const counts = await Promise.all(numbers.map((at) => counters[at % 2].increase(60_000, () => undefined)));
    expect(counts.map(({ current }) => current).sort((one, other) => one - other)).toEqual(numbers);
    advance(60_000);
  }
});

test('a count that is already far above a lowered limit begins a block', async () => {
  const counter = new WindowCounter(openStore({ servers: cluster.servers }), 'a');
  for (const _ of [1, 2, 3]) await counter.increaseUpTo(10, 60_000, 600_000);
  expect(await counter.increaseUpTo(1, 60_000, 600_000)).toEqual({ current: 4, ttl: 600_000 });
});

test.each([
  ['increase', (counter) => counter.increase(1000, () => undefined)],
  ['increaseUpTo', (counter) => counter.increaseUpTo(1, 1000, 1000)],
  ['read', (counter) => counter.read()],
  ['decrease', (counter) => counter.decrease()],
])('with a store that is not enabled, %s gives 0 and opens no socket', async (_, count) => {
  const server = await silent();
  const counter = new WindowCounter(openStore({ servers: server.address, enabled: false }), 'a');
  expect(await count(counter)).toEqual({ current: 0, ttl: 0 });
  expect(server.accepted).toBe(0);
});
