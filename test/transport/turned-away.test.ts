import { once } from 'node:events';
import { expect, onTestFinished, test } from 'vitest';
import { proxied, scripted } from '../support/faults.js';
import { failureOf, numbered, openClient, ownCluster, withCode } from '../support/servers.js';
import { dial } from '../support/wire.js';

/** Opens sockets until the server turns one away. Returns a function that closes them. */
async function fill(address) {
  const sockets = [];
  const free = () => void sockets.map((socket) => socket.destroy());
  onTestFinished(free);
  for (let answer = ''; !answer.includes('Too many'); ) {
    const socket = dial(address).on('error', () => {});
    sockets.push(socket);
    socket.write('version\r\n');
    answer = String(await once(socket, 'data').catch(() => 'Too many'));
  }
  return free;
}

const smallServer = () => ownCluster({ nodes: 1, args: ['-t', '1', '-c', '30'] });

test('a server at its connection limit is marked down, and comes back when it has room', async () => {
  const [address] = (await smallServer()).servers;
  const free = await fill(address);
  const { proxies, servers } = await proxied([address]);
  const client = openClient({ servers });
  const down = once(client, 'nodeDown');
  for (const key of numbered(200)) await expect(client.get(key)).rejects.toMatchObject({ code: 'NODE_UNAVAILABLE' });
  await down;
  expect(proxies[0].listener.accepted).toBeLessThan(20);

  free();
  await once(client, 'nodeUp');
  expect(await client.set('key', 'x')).toBe(true);
});

test('the error names the limit, and a socket that got in before keeps working', async () => {
  const server = await scripted((line) =>
    line.startsWith('stats') ? 'ERROR Too many open connections\r\n' : 'STORED\r\n',
  );
  const client = openClient({ servers: server.address });
  await client.set('key', 'x');
  await expect(client.stats()).rejects.toMatchObject(withCode('NODE_UNAVAILABLE', /Raise its -c/));
  expect(await client.set('key', 'x')).toBe(true);
  expect(server.accepted).toBe(2);
});

test.each([undefined, { username: 'app', password: 'open-sesame' }])(
  'a server that requires SASL is named as a cause, with the login %j',
  async (auth) => {
    // -S implies this flag, and also needs SASL's own set-up on the machine.
    const { servers } = await ownCluster({ nodes: 1, args: ['-B', 'binary'] });
    const error = await failureOf(openClient({ servers, auth, timeout: 300 }).get('key'));
    expect(error.message).toMatch(/SASL/);
  },
);

test('a socket with unanswered writes is reset, so that the kernel does not deliver them later', async () => {
  let ending: Promise<unknown[]>;
  const server = await scripted((line, socket) => {
    if (!line.startsWith('set')) return 'END\r\n';
    ending = once(socket, 'error');
  });
  await failureOf(openClient({ servers: server.address, timeout: 200 }).set('key', 'x'));
  expect(await ending).toMatchObject([{ code: 'ECONNRESET' }]);
});
