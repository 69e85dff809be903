import { connect, isIP, type LookupFunction, type NetConnectOpts, type Socket } from 'node:net';
import { connect as connectTls } from 'node:tls';
import type { Server } from '../placement/servers.js';
import type { TransportSettings } from './settings.js';

/** All sockets read into this one buffer. Each read is parsed before the next begins. */
const READ_BUFFER = Buffer.allocUnsafeSlow(64 * 1024);
const KEEP_ALIVE_DELAY = 30_000;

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
  return socket
    .once(tls ? 'secureConnect' : 'connect', () => listener.onOpen())
    .on('error', (cause) => listener.onEnd(cause))
    .on('end', () => listener.onEnd())
    .on('close', () => listener.onEnd())
    .setNoDelay(true)
    .setKeepAlive(true, KEEP_ALIVE_DELAY)
    .unref();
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
