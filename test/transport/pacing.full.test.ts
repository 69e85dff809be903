import { expect, onTestFinished, test } from 'vitest';
import { echo, item, scripted, silent } from '../support/faults.js';
import { failureOf, numbered, openClient, openStore, sharedCluster, unique } from '../support/servers.js';
import { dial, listen } from '../support/wire.js';

const cluster = sharedCluster({ nodes: 1, args: ['-m', '256'] });
const itemsOf = (keys, value) => keys.map((key) => ({ key, value }));
const TIMEOUT = 300;
/** The slow server needs three timeouts for this many answers. */
const MANY = 1080;

/** A server that sends 12 items or lines every 10 ms. Each key holds its own name. */
async function slowServer() {
  const pieces = [];
  const timer = setInterval(() => {
    for (const send of pieces.splice(0, 12)) send();
  }, 10);
  onTestFinished(() => clearInterval(timer));
  return scripted((line, socket) => {
    const [verb, ...keys] = line.split(' ');
    const reply = verb === 'get' ? [...keys.map((key) => item(key, key)), 'END\r\n'] : ['STORED\r\n'];
    pieces.push(...reply.map((piece) => () => socket.write(piece)));
  });
}

/** A link that passes on so many bytes of replies a second. */
async function narrowLink(address, bytesPerSecond) {
  const link = await listen((socket) => {
    const upstream = dial(address).on('error', () => {});
    upstream.on('data', (chunk) => {
      upstream.pause();
      socket.write(chunk);
      setTimeout(() => upstream.resume(), (1000 * chunk.length) / bytesPerSecond);
    });
    socket.on('close', () => upstream.destroy()).pipe(upstream);
  });
  onTestFinished(() => link.close());
  return link;
}

test('a batch of reads outlasts the timeout while values keep coming', async () => {
  const client = openClient({ servers: (await slowServer()).address, timeout: TIMEOUT });
  expect(await client.getMany(numbered(MANY))).toEqual(numbered(MANY));
});

test('a batch of writes outlasts the timeout, and so do the calls behind it', async () => {
  const server = await slowServer();
  const client = openClient({ servers: server.address, timeout: TIMEOUT });
  const [stored, behind] = await Promise.all([client.setMany(itemsOf(numbered(MANY), 'x')), client.get('behind')]);
  expect(stored).toEqual(Array(MANY).fill(true));
  expect(behind).toBe('behind');
  expect(server.accepted).toBe(1);
});

test('single calls keep their own deadlines once the batch is over', async () => {
  const client = openClient({ servers: (await slowServer()).address, timeout: TIMEOUT });
  await client.getMany(numbered(MANY));
  const singles = Promise.all(numbered(MANY).map((key) => client.set(key, 'x')));
  await expect(singles).rejects.toMatchObject({ code: 'TIMEOUT' });
});

test.each([1, 10, 360])('a burst of batches of %i keys outlasts the timeout too', async (size) => {
  const client = openClient({ servers: (await slowServer()).address, timeout: TIMEOUT });
  const batches = numbered(MANY / size).map((prefix) => numbered(size, prefix));
  expect(await Promise.all(batches.map((keys) => client.getMany(keys)))).toEqual(batches);
});

test('workers that each wait for their last batch never time out, though every answer is late', async () => {
  const client = openClient({ servers: (await slowServer()).address, timeout: TIMEOUT });
  const work = async (name) => {
    for (const round of numbered(3, name)) await client.getMany(numbered(100, round));
    return name;
  };
  expect(await Promise.all(numbered(8).map(work))).toEqual(numbered(8));
});

test('a steady stream of batches that is too much for the server times out, and does not queue without end', async () => {
  const client = openClient({ servers: (await slowServer()).address, timeout: TIMEOUT });
  let sent = 0;
  const failure = await new Promise((resolve) => {
    const timer = setInterval(() => client.getMany(numbered(36, `batch${sent++}`)).catch(resolve), 10);
    onTestFinished(() => clearInterval(timer));
  });
  expect(failure).toMatchObject({ code: 'TIMEOUT' });
  expect(sent * 10).toBeLessThan(6 * TIMEOUT);
});

test("ten of a store's getMany of 1,000 keys all hit over a link of 2 MB/s", async () => {
  const [writer, keys] = [openStore({ servers: cluster.servers, timeout: '10s' }), numbered(10_000)];
  await writer.setMany(itemsOf(keys, 'v'.repeat(500)));
  const { address } = await narrowLink(cluster.servers[0], 2_000_000);
  const reader = openStore({ servers: address, namespace: writer.namespace });
  const batches = Array.from({ length: 10 }, (_, at) => reader.getMany(keys.slice(1000 * at, 1000 * at + 1000)));
  expect((await Promise.all(batches)).flat().filter(Boolean)).toHaveLength(10_000);
  expect(reader.errors).toEqual([]);
});

test('a server that falls silent in the middle of a batch fails all the rest together', async () => {
  let answers = 0;
  const server = await scripted((line) => (answers++ < 3 ? echo(line) : undefined));
  const client = openClient({ servers: server.address, timeout: TIMEOUT });
  const batch = failureOf(client.getMany(numbered(100_000)));
  const behind = failureOf(client.get('behind'));
  expect(await batch).toMatchObject({ code: 'TIMEOUT' });
  expect(await behind).toBe(await batch);
});

test('a batch is not refused for lack of room, and takes no room from other calls', async () => {
  const client = openClient({ servers: cluster.servers, maxPending: 2, maxPendingBytes: 100 });
  const keys = numbered(500, unique());
  const [stored, last] = await Promise.all([client.setMany(itemsOf(keys, 'x')), client.get(keys.at(-1))]);
  expect(stored).toEqual(Array(500).fill(true));
  expect(last).toBe('x');
});

test('only a few megabytes of a batch are written before the server answers', async () => {
  const server = await silent();
  const client = openClient({ servers: server.address, timeout: TIMEOUT });
  await failureOf(client.setMany(itemsOf(numbered(30_000), 'x'.repeat(900))));
  expect(server.lines.filter((line) => line.startsWith('set')).length).toBeLessThan(5000);
});

test('a batch of 3,000 small keys is written whole before any answer', async () => {
  // The server answers nothing until it has the last key, so a batch that took two round trips would time out.
  const server = await scripted((line) => (line.endsWith(' key:2999') ? server.lines.map(echo).join('') : undefined));
  expect(await openClient({ servers: server.address }).getMany(numbered(3000))).toEqual(numbered(3000));
});

test('calls on a key keep their order across the windows of several batches', async () => {
  const client = openClient({ servers: cluster.servers, poolSize: 2, timeout: '10s' });
  const keys = numbered(40_000, unique());
  const [, before, , after] = await Promise.all([
    client.setMany(itemsOf(keys, 'old')),
    client.getMany(keys),
    client.set(keys.at(-1), 'new'),
    client.get(keys.at(-1)),
  ]);
  expect(new Set(before)).toEqual(new Set(['old']));
  expect(after).toBe('new');
});

test('100 MB of large values are stored and read back in one batch each', async () => {
  const client = openClient({ servers: cluster.servers, maxPendingBytes: 2 ** 20, timeout: '5s' });
  const keys = numbered(200, unique());
  const value = 'v'.repeat(500_000);
  await client.setMany(itemsOf(keys, value));
  expect((await client.getMany(keys)).filter((found) => found === value)).toHaveLength(200);
});
