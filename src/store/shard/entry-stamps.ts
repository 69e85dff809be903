// The stamps of one entry. Each list here has the namespace's stamp first, then those of `location.stampKeys`.

import { NO_DEPENDENCIES } from '../format/dependencies.js';
import type { Tokens } from '../format/entry.js';
import type { Location } from './location.js';
import type { NewStamp, Stamp, StampRead } from './stamps.js';

/** Asks for the stamps, ahead of the next command on the entry's key. */
export function readStamps(location: Location): StampRead[] {
  const { shard, space, stampKeys, callTagAt } = location;
  const reads = new Array<StampRead>(1 + stampKeys.length);
  reads[0] = shard.stamps.read(space.stampKey, location);
  for (let at = 0; at < stampKeys.length; at++) {
    // The stamp of a call's own tag is read alone. Looking for another call that wants it would cost more than it
    // saves.
    reads[at + 1] =
      at === callTagAt
        ? shard.stamps.readAlone('get', stampKeys[at]!, location)
        : shard.stamps.read(stampKeys[at]!, location);
  }
  return reads;
}

/**
 * Makes the next stamp of each tag that this process is invalidating right now, in the same flush as the deletion.
 * An entry with that token survives this invalidation, and no later one, whichever process makes it.
 */
export function renewStamps({ shard, stampKeys, batch }: Location, until: number): Map<string, NewStamp> {
  const renewals = new Map<string, NewStamp>();
  for (const key of stampKeys.filter((each) => shard.invalidations.has(each))) {
    shard.invalidations.hasten([key]);
    const { stamp, stored } = shard.stamps.create(key, { batch, lane: shard.node.laneOf(key) }, until, false);
    renewals.set(key, { stamp, stored: stored.catch(() => false) });
  }
  return renewals;
}

/** The stamps as they were seen last, which may be out of date. Others are read, or created to last until `until`. */
export function likelyStamps(
  location: Location,
  renewals: ReadonlyMap<string, NewStamp>,
  until: number,
): Stamp[] | Promise<Stamp[]> {
  const { stamps } = location.shard;
  const keys = [location.space.stampKey, ...location.stampKeys];
  const known = keys.map((key) => renewals.get(key)?.stamp ?? stamps.lastSeen(key));
  if (!known.includes(undefined)) return known as Stamp[];
  return Promise.all(keys.map((key, at) => known[at] ?? stamps.ensure(key, location, until)));
}

/** Makes the stamps outlive an entry that lasts until `until`. `undefined` if they do already. Never rejects. */
export function prolongStamps(
  location: Location,
  stamps: readonly Stamp[],
  until: number,
): Promise<unknown> | undefined {
  const tooShort = location.stampKeys.filter((_, at) => stamps[at + 1]!.expiresAt < until);
  if (tooShort.length === 0) return undefined;
  return Promise.all(tooShort.map((stampKey) => location.shard.stamps.prolong(stampKey, location, until)));
}

export function toTokens(
  { stampKeys }: Location,
  stamps: readonly Stamp[],
  dependencies: Tokens['dependencies'] = NO_DEPENDENCIES,
): Tokens {
  return {
    namespaceToken: stamps[0]!.token,
    stamps: stampKeys.map((key, at) => ({ key, token: stamps[at + 1]!.token })),
    dependencies,
  };
}

/** The location as the fitter must see it, for an entry that has these stamps too. They leave less room for the value. */
export function withStamps(location: Location, more: Tokens['stamps']): Location {
  return more.length === 0
    ? location
    : { ...location, stampKeys: [...location.stampKeys, ...more.map(({ key }) => key)] };
}
