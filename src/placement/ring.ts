import { invalid, MemcachedError } from '../base/errors.js';
import { integer, oneOf, readOptions } from '../base/options.js';
import { HASHES, type HashName } from './hashes.js';
import { PRESETS, type PresetName } from './presets.js';
import { parseServers, type Server, type ServerList } from './servers.js';
import { consistent, type Locator, modulo, type Strategy } from './strategies.js';

/** A placement of your own, for servers that no other client shares. */
export interface CustomPlacement {
  strategy: 'consistent' | 'modulo';
  /** Hashes keys. `'md5'` by default. */
  hash?: HashName;
  /** Points on the ring per unit of weight, for `'consistent'`. 160 by default. */
  points?: number;
}

/** How keys are spread over servers. */
export type Placement = PresetName | CustomPlacement;

/** Maps keys to servers. It opens no socket and resolves no name. */
export class Ring {
  readonly servers: readonly Server[];
  readonly #locator: Locator;

  /** @internal */
  constructor(servers: readonly Server[], strategy: Strategy = PRESETS.ketama) {
    this.servers = servers;
    this.#locator = strategy(servers);
  }

  /** The server that holds `key`. */
  locate(key: string): Server;
  /** The server that the placement's failover rule picks, or `undefined` if it finds none that is up. */
  locate(key: string, isUp: (server: Server) => boolean): Server | undefined;
  locate(key: string, isUp?: (server: Server) => boolean): Server | undefined {
    if (typeof key !== 'string') throw invalid('key', 'a string', key);
    if (typeof isUp !== 'function') return this.servers[this.#locator.owner(key)];
    const index = this.#locator.failover(key, (candidate) => isUp(this.servers[candidate]!));
    return index === undefined ? undefined : this.servers[index];
  }
}

const CUSTOM = {
  strategy: oneOf(['consistent', 'modulo']),
  hash: oneOf(Object.keys(HASHES) as HashName[]),
  points: integer(1),
};

/** @internal */
export function readPlacement(placement: unknown, name: string): Strategy {
  if (typeof placement !== 'object') return PRESETS[oneOf(Object.keys(PRESETS) as PresetName[])(placement, name)];
  const { strategy, hash = 'md5', points } = readOptions(placement, CUSTOM, name);
  if (CUSTOM.strategy(strategy, 'strategy') === 'consistent') {
    return consistent({ hash: HASHES[hash], points: (weight) => weight * (points ?? 160) });
  }
  if (points) throw new MemcachedError('INVALID_ARGUMENT', "The strategy 'modulo' has no points. Leave them out.");
  return modulo(HASHES[hash]);
}

/** Builds the key-to-server map for a list of servers. The placement is `'ketama'` by default. */
export function createRing(servers: ServerList, options?: { placement?: Placement }): Ring {
  const { placement } = readOptions(options, { placement: readPlacement }, 'createRing');
  return new Ring(parseServers(servers), placement);
}
