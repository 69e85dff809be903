import { describe, expect, test } from 'vitest';
import { run } from '../support/processes.js';
import { SEED, seeded } from '../support/random.js';
import { numbered, openClient, ownCluster } from '../support/servers.js';
import { dial, raw } from '../support/wire.js';

const both = (args = []) =>
  Promise.all(['embedded', 'memcached'].map((engine) => ownCluster({ nodes: 1, engine, args })));

async function embedded(args = []) {
  const cluster = await ownCluster({ nodes: 1, engine: 'embedded', args });
  const client = openClient({ servers: cluster.servers, timeout: '10s' });
  return { cluster, client, stats: async (group?) => (await client.stats(group))[cluster.servers[0]] };
}

test('memccapable passes its text protocol tests', async () => {
  const [{ host, port }] = (await embedded()).cluster.nodes;
  const { code, stdout } = await run('memccapable', ['-a', '-h', host, '-p', String(port)]);
  expect([code, stdout]).toEqual([0, expect.stringContaining('All tests passed')]);
});

describe('beside the real memcached', () => {
  /**
   * Too large for a double, but no sum reaches 2^63. From there on, memcached 1.6.18 looks for a minus sign beyond the
   * end of the item, and so refuses a counter or not by what its memory held before.
   */
  const LARGE_COUNT = String(2n ** 53n + 1n);

  function randomCommand(random) {
    const { pick } = random;
    const key = () => pick(['a', 'b', 'c', 'n', '\xc3\xa9', 'k'.repeat(250)]);
    const exptime = () => pick([0, 0, 0, 0, 1000, -1, 2_592_000, 2_592_001, 2 ** 31 - 1]);
    const value = pick(['', '0', '9', '10', ' 7', LARGE_COUNT, 'text', 'a\r\nEND', 'x'.repeat(300)]);
    const quiet = pick(['', '', '', '', ' noreply']);
    const storage = (verb, name = key(), cas = '') =>
      `${verb} ${name} ${pick([0, 1, 2 ** 32 - 1])} ${exptime()} ${value.length}${cas}${quiet}\r\n${value}`;
    return pick([
      () => storage('set'),
      () => storage(pick(['add', 'replace'])),
      () => storage(pick(['append', 'prepend']), pick(['a', 'b'])),
      () => storage('cas', key(), ' 999999999'),
      () => `${pick(['get', 'gets'])} ${key()} ${key()}`,
      () => `${pick(['gat', 'gats'])} ${exptime()} ${key()}`,
      () => `${pick(['incr', 'decr'])} ${pick(['c', 'n'])} ${pick([1, 10, LARGE_COUNT, '-1', 'x'])}${quiet}`,
      () => `${pick([`delete ${key()}`, `touch ${key()} ${exptime()}`])}${quiet}`,
      () =>
        pick([
          '',
          'bogus',
          'get',
          'touch a',
          'touch a x',
          'delete a 5',
          'incr a',
          'set a 0 0',
          'set a x 0 1',
          'set a 0 0 1\r\nxyz',
          'verbosity 0',
        ]),
    ])();
  }

  /**
   * CAS tokens are compared by the order in which they first show. memcached pads a shrinking counter
   * only if nothing else holds the item just then, so padding is dropped, and no counter is appended to.
   */
  function normalise(replies) {
    const tokens = new Map();
    const ordinal = (token) => tokens.get(token) ?? tokens.set(token, tokens.size).get(token);
    return replies
      .replace(
        /^(VALUE [cn] \d+) \d+(.*\r\n)(\d+) *(?=\r)/gm,
        (_, head, rest, digits) => `${head} ${digits.length}${rest}${digits}`,
      )
      .replace(/^(VALUE \S+ \d+ \d+) (\d+)/gm, (_, head, token) => `${head} #${ordinal(token)}`)
      .split(/VERSION .*\r\n/);
  }

  test.each([[[]], [['-C']]])('it gives the same replies to 5,000 random commands, under %j', async (args) => {
    const random = seeded(SEED);
    const commands = Array.from({ length: 5000 }, () => randomCommand(random));
    const script = commands.map((command) => `${command}\r\nversion\r\n`).join('');
    const [ours, real] = await Promise.all(
      (await both(args)).map(async ({ servers }) => normalise(await raw(servers[0], script))),
    );
    expect(real).toHaveLength(commands.length + 1);
    const first = real.findIndex((reply, at) => reply !== ours[at]);
    expect([commands[first], ours[first]]).toEqual([commands[first], real[first]]);
  });

  test('its counters wrap around in the same way', async () => {
    const script = 'set n 0 0 1\r\n5\r\nincr n 18446744073709551615\r\n';
    const replies = await Promise.all((await both([])).map(({ servers }) => raw(servers[0], script)));
    expect(replies).toEqual(['STORED\r\n4\r\n', 'STORED\r\n4\r\n']);
  });

  test.each([[[]], [['-f', '2', '-n', '100', '-I', '2m']]])(
    'it fills the same slab classes, under %j',
    async (args) => {
      const random = seeded(SEED);
      const sizes = [...Array.from({ length: 200 }, () => Math.floor(2 ** (16 * random()))), 700_000];
      const items = sizes.map((size, at) => ({ key: `key:${at}`, value: Buffer.alloc(size), flags: at % 2 }));
      const [ours, real] = await Promise.all(
        (await both(args)).map(async ({ servers }) => {
          const client = openClient({ servers, timeout: '10s' });
          await client.setMany(items);
          const groups = await Promise.all(['settings', 'slabs', 'items'].map((group) => client.stats(group)));
          return Object.assign({}, ...groups.flatMap(Object.values));
        }),
      );
      expect(Object.keys(ours).length).toBeGreaterThan(50);
      expect(real).toMatchObject(ours);
    },
  );

  test('it refuses a value that is too large, and drops the old one', async () => {
    const script = `set k 0 0 1\r\nx\r\nset k 0 0 1048517\r\n${'x'.repeat(1_048_517)}\r\nget k\r\n`;
    const replies = await Promise.all((await both()).map(({ servers }) => raw(servers[0], script)));
    expect(replies).toEqual(Array(2).fill('STORED\r\nSERVER_ERROR object too large for cache\r\nEND\r\n'));
  });
});

describe('at its memory limit', () => {
  const value = Buffer.alloc(100_000);

  test('it evicts the least recently used of the same class, and no other', async () => {
    const { client, stats } = await embedded(['-m', '2']);
    await client.set('small', 'x');
    const keys = numbered(30);
    for (const key of keys) {
      await client.set(key, value);
      await client.get(keys[0]);
    }
    const kept = (await client.getMany(['small', keys[0], keys[1], keys[29]])).map(Boolean);
    expect(kept).toEqual([true, true, false, true]);
    expect(await stats()).toMatchObject({ curr_items: '11', evictions: '20' });
  });

  test('it answers an error under -M, and keeps what it has', async () => {
    const { client, stats } = await embedded(['-m', '1', '-M']);
    await client.setMany(numbered(10).map((key) => ({ key, value })));
    await expect(client.set('more', value)).rejects.toThrow(/out of memory/);
    expect(await stats()).toMatchObject({ curr_items: '10', evictions: '0' });
  });
});

test('its clock can be moved', async () => {
  const { cluster, client } = await embedded();
  await client.setMany([
    { key: 'hour', value: 'x', ttl: '1h' },
    { key: 'months', value: 'x', ttl: '60d' },
  ]);
  cluster.advanceClock('61m');
  expect(await client.getMany(['hour', 'months'])).toEqual([undefined, 'x']);
  cluster.advanceClock('60d');
  expect(await client.get('months')).toBeUndefined();
});

test('it reads commands that come a byte at a time', async () => {
  const socket = dial((await embedded()).cluster.servers[0]);
  const replies = socket.toArray();
  for (const byte of 'set k 0 0 4\r\na\r\nb\r\nget k\r\nquit\r\n')
    await new Promise((sent) => socket.write(byte, () => setImmediate(sent)));
  expect((await replies).join('')).toBe('STORED\r\nVALUE k 0 4\r\na\r\nb\r\nEND\r\n');
});
