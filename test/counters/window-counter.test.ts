import { describe, expect, test, vi } from 'vitest';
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

describe('with clocks that disagree', () => {
  /** Two processes. `hit(1)` is a request to the second, whose clock is `skew` ahead. Time passes only by `wait`. */
  function skewed(skew, ...limits) {
    const counters = openTwins({ servers: cluster.servers }).map((store) => new WindowCounter(store, 'a'));
    let now = Date.now();
    fakeClock();
    return {
      wait: (milliseconds) => (now += milliseconds),
      hit(process) {
        vi.setSystemTime(now + process * skew);
        return counters[process].increaseUpTo(...limits);
      },
    };
  }

  test.each([1, 9000, 11_000, 13_000, 3_600_000].flatMap((skew) => [skew, -skew]))(
    'by %i ms, the limit holds',
    async (skew) => {
      const { hit, wait } = skewed(skew, 5, 10_000, 10_000);
      let passed = 0;
      for (let request = 0; request < 200; request++, wait(200)) if ((await hit(request % 2)).current <= 5) passed++;
      // Without skew, these 40 s hold four windows with their blocks.
      expect(passed).toBeGreaterThanOrEqual(20);
      expect(passed).toBeLessThanOrEqual(25);
    },
  );

  test.each([3_600_000, -3_600_000])('by %i ms, a block holds, and no wait is longer than it', async (skew) => {
    const { hit } = skewed(skew, 1, 1000, 60_000);
    for (const _ of [1, 2]) await hit(0);
    expect(await hit(1)).toEqual({ current: 2, ttl: 60_000 });
  });

  test.each([3_600_000, -3_600_000])("by %i ms, the server's own clock ends the other's window", async (skew) => {
    const { hit } = skewed(skew, 1, 1000, 0);
    await hit(0);
    await expect.poll(() => hit(1), { interval: 50 }).toMatchObject({ current: 1 });
  });
});

test.each([60_000, Infinity])('a window and a block of %d ms are stored in the words of 0.2.0', async (length) => {
  const store = openStore({ servers: cluster.servers });
  const itemAfterHit = async () => {
    await new WindowCounter(store, 'a').increaseUpTo(1, length, length);
    return store.client.get(store.serverKey('window:a'));
  };
  expect(await itemAfterHit()).toMatch(/^\w+ \d+$/);
  expect(await itemAfterHit()).toMatch(/^\w+ \d+ blocked$/);
});
