import { once } from 'node:events';
import { type AddressInfo, createServer, type Socket } from 'node:net';
import { MemcachedError, messageOf } from '../../base/errors.js';
import { LOOPBACK, type Running } from '../engine.js';
import { Commands } from './commands.js';
import type { EmbeddedSettings } from './flags.js';
import { Memory } from './memory.js';
import { Session } from './session.js';

/** Starts a memcached look-alike inside this process. `clock` gives its time in Unix milliseconds. */
export async function launchEmbedded(port: number, settings: EmbeddedSettings, clock: () => number): Promise<Running> {
  const commands = new Commands(new Memory(settings, clock));
  const sockets = new Set<Socket>();
  const server = createServer({ noDelay: true }, (socket) => {
    const session = new Session(socket, commands);
    commands.traffic.connections = sockets.add(socket).size;
    socket
      .on('data', (chunk) => session.receive(chunk))
      .on('error', () => socket.destroy())
      .on('close', () => {
        sockets.delete(socket);
        commands.traffic.connections = sockets.size;
      });
  });
  try {
    await once(server.listen(port, LOOPBACK), 'listening');
  } catch (cause) {
    const message = `The embedded server did not start: ${messageOf(cause)}. Choose another port.`;
    throw new MemcachedError('NODE_UNAVAILABLE', message, { cause });
  }
  return {
    port: (server.address() as AddressInfo).port,
    async stop(): Promise<void> {
      for (const socket of sockets) socket.destroy();
      await once(server.close(), 'close');
    },
  };
}
