// Each mechanism is broken from outside, by a link or an option, so these tests hold however the source is arranged.
import { beforeEach, describe, expect, test, vi } from 'vitest';
import { SEED } from '../support/random.js';
import { captureWarnings } from '../support/servers.js';
import { runChaos } from './chaos.js';
import { loadWithResultTags, nestOrEvict, readOrWrite } from './operations.js';
import { passLimit } from './rate-limits.js';
import { NAMESPACE } from './server-list.js';
import { sessionStoresOn, useSession } from './sessions.js';
import { MAX_AGE } from './settings.js';
import { LONGEST_RUN } from './short-run.js';
import { losingWrites, NOTHING_DELETED, onCommands, onReplies } from './tampering.js';

vi.setConfig({ testTimeout: LONGEST_RUN });

// The loaders that are slow, or give what cannot be cached, are warned of.
beforeEach(() => void captureWarnings());

const isEntry = (key) => key.startsWith(`${NAMESPACE}:key:`);
const onEveryLink = (tampering) => (process) => process.tamper(tampering);

/** To a job, the record of lists shows no warm window. */
function hideWindow(process) {
  if (process.isJob) process.tamper(onReplies((text) => text.replaceAll('"warmFor"', '"unknown"')));
}

/** Few callers keep the event loop quick, so that jobs start in time on a busy machine too. */
const HIDDEN_WINDOWS = {
  sabotage: hideWindow,
  operation: readOrWrite,
  resizes: [{ isWarm: true }],
  callersPerProcess: 1,
};

describe('the model catches', () => {
  async function expectCaught(pattern, options) {
    const isEnough = ({ operations }) => operations >= 500_000;
    const { violations } = await runChaos({ seed: SEED, stopAt: pattern, isEnough, callersPerProcess: 8, ...options });
    expect(violations).toContainEqual(expect.stringMatching(pattern));
  }

  test('a journal that does not replay what a server missed', async () => {
    // These callers delete nothing, so the deletes on the wire are replays.
    const losingReplays = onCommands(({ verb, key }) => verb === 'delete' && isEntry(key) && NOTHING_DELETED);
    await expectCaught(/^old value \(own change, (missed|replayed)/, {
      sabotage: onEveryLink(losingReplays),
      operation: readOrWrite,
      resizes: [],
    });
  });

  test('a journal that is not handed on to other servers', async () => {
    await expectCaught(/^old value \(foreign change, missed/, {
      sabotage: onEveryLink(losingWrites(/^@#journal:/)),
      operation: readOrWrite,
      resizes: [],
    });
  });

  test('a history of lists that the servers do not keep', async () => {
    await expectCaught(/^(old value|destroyed session) \([^)]*moved back/, {
      sabotage: onEveryLink(losingWrites(/#lists/)),
      resizes: [{ kind: 'rolledBack', isByRestart: true }],
    });
  });

  test('a job on the old list that records it during a warm window', async () => {
    await expectCaught(/^old list recorded/, HIDDEN_WINDOWS);
  });

  test('a job on the new list that neither reaches the previous owners nor leaves a cold mark', async () => {
    await expectCaught(/^old value \([^)]*job on the new list/, HIDDEN_WINDOWS);
  });

  test('a session that is saved whether or not it is still there', async () => {
    // A session store that has never read a session takes it for a new one, unless it finds a tombstone.
    const sabotage = (process) => {
      process.tamper(losingWrites(/:session-ended:/));
      for (const [at, calls] of process.sessionStores.entries()) {
        calls.set = (id, session) => sessionStoresOn(process.sessions)[at].set(id, session);
      }
    };
    await expectCaught(/^destroyed session/, { sabotage, operation: useSession });
  });

  test("a rate limit that judges every window by its own process's clock", async () => {
    // A window's id tells when it began, which is how a process notices that the clocks disagree.
    const hidingBeginnings = onCommands(
      (command) =>
        command.key.includes(':window:') && command.value && { ...command, value: command.value.replace(/_./, '_?') },
    );
    const sabotage = onEveryLink(hidingBeginnings);
    await expectCaught(/^limit exceeded/, { sabotage, operation: passLimit, callersPerProcess: 2, resizes: [] });
  });

  test("a value that is taken for another key's", async () => {
    let latestKey: string;
    const mixingKeys = onCommands((command) => {
      if (command.verb !== 'set' || !isEntry(command.key)) return undefined;
      const key = latestKey ?? command.key;
      latestKey = command.key;
      return { ...command, key };
    });
    await expectCaught(/^wrong key/, { sabotage: onEveryLink(mixingKeys) });
  });

  test('a memory tier that serves values for twice its maxAge', async () => {
    // The model is told of half of what the store was given.
    const sabotage = (process) => (process.maxAge /= 2);
    const options = { sabotage, memory: { maxAge: 2 * MAX_AGE }, operation: readOrWrite };
    await expectCaught(/^old value \(foreign change, memory tier/, options);
  });

  test("an eviction that deletes an inner key, but not its call's stamp", async () => {
    const keepingStamps = onCommands(({ verb, key }) => verb === 'delete' && key.includes('#tag:@') && NOTHING_DELETED);
    const options = { sabotage: onEveryLink(keepingStamps), operation: nestOrEvict, resizes: [] };
    await expectCaught(/^old value \([^)]*outer result/, options);
  });

  test('tag guards that do not show an invalidation during the load', async () => {
    const freezingGuards = onCommands((command) => {
      if (!command.key.includes('#guard:')) return undefined;
      return command.verb === 'incr' ? { ...command, rest: [0] } : command.verb === 'delete' && NOTHING_DELETED;
    });
    const sabotage = onEveryLink(freezingGuards);
    await expectCaught(/^old value \([^)]*result tag/, { sabotage, operation: loadWithResultTags });
  });
});
