// Sends requests on bare sockets, one for each caller. Node's HTTP client would cost more than the apps under test, and
// take the cores from them.
import { connect } from 'node:net';
import { createRounds, forEachNumber } from '../callers.mjs';
import { createOrigin } from '../orders.mjs';
import { serve } from '../processes.mjs';
import { isMiss } from './misses.mjs';

const { url, workload } = JSON.parse(process.argv[2]);
const { keys, callers } = workload;
const { host, hostname, port } = new URL(url);
const origin = createOrigin(workload);
const requestFor = (id) => Buffer.from(`GET /orders/${id} HTTP/1.1\r\nHost: ${host}\r\n\r\n`);
const requests = Array.from({ length: keys }, (_, id) => requestFor(id));
const bodies = Array.from({ length: keys }, (_, id) => JSON.stringify(origin.expected(id)));
const readBuffer = Buffer.alloc(65_536);

/** Opens a connection, and gives a function that sends one request on it and resolves to the whole reply. */
function openConnection() {
  let reply = '';
  let answer;
  function onRead(length) {
    reply += readBuffer.latin1Slice(0, length);
    const headEnd = reply.indexOf('\r\n\r\n');
    if (headEnd < 0) return;
    const bodyLength = Number(/^content-length: (\d+)/im.exec(reply)[1]);
    if (reply.length >= headEnd + 4 + bodyLength) answer(reply);
  }
  const socket = connect({ host: hostname, port, noDelay: true, onread: { buffer: readBuffer, callback: onRead } });
  return (request) =>
    new Promise((resolve) => {
      reply = '';
      answer = resolve;
      socket.write(request);
    });
}

const connections = Array.from({ length: callers }, openConnection);
// The origin repeats its orders, so the new id of a miss has the body that the hit would have had.
const call = (number, caller) =>
  connections[caller](isMiss(workload, number) ? requestFor(keys + number) : requests[number % keys]);

function check(reply, number) {
  if (reply.startsWith('HTTP/1.1 200 ') && reply.slice(reply.indexOf('\r\n\r\n') + 4) === bodies[number % keys]) return;
  throw new Error(`A wrong reply came for order ${number % keys}:\n${reply}`);
}

await forEachNumber(keys, callers, async (id, caller) => check(await connections[caller](requests[id]), id));
serve({ round: createRounds(workload, call, check) });
