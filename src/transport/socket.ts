import { connect, isIP, type LookupFunction, type NetConnectOpts, type Socket } from 'node:net';
import { connect as connectTls, TLSSocket } from 'node:tls';
import type { Server } from '../placement/servers.js';
import type { TransportSettings } from './settings.js';

/** All sockets read into this one buffer. Each read is parsed before the next begins. */
const READ_BUFFER = Buffer.allocUnsafeSlow(64 * 1024);
const KEEP_ALIVE_DELAY = 30_000;
/** This many characters always fit in one TLS record, which memcached reads whole. */
const ONE_RECORD = 4096;

export interface SocketListener {
  onOpen(): void;
  onData(bytes: Buffer, length: number): void;
  /** May be called more than once. */
  onEnd(cause?: Error): void;
}

/** Opens a TCP, Unix or TLS socket. Each call resolves the host's name anew. */
export function openSocket(
  { host, port }: Server,
  { tls, lookup }: TransportSettings,
  listener: SocketListener,
): Socket {
  const options: NetConnectOpts = {
    ...(port === 0 ? { path: host } : { host, port, lookup: lookup && inEitherForm(lookup) }),
    onread: {
      buffer: READ_BUFFER,
      callback: (length) => {
        listener.onData(READ_BUFFER, length);
        return true;
      },
    },
  };
  const servername = port === 0 || isIP(host) ? undefined : host;
  const socket = tls ? connectTls({ servername, ...tls, ...options }) : connect(options);
  // `writeCommands` relies on each write making its own records.
  if (tls) socket._writev = undefined;
  return socket
    .once(tls ? 'secureConnect' : 'connect', () => listener.onOpen())
    .on('error', (cause) => listener.onEnd(cause))
    .on('end', () => listener.onEnd())
    .on('close', () => listener.onEnd())
    .setNoDelay(true)
    .setKeepAlive(true, KEEP_ALIVE_DELAY)
    .unref();
}

/**
 * memcached 1.6.18 may read only part of a TLS record, and then wait on the socket while OpenSSL holds the rest.
 * A last record of one byte keeps the socket readable until all before it has been read.
 */
export function writeCommands(socket: Socket, data: string | Buffer): void {
  if (data.length > ONE_RECORD && socket instanceof TLSSocket) {
    socket.write(typeof data === 'string' ? data.slice(0, -1) : data.subarray(0, -1));
    socket.write('\n');
  } else {
    socket.write(data);
  }
}

/**
 * Ends a socket and drops what the kernel has not delivered yet. After a plain close the kernel keeps trying, so a
 * write could reach the server long after a partition has healed. Node can reset plain TCP sockets only.
 */
export function resetSocket(socket: Socket, { port }: Server): void {
  if (port !== 0 && socket.writable && !(socket instanceof TLSSocket)) socket.resetAndDestroy();
  else socket.destroy();
}

/** Node asks a lookup for all addresses, and many lookups answer with just one. */
function inEitherForm(lookup: LookupFunction): LookupFunction {
  return (host, options, done) =>
    lookup(host, options, (error, address, family) =>
      done(error, options.all && typeof address === 'string' ? [{ address, family: isIP(address) }] : address, family),
    );
}

/** What a socket's error says. A name with several addresses fails with an empty message and a code. */
export function describeCause(cause: unknown): string {
  const { reason, message, code } = cause as { reason?: string; message?: string; code?: string };
  const description = reason || message || 'unknown cause';
  return code && !description.includes(code) ? `${description}, ${code}` : description;
}
