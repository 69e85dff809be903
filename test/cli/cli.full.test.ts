import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { createRing } from '../../src/index.js';
import { deploy, LOGIN } from '../support/deployments.js';
import { scripted } from '../support/faults.js';
import { run, scratchFolder } from '../support/processes.js';
import { numbered, openClient, openStore, ownCluster } from '../support/servers.js';
import { holdersOf, raw } from '../support/wire.js';
import { MAIN, sharedProgram } from './program.js';

const program = sharedProgram();
// For commands that connect to nothing.
const THREE = 'a.example,b.example,c.example';
const GROW = ['plan', '--from', THREE, '--to', `${THREE},d.example`];

const cli = (args, options = {}) =>
  run(process.execPath, [program, ...args], { env: { MEMCACHED_SERVERS: '' }, ...options });
const json = async (args, options?) => JSON.parse((await cli([...args, '--json'], options)).stdout);

function fileWith(content) {
  const path = join(scratchFolder(), 'file');
  writeFileSync(path, content);
  return path;
}

test.each([[], ['where'], ['plan'], ['status'], ['size'], ['serve']].map((words) => [words]))(
  '%j --help explains itself',
  async (words) => {
    expect(await cli([...words, '--help'])).toMatchObject({
      code: 0,
      stdout: expect.stringMatching(`^Usage: memcached-ring ${words}`),
    });
  },
);

test.each([
  [[], /Usage/],
  [['wher'], /no command "wher"/],
  [['where'], /missing. It takes KEY/],
  [['plan', '--from', 'a,', 'b', '--to', 'a'], /"b" is one argument too many/],
  [['where', 'a', '--servers', 'a', '--servers', 'b'], /--servers only once/],
  [['where', 'a', '--servers'], /--servers/],
  [['where', 'a', '--namespace', ''], /non-empty/],
  [['where', 'a b'], /space/],
  [['where', 'a', '--sevrers', 'x'], /no flag --sevrers.*--servers/],
  [['where', 'a', '--placement', 'best'], /one of 'ketama'/],
  [['plan'], /--to/],
  [[...GROW, '--count', '1.5'], /--count/],
  [['size', 'key', '/nonexistent'], /Cannot read/],
  [['serve', '--engine', 'redis'], /engine/],
  [['where', '', '--json'], /^\{"error":\{"code":"INVALID_KEY"/],
])('%j is bad input', async (args, message) => {
  expect(await cli(args)).toMatchObject({ code: 2, stdout: '', stderr: expect.stringMatching(message) });
});

test('--version prints the version', async () => {
  const { stdout } = await run(process.execPath, [MAIN, '--version']);
  expect(stdout).toBe(`${JSON.parse(readFileSync('package.json', 'utf8')).version}\n`);
});

describe('where', () => {
  test("names the server that holds a store's key", async () => {
    const { servers } = await ownCluster();
    await openStore({ servers, namespace: 'shop' }).withNamespace('carts').set('user 1', 'x');
    const [place] = await json(['where', 'user 1', '--namespace', 'shop', '--namespace', 'carts'], {
      env: { MEMCACHED_SERVERS: String(servers) },
    });
    expect(await holdersOf(servers, place.serverKey)).toEqual([place.server]);
  });

  test.each([
    ['memjs', 'memjs'],
    ['modulo:crc32', { strategy: 'modulo', hash: 'crc32' }],
  ])('follows the placement %s', async (flag, placement) => {
    const [keys, ring] = [numbered(20), createRing(THREE, { placement })];
    const { stdout } = await cli(['where', ...keys, '--servers', THREE, '--placement', flag]);
    expect(
      stdout
        .trim()
        .split('\n')
        .map((line) => line.split(/ +/)),
    ).toEqual(keys.map((key) => [key, ring.locate(key).name]));
  });
});

describe('plan', () => {
  test('shows ketama beside modulo, with bars, and draws the rings', async () => {
    const svg = fileWith('');
    const {
      placements: [ketama, modulo],
    } = await json([...GROW, '--svg', svg]);
    expect([ketama.moved, modulo.moved]).toEqual([expect.closeTo(0.25, 1), expect.closeTo(0.75, 1)]);
    expect(ketama.servers[3]).toEqual({ server: 'd.example:11211', before: 0, after: ketama.moved });
    expect(readFileSync(svg, 'utf8')).toMatch(/^<svg.*d\.example/s);
    expect((await cli(GROW)).stdout).toMatch(/ketama: \d+\.\d% of keys move.*█.*modulo: /s);
  });

  const KEYS = ['clé', '鍵', ...numbered(30)];
  const utf16 = (text) => Buffer.from(text, 'utf16le');

  test.each([
    ['a byte-order mark and CRLF', `\uFEFF${KEYS.join('\r\n')}\r\n`],
    ['blank lines, padding and repeats', `\n ${KEYS.join(' \t\n\n')}\n${KEYS[0]}`],
    ['bare CRs', KEYS.join('\r')],
    ['UTF-16', utf16(`\uFEFF${KEYS.join('\r\n')}`)],
    ['big-endian UTF-16', utf16(`\uFEFF${KEYS.join('\n')}`).swap16()],
    ['UTF-16 without a mark', utf16(KEYS.join('\n'))],
  ])('reads a key file with %s', async (_, content) => {
    const [plain, saved] = await Promise.all([
      json([...GROW, '--keys', '-'], { input: KEYS.join('\n') }),
      json([...GROW, '--keys', fileWith(content)]),
    ]);
    expect([saved.keys, saved]).toEqual([KEYS.length, plain]);
  });

  test.each([
    [Buffer.from('ok\nclé', 'latin1'), /line 2: this is not UTF-8/],
    ['ok\n\ntwo words', /line 3: .*space/],
    ['\n', /holds no keys/],
  ])('names what is wrong with the key file %j', async (content, message) => {
    expect(await cli([...GROW, '--keys', fileWith(content)])).toMatchObject({
      code: 2,
      stderr: expect.stringMatching(message),
    });
  });
});

describe('status', () => {
  test("shows each server's figures, and exits with 1 if one is down", async () => {
    const { servers, nodes } = await ownCluster({ nodes: 2 });
    const client = openClient({ servers: servers[0] });
    await client.set('key', 'x'.repeat(100));
    await client.getMany(['key', 'key', 'key', 'miss']);
    const { slabClass, wastedBytes } = await client.sizeOf('key', 'x'.repeat(100));
    const args = ['status', '--servers', String(servers)];
    expect((await json(args))[0]).toMatchObject({
      up: true,
      hitRate: 0.75,
      items: 1,
      evictions: 0,
      slabs: [{ slabClass, wastedBytes }],
    });
    expect((await cli(args)).code).toBe(0);
    await nodes[1].stop();
    expect(await cli(args)).toMatchObject({ code: 1, stdout: expect.stringMatching(/ up .* down .*ECONNREFUSED/s) });
  });

  const guarded = deploy('authentication');
  const secured = deploy('TLS with client certificates');
  const proxy = deploy('twemproxy');

  test('logs in from the environment', async () => {
    const env = { MEMCACHED_SERVERS: String(guarded.servers), MEMCACHED_USERNAME: LOGIN.username };
    const codeWith = async (password) =>
      (await cli(['status'], { env: { ...env, MEMCACHED_PASSWORD: password } })).code;
    expect([await codeWith(LOGIN.password), await codeWith('wrong'), await codeWith('')]).toEqual([0, 1, 2]);
  });

  test('shows a client certificate', async () => {
    const files = Object.entries(secured.tls).flatMap(([name, pem]) => [`--${name}`, fileWith(pem)]);
    const codeWith = async (flags) => (await cli(['status', '--servers', String(secured.servers), ...flags])).code;
    expect([await codeWith(files), await codeWith(files.slice(0, 2)), await codeWith(files.slice(0, 4))]).toEqual([
      0, 1, 2,
    ]);
  });

  test.each([
    ['TLS', () => [secured.servers], /add --tls/],
    ['a certificate', () => [secured.servers, '--tls'], /--ca, --cert and --key/],
    ['a login', () => [guarded.servers], /MEMCACHED_USERNAME/],
  ])('names its own flag or variable when a server wants %s', async (_, args, hint) => {
    expect((await cli(['status', '--servers', ...args().map(String)])).stdout).toMatch(hint);
  });

  /** The status of a server that knows only the given `stats` commands. */
  async function statusOf(answers) {
    const server = await scripted((line) => {
      if (line.startsWith('get')) return 'END\r\n';
      return line in answers ? `${answers[line].map((row) => `STAT ${row}\r\n`).join('')}END\r\n` : 'ERROR\r\n';
    });
    return (await json(['status', '--servers', server.address]))[0];
  }

  test('shows the totals of a server that refuses stats slabs', async () => {
    const status = await statusOf({ stats: ['get_hits 3', 'get_misses 1', 'curr_items 7'] });
    expect(status).toMatchObject({ up: true, hitRate: 0.75, items: 7 });
    expect(status).not.toHaveProperty('limitBytes');
  });

  test.each([
    ['with the slabs, as memcached 1.5 does', ['1:mem_requested 150'], 42],
    ['nowhere', [], null],
  ])('works out the waste of a server that reports its requested memory %s', async (_, requested, wastedBytes) => {
    const status = await statusOf({
      stats: [],
      'stats slabs': ['1:chunk_size 96', '1:total_pages 1', '1:used_chunks 2', ...requested],
      'stats items': ['items:1:number 2'],
    });
    expect(status.slabs).toMatchObject([{ items: 2, wastedBytes }]);
  });

  test('finds a proxy up, though it has no statistics', async () => {
    expect(await json(['status', '--servers', proxy.servers])).toMatchObject([
      { up: true, error: expect.stringContaining('No statistics') },
    ]);
  });
});

test("size judges by the defaults, or by the key's server", async () => {
  const args = (bytes) => ['size', '0123456789', fileWith(Buffer.alloc(bytes))];
  expect(await json(args(100))).toMatchObject({
    fits: true,
    itemSize: 169,
    slabClass: 4,
    chunkSize: 192,
    wastedBytes: 23,
  });
  expect([(await cli(args(1_048_507))).code, (await cli(args(1_048_508))).code]).toEqual([0, 1]);
  const { servers } = await ownCluster({ nodes: 1, args: ['-I', '2m'] });
  expect((await cli([...args(1_048_508), '--servers', servers[0]])).code).toBe(0);
});

test.each(['memcached', 'embedded'])('serve runs a ring of %s servers until it is stopped', async (engine) => {
  const child = spawn(process.execPath, [MAIN, 'serve', '--nodes', '2', '--engine', engine]);
  onTestFinished(() => void child.kill());
  const [, servers] = /^MEMCACHED_SERVERS=(.*)$/m.exec(await once(child.stdout, 'data'));
  const client = openClient({ servers });
  const states = async () => Object.values(await client.ping()).map((ping) => ping.up);
  expect(await states()).toEqual([true, true]);
  child.kill('SIGINT');
  expect([await once(child, 'exit'), await states()]).toEqual([
    [0, null],
    [false, false],
  ]);
});

test('serve says so when a server ends, and exits with 1 when none is left', async () => {
  const child = spawn(process.execPath, [MAIN, 'serve', '--nodes', '2', '--engine', 'memcached', '--json']);
  onTestFinished(() => void child.kill());
  const exited = once(child, 'exit');
  const { servers } = JSON.parse(await once(child.stdout, 'data'));
  for (const address of servers) {
    const [, pid] = /STAT pid (\d+)/.exec(await raw(address, 'stats\r\n'));
    process.kill(Number(pid), 'SIGKILL');
    expect(String(await once(child.stderr, 'data'))).toContain(`${address} has ended (SIGKILL)`);
  }
  expect((await exited)[0]).toBe(1);
});
