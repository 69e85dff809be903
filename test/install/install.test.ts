// The projects run side by side, the slowest first. The tests of one project run in order, since some change its packages.
// A busy machine can stall any process for a second or more, so the apps have long timeouts.
import { execFile } from 'node:child_process';
import { cpSync, existsSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { promisify } from 'node:util';
import { build } from 'esbuild';
import { afterAll, beforeAll, describe, test, vi } from 'vitest';
import { startPostgres } from '../support/postgres.js';
import { sharedCluster, unique } from '../support/servers.js';
import { nestProject } from './nest-projects.js';

/** Beside the other projects, the install from git takes most of the run. */
const PATIENCE = 720_000;
vi.setConfig({ testTimeout: PATIENCE, hookTimeout: PATIENCE });

const cluster = sharedCluster();
let postgres: Awaited<ReturnType<typeof startPostgres>>;
const root = mkdtempSync(join(tmpdir(), 'memcached-ring-install-'));
const tarball = join(root, 'memcached-ring.tgz');
const QUICK_NPM = { npm_config_audit: 'false', npm_config_fund: 'false', npm_config_prefer_offline: 'true' };

/** The oldest Node that the README names, and a recent one. */
const NODE_VERSIONS = { 20: '20.19.0', 24: '24' };
const NODES = [20, 24];

/** The oldest version of each peer that the manual, or the library's own check, names as working. */
const OLDEST = {
  '@nestjs/cache-manager': '3.0.0',
  '@nestjs/common': '10.0.0',
  '@nestjs/core': '10.0.0',
  '@nestjs/throttler': '6.0.0',
  '@opentelemetry/api': '1.3.0',
  'cache-manager': '6.0.0',
  'express-session': '1.17.0',
  fastify: '5.0.0',
  keyv: '5.0.0',
  // Earlier releases of 8 never connect on Node 14 or newer.
  pg: '8.0.3',
};

/** Runs a command that must succeed, without the settings that npm gives to this checkout's scripts. */
async function shell(cwd, file, ...args) {
  const inherited = Object.entries(process.env).filter(
    ([name]) => !/^npm_(config_local_prefix|package_|lifecycle_)/.test(name),
  );
  const servers = { MEMCACHED_SERVERS: String(cluster.servers), DATABASE_URL: postgres.url };
  const env = { ...Object.fromEntries(inherited), ...QUICK_NPM, ...servers, NEXT_TELEMETRY_DISABLED: '1' };
  try {
    const { stdout, stderr } = await promisify(execFile)(file, args, { cwd, env, timeout: PATIENCE - 20_000 });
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

let nodesFolder: Promise<string>;

/** Installs the packages that hold Node's binaries. The package `node` would run a second npm for each. */
function installNodes() {
  const { platform, arch } = process;
  const binaries = `node-${platform === 'darwin' && arch === 'arm64' ? 'bin-' : ''}${platform}-${arch}`;
  const aliases = NODES.map((major) => `node-${major}@npm:${binaries}@${NODE_VERSIONS[major]}`);
  return project('nodes', ['--no-bin-links', ...aliases]);
}

async function node(major, cwd, ...args) {
  nodesFolder ??= installNodes();
  return shell(cwd, join(await nodesFolder, `node_modules/node-${major}/bin/node`), ...args);
}

/** What an app prints that offers one word on Node 20, and then another on Node 24. Each run may get more arguments. */
async function offerTwice(folder, app, firstArgs = [], secondArgs = firstArgs) {
  const namespace = unique();
  return [
    await node(20, folder, ...app, 'first', namespace, ...firstArgs),
    await node(24, folder, ...app, 'second', namespace, ...secondArgs),
  ];
}

/** The second process got the word of the first. */
const SHARED = ['first,first\n', 'first,first\n'];

/** Bundles a file into a folder from which no node_modules can be found. */
async function bundle(entry, name, options) {
  const outfile = join(root, 'bundles', name);
  await build({ entryPoints: [entry], outfile, bundle: true, platform: 'node', logLevel: 'error', ...options });
  return outfile;
}

/** The words of the README's install line for a version of Nest, with the tarball in place of the package's name. */
function installLineFor(nest) {
  const lines = readFileSync('README.md', 'utf8').matchAll(/^(npm install .*?) +# Nest (.*)/gm);
  const [, command] = [...lines].find(([, , versions]) => versions.includes(String(nest)));
  return command.split(' ').map((word) => (word === 'memcached-ring' ? tarball : word));
}

/** They are on the first line. After it, an old `pg` may say that it has not found `pg-native`. */
const outcomesIn = (output) => JSON.parse(output.split('\n')[0]);

/** Starts some features from ESM and from CommonJS, in a project that has `start.mjs`. */
async function expectOutcomes(expect, folder, outcomes) {
  for (const format of ['esm', 'cjs']) {
    const output = await node(20, folder, '--no-warnings', 'start.mjs', format, ...Object.keys(outcomes));
    expect(outcomesIn(output), format).toEqual(outcomes);
  }
}

// The tests of a concurrent block would run side by side too. They take `expect` from their context, because the global
// one cannot tell whose assertion it counts.
const inOrder = test.sequential;

beforeAll(async () => {
  postgres = await startPostgres();
  // `npm run test:install` has just built the library. The install from git shows that the package builds itself.
  const packed = await shell('.', 'npm', 'pack', '--ignore-scripts', '--silent', '--pack-destination', root);
  cpSync(join(root, packed.trim()), tarball);
});

afterAll(async () => {
  rmSync(root, { recursive: true, force: true });
  await postgres?.stop();
});

describe.concurrent.each([
  // This only has to show that an install from git makes both builds.
  ['a git URL', `git+file://${resolve('.')}`, ['esm and cjs']],
  ['the tarball', tarball, ['esm and esm', 'cjs and cjs', 'esm and cjs', 'cjs and esm']],
])('a Fastify app that installs %s', (name, source, mixes) => {
  let folder: string;
  beforeAll(async () => {
    folder = await project(name.replaceAll(' ', '-'), [source, 'fastify@5'], 'fastify');
  });

  inOrder('gets no Nest, and gets the command', async ({ expect }) => {
    expect(['@nestjs', 'keyv', 'rxjs'].filter((each) => existsSync(join(folder, 'node_modules', each)))).toEqual([]);
    expect(await shell(folder, 'node_modules/.bin/memcached-ring', 'status', '--timeout', '30s')).toMatch(/ up /);
  });

  inOrder.for(mixes)(
    'shares its cache between processes, with the plugin and the root as %s',
    async (mix, { expect }) => {
      expect(await offerTwice(folder, ['app.mjs'], mix.split(' and '))).toEqual(SHARED);
    },
  );
});

describe.concurrent.each([
  // Nest 12 is ESM only. Its projects give Jest this flag, with which Jest loads it on Node 24 but not on Node 20.
  { nest: 12, jestOn: [24], jestFlags: ['--experimental-vm-modules'], others: ['keyv@6'] },
  { nest: 11, jestOn: NODES, jestFlags: [], others: ['keyv@6', 'cache-manager@6 keyv@5'] },
  { nest: 10, jestOn: [20], jestFlags: [], others: ['@nestjs/cache-manager@12'] },
])("a new Nest $nest project, after the README's install line,", ({ nest, jestOn, jestFlags, others }) => {
  const folder = join(root, `nest-${nest}`);

  const offerThrough = (main) => offerTwice(folder, ['--no-warnings', main], ['register'], ['registerAsync']);

  beforeAll(async () => {
    cpSync('test/install/nest', folder, { recursive: true });
    for (const [name, json] of Object.entries(nestProject(nest)))
      writeFileSync(join(folder, name), JSON.stringify(json));
    await shell(folder, ...installLineFor(nest));
    await shell(folder, 'node_modules/.bin/tsc', '--project', 'tsconfig.build.json');
  });

  inOrder.for(jestOn)('passes its Jest tests on Node %i', async (major, { expect }) => {
    const output = await node(major, folder, ...jestFlags, 'node_modules/jest/bin/jest.js', '--testTimeout=60000');
    expect(output).toMatch(/4 passed, 4 total/);
  });

  inOrder('shares its cache between processes', async ({ expect }) => {
    expect(await offerThrough('dist/main.js')).toEqual(SHARED);
  });

  if (nest === 11) {
    inOrder('does so as one bundle', async ({ expect }) => {
      // Nest asks for these only if an app uses them.
      const optional = ['@nestjs/microservices', '@nestjs/platform-express', '@nestjs/websockets', 'class-*'];
      const file = await bundle(join(folder, 'dist/main.js'), 'nest.cjs', { external: optional });
      expect(await offerThrough(file)).toEqual(SHARED);
    });
  }

  inOrder("does so as ESM, built by TypeScript 7 with every library's types checked", async ({ expect }) => {
    // The types of @nestjs/cache-manager import this package.
    await install(folder, 'cacheable@2');
    const flags = '--ignoreConfig --module preserve --outDir esm --target es2022 --types node --strict';
    const decorators = ['--experimentalDecorators', '--emitDecoratorMetadata'];
    await shell(folder, resolve('node_modules/.bin/tsc'), 'src/main.ts', ...flags.split(' '), ...decorators);
    writeFileSync(join(folder, 'esm/package.json'), '{ "type": "module" }');
    expect(await offerThrough('esm/main.js')).toEqual(SHARED);
  });

  if (nest === 12) {
    inOrder('does so built by SWC', async ({ expect }) => {
      const { transformFileSync } = createRequire(join(folder, 'package.json'))('@swc/core');
      const parser = { syntax: 'typescript', decorators: true };
      const jsc = { target: 'es2022', parser, transform: { legacyDecorator: true, decoratorMetadata: true } };
      mkdirSync(join(folder, 'swc'));
      for (const name of ['app', 'main']) {
        const { code } = transformFileSync(join(folder, `src/${name}.ts`), { module: { type: 'commonjs' }, jsc });
        writeFileSync(join(folder, `swc/${name}.js`), code);
      }
      expect(await offerThrough('swc/main.js')).toEqual(SHARED);
    });
  }

  inOrder.for(others)('does so after "npm install %s"', async (packages, { expect }) => {
    await install(folder, ...packages.split(' '));
    expect(await offerThrough('dist/main.js')).toEqual(SHARED);
  });
});

describe.concurrent('beside the oldest peers that are said to work,', () => {
  const FEATURES = [
    ['Keyv sets, gets, lists, deletes and clears', 'keyv'],
    ['cache-manager wraps and deletes, with a Keyv and without', 'cache-manager'],
    ['CacheModule serves Cache, CacheInterceptor and the decorators', 'nest'],
    ['two Nest apps count towards one limit', 'throttler'],
    ['a Fastify app serves the page that another cached', 'fastify'],
    ['two Express apps share a session until its logout', 'express'],
    ['a write through pg evicts what names its table', 'postgres'],
    ['OpenTelemetry gets spans and metrics', 'otel'],
  ];
  let folder: string;
  beforeAll(async () => {
    const peers = Object.entries(OLDEST).map(([name, version]) => `${name}@${version}`);
    const helpers = `@nestjs/platform-express@${OLDEST['@nestjs/core']} reflect-metadata@0.1 rxjs@7
      @opentelemetry/sdk-metrics@1.8.0 @opentelemetry/sdk-trace-base@1.8.0`;
    folder = await project('oldest', ['--save-exact', tarball, ...peers, ...helpers.split(/\s+/)], 'oldest-peers');
  });

  describe.sequential.each([
    ['CommonJS', 'cjs', []],
    // No ES module can import Keyv 5.0.0, whose own ESM build assigns to `module.exports`. Before 3.1.3,
    // Nest's module knows only the Keyv class of the CommonJS build.
    ['ESM', 'esm', ['keyv@5.0.1', '@nestjs/cache-manager@3.1.3']],
  ])('from %s,', (_, format, upgrades) => {
    let outcomes: Record<string, string>;
    beforeAll(async () => {
      if (upgrades.length > 0) await install(folder, ...upgrades);
      const names = FEATURES.map(([, name]) => name);
      outcomes = outcomesIn(await node(20, folder, '--no-warnings', 'work.mjs', format, ...names));
    });

    inOrder.for(FEATURES)('%s', ([, name], { expect }) => {
      expect(outcomes[name]).toBe('works');
    });
  });
});

describe.concurrent('beside peers that are too old, the library installs, and', () => {
  let folder: string;
  beforeAll(async () => {
    const peers = `@nestjs/core@10 @nestjs/common@10 @nestjs/cache-manager@2 cache-manager@5 keyv@4
      @nestjs/throttler@5 fastify@4 express-session@~1.16 @opentelemetry/api@~1.2 pg@7`;
    folder = await project('too-old', [tarball, ...peers.split(/\s+/)], 'older-peers');
  });

  inOrder('each feature names the version that it needs', async ({ expect }) => {
    // The library must name the very versions that the other project tries.
    const needs = (name, found) => `${name} ${OLDEST[name].replace(/(\.0)+$/, '')} or newer, but ${found}\\.`;
    const forNest = [needs('@nestjs/cache-manager', 2), needs('cache-manager', 5), needs('keyv', 4)];
    await expectOutcomes(expect, folder, {
      store: 'works',
      nest: expect.stringMatching(forNest.join('.* ')),
      throttler: expect.stringMatching(needs('@nestjs/throttler', 5)),
      fastify: expect.stringMatching(`memcached-ring .*>=${Number.parseInt(OLDEST.fastify, 10)}.*'4\\.`),
      express: expect.stringMatching(needs('express-session', '1.16')),
      postgres: expect.stringMatching(/pg 8\.0\.3 or newer, but 7\./),
      otel: expect.stringMatching(needs('@opentelemetry/api', '1.2')),
    });
  });

  inOrder("the README's install line for Nest 10 makes CacheModule work", async ({ expect }) => {
    await shell(folder, ...installLineFor(10));
    await expectOutcomes(expect, folder, { nest: 'works' });
  });
});

describe.concurrent('an app that esbuild has bundled and minified', () => {
  let folder: string;
  beforeAll(async () => {
    // With the flag, npm does not look up the optional peers. The Fastify app shows that it installs none of them.
    folder = await project('bundled', ['--legacy-peer-deps', tarball], 'bundle');
  });

  inOrder.for(['cjs', 'esm'])('shares dates and instances between processes, as %s', async (format, { expect }) => {
    const file = await bundle(join(folder, 'app.mjs'), format === 'esm' ? 'app.mjs' : 'app.cjs', {
      format,
      minify: true,
    });
    expect(await offerTwice(root, [file])).toEqual(SHARED);
  });

  inOrder('can then take up Express sessions, OpenTelemetry and pg, with no other peer', async ({ expect }) => {
    cpSync('test/install/older-peers', folder, { recursive: true });
    await install(folder, '--legacy-peer-deps', 'express-session@1', '@opentelemetry/api@1', 'pg@8');
    await expectOutcomes(expect, folder, { store: 'works', express: 'works', otel: 'works', postgres: 'works' });
  });
});

test.concurrent('in a default Next.js build, neither of two services gets the result of the other', async ({
  expect,
}) => {
  const packages = ['next@16', 'react@19', 'react-dom@19', 'typescript@5', '@types/node@20', '@types/react@19'];
  const folder = await project('next', ['--legacy-peer-deps', tarball, ...packages], 'next');
  await node(20, folder, 'node_modules/next/dist/bin/next', 'build');
  const output = await node(20, folder, 'visit.mjs');
  const once = [
    ['users 1', 1],
    ['products 1', 1],
  ];
  expect(output).toContain(JSON.stringify([...once, ...once]));
  expect(output).toMatch(/looks minified/);
});

test.concurrent('publint and attw find nothing', async ({ expect }) => {
  expect(await shell('.', 'node_modules/.bin/publint', 'run', tarball, '--strict')).toContain('All good');
  expect(await shell('.', 'node_modules/.bin/attw', tarball)).toContain('No problems found');
});

test.concurrent.for(NODES)('Node %i is the one that runs the apps', async (major, { expect }) => {
  expect(await node(major, root, '--version')).toMatch(`v${NODE_VERSIONS[major]}`);
});
