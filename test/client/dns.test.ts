import { spawn } from 'node:child_process';
import dns from 'node:dns';
import { once } from 'node:events';
import { userInfo } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import { createServer } from 'node:tls';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { makeCertificates } from '../support/deployments.js';
import { echo, scripted } from '../support/faults.js';
import { scratchFolder } from '../support/processes.js';
import {
  captureWarnings,
  failureOf,
  numbered,
  openClient,
  openStore,
  ownCluster,
  withCode,
} from '../support/servers.js';
import { raw } from '../support/wire.js';

const [A, B, C] = ['127.0.0.1', '127.0.0.2', '127.0.0.3'];
const hostsOf = (client) => client.servers.map(({ host }) => host);

/** A name whose `answer` is a list of addresses, an error, or `undefined` for silence. `asked` has each callback. */
function resolver(answer) {
  const name = {
    answer,
    asked: [],
    lookup(_host, _options, done) {
      name.asked.push(done);
      if (name.answer instanceof Error) done(name.answer);
      else if (name.answer)
        done(
          null,
          name.answer.map((address) => ({ address, family: address.includes(':') ? 6 : 4 })),
        );
    },
  };
  return name;
}

/** Starts three servers on one port, each with an address of its own, as pods have. Resolves with the port. */
async function pods() {
  const [{ port }] = (await ownCluster({ nodes: 1 })).nodes;
  for (const host of [B, C]) {
    const child = spawn('memcached', ['-u', userInfo().username, '-l', host, '-p', String(port)], { stdio: 'ignore' });
    onTestFinished(() => void child.kill('SIGKILL'));
    await vi.waitFor(() => raw(`${host}:${port}`, ''), 10_000);
  }
  return port;
}

describe('discovery.dns', () => {
  test('makes a server of each address, in whatever order they come', async () => {
    const dns = `cache.test:${await pods()}`;
    const [writer, reader] = [
      [A, B, C],
      [C, A, B, A],
    ].map((answer) => openClient({ discovery: { dns }, lookup: resolver(answer).lookup, placement: 'memjs' }));
    const keys = numbered(60);
    await writer.setMany(keys.map((key) => ({ key, value: key })));
    expect(await reader.getMany(keys)).toEqual(keys);
    for (const stats of Object.values(await reader.stats())) expect(Number(stats.curr_items)).toBeGreaterThan(0);
    expect(hostsOf(reader)).toEqual([A, B, C]);
  });

  test('resizes a store warmly', async () => {
    const name = resolver([A, B]);
    const discovery = { dns: `cache.test:${await pods()}`, interval: 20 };
    const store = openStore({ discovery, lookup: name.lookup, warmFor: '1m' });
    const keys = numbered(200);
    await store.setMany(keys.map((key) => ({ key, value: key })));
    name.answer = [C, B, A];
    await expect.poll(() => hostsOf(store.client)).toEqual([A, B, C]);
    expect(await store.getMany(keys)).toEqual(keys);
  });

  const badAnswers = [
    ['fails', Object.assign(new Error('getaddrinfo ENOTFOUND'), { code: 'ENOTFOUND' }), /ENOTFOUND/],
    ['is empty', [], /no address/],
    ['never comes', undefined, /no answer within/],
  ];

  async function scene(answer) {
    const name = resolver(answer);
    const discovery = { dns: `cache.test:${(await scripted(echo)).port}`, interval: 20 };
    return { name, client: openClient({ discovery, lookup: name.lookup, connectTimeout: 200 }) };
  }

  test.each(badAnswers)('keeps the last list, and reports it, when the answer %s', async (_, answer, why) => {
    const { name, client } = await scene([A]);
    await client.get('key');
    name.answer = answer;
    expect(await once(client, 'error')).toMatchObject([withCode('NODE_UNAVAILABLE', why)]);
    expect(await client.get('key')).toBe('key');
  });

  test.each(badAnswers)(
    'rejects calls while the first answer %s, and works once there is one',
    async (_, answer, why) => {
      const { name, client } = await scene(answer);
      await expect(client.get('key')).rejects.toMatchObject(withCode('NODE_UNAVAILABLE', why));
      name.answer = [A];
      await expect.poll(() => client.get('key').catch(() => {})).toBe('key');
    },
  );

  test.each(badAnswers)(
    'fails calls at once, with no lookup of theirs, after a first answer that %s',
    async (_, answer) => {
      const { name, client } = await scene(answer);
      const first = await failureOf(client.get('key'));
      for (const key of numbered(100)) expect(await failureOf(client.get(key))).toBe(first);
      expect(name.asked).toHaveLength(1);
    },
  );

  test('asks again long before the interval while it has no list, and less and less often', async () => {
    const name = resolver([]);
    const discovery = { dns: `cache.test:${(await scripted(echo)).port}`, interval: '1h' };
    const [client, start] = [openClient({ discovery, lookup: name.lookup }), performance.now()];
    await expect.poll(() => client.get('key').catch(() => name.asked.length)).toBeGreaterThanOrEqual(5);
    expect(performance.now() - start).toBeGreaterThan(500);
    name.answer = [A];
    await expect.poll(() => client.get('key').catch(() => {})).toBe('key');
  });

  test('uses an answer that comes late', async () => {
    const { name, client } = await scene(undefined);
    await failureOf(client.get('key'));
    name.asked[0](null, A, 4);
    await expect.poll(() => hostsOf(client)).toEqual([A]);
    expect(await client.get('key')).toBe('key');
  });

  test("has one lookup at a time on the system's resolver, however long that hangs", async () => {
    const lookup = vi.spyOn(dns, 'lookup').mockImplementation(() => {});
    const client = openClient({ discovery: { dns: 'cache.test', interval: 10 }, connectTimeout: 20 });
    await failureOf(client.get('key'));
    for (const _poll of numbered(4)) await once(client, 'error');
    expect(lookup).toHaveBeenCalledOnce();
  });

  test('rests when a store is closed before its namespace, and catches up before that makes its next call', async () => {
    const name = resolver([A]);
    const discovery = { dns: `cache.test:${await pods()}`, interval: 10 };
    const store = openStore({ discovery, lookup: name.lookup });
    const inner = store.withNamespace('inner');
    onTestFinished(() => inner.close());
    await inner.set('key', 1);
    await store.close();
    const polls = name.asked.length;
    // Only time can show that nothing happens.
    await sleep(200);
    expect(name.asked).toHaveLength(polls);
    name.answer = [B];
    expect(Object.keys(await inner.client.version())).toEqual([expect.stringContaining(B)]);
    name.answer = [C];
    await expect.poll(() => hostsOf(inner.client)).toEqual([C]);
  });

  test('counts a server that has an address in each family once', async () => {
    const { client } = await scene(['::1', A]);
    await client.get('key');
    expect(hostsOf(client)).toEqual([A]);
  });

  test("uses the system's resolver by default", async () => {
    const client = openClient({ discovery: { dns: `localhost:${(await scripted(echo)).port}` } });
    expect(await client.get('key')).toBe('key');
  });

  test("checks a server's certificate against the name", async () => {
    const { ca, cert, key } = makeCertificates(scratchFolder());
    const { port } = await scripted(echo, createServer({ cert, key }), 'secureConnection');
    const open = (host) =>
      openClient({ discovery: { dns: `${host}:${port}` }, lookup: resolver([A]).lookup, tls: { ca } });
    expect(await open('cache.test').get('key')).toBe('key');
    await expect(open('other.test').get('key')).rejects.toThrow(/altnames/);
  });

  test.each([
    [{}, /either/],
    [{ dns: 'a', endpoint: 'b' }, /either/],
    [{ dns: 'a,b' }, /one address/],
    [{ dns: '127.0.0.1:11211' }, /host name/],
    [{ dns: '/run/memcached.sock' }, /host name/],
  ])('refuses %j', (discovery, message) => {
    expect(() => openClient({ discovery })).toThrow(message);
  });
});

describe('a name in servers', () => {
  async function warningsFor(answer) {
    const warnings = captureWarnings();
    const server = await scripted(echo);
    const client = openClient({ servers: `cache.test:${server.port}`, lookup: resolver(answer).lookup });
    await client.get('key');
    server.dropSockets();
    await client.get('key');
    return warnings;
  }

  test('that has several addresses gets one warning, which points to discovery.dns', async () => {
    expect(await warningsFor([A, B])).toEqual([expect.stringMatching(/"cache.test".*discovery\.dns.*can ignore/)]);
  });

  test('is looked up once while the resolver hangs, and the late answer serves the sockets that follow', async () => {
    const name = resolver(undefined);
    const servers = `cache.test:${(await scripted(echo)).port}`;
    const client = openClient({ servers, lookup: name.lookup, timeout: 200 });
    // Each probe that fails leaves a new error for the calls.
    const failures = new Set();
    await expect.poll(async () => failures.add(await failureOf(client.get('key'))).size).toBeGreaterThan(3);
    name.asked[0](null, A, 4);
    await expect.poll(() => client.get('key').catch(() => {})).toBe('key');
    expect(name.asked).toHaveLength(1);
  });

  test('that has one address in each family gets none', async () => {
    expect(await warningsFor([A, '::1', A])).toEqual([]);
  });
});
