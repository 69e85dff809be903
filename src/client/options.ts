import type { LookupFunction } from 'node:net';
import { type ConnectionOptions, createSecureContext } from 'node:tls';
import { type Duration, toDelay } from '../base/duration.js';
import { MemcachedError } from '../base/errors.js';
import { type Check, callback, integer, oneOf, readOptions, record, text } from '../base/options.js';
import { DEFAULT_SETTINGS, SMALLEST_ITEM_LIMIT } from '../limits/slabs.js';
import { type Placement, readPlacement } from '../placement/ring.js';
import { parseServers, type Server, type ServerInput, type ServerList } from '../placement/servers.js';
import type { Strategy } from '../placement/strategies.js';
import type { Credentials, TransportSettings } from '../transport/settings.js';
import { describeCause } from '../transport/socket.js';

/** How to find the servers and talk to them. */
export interface ClientOptions {
  /** By default the variable `MEMCACHED_SERVERS`, or else `127.0.0.1:11211`. */
  servers?: ServerList;
  /** `'ketama'` by default. */
  placement?: Placement;
  /** With `'rehash'`, a down server's keys go to a stand-in. `'none'` by default. */
  failover?: 'none' | 'rehash';
  /** Follows the server list of an ElastiCache or Memorystore cluster, by default every minute. */
  discovery?: { endpoint: ServerInput; interval?: Duration };
  /** Sockets per server. 1 by default. */
  poolSize?: number;
  /** The deadline of each call. 1 s by default. */
  timeout?: Duration;
  /** The time allowed for connecting, TLS and logging in. By default the same as `timeout`. */
  connectTimeout?: Duration;
  /** The most calls that may wait for one server. 500,000 by default. */
  maxPending?: number;
  /** The most bytes of requests that may wait for one server. 256 MiB by default. */
  maxPendingBytes?: number;
  /** The `-I` of servers that will not say theirs, such as proxies. 1 MiB by default. */
  maxItemSize?: number;
  /** `true`, or the options of `tls.connect`. Certificates are verified by default. */
  tls?: boolean | ConnectionOptions;
  /** The login for servers that run with `-Y`. */
  auth?: Credentials;
  /** Stands in for `dns.lookup`. */
  lookup?: LookupFunction;
}

/** `ClientOptions`, checked and with their defaults. */
export interface ClientSettings extends TransportSettings {
  /** Absent until discovery has found some. */
  servers: Server[] | undefined;
  placement: Strategy | undefined;
  rehash: boolean;
  discovery: DiscoverySettings | undefined;
}

export interface DiscoverySettings {
  endpoint: Server;
  interval: number;
}

const GIB = 1024 ** 3;

const CHECKS = {
  servers: parseServers,
  placement: readPlacement,
  failover: oneOf(['none', 'rehash']),
  discovery: readDiscovery,
  poolSize: integer(1, 1024),
  timeout: toDelay,
  connectTimeout: toDelay,
  maxPending: integer(1),
  maxPendingBytes: integer(1, 2 * GIB),
  maxItemSize: integer(SMALLEST_ITEM_LIMIT, GIB),
  tls: readTls,
  auth: readCredentials,
  lookup: callback as Check<LookupFunction>,
};

export const CLIENT_OPTION_NAMES: readonly string[] = Object.keys(CHECKS);

/** The servers to use when none are given. */
export function defaultServers(): Server[] {
  return parseServers(process.env.MEMCACHED_SERVERS?.trim() || '127.0.0.1:11211', 'MEMCACHED_SERVERS');
}

export function readClientOptions(options: unknown): ClientSettings {
  const given = readOptions(options, CHECKS, 'MemcachedClient');
  const { discovery, placement, tls, auth, lookup, timeout = 1000 } = given;
  return {
    servers: given.servers ?? (discovery ? undefined : defaultServers()),
    placement,
    rehash: given.failover === 'rehash',
    discovery,
    poolSize: given.poolSize ?? 1,
    timeout,
    connectTimeout: given.connectTimeout ?? timeout,
    maxPending: given.maxPending ?? 500_000,
    maxPendingBytes: given.maxPendingBytes ?? GIB / 4,
    maxItemSize: given.maxItemSize ?? DEFAULT_SETTINGS.itemSizeMax,
    tls,
    auth,
    lookup,
  };
}

function readDiscovery(value: unknown, name: string): DiscoverySettings {
  const checks = { endpoint: (input: unknown) => parseServers([input], 'discovery.endpoint'), interval: toDelay };
  const { endpoint, interval = 60_000 } = readOptions(value, checks, name);
  if (endpoint?.length !== 1) throw new MemcachedError('INVALID_ARGUMENT', 'discovery.endpoint must be one address.');
  return { endpoint: endpoint[0]!, interval };
}

function readTls(value: unknown, name: string): ConnectionOptions | undefined {
  if (value === false) return undefined;
  // A string here may be a private key, which no message may quote.
  if (typeof value === 'string') throw new MemcachedError('INVALID_ARGUMENT', 'tls must be true, false or an object.');
  const options: ConnectionOptions = value === true ? {} : record(value, name);
  try {
    return { ...options, secureContext: options.secureContext ?? createSecureContext(options) };
  } catch (cause) {
    const { code } = cause as { code?: string };
    const why = code?.startsWith('ERR_INVALID_ARG') ? 'a field has the wrong type' : describeCause(cause);
    throw new MemcachedError('INVALID_ARGUMENT', `tls is unusable (${why}). Give ca, cert and key as PEM text.`);
  }
}

function readCredentials(value: unknown, name: string): Credentials {
  const { username, password } = (value ?? {}) as Partial<Credentials>;
  if (typeof username !== 'string' || typeof password !== 'string' || !/^\S+$/.test(username) || password === '') {
    throw new MemcachedError(
      'INVALID_ARGUMENT',
      'auth must be { username, password }: two non-empty strings, the username without spaces.',
    );
  }
  readOptions(value, { username: text, password: text }, name);
  return { username, password };
}
