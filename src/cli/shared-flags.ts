import { readFileSync } from 'node:fs';
import { MemcachedError, messageOf } from '../base/errors.js';
import { integer, list, oneOf, text } from '../base/options.js';
import { type ClientOptions, defaultServers } from '../client/options.js';
import { measureKey } from '../limits/key.js';
import { PRESETS } from '../placement/presets.js';
import type { Placement } from '../placement/ring.js';
import { parseServers, type Server } from '../placement/servers.js';
import { AUTH_HINT } from '../protocol/refusals.js';
import { Keyspace } from '../store/format/keyspace.js';
import { HINTS } from '../transport/hints.js';
import type { Flag, Flags } from './command.js';
import { usageError } from './parse.js';

export const SERVERS_FLAG: Record<string, Flag> = {
  servers: {
    value: 'LIST',
    help: 'The servers, as text or as JSON. Default: $MEMCACHED_SERVERS, else 127.0.0.1:11211',
  },
};

export const PLACEMENT_FLAGS: Record<string, Flag> = {
  placement: {
    value: 'NAME',
    help: `A preset (${Object.keys(PRESETS).join(', ')}), or STRATEGY[:HASH[:POINTS]], such as modulo:crc32. Default: ketama`,
  },
  namespace: {
    value: 'NAME',
    help: "Keys are a store's, in this namespace. Repeat it for each withNamespace",
    repeats: true,
  },
  store: { help: "Keys are a store's that has no namespace" },
};

export const CONNECTION_FLAGS: Record<string, Flag> = {
  tls: { help: 'Connect with TLS' },
  ca: { value: 'FILE', help: 'Connect with TLS, and trust this certificate authority' },
  cert: { value: 'FILE', help: 'Connect with TLS, and show this client certificate' },
  key: { value: 'FILE', help: 'The private key of --cert' },
  login: { value: 'SCHEME', help: 'How to log in: memcached (its -Y) or memcachier. Default: memcached' },
  timeout: { value: 'TIME', help: 'How long to wait for a server, such as 500ms. Default: 1s' },
};

export function serversFrom({ servers }: Flags): Server[] {
  if (servers === undefined) return defaultServers();
  return parseServers(/^\s*\[\s*["{]/.test(String(servers)) ? parseJson(String(servers)) : servers, '--servers');
}

function parseJson(list: string): unknown {
  try {
    return JSON.parse(list);
  } catch {
    // The parser's message quotes the text, which may hold a password.
    throw usageError('--servers is not valid JSON. Put it in single quotes: \'[{"name":"a","host":"cache-a"}]\'.');
  }
}

export function placementFrom({ placement = 'ketama' }: Flags): Placement {
  const [strategy, hash, points] = String(placement).split(':');
  if (strategy !== 'consistent' && strategy !== 'modulo') return placement as Placement;
  return { strategy, hash, points: points === undefined ? undefined : Number(points) } as Placement;
}

/** The login comes from the environment, because a command line is visible to every user. */
export function connectionFrom({ tls, ca, cert, key, login, timeout }: Flags): ClientOptions {
  const { MEMCACHED_USERNAME: username, MEMCACHED_PASSWORD: password = '' } = process.env;
  if (!username !== !password) throw usageError('Set both MEMCACHED_USERNAME and MEMCACHED_PASSWORD, or neither.');
  if (login !== undefined && !username) throw usageError('--login needs MEMCACHED_USERNAME and MEMCACHED_PASSWORD.');
  if (!cert !== !key) throw usageError('Give both --cert and --key, or neither.');
  const scheme = login === undefined ? undefined : oneOf(['memcached', 'memcachier'] as const)(login, '--login');
  const files = Object.entries({ ca, cert, key }).flatMap(([name, path]) =>
    path === undefined ? [] : [[name, readInput(String(path))]],
  );
  return {
    tls: files.length === 0 ? tls === true : Object.fromEntries(files),
    timeout: /^\d+$/.test(String(timeout)) ? Number(timeout) : (timeout as string | undefined),
    auth: username ? { username, password, scheme } : undefined,
  };
}

/** The library's hints name its options. On the command line, the way out is a flag or a variable. */
export function inTermsOfFlags(message: string): string {
  return message
    .replace(HINTS.tlsMissing, 'If the server requires TLS, add --tls.')
    .replace(HINTS.tlsWrong, 'Check that the server speaks TLS, and check --ca, --cert and --key.')
    .replace(AUTH_HINT, 'Check MEMCACHED_USERNAME, MEMCACHED_PASSWORD and --login.')
    .replace('as auth: { username, password }', 'in MEMCACHED_USERNAME and MEMCACHED_PASSWORD');
}

export function numberFrom(flags: Flags, name: string, least: number, most: number): number | undefined {
  const given = flags[name];
  return given === undefined
    ? undefined
    : integer(least, most)(/^\d+$/.test(String(given)) ? Number(given) : given, `--${name}`);
}

/** Reads a file, or standard input for `-`. */
export function readInput(path: string): Buffer {
  try {
    return readFileSync(path === '-' ? 0 : path);
  } catch (cause) {
    throw new MemcachedError('INVALID_ARGUMENT', `Cannot read ${path}: ${messageOf(cause)}`, { cause });
  }
}

/** The outermost comes first. */
export function namespacesFrom({ namespace }: Flags): string[] {
  return list(namespace ?? [], '--namespace').map((name) => text(name, '--namespace'));
}

/** Maps a key as the user knows it to the key on the server. */
export function keyMapFrom(flags: Flags): (key: string) => string {
  const space = flags.namespace || flags.store ? new Keyspace(namespacesFrom(flags)) : undefined;
  return (key) => {
    if (space) return space.entry(key);
    measureKey(key);
    return key;
  };
}
