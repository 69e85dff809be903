import dns from 'node:dns';
import type { LookupFunction } from 'node:net';
import { performance } from 'node:perf_hooks';

type Done = Parameters<LookupFunction>[2];

interface SharedLookup {
  /** Until then, by `performance.now()`, whoever asks for the name gets this lookup's answer. */
  sharedUntil: number;
  waiting: Done[];
  answer?: Parameters<Done>;
}

/** A resolver this slow would make every socket time out, so its answer serves those that are opened soon after. */
const LATE_ANSWER_LIFE = 5000;
/** The application's own `lookup` may never call back. It is asked anew after the longer of these two. */
const LOST_AFTER = { milliseconds: 4000, connectTimeouts: 20 };

/**
 * Looks each name up only once at a time. The system's resolver cannot be cancelled, and each lookup holds one of
 * Node's few threads. Probes and polls that each began their own would soon hold up the application's lookups too.
 */
export function sharedLookup(lookup: LookupFunction | undefined, connectTimeout: number): LookupFunction {
  const patience = lookup ? Math.max(LOST_AFTER.milliseconds, LOST_AFTER.connectTimeouts * connectTimeout) : Infinity;
  const lookups = new Map<string, SharedLookup>();
  return (host, options, done) => {
    const question = JSON.stringify([host, options]);
    const startedAt = performance.now();
    const earlier = lookups.get(question);
    if (earlier && startedAt < earlier.sharedUntil) {
      if (earlier.answer) process.nextTick(done, ...earlier.answer);
      else earlier.waiting.push(done);
      return;
    }
    const shared: SharedLookup = { sharedUntil: startedAt + patience, waiting: [done] };
    (lookup ?? dns.lookup)(host, options, (...answer: Parameters<Done>) => {
      const [error] = answer;
      const now = performance.now();
      shared.answer = answer;
      shared.sharedUntil = !error && now - startedAt > connectTimeout ? now + LATE_ANSWER_LIFE : 0;
      for (const waiter of shared.waiting.splice(0)) waiter(...answer);
    });
    lookups.set(question, shared);
  };
}
