import { afterEach, beforeEach, describe, expect, test, vi } from 'vitest';
import { MissedKeys } from '../../src/store/format/missed-keys.js';
import { JournalCopies } from '../../src/store/shard/journal/copies.js';
import { TagGuards } from '../../src/store/shard/tag-guards.js';
import { SEED } from '../support/random.js';
import { captureWarnings } from '../support/servers.js';
import { runChaos } from './chaos.js';
import { watchResources } from './leaks.js';

const sabotage = vi.hoisted(() => ({ acceptsAnyKey: false, maxAgeFactor: 1 }));

// The pipeline compares a reply's key with the request's through this function.
vi.mock('../../src/protocol/reply-parser.js', async (original) => {
  const parser = await original();
  return { ...parser, spells: (...args) => sabotage.acceptsAnyKey || parser.spells(...args) };
});

vi.mock('../../src/store/operations/memory/memory-tier.js', async (original) => {
  const tier = await original();
  class MemoryTier extends tier.MemoryTier {
    constructor(settings, ...rest) {
      super({ ...settings, maxAge: settings.maxAge * sabotage.maxAgeFactor }, ...rest);
    }
  }
  return { ...tier, MemoryTier };
});

// Each run ends on what it has seen, not on the clock, so a slow machine only takes longer.
vi.setConfig({ testTimeout: 240_000 });

// The loaders that are slow, or give what cannot be cached, are warned of.
beforeEach(() => void captureWarnings());

afterEach(() => void Object.assign(sabotage, { acceptsAnyKey: false, maxAgeFactor: 1 }));

test.each(['none', 'rehash'])('processes keep their promises to each other, with failover %s', async (failover) => {
  const leftOver = watchResources();
  const isEnough = ({ operations, outages, resizes, handedOn }) =>
    operations >= 20_000 && outages >= 10 && resizes >= 3 && handedOn >= 50;
  const figures = await runChaos({ seed: SEED, failover, isEnough });
  expect(figures.violations).toEqual([]);
  expect(await leftOver()).toEqual([]);
});

describe('the model catches', () => {
  async function expectCaught(pattern) {
    const isEnough = ({ operations }) => operations >= 500_000;
    const { violations } = await runChaos({ seed: SEED, stopAt: pattern, isEnough });
    expect(violations).toContainEqual(expect.stringMatching(pattern));
  }

  test('a journal that forgets what a server missed', async () => {
    vi.spyOn(MissedKeys.prototype, 'add').mockImplementation(() => {});
    await expectCaught(/^old value \(own change/);
  });

  test('a journal that is not handed on to other servers', async () => {
    vi.spyOn(JournalCopies.prototype, 'append').mockResolvedValue(true);
    await expectCaught(/^old value \(foreign change, missed/);
  });

  test("a reply that is taken for another key's", async () => {
    sabotage.acceptsAnyKey = true;
    await expectCaught(/^wrong key/);
  });

  test('a memory tier that serves values for twice its maxAge', async () => {
    sabotage.maxAgeFactor = 2;
    await expectCaught(/^old value \(foreign change, memory tier/);
  });

  test('tag guards that are read only after the load', async () => {
    const { stampsFor } = TagGuards.prototype;
    vi.spyOn(TagGuards.prototype, 'stampsFor').mockImplementation(async function (location, tagKeys, _, until) {
      return stampsFor.call(this, location, tagKeys, await this.read(location), until);
    });
    await expectCaught(/^old value \([^)]*result tag/);
  });
});
