import { expect, test } from 'vitest';
import { echo, item, scripted } from '../support/faults.js';
import { numbered, openClient, ownCluster } from '../support/servers.js';

const outcomesOf = async (calls) =>
  (await Promise.allSettled(calls)).map(({ value, reason }) => (reason ? reason.code : value));

/** What becomes of a write that is in flight behind a refused one. */
async function writeBehind(refusal) {
  const server = await scripted((line) => (line.includes('refused') ? `${refusal}\r\n` : 'STORED\r\n'));
  const client = openClient({ servers: server.address });
  const [, behind] = await outcomesOf([client.set('refused', 'x'), client.set('behind', 'x')]);
  return behind;
}

test.each([
  'SERVER_ERROR object too large for cache',
  'SERVER_ERROR out of memory storing object',
  'SERVER_ERROR Out of memory during read',
  'SERVER_ERROR out of memory',
  'CLIENT_ERROR cannot increment or decrement non-numeric value',
  'SERVER_ERROR Connection refused',
  'SERVER_ERROR backend failure',
])('%j answers one command, so the next reply belongs to the next call', async (line) => {
  expect(await writeBehind(line)).toBe(true);
});

test.each([
  'SERVER_ERROR out of memory writing get response',
  'SERVER_ERROR out of memory reading request',
  'SERVER_ERROR out of memory writing stats',
  'SERVER_ERROR a reason that we have never seen',
  'CLIENT_ERROR bad command line format',
  'CLIENT_ERROR bad data chunk',
  'ERROR',
])('after %j no further reply is trusted', async (line) => {
  expect(await writeBehind(line)).toBe('NODE_UNAVAILABLE');
});

test("no call gets another call's answer when memcached runs out of memory for a get", async () => {
  const { servers } = await ownCluster({ nodes: 1, args: ['-t', '1', '-o', 'read_buf_mem_limit=1'] });
  const keys = numbered(1200, 'k');
  await openClient({ servers }).setMany([
    ...keys.map((key) => ({ key, value: key })),
    { key: 'n1', value: '100' },
    { key: 'n2', value: '200' },
  ]);
  const client = openClient({ servers });
  const [, first, added, values] = await outcomesOf([
    client.set('a', 'x'),
    client.incr('n1'),
    client.add('k:0', 'other'),
    client.getMany(keys),
    client.incr('n2'),
    client.set('b', 'x'),
  ]);
  expect(first).toBe('NODE_UNAVAILABLE');
  expect(added).toBe('NODE_UNAVAILABLE');
  expect(values).toEqual(keys);
});

test.each([
  ['twemproxy refuses the whole get', () => 'SERVER_ERROR Connection refused\r\n'],
  [
    "memcached's proxy puts the error among the values",
    (keys) =>
      keys.map((key) => (key === 'dead' ? 'SERVER_ERROR backend failure\r\n' : item(key, key))).join('') +
      (keys.length > 1 ? 'END\r\n' : ''),
  ],
])('one dead key fails no other, and reads still settle in call order, when %s', async (_, refuse) => {
  const server = await scripted((line) => (line.includes('dead') ? refuse(line.split(' ').slice(1)) : echo(line)));
  const client = openClient({ servers: server.address });
  // Enough keys for several gets, of which only the first is refused.
  const keys = ['first', 'dead', ...numbered(3000)];
  const settled = [];
  const outcomes = await outcomesOf(keys.map((key) => client.get(key).finally(() => settled.push(key))));
  expect(outcomes).toEqual(keys.with(1, 'SERVER'));
  expect(settled).toEqual(keys);
});

test('once a get has been refused, later refusals leave the socket and the writes behind them alone', async () => {
  const server = await scripted((line) => {
    if (line.startsWith('set')) return 'STORED\r\n';
    return line.includes('dead') ? 'SERVER_ERROR Connection refused\r\n' : echo(line);
  });
  const client = openClient({ servers: server.address });
  await outcomesOf([client.get('dead')]);
  expect(await outcomesOf([client.get('dead'), client.get('a'), client.set('a', 'x')])).toEqual(['SERVER', 'a', true]);
  expect(server.accepted).toBe(1);
});
