import { execFile } from 'node:child_process';
import { cpSync, existsSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { promisify } from 'node:util';
import { buildSync } from 'esbuild';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { sharedCluster, unique } from '../support/servers.js';
import { nestProject } from './nest-projects.js';

const cluster = sharedCluster();
const root = mkdtempSync(join(tmpdir(), 'memcached-ring-install-'));
const tarball = join(root, 'memcached-ring.tgz');
const NODES = [20, 24];
const nodeOf = (major) => join(root, `node-${major}/node_modules/node/bin/node`);
const QUICK_NPM = { npm_config_audit: 'false', npm_config_fund: 'false', npm_config_prefer_offline: 'true' };

/** Runs a command that must succeed, without the settings that npm gives to this checkout's scripts. */
async function shell(cwd, file, ...args) {
  const inherited = Object.entries(process.env).filter(
    ([name]) => !/^npm_(config_local_prefix|package_|lifecycle_)/.test(name),
  );
  const env = { ...Object.fromEntries(inherited), ...QUICK_NPM, MEMCACHED_SERVERS: String(cluster.servers) };
  try {
    const { stdout, stderr } = await promisify(execFile)(file, args, { cwd, env, timeout: 280_000 });
    return `${stdout}${stderr}`;
  } catch (error) {
    throw new Error(`${error.message}${error.stdout}`);
  }
}

const install = (folder, ...packages) => shell(folder, 'npm', 'install', ...packages);

/** An empty project outside the checkout, with some packages and a copy of one of the apps here. */
async function project(name, packages, app?) {
  const folder = join(root, name);
  mkdirSync(folder);
  writeFileSync(join(folder, 'package.json'), '{ "private": true }');
  if (app) cpSync(`test/install/${app}`, folder, { recursive: true });
  await install(folder, ...packages);
  return folder;
}

/** Two processes offer a word each, and the second must get the first's. */
async function expectSharing(folder, major, toArgs) {
  const namespace = unique();
  for (const word of ['first', 'second'])
    expect(await shell(folder, nodeOf(major), ...toArgs(word, namespace))).toBe('first,first\n');
}

beforeAll(async () => {
  const packed = await shell('.', 'npm', 'pack', '--silent', '--pack-destination', root);
  cpSync(join(root, packed.trim()), tarball);
  await Promise.all(NODES.map((major) => project(`node-${major}`, [`node@${major}`])));
});

afterAll(() => rmSync(root, { recursive: true, force: true }));

test.each(NODES)('Node %i is the one that runs the apps', async (major) => {
  expect(await shell(root, nodeOf(major), '--version')).toMatch(`v${major}.`);
});

test('publint and attw find nothing', async () => {
  expect(await shell('.', 'node_modules/.bin/publint', 'run', tarball, '--strict')).toContain('All good');
  expect(await shell('.', 'node_modules/.bin/attw', tarball)).toContain('No problems found');
});

describe.each([
  ['the tarball', tarball, ['esm esm', 'cjs cjs', 'esm cjs', 'cjs esm']],
  // This only has to show that an install from git makes both builds.
  ['a git URL', `git+file://${resolve('.')}`, ['esm cjs']],
])('a Fastify app that installs %s', (name, source, mixes) => {
  let folder: string;
  beforeAll(async () => {
    folder = await project(name.replaceAll(' ', '-'), [source, 'fastify@5'], 'fastify');
  });

  test('gets no Nest, and gets the command', async () => {
    expect(['@nestjs', 'keyv', 'rxjs'].filter((each) => existsSync(join(folder, 'node_modules', each)))).toEqual([]);
    expect(await shell(folder, 'node_modules/.bin/memcached-ring', 'status')).toMatch(/ up /);
  });

  test.each(NODES)('caches on Node %i, from ESM, from CommonJS and from both at once', async (major) => {
    for (const formats of mixes) {
      await expectSharing(folder, major, (...args) => ['app.mjs', ...formats.split(' '), ...args]);
    }
  });
});

/** Bundles a file into a folder from which no node_modules can be found. */
function bundle(entry, name, options) {
  const outfile = join(root, 'bundles', name);
  buildSync({ entryPoints: [entry], outfile, bundle: true, platform: 'node', logLevel: 'error', ...options });
  return outfile;
}

describe('an app that esbuild has bundled and minified', () => {
  let folder: string;
  beforeAll(async () => {
    folder = await project('bundled', [tarball], 'bundle');
  });

  test.each([
    ['cjs', 'app.cjs'],
    ['esm', 'app.mjs'],
  ])('shares dates and instances between processes, as %s', async (format, name) => {
    const file = bundle(join(folder, 'app.mjs'), name, { format, minify: true });
    for (const major of NODES) await expectSharing(root, major, (...args) => [file, ...args]);
  });
});

/** The words of the README's install line for a version of Nest, with the tarball in place of the package's name. */
function installLineFor(nest) {
  const lines = readFileSync('README.md', 'utf8').matchAll(/^(npm install .*?) +# Nest (.*)/gm);
  const [, command] = [...lines].find(([, , versions]) => versions.includes(String(nest)));
  return command.split(' ').map((word) => (word === 'memcached-ring' ? tarball : word));
}

describe('beside older versions of the optional peers, the library installs, and', () => {
  async function expectOutcomes(folder, outcomes) {
    for (const format of ['esm', 'cjs']) {
      const output = await shell(folder, nodeOf(20), '--no-warnings', 'start.mjs', format, ...Object.keys(outcomes));
      expect(JSON.parse(output)).toEqual(outcomes);
    }
  }

  test("a Nest 10 app is told what is too old, and the README's install line makes CacheModule work", async () => {
    const peers = `@nestjs/core@10 @nestjs/common@10 @nestjs/cache-manager@2 cache-manager@5 keyv@4
      @nestjs/throttler@5 fastify@4 @opentelemetry/api@~1.4`;
    const folder = await project('older-nest', peers.split(/\s+/), 'older-peers');
    await install(folder, tarball);
    await expectOutcomes(folder, {
      store: 'works',
      otel: 'works',
      nest: expect.stringMatching(/@nestjs\/cache-manager 3 .*but 2\..* cache-manager 6 .*but 5\..* keyv 5 .*but 4\./),
      throttler: expect.stringMatching(/@nestjs\/throttler 6 or newer, but 5\./),
      fastify: expect.stringMatching(/memcached-ring .*>=5.*'4\./),
    });
    await shell(folder, ...installLineFor(10));
    await expectOutcomes(folder, { nest: 'works' });
  });

  test('an Express app is told what is too old', async () => {
    const folder = await project('older-express', ['express-session@~1.16', '@opentelemetry/api@~1.2'], 'older-peers');
    await install(folder, tarball);
    await expectOutcomes(folder, {
      store: 'works',
      express: expect.stringMatching(/express-session 1\.17 or newer, but 1\.16\./),
      otel: expect.stringMatching(/@opentelemetry\/api 1\.3 or newer, but 1\.2\./),
    });
  });
});

describe.each([
  // Nest 12 is ESM only. Its projects give Jest this flag, with which Jest loads it on Node 24 but not on Node 20.
  { nest: 12, jestOn: [24], jestFlags: ['--experimental-vm-modules'], others: ['keyv@6'] },
  { nest: 11, jestOn: NODES, jestFlags: [], others: ['keyv@6', 'cache-manager@6 keyv@5'] },
  { nest: 10, jestOn: [20], jestFlags: [], others: ['@nestjs/cache-manager@12'] },
])("a new Nest $nest project, after the README's install line,", ({ nest, jestOn, jestFlags, others }) => {
  const folder = join(root, `nest-${nest}`);

  async function expectNestSharing(main) {
    for (const [major, form] of [
      [20, 'register'],
      [24, 'registerAsync'],
    ]) {
      await expectSharing(folder, major, (word, namespace) => ['--no-warnings', main, word, form, namespace]);
    }
  }

  beforeAll(async () => {
    cpSync('test/install/nest', folder, { recursive: true });
    for (const [name, json] of Object.entries(nestProject(nest)))
      writeFileSync(join(folder, name), JSON.stringify(json));
    await shell(folder, ...installLineFor(nest));
    await shell(folder, 'node_modules/.bin/tsc', '--project', 'tsconfig.build.json');
  });

  test.each(jestOn)('passes its Jest tests on Node %i', async (major) => {
    const output = await shell(folder, nodeOf(major), ...jestFlags, 'node_modules/jest/bin/jest.js');
    expect(output).toMatch(/4 passed, 4 total/);
  });

  test('shares its cache between processes', () => expectNestSharing('dist/main.js'));

  if (nest === 11) {
    test('does so as one bundle', async () => {
      // Nest asks for these only if an app uses them.
      const optional = ['@nestjs/microservices', '@nestjs/platform-express', '@nestjs/websockets', 'class-*'];
      await expectNestSharing(bundle(join(folder, 'dist/main.js'), 'nest.cjs', { external: optional }));
    });
  }

  test("does so as ESM, built by TypeScript 7 with every library's types checked", async () => {
    // The types of @nestjs/cache-manager import this package.
    await install(folder, 'cacheable@2');
    const flags = '--ignoreConfig --module preserve --outDir esm --target es2022 --types node --strict';
    const decorators = ['--experimentalDecorators', '--emitDecoratorMetadata'];
    await shell(folder, resolve('node_modules/.bin/tsc'), 'src/main.ts', ...flags.split(' '), ...decorators);
    writeFileSync(join(folder, 'esm/package.json'), '{ "type": "module" }');
    await expectNestSharing('esm/main.js');
  });

  if (nest === 12) {
    test('does so built by SWC', async () => {
      await install(folder, '@swc/core@1');
      const { transformFileSync } = createRequire(join(folder, 'package.json'))('@swc/core');
      const parser = { syntax: 'typescript', decorators: true };
      const jsc = { target: 'es2022', parser, transform: { legacyDecorator: true, decoratorMetadata: true } };
      mkdirSync(join(folder, 'swc'));
      for (const name of ['app', 'main']) {
        const { code } = transformFileSync(join(folder, `src/${name}.ts`), { module: { type: 'commonjs' }, jsc });
        writeFileSync(join(folder, `swc/${name}.js`), code);
      }
      await expectNestSharing('swc/main.js');
    });
  }

  test.each(others)('does so after "npm install %s"', async (packages) => {
    await install(folder, ...packages.split(' '));
    await expectNestSharing('dist/main.js');
  });
});
