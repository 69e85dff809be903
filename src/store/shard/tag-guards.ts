// Invariant: an invalidation during a load wins, even for a tag that only the load's result shows.
//
// Such a tag's token can be read only after the load, and by then it may be a new one that hides the invalidation.
// So each tag belongs to one of a few guards. A guard is a stamp that every invalidation of its tags changes:
//
//     process A loads                          process B
//     reads all guards
//     reads the old rows
//                                              logs the tag with a random number, and adds that to the tag's guard
//                                              deletes the tag's stamp
//     gets a new token for the tag
//     reads that guard again: it has changed
//
// A changed guard does not say which of its tags was invalidated, but the log does. The result is stored only if the
// logged invalidations of other tags add up to exactly the guard's change. If the log has lost a line, or release 0.2
// has deleted the guard, the sum does not match. That costs one more load, and never gives an old value.
import { randomInt } from 'node:crypto';
import { crc32 } from 'node:zlib';
import type { MemcachedError } from '../../base/errors.js';
import { arithmetic, deletion, payloadOf, storage } from '../../protocol/requests.js';
import type { EntryStamp } from '../format/entry.js';
import { guardKeyOf, isSameGuard, tagLogKeyOf } from '../format/keyspace.js';
import { fetchItem, send } from './commands.js';
import type { Location } from './location.js';
import type { Shard } from './shard.js';
import { type Stamp, type StampRead, type StampRoute, untilRead } from './stamps.js';

/** Steps are this large so that two different runs of invalidations do not have the same sum by chance. */
const LARGEST_STEP = 2 ** 36;
/** One invalidation in this many deletes the log, which keeps it short without anybody having to read it. */
const LOG_LINES = 512;
const LOG_TTL = 3_600_000;

/** The token of each guard of a namespace, by its key. */
export type GuardTokens = ReadonlyMap<string, number>;

/** The guards on one server. */
export class TagGuards {
  /**
   * The reads that are under way, by namespace. Loads can share one, since an earlier read only notices more changes.
   */
  readonly #reading = new Map<string, Promise<GuardTokens>>();
  readonly #shard: Shard;

  constructor(shard: Shard) {
    this.#shard = shard;
  }

  /** Deletes the stamps of tags of one namespace. Their guards change first, on the same lane. */
  invalidate(tagKeys: readonly string[], route: StampRoute): Promise<unknown> {
    const { node, stamps } = this.#shard;
    const steps = new Map<string, number>();
    let lines = '';
    for (const tagKey of tagKeys) {
      const [guardKey, step] = [guardKeyOf(tagKey), randomInt(1, LARGEST_STEP)];
      steps.set(guardKey, (steps.get(guardKey) ?? 0) + step);
      lines += `${crc32(tagKey).toString(36)} ${step.toString(36)}\n`;
    }
    const logKey = tagLogKeyOf(tagKeys[0]!);
    const logging =
      randomInt(LOG_LINES) < tagKeys.length ? deletion(logKey) : storage('append', logKey, payloadOf(lines), 0);
    send(node, logging, route).catch(() => {});
    const counting = Array.from(steps, ([key, step]) => stamps.change(arithmetic('incr', key, BigInt(step)), route));
    const remove = (key: string): Promise<unknown> => stamps.remove(key, route);
    return Promise.all([...counting, ...tagKeys.map(remove)]).catch((error: MemcachedError) => {
      if (error.code === 'TIMEOUT') throw error;
      // Unlike `incr`, a delete can be sent again after a lost socket, and works on a damaged guard.
      return Promise.all([...steps.keys(), ...tagKeys].map(remove));
    });
  }

  /** Call this before the load. It never rejects: a guard that cannot be read is left out, and so matches nothing. */
  read(location: Location): Promise<GuardTokens> {
    const { space } = location;
    let reading = this.#reading.get(space.stampKey);
    if (!reading) {
      // The log is created here. Invalidations only append to it, so a namespace that never uses `resultTags` has none.
      send(this.#shard.node, storage('add', tagLogKeyOf(space.stampKey), payloadOf(''), LOG_TTL), location).catch(
        () => {},
      );
      const tokens = space
        .guardKeys()
        .map(async (key) => [key, (await this.#shard.stamps.ensure(key, location, Infinity)).token] as const);
      // Behind a proxy, some guards may be on a dead backend. That must cost only the results with tags of theirs.
      reading = Promise.allSettled(tokens)
        .then((outcomes) => new Map(outcomes.flatMap((each) => (each.status === 'fulfilled' ? [each.value] : []))))
        .finally(() => this.#reading.delete(space.stampKey));
      this.#reading.set(space.stampKey, reading);
    }
    return reading;
  }

  /** The stamps of the tags, to last until `until`; `undefined` if one may have been invalidated since `before`. */
  async stampsFor(
    location: Location,
    tagKeys: readonly string[],
    before: GuardTokens,
    until: number,
  ): Promise<EntryStamp[] | undefined> {
    const { stamps } = this.#shard;
    const ensure = (key: string): Promise<Stamp> => stamps.ensure(key, location, until);
    const current = await this.#shard.afterChangesOf(tagKeys, () => Promise.all(tagKeys.map(ensure)));
    const guards = [...new Set(tagKeys.map(guardKeyOf))].map((key) => stamps.read(key, location));
    await untilRead(guards);
    const changed = guards.filter((guard) => guard.token !== before.get(guard.key));
    if (changed.length > 0) {
      const log = await fetchItem(this.#shard.node, 'get', tagLogKeyOf(location.space.stampKey), location);
      const lines = parseLog(log?.bytes.toString() ?? '');
      const isExplained = ({ token, key }: StampRead): boolean =>
        isDueToOthers(
          lines,
          tagKeys.filter((tagKey) => guardKeyOf(tagKey) === key),
          token - before.get(key)!,
        );
      if (!changed.every(isExplained)) return undefined;
    }
    return tagKeys.map((key, at) => {
      const { token, expiresAt } = current[at]!;
      if (expiresAt < until) void stamps.prolong(key, location, until);
      return { key, token };
    });
  }
}

/** For each invalidation, the checksum of its tag's key and what it added to the guard. */
function parseLog(text: string): number[][] {
  return text.split('\n').map((line) => line.split(' ').map((word) => Number.parseInt(word, 36)));
}

/** Whether some unbroken run of invalidations of other tags has changed the guard of these tags by just this much. */
function isDueToOthers(log: number[][], tagKeys: string[], change: number): boolean {
  const own = tagKeys.map((key) => crc32(key));
  let sum = 0;
  let sumsBefore = new Set([sum]);
  for (const [checksum, step] of log) {
    if (!isSameGuard(checksum!, own[0]!) || !(step! > 0)) continue;
    sum += step!;
    if (own.includes(checksum!)) sumsBefore = new Set();
    if (sumsBefore.has(sum - change)) return true;
    sumsBefore.add(sum);
  }
  return false;
}
