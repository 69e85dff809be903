import { MemcachedError, show } from '../base/errors.js';

const ERROR_LINE = /^(?:ERROR|CLIENT_ERROR|SERVER_ERROR)\b/;
/** What memcached says to a new socket, just before it closes it, when it has reached its `-c` limit. */
const TOO_MANY_CONNECTIONS = 'ERROR Too many open connections';

export const AUTH_HINT = 'Check auth: { username, password }.';

/*
 * A refusal is clean if it is the whole answer to one command, and the answers to the other commands still come in
 * order. Only then can the socket be used further, so a line is listed here only if its sender's source shows that.
 *
 * Every other error line of memcached 1.6.18 and 1.6.45 is unclean, or answers a command that we never pipeline:
 * - "SERVER_ERROR out of memory writing get response", and "CLIENT_ERROR bad command line format" after a get, replace
 *   all answers that were not sent yet, those to earlier commands too. The next answer would go to the wrong call.
 * - After another CLIENT_ERROR to a storage command, the server may run the value's bytes as commands.
 * - After "SERVER_ERROR out of memory reading request", the server drops what it has read and closes the socket.
 */

/** memcached never says these to a get. It has skipped the command's value, if there was one. */
const MEMCACHED_REFUSALS = new Set([
  'SERVER_ERROR object too large for cache',
  'SERVER_ERROR out of memory storing object',
  'SERVER_ERROR Out of memory during read',
  'SERVER_ERROR out of memory',
  'CLIENT_ERROR cannot increment or decrement non-numeric value',
]);

/**
 * A proxy says these when a key's backend has failed. They are not clean after a get of several keys: twemproxy then
 * closes the socket, and memcached's own proxy goes on to send the rest of the answer.
 */
const PROXY_REFUSALS = new Set(
  [
    // memcached's own proxy.
    'backend failure',
    'active request limit reached',
    // twemproxy passes on the backend's socket error, in glibc's or musl's words.
    'Connection refused',
    'Connection reset by peer',
    'Connection timed out',
    'Operation timed out',
    'Broken pipe',
    'Host is down',
    'Host is unreachable',
    'No route to host',
    'Network is unreachable',
    'Network unreachable',
    'unknown',
  ].map((reason) => `SERVER_ERROR ${reason}`),
);

/** Whether `line` is a clean refusal of a command that reads `keysRead` keys, which is 0 for anything but a get. */
export function isCleanRefusal(line: string, keysRead: number): boolean {
  if (PROXY_REFUSALS.has(line)) return keysRead <= 1;
  return keysRead === 0 && MEMCACHED_REFUSALS.has(line);
}

/** The error that a line stands for, or `undefined` if it is no error line. `key` is that of the refused call. */
export function readRefusal(line: string, server: string, key: string | undefined): MemcachedError | undefined {
  if (!ERROR_LINE.test(line)) return undefined;
  const answer = `The server answered ${show(line)}.`;
  if (line === TOO_MANY_CONNECTIONS) {
    return new MemcachedError('NODE_UNAVAILABLE', `${answer} Raise its -c, or open fewer connections.`, { server });
  }
  if (/unauthenticated|authentication/.test(line)) {
    return new MemcachedError('AUTH', `${answer} ${AUTH_HINT}`, { server });
  }
  if (line.includes('too large')) {
    const message = `${answer} The key is ${show(key)}. Set maxItemSize to the server's -I.`;
    return new MemcachedError('VALUE_TOO_LARGE', message, { server });
  }
  return new MemcachedError('SERVER', answer, { server });
}

/** Whether the server turned a socket away because it has too many. Its other sockets still work. */
export function isAtConnectionLimit(error: MemcachedError): boolean {
  return error.code === 'NODE_UNAVAILABLE' && error.message.includes(TOO_MANY_CONNECTIONS);
}
