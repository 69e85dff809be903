import { onTestFinished } from 'vitest';
import { proxied } from './faults.js';
import { openStore } from './servers.js';
import { dial, listen } from './wire.js';

/** A store that reaches the servers over links of its own, as another process would. Each keeps its name on the ring. */
export async function openLinked(addresses, options) {
  const { proxies } = await proxied(addresses);
  const servers = proxies.map(({ listener }, at) => ({ host: '127.0.0.1', port: listener.port, name: addresses[at] }));
  return Object.assign(openStore({ servers, ...options }), { links: proxies });
}

/**
 * A link that counts round trips. It passes replies on only once they have paused, so all that a client could send
 * without them is one trip.
 */
export async function countingLink(address) {
  const link = { trips: 0, address: '' };
  const listener = await listen((socket) => {
    const upstream = dial(address).on('error', () => {});
    let replies = [];
    let timer: NodeJS.Timeout;
    const passOn = () => {
      link.trips++;
      socket.write(Buffer.concat(replies));
      replies = [];
    };
    socket.on('data', (chunk) => upstream.write(chunk)).on('close', () => upstream.destroy());
    upstream.on('data', (chunk) => {
      replies.push(chunk);
      clearTimeout(timer);
      timer = setTimeout(passOn, 40);
    });
  });
  onTestFinished(() => listener.close());
  return Object.assign(link, {
    address: listener.address,
    /** The round trips that some work takes. */
    async tripsOf(work) {
      const before = link.trips;
      await work();
      return link.trips - before;
    },
  });
}

/** A link that passes on one line of requests every so many milliseconds. The test closes it. */
export function slowLink(address, milliseconds) {
  return listen((socket) => {
    const upstream = dial(address).on('error', () => {});
    let unsent = '';
    const timer = setInterval(() => {
      const line = unsent.slice(0, unsent.indexOf('\n') + 1);
      unsent = unsent.slice(line.length);
      upstream.write(line, 'latin1');
    }, milliseconds);
    socket.setEncoding('latin1').on('data', (text) => (unsent += text));
    socket.on('close', () => {
      clearInterval(timer);
      upstream.destroy();
    });
    upstream.pipe(socket);
  });
}
