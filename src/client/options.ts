import { isIP, type LookupFunction } from 'node:net';
import { type ConnectionOptions, createSecureContext } from 'node:tls';
import { type Duration, toDelay } from '../base/duration.js';
import { MemcachedError } from '../base/errors.js';
import { type Check, callback, integer, oneOf, readOptions, record, text } from '../base/options.js';
import { isKey } from '../limits/key.js';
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
  /**
   * Follows a server list that changes. `endpoint` is the configuration endpoint of ElastiCache or Memorystore, asked
   * every minute by default. `dns` is a `host:port` each of whose addresses is a server, looked up every 10 s by default.
   *
   * @example
   * memcachedRing({ discovery: { dns: 'memcached.default.svc:11211' }, warmFor: '5m' });
   */
  discovery?: ({ endpoint: ServerInput; dns?: undefined } | { dns: string; endpoint?: undefined }) & {
    interval?: Duration;
  };
  /** Sockets per server. 1 by default. */
  poolSize?: number;
  /** The deadline of each call. During a large batch it counts from the server's last answer. 1 s by default. */
  timeout?: Duration;
  /** The time allowed for connecting, TLS and logging in. By default the same as `timeout`. */
  connectTimeout?: Duration;
  /** The most calls that may wait for one server, apart from those of batches. 500,000 by default. */
  maxPending?: number;
  /** The most bytes of requests that may wait for one server, apart from those of batches. 256 MiB by default. */
  maxPendingBytes?: number;
  /** The `-I` of servers that will not say theirs, such as proxies. 1 MiB by default. */
  maxItemSize?: number;
  /** `true`, or the options of `tls.connect`. Certificates are verified by default. */
  tls?: boolean | ConnectionOptions;
  /** The login for servers that run with `-Y`, or for MemCachier. */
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
  kind: 'endpoint' | 'dns';
  address: Server;
  interval: number;
}

const GIB = 1024 ** 3;
/** Pods come and go far more often than the nodes of a managed cluster, and a lookup costs little. */
const DEFAULT_INTERVALS = { endpoint: 60_000, dns: 10_000 };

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
    // Servers found through DNS are reached by IP, but their certificates are made out to the name.
    tls: tls && discovery?.kind === 'dns' ? { servername: discovery.address.host, ...tls } : tls,
    auth,
    lookup,
  };
}

function readDiscovery(value: unknown, name: string): DiscoverySettings {
  const { endpoint, dns, interval } = readOptions(
    value,
    { endpoint: readAddress, dns: readAddress, interval: toDelay },
    name,
  );
  const address = endpoint ?? dns;
  if (!address || (endpoint && dns)) {
    throw new MemcachedError('INVALID_ARGUMENT', 'Give either discovery.endpoint or discovery.dns, as one address.');
  }
  if (dns && (dns.port === 0 || dns.weight !== 1 || isIP(dns.host))) {
    throw new MemcachedError('INVALID_ARGUMENT', "discovery.dns must be a host name, as 'host' or 'host:port'.");
  }
  const kind = dns ? 'dns' : 'endpoint';
  return { kind, address, interval: interval ?? DEFAULT_INTERVALS[kind] };
}

function readAddress(value: unknown, name: string): Server {
  const [address, ...others] = parseServers([value], `discovery.${name}`);
  if (others.length > 0) throw new MemcachedError('INVALID_ARGUMENT', `discovery.${name} must be one address.`);
  return address!;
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
  const given = (value ?? {}) as Partial<Credentials>;
  const [username, password] = [readSecret(given.username), readSecret(given.password)];
  if (!/^\S+$/.test(username) || password === '') {
    throw new MemcachedError(
      'INVALID_ARGUMENT',
      'auth must be { username, password }: two non-empty strings, the username without spaces.',
    );
  }
  const { scheme } = readOptions(value, { username: text, password: text, scheme: readScheme }, name);
  if (scheme === 'memcachier' && !isKey(username)) {
    throw new MemcachedError(
      'INVALID_ARGUMENT',
      'auth.username must be at most 250 bytes, with no control characters.',
    );
  }
  return { username, password, scheme };
}

/** A secret that was read from a file mostly ends in a line break, which is no part of it. Empty for all but text. */
function readSecret(value: unknown): string {
  return typeof value === 'string' ? value.replace(/[\r\n]+$/, '') : '';
}

/** The value is not quoted, because a password may have been put in the wrong field. */
function readScheme(value: unknown): Credentials['scheme'] {
  if (value === 'memcached' || value === 'memcachier') return value;
  throw new MemcachedError('INVALID_ARGUMENT', "auth.scheme must be 'memcached' or 'memcachier'.");
}
