import { createServer } from 'node:tls';
import { inspect } from 'node:util';
import { describe, expect, onTestFinished, test } from 'vitest';
import { deploy, LOGIN, makeCertificates } from '../support/deployments.js';
import { echo, scripted } from '../support/faults.js';
import { scratchFolder } from '../support/processes.js';
import { failureOf, numbered, openClient, ownCluster, withCode } from '../support/servers.js';
import { listen, rawValue } from '../support/wire.js';

const SECRETS = /open-sesame|hunter2|PRIVATE KEY/;

async function refusal(options) {
  const error = await failureOf(openClient(options).get('key'));
  expect(inspect(error, { depth: 10, showHidden: true })).not.toMatch(SECRETS);
  return error;
}

describe('TLS', () => {
  const options = deploy('TLS with client certificates');

  test('verifies the server by default', async () => {
    expect(await refusal({ ...options, tls: true })).toMatchObject(withCode('NODE_UNAVAILABLE', /certificate/));
  });

  test('names a wrong CA', async () => {
    const tls = { ...options.tls, ca: makeCertificates(scratchFolder()).ca };
    expect(await refusal({ ...options, tls })).toMatchObject(withCode('NODE_UNAVAILABLE', /certificate.* ca/));
  });

  test('names a missing client certificate', async () => {
    expect(await refusal({ ...options, tls: { ca: options.tls.ca } })).toMatchObject(
      withCode('NODE_UNAVAILABLE', /cert and key/),
    );
  });

  test('is suggested when plain text goes to a TLS port', async () => {
    expect((await refusal({ servers: options.servers })).message).toMatch(/set the tls option/);
  });

  test('is questioned when it goes to a plain port', async () => {
    const { servers } = await ownCluster({ nodes: 1 });
    expect((await refusal({ servers, tls: true, timeout: 400, connectTimeout: 200 })).message).toMatch(/speaks TLS/);
  });

  test('carries batches of any size, though memcached stalls on a half-read record', async () => {
    const client = openClient({ ...options, servers: options.servers[0], timeout: '3s' });
    for (let count = 200; count < 4000; count += 190) {
      const items = numbered(count).map((key) => ({ key, value: 'x'.repeat(40) }));
      expect(await client.setMany(items)).toHaveLength(count);
    }
  });

  test('sends the host name as SNI, and checks the certificate against it', async () => {
    const { ca, cert, key } = makeCertificates(scratchFolder());
    const names = [];
    const answer = (line, socket) => names.push(socket.servername) && echo(line);
    const { port } = await scripted(answer, createServer({ cert, key }), 'secureConnection');
    const common = { tls: { ca }, lookup: (_host, _options, done) => done(null, '127.0.0.1', 4) };
    expect(await openClient({ servers: `cache.test:${port}`, ...common }).get('key')).toBe('key');
    expect(names).toEqual(['cache.test']);
    expect((await refusal({ servers: `other.test:${port}`, ...common })).message).toMatch(/altnames/);
  });
});

describe('authentication', () => {
  const options = deploy('authentication');

  test.each([{ ...LOGIN, password: 'hunter2' }, undefined])('fails with AUTH for the login %j', async (auth) => {
    expect(await refusal({ ...options, auth })).toMatchObject(withCode('AUTH', /Check auth/));
  });

  test.each(['\n', '\r\n'])('takes a login whose parts end in %j, as from a file', async (end) => {
    const auth = { username: LOGIN.username + end, password: LOGIN.password + end };
    expect(await openClient({ ...options, auth }).set('key', 'x')).toBe(true);
  });

  test('names a line break in the middle of a refused password', async () => {
    const auth = { ...LOGIN, password: 'first\nsecond' };
    expect(await refusal({ ...options, auth })).toMatchObject(withCode('AUTH', /line break/));
  });

  test('leaves no password on a server that asks for none', async () => {
    const { servers } = await ownCluster({ nodes: 1 });
    const client = openClient({ servers, auth: LOGIN });
    await client.get('key');
    expect(await rawValue(servers[0], 'memcached-ring#auth')).toBeUndefined();
    expect(inspect(client, { depth: 10 })).not.toMatch(SECRETS);
  });
});

describe("MemCachier's login, on a scripted server", () => {
  const auth = { ...LOGIN, scheme: 'memcachier' };

  /** Takes a first `set` of the password under the user's name, and repeats any other login in its refusal. */
  async function memcachier() {
    const server = await listen((socket) =>
      socket.once('data', (login) => {
        const isRight = /^set app 0 \d+ 11\r\nopen-sesame\r\n$/.test(login);
        socket.write(isRight ? 'STORED\r\n' : `CLIENT_ERROR no such login: ${String(login).split('\r\n')[1]}\r\n`);
        if (isRight) socket.on('data', (line) => socket.write(echo(String(line).trim())));
      }),
    );
    onTestFinished(() => server.close());
    return server;
  }

  test('is the first command of every socket', async () => {
    const server = await memcachier();
    const client = openClient({ servers: server.address, auth });
    expect(await client.get('a')).toBe('a');
    server.dropSockets();
    expect(await client.get('b')).toBe('b');
  });

  test('fails with AUTH for a wrong password, and does not quote the refusal', async () => {
    const options = { servers: (await memcachier()).address, auth: { ...auth, password: 'hunter2' } };
    expect(await refusal(options)).toMatchObject(withCode('AUTH', /Check auth/));
  });

  test.each(['memcached', 'embedded'])('leaves no password on a %s server that asks for none', async (engine) => {
    const { servers } = await ownCluster({ nodes: 1, engine });
    await openClient({ servers, auth }).get('key');
    expect(await rawValue(servers[0], LOGIN.username)).toBeUndefined();
  });

  test('is refused by name if the scheme is misspelt', () => {
    expect(() => openClient({ auth: { ...LOGIN, scheme: 'hunter2' } })).toThrow(/^auth.scheme must be [^2]*$/);
  });
});
