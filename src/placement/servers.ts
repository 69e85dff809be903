import { isIPv6 } from 'node:net';
import { invalid, MemcachedError, show } from '../base/errors.js';
import { integer, readOptions, text } from '../base/options.js';

/** One memcached server. */
export interface Server {
  /** A host name, an IP address, or the path of a Unix socket. */
  readonly host: string;
  /** 0 for a Unix socket. */
  readonly port: number;
  /** Its share of the keys, relative to the others. */
  readonly weight: number;
  /** Fixes its place on the ring whatever its address. The address by default. */
  readonly name: string;
}

/** `'host'`, `'host:port'`, `'host:port:weight'`, `'[::1]:11211'`, `'memcached://…'`, a socket path, or an object. */
export type ServerInput = string | (Pick<Server, 'host'> & Partial<Server>);
/** An array, or one string in which commas, semicolons, spaces or line ends separate the servers. */
export type ServerList = string | readonly ServerInput[];

export const DEFAULT_PORT = 11211;

const FIELDS = { host: text, port: integer(0, 65_535), weight: integer(1, 2 ** 32 - 1), name: text };
const ADDRESS = /^(?:\[([^\]]+)\]|([^:]+))(?::(\d+))?(?::(\d+))?$/;
const HOST_NAME = /^[\p{L}\p{N}_.-]+$/u;
const SOCKET_PATH = /^\.{0,2}\//;
const FORMS = "'host', 'host:port', 'host:port:weight', '[::1]:11211' or a socket path";

/** Where a server is, as `host:port` or a socket path. */
export function addressOf({ host, port }: Pick<Server, 'host' | 'port'>): string {
  if (port === 0) return host;
  return host.includes(':') ? `[${host}]:${port}` : `${host}:${port}`;
}

/** Reads a server list in any of its forms. */
export function parseServers(servers: unknown, name: string = 'servers'): Server[] {
  if (typeof servers !== 'string' && !Array.isArray(servers)) throw invalid(name, 'a string or an array', servers);
  const parsed = [servers].flat().flatMap((input: unknown) =>
    typeof input === 'string'
      ? input
          .split(/[\s,;]+/)
          .filter(Boolean)
          .map(fromText)
      : [fromFields(input)],
  );
  if (parsed.length === 0) {
    throw new MemcachedError('INVALID_ARGUMENT', `${name} is empty. Give at least one server, as ${FORMS}.`);
  }
  refuseRepeats(parsed.map(addressOf), name);
  refuseRepeats(
    parsed.map((server) => server.name),
    name,
  );
  return parsed;
}

function fromText(input: string): Server {
  const address = input.replace(/^memcached:\/\//i, '');
  if (SOCKET_PATH.test(address) || isIPv6(address)) return fromFields({ host: address });
  const match = ADDRESS.exec(address.replace(/\/$/, ''));
  if (!match || address.includes('@')) throw unreadable(input);
  const [, bracketed, host = bracketed, port, weight] = match;
  return fromFields({ host, port: port && Number(port), weight: weight && Number(weight) });
}

function fromFields(fields: unknown): Server {
  const given = readOptions(fields, FIELDS, 'a server');
  const host = text(given.host, 'host');
  const isSocket = SOCKET_PATH.test(host);
  if (!isSocket && !isIPv6(host) && !HOST_NAME.test(host)) throw unreadable(host);
  const port = isSocket ? 0 : integer(1, 65_535)(given.port ?? DEFAULT_PORT, 'port');
  return Object.freeze({ host, port, weight: given.weight ?? 1, name: given.name ?? addressOf({ host, port }) });
}

function unreadable(input: string): MemcachedError {
  return new MemcachedError(
    'INVALID_ARGUMENT',
    input.includes('@')
      ? 'A server address holds credentials. Give them as auth: { username, password } instead.'
      : `${show(input)} is not a server. Write ${FORMS}.`,
  );
}

function refuseRepeats(labels: string[], name: string): void {
  const seen = new Set<string>();
  for (const label of labels) {
    if (seen.has(label)) {
      throw new MemcachedError('INVALID_ARGUMENT', `${name} lists ${show(label)} twice. List it once, with a weight.`);
    }
    seen.add(label);
  }
}
