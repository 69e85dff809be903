// Runs a method that will evict when it ends. load/surroundings.ts sees to the cached calls in it.
import { inFrame } from '../../base/frames.js';
import type { Keyspace } from '../format/keyspace.js';
import { Dependencies } from '../ring/dependencies.js';
import type { Core } from './core.js';
import { collectorOf, nearestLoadIn, type Work, workAround } from './load/surroundings.js';

/** What an eviction deletes and invalidates. */
export interface Targets {
  keys: readonly string[];
  tags: readonly string[];
}

export interface Written {
  result: Promise<unknown>;
  dependencies: Dependencies | undefined;
}

/** `fills` is the key that gets the method's result, if that is to inherit. */
export function runWriting(core: Core, space: Keyspace, targets: Targets, run: () => unknown, fills?: string): Written {
  const evicts = new Set([...targets.keys.map((key) => space.entry(key)), ...space.tagKeys(targets.tags)]);
  if (fills === undefined) return { result: inFrame({ core, evicts } satisfies Work, run), dependencies: undefined };
  // A load around the method needs the method's dependencies too, so they share one list. At worst, each is then
  // evicted more often than it need be.
  const shared = collectorOf(nearestLoadIn(workAround(core)));
  const dependencies = shared ?? new Dependencies(core.router);
  const work: Work = { core, evicts, dependencies, fills: shared ? new Set() : space.entry(fills) };
  return { result: inFrame(work, run), dependencies };
}
