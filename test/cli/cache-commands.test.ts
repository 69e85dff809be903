import { expect, test } from 'vitest';
import { Cacheable } from '../../src/index.js';
import { run } from '../support/processes.js';
import { keyOn, numbered, openStore, ownCluster, pausedLoader, sharedCluster } from '../support/servers.js';
import { holdersOf, raw } from '../support/wire.js';
import { MAIN, sharedProgram } from './program.js';

const program = sharedProgram();
const HOSTILE = 'a\x1b[2J\x9b31m\u202e\x07\r\nb';
const CONTROL = /(?!\n)[\p{Cc}\p{Bidi_Control}]/u;
const cluster = sharedCluster();

/** A store, and the command line in its namespace. */
function open({ servers = cluster.servers, ...options } = {}) {
  const store = openStore({ servers, ...options });
  const env = { MEMCACHED_SERVERS: String(servers) };
  const cli = (command, ...args) =>
    run(process.execPath, [program, command, '--namespace', store.namespace, ...args], { env });
  const json = async (...args) => JSON.parse((await cli(...args, '--json')).stdout);
  const shell = (script) => run('bash', ['-c', script, process.execPath, MAIN, store.namespace], { env });
  return { store, cli, json, shell };
}

class Invoice {
  total = 5n;
  due = new Date(0);
  lines = new Map([['a', new Set([1])]]);
  self = this;
}

test('inspect describes an entry, shows its data only if asked, and changes nothing', async () => {
  const { store, cli, json } = open();
  await store.set('invoice 1', new Invoice(), { ttl: '1h', tags: ['user 1', 'invoices'] });
  const serverKey = store.serverKey('invoice 1');
  const [server] = await holdersOf(cluster.servers, serverKey);
  const before = await raw(server, `gets ${serverKey}\r\n`);

  const plain = await cli('inspect', 'invoice 1');
  expect(plain).toMatchObject({ code: 0, stderr: '' });
  expect(plain.stdout).toMatch(
    /^state {7}valid\nage .+\nTTL {9}59m \d+s left\nsize .+\ntags {8}user 1, invoices\nclasses {5}Invoice\n$/m,
  );
  expect((await cli('inspect', 'invoice 1', '--value')).stdout).toMatch(/total: 5n/);
  const found = await json('inspect', 'invoice 1', '--value');
  expect(found).toMatchObject({ server, serverKey, valid: true, tags: ['user 1', 'invoices'], classes: ['Invoice'] });
  expect(found.value).toEqual({
    $class: 'Invoice',
    total: '5',
    due: '1970-01-01T00:00:00.000Z',
    lines: [['a', [1]]],
    self: '[Circular]',
  });
  expect(await raw(server, `gets ${serverKey}\r\n`)).toBe(before);
});

test('inspect says why an entry is not valid', async () => {
  const { store, cli } = open({ compress: true, maxValueSize: 4_000_000 });
  const loader = pausedLoader();
  await store.set('valid', 'x'.repeat(3_000_000));
  await store.set('invalidated', 1, { tags: ['old'] });
  await store.invalidateTags('old');
  await store.getOrSet('stale', () => 1, { ttl: 1, staleWhileRevalidate: '1h' });
  await store.client.set(store.serverKey('unreadable'), 'a plain item');
  const loading = store.getOrSet('loading', loader.load, { loadTimeout: '1m' });
  await loader.began;
  for (const state of ['valid', 'absent', 'invalidated', 'stale', 'unreadable', 'loading']) {
    const { code, stdout } = await cli('inspect', state, '--json');
    expect({ code, ...JSON.parse(stdout) }).toMatchObject({ code: state === 'valid' ? 0 : 1, state });
  }
  loader.resolve(1);
  await loading;
});

test('keys lists a nested namespace, as lines or as JSON', async () => {
  const { store, cli, json } = open();
  const [inner, keys] = [store.withNamespace('inner'), numbered(900, 'user').sort()];
  await inner.setMany([...keys, 'other'].map((key) => ({ key, value: 1 })));
  const { code, stdout, stderr } = await cli('keys', 'user:', '--namespace', 'inner');
  expect({ code, stderr, keys: stdout.trimEnd().split('\n').sort() }).toEqual({ code: 0, stderr: '', keys });
  expect((await json('keys', 'user:', '--namespace', 'inner')).sort()).toEqual(keys);
  await inner.close();
});

test('a namespace that the servers have never seen is pointed out', async () => {
  const { cli } = open();
  expect(await cli('keys', '--json')).toEqual({
    code: 0,
    stdout: '[]\n',
    stderr: expect.stringMatching(/^{"warning":.*never seen/),
  });
  expect((await cli('delete', 'key')).stderr).toMatch(/never seen the namespace "t/);
});

test('no control character of a key, tag or value is printed', async () => {
  const { store, cli, json } = open();
  await store.set(HOSTILE, { [HOSTILE]: HOSTILE }, { tags: [HOSTILE] });
  expect(JSON.parse((await cli('keys')).stdout)).toBe(HOSTILE);
  expect(await json('keys')).toEqual([HOSTILE]);
  for (const args of [
    ['keys', '--json'],
    ['inspect', HOSTILE, '--value'],
    ['delete', HOSTILE],
    ['keys', 'a', HOSTILE],
  ]) {
    const { stdout, stderr } = await cli(...args);
    expect(stdout + stderr).toContain('\\u202e');
    expect(stdout + stderr).not.toMatch(CONTROL);
  }
});

test('a pipe that closes ends the listing quietly', async () => {
  const { store, shell } = open();
  await store.setMany(numbered(2000, 'k'.repeat(150)).map((key) => ({ key, value: 1 })));
  const outcome = await shell('set -o pipefail; "$0" "$1" keys --namespace "$2" | head -1');
  expect(outcome).toEqual({ code: 0, stdout: expect.stringMatching(/^k+:\d+\n$/), stderr: '' });
});

test('keys exits with 1 if it had to leave out a key that was hashed', async () => {
  const { store, cli } = open();
  await store.setMany(['short', 'x'.repeat(300)].map((key) => ({ key, value: 1 })));
  expect(await cli('keys')).toEqual({ code: 1, stdout: 'short\n', stderr: expect.stringMatching(/left out 1 /) });
});

test("delete and invalidate flush a user from a decorator's cache, in every scope", async () => {
  let [tenant, loads] = ['a', 0];
  const { store, cli, json } = open({ decorators: { scope: () => tenant } });
  class Users {
    async find(_id) {
      return ++loads;
    }
  }
  const descriptor = Object.getOwnPropertyDescriptor(Users.prototype, 'find');
  const cacheable = Cacheable({ store, ttl: '1h', tags: (id) => [`user:${id}`] });
  Object.defineProperty(Users.prototype, 'find', cacheable(Users.prototype, 'find', descriptor) ?? descriptor);
  async function loadsOfARound() {
    loads = 0;
    for (tenant of ['a', 'b']) for (const id of [1, 2]) await new Users().find(id);
    return loads;
  }
  await store.set('plain', 1);
  expect([await loadsOfARound(), await loadsOfARound()]).toEqual([4, 0]);

  expect(await json('delete', 'Users.find(1)', 'plain')).toEqual([
    { key: 'Users.find(1)', result: 'absent' },
    { key: 'plain', result: 'deleted' },
  ]);
  expect([await loadsOfARound(), await store.get('plain')]).toEqual([2, undefined]);
  expect(await cli('invalidate', 'user:2')).toEqual({ code: 0, stdout: 'Invalidated the tag user:2.\n', stderr: '' });
  expect(await loadsOfARound()).toBe(2);
  await cli('invalidate', '@Users.find');
  expect(await loadsOfARound()).toBe(4);
});

test('clear needs --yes, and spares other namespaces', async () => {
  const [{ store, cli }, other] = [open(), open().store];
  await Promise.all([store.set('key', 1), other.set('key', 1)]);
  expect(await cli('clear')).toMatchObject({ code: 2, stderr: expect.stringMatching(/add --yes/) });
  expect(await store.get('key')).toBe(1);
  expect(await cli('clear', '--yes')).toEqual({ code: 0, stdout: 'Cleared.\n', stderr: '' });
  expect([await store.get('key'), await other.get('key')]).toEqual([undefined, 1]);
});

test('with a server down, each command exits with 1 and names it', async () => {
  const { servers, nodes } = await ownCluster({ nodes: 2 });
  const { store, cli } = open({ servers });
  const [lost, kept] = servers.map((server) => keyOn(server, servers, (key) => store.serverKey(key)));
  await store.set(kept, 1);
  await nodes[0].stop();
  const failed = { code: 1, stderr: expect.stringContaining(servers[0]) };
  expect(await cli('keys', '--json')).toEqual({ ...failed, stdout: `["${kept}"\n` });
  expect(await cli('inspect', lost)).toEqual({ ...failed, stdout: '' });
  expect(await cli('delete', lost)).toEqual({ ...failed, stdout: `${lost}  unconfirmed\n` });
  expect(await cli('clear', '--yes')).toEqual({ ...failed, stdout: '' });
});

/** Caches one call in each scope, and gives a function that tells in which of them it has to load again. */
async function cachedIn(scopes) {
  let [scope, loaded] = [undefined, []];
  const opened = open({ decorators: { scope: () => scope, version: 'v1' } });
  class Users {
    @Cacheable({ store: opened.store, ttl: '1h' })
    async find(_id) {
      return loaded.push(scope);
    }
  }
  async function misses() {
    loaded = [];
    for (scope of scopes) await new Users().find(1);
    return loaded;
  }
  await misses();
  return { ...opened, misses };
}

test("inspect finds a decorator's call in its scopes and versions", async () => {
  const { json } = await cachedIn(['a)b', new Date(5)]);
  expect((await json('inspect', 'Users.find(1)')).variants).toMatchObject([
    { key: '@for(scope:"a)b",version:"v1")Users.find(1)', valid: true },
    { key: '@for(scope:Date(5),version:"v1")Users.find(1)', valid: true },
  ]);
});

test.each([
  ['north', ['north']],
  ['7', [7, '7']],
])('clear --scope %s flushes that scope and no other', async (scope, flushed) => {
  const { json, misses } = await cachedIn(['north', 'north-east', 'a/"north"', 7, '7', 70]);
  expect(await json('clear', '--scope', scope, '--yes')).toEqual({ scope, deleted: flushed.length, confirmed: true });
  expect(await misses()).toEqual(flushed);
});
