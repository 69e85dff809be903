// Invariant: an invalidation during a load wins, even for a tag that only the load's result shows.
//
// Such a tag's token can be read only after the load, and by then it may be a new one that hides the invalidation.
// So each tag belongs to one of a few guards. A guard is a stamp that every invalidation of its tags deletes too:
//
//     process A loads                          process B
//     reads all guards
//     reads the old rows
//                                              deletes the tag's guard, then the tag's stamp
//     gets a new token for the tag
//     reads that guard again: gone, so nothing is stored
//
// Invalidating another tag of the same guard has the same effect. That costs a load, and is never wrong.

import type { EntryStamp } from '../format/entry.js';
import { guardKeyOf } from '../format/keyspace.js';
import type { Gate } from './gate.js';
import type { Location } from './location.js';
import { type Stamp, untilSettled } from './stamps.js';

/** The token of each guard of a namespace, by its key. */
export type GuardTokens = ReadonlyMap<string, number>;

/** The guards on one server. */
export class TagGuards {
  /** By the key of the namespace's stamp. Loads share a read, since an earlier one is only stricter. */
  readonly #reading = new Map<string, Promise<GuardTokens>>();
  readonly #gate: Gate;

  constructor(gate: Gate) {
    this.#gate = gate;
  }

  /** Call this before the load. It never rejects: a guard that cannot be read is left out, and so matches nothing. */
  read(location: Location): Promise<GuardTokens> {
    const { space } = location;
    let reading = this.#reading.get(space.stampKey);
    if (!reading) {
      const tokens = space
        .guardKeys()
        .map(async (key) => [key, (await this.#gate.stamps.ensure(key, location, Infinity)).token] as const);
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
    const { stamps } = this.#gate;
    const ensure = (key: string): Promise<Stamp> => stamps.ensure(key, location, until);
    const current = await this.#gate.passKeys(tagKeys, () => Promise.all(tagKeys.map(ensure)));
    const guards = [...new Set(tagKeys.map(guardKeyOf))].map((key) => stamps.read(key, location));
    await untilSettled(guards);
    if (guards.some((guard) => guard.token !== before.get(guard.call.key))) return undefined;
    return tagKeys.map((key, at) => {
      const { token, expiresAt } = current[at]!;
      if (expiresAt < until) void stamps.prolong(key, location, until);
      return { key, token };
    });
  }
}
