import { randomUUID } from 'node:crypto';
import { afterEach, beforeEach, describe, expect, test, vi } from 'vitest';
import { WindowClock } from '../../src/counters/window.js';
import { MissedKeys } from '../../src/store/format/missed-keys.js';
import { StoreHandle } from '../../src/store/handle.js';
import { Shard } from '../../src/store/shard/index.js';
import { JournalCopies } from '../../src/store/shard/journal/copies.js';
import { TagGuards } from '../../src/store/shard/tag-guards.js';
import { SEED } from '../support/random.js';
import { captureWarnings } from '../support/servers.js';
import { runChaos } from './chaos.js';
import { watchResources } from './leaks.js';
import { passLimit } from './rate-limits.js';
import { useSession } from './sessions.js';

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

/** What a run must have seen before it may end. */
const ENOUGH = {
  operations: 20_000,
  outages: 10,
  handedOn: 20,
  evictions: 50,
  acrossClocks: 1000,
  rollbacks: 1,
  replacedByRestart: 1,
  replacedBySetServers: 1,
  movedBack: 30,
  fullJournals: 1,
  afterLogout: 20,
  savesAfterLogout: 5,
  refused: 100,
};

test.each(['none', 'rehash'])('processes keep their promises to each other, with failover %s', async (failover) => {
  const leftOver = watchResources();
  const isEnough = (figures) => Object.entries(ENOUGH).every(([name, least]) => figures[name] >= least);
  const figures = await runChaos({ seed: SEED, failover, isEnough, callersPerProcess: 16 });
  expect(figures.violations).toEqual([]);
  expect(await leftOver()).toEqual([]);
});

describe('the model catches', () => {
  async function expectCaught(pattern, options = {}) {
    const isEnough = ({ operations }) => operations >= 500_000;
    const { violations } = await runChaos({ seed: SEED, stopAt: pattern, isEnough, ...options });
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

  test('a history of lists that the servers do not keep', async () => {
    for (const method of ['writeNote', 'rewriteNote']) {
      const write = Shard.prototype[method];
      vi.spyOn(Shard.prototype, method).mockImplementation(async function (key, ...rest) {
        return key.includes('#lists') || write.call(this, key, ...rest);
      });
    }
    await expectCaught(/^(old value|destroyed session) \([^)]*moved back/, { callersPerProcess: 16 });
  });

  test('a session that is saved whether or not it is still there', async () => {
    const { replace } = StoreHandle.prototype;
    vi.spyOn(StoreHandle.prototype, 'replace').mockImplementation(function (key, revision) {
      return replace.call(this, key, revision, async () => true);
    });
    await expectCaught(/^destroyed session/, { operation: useSession, callersPerProcess: 8 });
  });

  test("a rate limit that judges every window by its own process's clock", async () => {
    // A window's id tells when it began, which is how a process notices that the clocks disagree.
    vi.spyOn(WindowClock.prototype, 'newId').mockImplementation(() => randomUUID());
    await expectCaught(/^limit exceeded/, { operation: passLimit, callersPerProcess: 2 });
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
