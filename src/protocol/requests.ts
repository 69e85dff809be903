import { MAX_RELATIVE_SECONDS, toExptime } from '../limits/expiry.js';
import { measureKey } from '../limits/key.js';
import { type CasToken, MORE, type Payload, type Request, UNEXPECTED } from './call.js';

export type StorageVerb = 'set' | 'add' | 'replace' | 'append' | 'prepend';

type Interpret<T> = Request<T>['interpret'];

function yesOrNo(yes: string, ...no: string[]): Interpret<boolean> {
  return (line) => line === yes || (no.includes(line) ? false : UNEXPECTED);
}

const STORED = yesOrNo('STORED', 'NOT_STORED');
const SWAPPED = yesOrNo('STORED', 'EXISTS', 'NOT_FOUND');
const DELETED = yesOrNo('DELETED', 'NOT_FOUND');
const TOUCHED = yesOrNo('TOUCHED', 'NOT_FOUND');
const COUNTED: Interpret<bigint | undefined> = (line) => {
  if (line === 'NOT_FOUND') return undefined;
  return /^\d{1,20} *$/.test(line) ? BigInt(line) : UNEXPECTED;
};

function keyed<T>(
  verb: string,
  key: string,
  rest: string,
  interpret: Interpret<T>,
  repeatable: boolean,
  payload?: Payload,
): Request<T> {
  measureKey(key);
  return { key, line: `${verb} ${key}${rest}`, payload, repeatable, interpret };
}

export function keyless<T>(line: string, interpret: Interpret<T>, repeatable: boolean): Request<T> {
  return { key: '', line, payload: undefined, repeatable, interpret };
}

export function payloadOf(data: string | Uint8Array, flags: number = 0): Payload {
  return { data, bytes: typeof data === 'string' ? Buffer.byteLength(data) : data.byteLength, flags };
}

export function storage(verb: StorageVerb, key: string, payload: Payload, ttl: number): Request<boolean> {
  return keyed(verb, key, ` ${payload.flags} ${toExptime(ttl)} ${payload.bytes}`, STORED, verb === 'set', payload);
}

export function compareAndSwap(key: string, payload: Payload, ttl: number, cas: bigint | CasToken): Request<boolean> {
  return keyed('cas', key, ` ${payload.flags} ${toExptime(ttl)} ${payload.bytes} ${cas}`, SWAPPED, false, payload);
}

export function deletion(key: string): Request<boolean> {
  return keyed('delete', key, '', DELETED, true);
}

export function touch(key: string, ttl: number): Request<boolean> {
  return keyed('touch', key, ` ${toExptime(ttl)}`, TOUCHED, true);
}

export function arithmetic(verb: 'incr' | 'decr', key: string, delta: bigint): Request<bigint | undefined> {
  return keyed(verb, key, ` ${delta}`, COUNTED, false);
}

export function version(): Request<string> {
  return keyless('version', (line) => (line.startsWith('VERSION ') ? line.slice('VERSION '.length) : UNEXPECTED), true);
}

export function flushAll(): Request<boolean> {
  return keyless('flush_all', yesOrNo('OK'), false);
}

/** Far above what `stats items` prints, so that an endless reply is refused in bounded memory. */
const MOST_STATS = 10_000;

export function stats(group?: 'settings' | 'slabs' | 'items'): Request<Record<string, string>> {
  const rows: [string, string][] = [];
  const interpret: Interpret<Record<string, string>> = (line) => {
    if (line === 'END') return Object.fromEntries(rows);
    const match = /^STAT (\S+) ?(.*)$/.exec(line);
    return match && rows.push([match[1]!, match[2]!]) <= MOST_STATS ? MORE : UNEXPECTED;
  };
  return keyless(group ? `stats ${group}` : 'stats', interpret, false);
}

/*
 * Both logins are a `set`. A server that asks for no login takes that for a real one, so the item is sent already
 * expired, and nobody can read the password from it.
 */

/** The login of `memcached -Y`. */
export function memcachedLogin(username: string, password: string): Request<boolean> {
  return login('memcached-ring#auth', -1, `${username} ${password}`);
}

/** MemCachier's docs do not say whether it reads a negative expiry, so this one is a Unix time in 1970. */
export function memcachierLogin(username: string, password: string): Request<boolean> {
  return login(username, MAX_RELATIVE_SECONDS + 1, password);
}

function login(key: string, exptime: number, secret: string): Request<boolean> {
  const payload = payloadOf(secret);
  return keyed('set', key, ` 0 ${exptime} ${payload.bytes}`, yesOrNo('STORED'), false, payload);
}
