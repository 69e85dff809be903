// The stamps of one entry. Each list here has the namespace's stamp first, then those of `location.stampKeys`.

import type { Tokens } from '../format/entry.js';
import type { Gate } from './gate.js';
import type { Location } from './location.js';
import type { Stamp, StampRead } from './stamps.js';

/** Asks for the stamps, ahead of the next command on the entry's key. */
export function readStamps(gate: Gate, location: Location): StampRead[] {
  const { space, stampKeys } = location;
  const reads = new Array<StampRead>(1 + stampKeys.length);
  reads[0] = gate.stamps.read(space.stampKey, location);
  for (let at = 0; at < stampKeys.length; at++) reads[at + 1] = gate.stamps.read(stampKeys[at]!, location);
  return reads;
}

/** The stamps as they were seen last, or `undefined` unless all of them are known. */
export function lastSeenStamps(gate: Gate, { space, stampKeys }: Location): Stamp[] | undefined {
  const stamps = [space.stampKey, ...stampKeys].map((stampKey) => gate.stamps.lastSeen(stampKey));
  return stamps.includes(undefined) ? undefined : (stamps as Stamp[]);
}

/** The current stamps. Missing ones are created, to last until `until`. */
export function ensureStamps(gate: Gate, location: Location, until: number): Promise<Stamp[]> {
  const { space, stampKeys } = location;
  return Promise.all([space.stampKey, ...stampKeys].map((stampKey) => gate.stamps.ensure(stampKey, location, until)));
}

/** Makes the stamps outlive an entry that lasts until `until`. `undefined` if they do already. Never rejects. */
export function prolongStamps(
  gate: Gate,
  location: Location,
  stamps: readonly Stamp[],
  until: number,
): Promise<unknown> | undefined {
  const tooShort = location.stampKeys.filter((_, at) => stamps[at + 1]!.expiresAt < until);
  if (tooShort.length === 0) return undefined;
  return Promise.all(tooShort.map((stampKey) => gate.stamps.prolong(stampKey, location, until)));
}

export function toTokens({ stampKeys }: Location, stamps: readonly Stamp[]): Tokens {
  return {
    namespaceToken: stamps[0]!.token,
    stamps: stampKeys.map((key, at) => ({ key, token: stamps[at + 1]!.token })),
  };
}
