import { randomBytes } from 'node:crypto';
import { describe, expect, test, vi } from 'vitest';
import { DEPLOYMENT_NAMES, deploy } from '../support/deployments.js';
import { numbered, openClient, openStore, openTwins, unique, withCode } from '../support/servers.js';

describe.each(DEPLOYMENT_NAMES)('over %s', (name) => {
  const options = deploy(name);
  const start = () => [openClient({ timeout: '5s', ...options }), unique()];

  test.each(['', 'a\r\nEND\r\nb', 'VALUE x 0 1', '\r\n\r\n', 'a\\nb', 'éééoào😀'])(
    'the text %j comes back',
    async (value) => {
      const [client, key] = start();
      expect(await client.set(key, value)).toBe(true);
      expect(await client.get(key)).toBe(value);
    },
  );

  test('large bytes and text come back, though reads split them anywhere', async () => {
    const [client, key] = start();
    const [bytes, text] = [randomBytes(900_000), 'é😀a'.repeat(100_000)];
    await client.setMany([
      { key, value: bytes },
      { key: `${key}é`, value: text },
    ]);
    expect((await client.getBuffer(key)).equals(bytes)).toBe(true);
    expect((await client.get(`${key}é`)) === text).toBe(true);
  });

  test('add, replace, append, prepend and delete tell whether they did anything', async () => {
    const [client, key] = start();
    const absent = [client.replace(key, 'x'), client.append(key, 'x'), client.prepend(key, 'x'), client.delete(key)];
    expect(await Promise.all(absent)).toEqual([false, false, false, false]);
    expect([await client.add(key, 'x'), await client.add(key, 'y')]).toEqual([true, false]);
    const present = [
      client.replace(key, 'b'),
      client.append(key, 'c'),
      client.prepend(key, 'a'),
      client.get(key),
      client.delete(key),
      client.get(key),
    ];
    expect(await Promise.all(present)).toEqual([true, true, true, 'abc', true, undefined]);
  });

  test('cas stores only over the item that gets saw', async () => {
    const [client, key] = start();
    expect([await client.gets(key), await client.cas(key, 'x', 1n)]).toEqual([undefined, false]);
    await client.set(key, 'first', { flags: 2 ** 32 - 1 });
    const seen = await client.gets(key);
    expect(seen).toEqual({ value: 'first', flags: 2 ** 32 - 1, cas: expect.any(BigInt) });
    expect([await client.cas(key, 'second', seen.cas), await client.cas(key, 'third', seen.cas)]).toEqual([
      true,
      false,
    ]);
    expect(await client.gets(key)).toMatchObject({ value: 'second', flags: 0 });
  });

  test('counters keep all 64 bits, wrap upwards and stop at 0', async () => {
    const [client, key] = start();
    expect(await client.incr(key)).toBeUndefined();
    const most = 2n ** 64n - 1n;
    await client.set(key, '11');
    // The largest count comes last, because memcached 1.6.18 sometimes refuses to read one of 2^63 or more.
    const steps = [client.incr(key, most), client.decr(key), client.decr(key, 100), client.incr(key, most)];
    expect(await Promise.all(steps)).toEqual([10n, 9n, 0n, most]);
  });

  test('counting a text is an error, and the next call works', async () => {
    const [client, key] = start();
    await client.set(key, 'text');
    await expect(client.incr(key)).rejects.toMatchObject(withCode('SERVER', /non-numeric/));
    expect(await client.get(key)).toBe('text');
  });

  test('touch and getAndTouch change the TTL', async () => {
    const [client, key] = start();
    expect([await client.touch(key, '1m'), await client.getAndTouch(key, '1m')]).toEqual([false, undefined]);
    await client.set(key, 'value');
    expect([await client.touch(key, '60d'), await client.getAndTouch(key, '1m')]).toEqual([true, 'value']);
    await client.touch(key, -1);
    expect(await client.get(key)).toBeUndefined();
  });

  test("batches keep the caller's order, with misses and repeats", async () => {
    const [client, prefix] = start();
    const keys = numbered(3000, prefix);
    const isStored = (_, at) => at % 3 > 0;
    await client.setMany(keys.filter(isStored).map((key) => ({ key, value: key })));
    expect(await client.getMany([...keys, keys[1]])).toEqual([
      ...keys.map((key, at) => (isStored(key, at) ? key : undefined)),
      keys[1],
    ]);
    expect(await client.deleteMany(keys)).toEqual(keys.map(isStored));
    expect([await client.getMany([]), await client.setMany([]), await client.deleteMany([])]).toEqual([[], [], []]);
  });

  test('calls on one key arrive in call order', async () => {
    const [client, key] = start();
    const values = numbered(200).map((value, at) => (at % 50 === 0 ? value.padEnd(5000) : value));
    const calls = values.map((value) => Promise.all([client.set(key, value), client.get(key)]));
    expect((await Promise.all(calls)).map(([, value]) => value)).toEqual(values);
  });

  test('a value above the limit is refused', async () => {
    const [client, key] = start();
    await expect(client.set(key, Buffer.alloc(2_000_000))).rejects.toMatchObject({ code: 'VALUE_TOO_LARGE' });
    expect(Object.values(await client.ping()).every((ping) => ping.up)).toBe(true);
  });

  test('the store loads once, and its invalidations reach another store', async () => {
    const [store, twin] = openTwins(options);
    const load = vi.fn(async () => new Date(5));
    const loads = [store, twin, store, twin].map((each) => each.getOrSet('date', load, { tags: ['time'] }));
    expect(await Promise.all(loads)).toEqual(Array(4).fill(new Date(5)));
    expect(load).toHaveBeenCalledOnce();
    await store.set('plain', 1);
    await twin.invalidateTags(['time']);
    expect(await store.getMany(['date', 'plain'])).toEqual([undefined, 1]);
    await twin.clear();
    expect(await store.get('plain')).toBeUndefined();
    expect([...store.errors, ...twin.errors]).toEqual([]);
  });

  test('the store keeps a value in chunks', async () => {
    const store = openStore({ ...options, timeout: '5s', maxValueSize: 4_000_000 });
    const value = randomBytes(3_000_000);
    await store.set('large', value);
    expect((await store.get('large')).equals(value)).toBe(true);
  });
});

describe.each(DEPLOYMENT_NAMES.filter((name) => name !== 'twemproxy'))('the servers behind %s', (name) => {
  const options = deploy(name);

  test('give their version and statistics, and can be flushed', async () => {
    const client = openClient(options);
    await client.set('key', 'value');
    const versions = await client.version();
    const stats = await client.stats();
    expect(Object.keys(versions)).toEqual(client.servers.map((server) => server.name));
    expect(Object.values(stats).map((each) => each.version)).toEqual(Object.values(versions));
    await client.flushAll();
    expect(await client.get('key')).toBeUndefined();
  });
});
