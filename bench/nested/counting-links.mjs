// Counts the round trips that a call makes one after another, however many servers it asks at once.
//
// The links hold the replies of all servers until the traffic has paused, and then pass them on together. So all that
// a client could send without a reply is one trip. A server that stalls can add to the count, but nothing hides a trip.
import { once } from 'node:events';
import { connect, createServer } from 'node:net';

const LOOPBACK = '127.0.0.1';
/** In milliseconds. */
const PAUSE = 40;

/** Puts a link before each server, for as long as the process lives. The `servers` keep their names on the ring. */
export async function startCountingLinks(addresses) {
  const held = [];
  let trips = 0;
  let timer;

  function passOn() {
    if (held.length > 0) trips++;
    for (const { socket, chunk } of held.splice(0)) socket.write(chunk);
  }

  function awaitPause() {
    clearTimeout(timer);
    timer = setTimeout(passOn, PAUSE);
  }

  async function startLink(address) {
    const { hostname, port } = new URL(`tcp://${address}`);
    const listener = createServer({ noDelay: true }, (socket) => {
      const upstream = connect({ host: hostname, port, noDelay: true });
      socket.on('data', awaitPause).pipe(upstream);
      upstream.on('data', (chunk) => {
        held.push({ socket, chunk });
        awaitPause();
      });
    });
    await once(listener.listen(0, LOOPBACK), 'listening');
    return { host: LOOPBACK, port: listener.address().port, name: address };
  }

  return {
    servers: await Promise.all(addresses.map(startLink)),
    async tripsOf(work) {
      const before = trips;
      await work();
      return trips - before;
    },
  };
}
