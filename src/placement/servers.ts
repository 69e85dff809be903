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
const SEPARATORS = /[\s,;]+/;
/** The start of an address, as far as it cannot be a secret: a scheme, a host, and numbers. */
const QUOTABLE = /^(?:\w+:\/\/)?(?:\[[^\]]*\]|[^:/?#=]*)(?::\d{1,10}(?=[:/?#]|$))*[:/?#=]?/;
const HOST_NAME = /^[\p{L}\p{N}_.-]+$/u;
const SCHEME = /^memcached:\/\//i;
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
  const inputs: unknown[] = [servers].flat();
  // Checked before the text is split: a password may hold a separator, and its pieces would be quoted as bad servers.
  if (inputs.some(holdsCredentials)) throw credentialsError();
  const parsed = inputs.flatMap((input) =>
    typeof input === 'string' ? input.split(SEPARATORS).filter(Boolean).map(fromText) : [fromFields(input)],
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

/** An `@` is at home in a socket's path, unless that "path" is only the tail of a password after a separator. */
function holdsCredentials(input: unknown): boolean {
  if (typeof input !== 'string' || !input.includes('@')) return false;
  const words = input.split(SEPARATORS).map((word) => word.replace(SCHEME, ''));
  const beforeLastAt = words.slice(0, words.findLastIndex((word) => word.includes('@')) + 1);
  return beforeLastAt.some(
    (word) => word !== '' && !SOCKET_PATH.test(word) && (word.includes('@') || !isAddress(word)),
  );
}

function isAddress(word: string): boolean {
  return isIPv6(word) || ADDRESS.test(word.replace(/\/$/, ''));
}

function fromText(input: string): Server {
  if (/^\d{1,5}$/.test(input) && Number(input) > 0) {
    const message = `${show(input)} is a port with no host. Join the two with a colon, as in 'cache-a:${input}'.`;
    throw new MemcachedError('INVALID_ARGUMENT', message);
  }
  const address = input.replace(SCHEME, '');
  if (SOCKET_PATH.test(address) || isIPv6(address)) return fromFields({ host: address });
  const match = ADDRESS.exec(address.replace(/\/$/, ''));
  if (!match) throw unreadable(input);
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
  if (input.includes('@')) return credentialsError();
  // What follows the host and port may be a login in another client's spelling, such as `?password=…`.
  const [start] = QUOTABLE.exec(input)!;
  const quote = show(start === input ? input : `${start}…`);
  return new MemcachedError('INVALID_ARGUMENT', `${quote} is not a server. Write ${FORMS}.`);
}

function credentialsError(): MemcachedError {
  const message = 'A server address holds credentials. Give them as auth: { username, password } instead.';
  return new MemcachedError('INVALID_ARGUMENT', message);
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
