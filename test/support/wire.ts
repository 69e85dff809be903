import { once } from 'node:events';
import { connect, createServer } from 'node:net';

/** A server on loopback that knows its sockets. */
export async function listen(onSocket, server = createServer({ noDelay: true }), event = 'connection') {
  const sockets = new Set();
  const listener = {
    sockets,
    accepted: 0,
    port: 0,
    address: '',
    dropSockets() {
      for (const socket of sockets) socket.destroy();
    },
    async close() {
      listener.dropSockets();
      await once(server.close(), 'close');
    },
  };
  server.on(event, (socket) => {
    listener.accepted++;
    sockets.add(socket);
    socket.on('error', () => {}).on('close', () => sockets.delete(socket));
    onSocket(socket);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  listener.port = server.address().port;
  listener.address = `127.0.0.1:${listener.port}`;
  return listener;
}

export function dial(address) {
  const [host, port] = address.split(':');
  return connect({ host, port: Number(port), noDelay: true });
}

/** Sends bytes past our client, and returns the server's whole answer with one character per byte. */
export async function raw(address, commands) {
  const socket = dial(address).setEncoding('latin1');
  socket.write(Buffer.from(`${commands}quit\r\n`, 'latin1'));
  return (await socket.toArray()).join('');
}

/** The bytes that a server holds under a key. */
export async function rawValue(address, key) {
  const match = /^VALUE \S+ \d+ \d+\r\n(.*)\r\nEND\r\n$/s.exec(await raw(address, `get ${key}\r\n`));
  return match ? Buffer.from(match[1], 'latin1') : undefined;
}

/** The servers that hold a key. */
export async function holdersOf(servers, key) {
  const values = await Promise.all(servers.map((address) => rawValue(address, key)));
  return servers.filter((_, at) => values[at]);
}
