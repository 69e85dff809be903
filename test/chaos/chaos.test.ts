import { afterEach, expect, test, vi } from 'vitest';
import { Journal } from '../../src/store/outages/journal.js';
import { SEED } from '../support/random.js';
import { runChaos } from './chaos.js';

const sabotage = vi.hoisted(() => ({ acceptAnyKey: false }));

// The pipeline compares a reply's key with the request's through this function.
vi.mock('../../src/protocol/reply-parser.js', async (original) => {
  const parser = await original();
  return { ...parser, spells: (...args) => sabotage.acceptAnyKey || parser.spells(...args) };
});

vi.setConfig({ testTimeout: 120_000 });

afterEach(() => {
  sabotage.acceptAnyKey = false;
});

test.each([{}, { failover: 'rehash', poolSize: 2 }])(
  'the store keeps its promises through faults, with %j',
  async (options) => {
    const result = await runChaos({ seed: SEED, operations: 20_000, faults: 20, ...options });
    expect(result.violations).toEqual([]);
    expect(Math.min(result.hits, result.loads, result.errors, result.outages)).toBeGreaterThan(0);
  },
);

test('the model catches a broken journal', async () => {
  vi.spyOn(Journal.prototype, 'add').mockImplementation(() => {});
  const { violations } = await runChaos({ seed: SEED, operations: 0, faults: 100 });
  expect(violations).toContainEqual(expect.stringMatching(/^old value/));
});

test('the model catches a broken reply check', async () => {
  sabotage.acceptAnyKey = true;
  const { violations } = await runChaos({ seed: SEED, operations: 0, faults: 100 });
  expect(violations).toContainEqual(expect.stringMatching(/^wrong key/));
});
