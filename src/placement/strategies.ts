import { firstAtLeast } from '../base/search.js';
import { Continuum } from './continuum.js';
import type { Hash } from './hashes.js';
import { md5Words } from './md5.js';
import { addressOf, type Server } from './servers.js';

/** Whether the server at an index of the list is up. */
export type IsLive = (index: number) => boolean;

/** Places keys on one server list. Servers are indexes into that list. */
export interface Locator {
  owner(key: string): number;
  /** Where the key goes while some servers are down, if anywhere. */
  failover(key: string, isLive: IsLive): number | undefined;
  /** The circle, if keys are looked up on one. */
  continuum?: Continuum;
}

export type Strategy = (servers: readonly Server[]) => Locator;

/** What a server's points are derived from: its name if it was given one, or else its address. */
export function labelOf(server: Server, impliedPort?: number): string {
  if (server.name !== addressOf(server)) return server.name;
  return server.port === impliedPort ? server.host : `${server.host}:${server.port}`;
}

export function firstLive(candidates: Iterable<number>, isLive: IsLive): number | undefined {
  for (const candidate of candidates) if (isLive(candidate)) return candidate;
  return undefined;
}

export interface Circle {
  /** Hashes keys. The points always come from MD5, which spreads similar labels evenly. */
  hash: Hash;
  /** How many points a server gets. */
  points(weight: number, totalWeight: number, servers: number): number;
  /** A port that labels leave out. */
  impliedPort?: number;
}

/** Consistent hashing. A down server's keys go to the next live point. */
export function consistent({ hash, points, impliedPort }: Circle): Strategy {
  return (servers) => {
    const totalWeight = servers.reduce((sum, server) => sum + server.weight, 0);
    const counts = servers.map((server) => points(server.weight, totalWeight, servers.length));
    const continuum = new Continuum(counts, (owner, count) => {
      const label = labelOf(servers[owner]!, impliedPort);
      const words: number[] = [];
      for (let digest = 0; words.length < count; digest++) words.push(...md5Words(`${label}-${digest}`));
      return words.slice(0, count);
    });
    return {
      continuum,
      owner: (key) => continuum.ownerOf(hash(key)),
      failover: (key, isLive) => firstLive(continuum.ownersFrom(hash(key)), isLive),
    };
  };
}

/** Fails over by placing keys as if the down servers had never been listed. */
export function ejecting(strategy: Strategy): Strategy {
  return (servers) => {
    const whole = strategy(servers);
    const everyone = [...servers.keys()];
    let last = { live: everyone, locator: whole };
    return {
      ...whole,
      failover(key, isLive) {
        const live = everyone.filter((index) => isLive(index));
        if (live.length === 0) return undefined;
        if (live.length !== last.live.length || live.some((index, at) => index !== last.live[at])) {
          last = { live, locator: strategy(live.map((index) => servers[index]!)) };
        }
        return live[last.locator.owner(key)];
      },
    };
  };
}

/** Looks a hash up in the table that lists each server once per unit of weight, without building it. */
export function moduloTable(weights: readonly number[]): (hash: number) => number {
  let total = 0;
  const ends = weights.map((weight) => (total += weight));
  return (hash) => firstAtLeast(ends, (hash % total) + 1);
}

/** The hash modulo the total weight. A down server's keys go to the next live one in the list. */
export function modulo(hash: Hash, weightOf: (server: Server) => number = (server) => server.weight): Strategy {
  return (servers) => {
    const lookUp = moduloTable(servers.map(weightOf));
    return {
      owner: (key) => lookUp(hash(key)),
      failover(key, isLive) {
        const first = lookUp(hash(key));
        return firstLive(
          servers.map((_, walked) => (first + walked) % servers.length),
          isLive,
        );
      },
    };
  };
}
