import { execFile } from 'node:child_process';
import { cpSync, existsSync, mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { promisify } from 'node:util';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { sharedCluster, unique } from '../support/servers.js';

const cluster = sharedCluster();
const root = mkdtempSync(join(tmpdir(), 'memcached-ring-install-'));
const tarball = join(root, 'memcached-ring.tgz');
const NODES = [20, 24];
const nodeOf = (major) => join(root, `node-${major}/node_modules/node/bin/node`);

/** Runs a command that must succeed, without the settings that npm gives to this checkout's scripts. */
async function shell(cwd, file, ...args) {
  const inherited = Object.entries(process.env).filter(
    ([name]) => !/^npm_(config_local_prefix|package_|lifecycle_)/.test(name),
  );
  const env = { ...Object.fromEntries(inherited), MEMCACHED_SERVERS: String(cluster.servers) };
  try {
    const { stdout, stderr } = await promisify(execFile)(file, args, { cwd, env, timeout: 280_000 });
    return `${stdout}${stderr}`;
  } catch (error) {
    throw new Error(`${error.message}${error.stdout}`);
  }
}

const install = (folder, ...packages) =>
  shell(folder, 'npm', 'install', '--no-audit', '--no-fund', '--prefer-offline', ...packages);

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
  ['the tarball', tarball],
  ['a git URL', `git+file://${resolve('.')}`],
])('a Fastify app that installs %s', (name, source) => {
  let folder: string;
  beforeAll(async () => {
    folder = await project(name.replaceAll(' ', '-'), [source, 'fastify@5'], 'fastify');
  });

  test('gets no Nest, and gets the command', async () => {
    expect(['@nestjs', 'keyv', 'rxjs'].filter((each) => existsSync(join(folder, 'node_modules', each)))).toEqual([]);
    expect(await shell(folder, 'node_modules/.bin/memcached-ring', 'status')).toMatch(/ up /);
  });

  test.each(NODES)('caches on Node %i, from ESM, from CommonJS and from both at once', async (major) => {
    for (const formats of ['esm esm', 'cjs cjs', 'esm cjs', 'cjs esm']) {
      await expectSharing(folder, major, (...args) => ['app.mjs', ...formats.split(' '), ...args]);
    }
  });
});

describe.each([
  {
    nest: 12,
    more: ['@nestjs/cache-manager@12', 'cache-manager@7', 'typescript@7', '@swc/core@1'],
    builds: ['esm', 'cjs', 'swc'],
  },
  { nest: 11, more: ['@nestjs/cache-manager@3', 'cache-manager@6', 'typescript@5', 'jest@30'], builds: ['esm', 'cjs'] },
  { nest: 10, more: ['@nestjs/cache-manager@12', 'cache-manager@7', 'typescript@7'], builds: ['esm', 'cjs'] },
])('a Nest $nest app', ({ nest, more, builds }) => {
  let folder: string;

  const tsc = (module, outDir) =>
    shell(
      folder,
      'node_modules/.bin/tsc',
      'main.ts',
      ...`--module ${module} --outDir ${outDir} --target es2022 --types node --strict --esModuleInterop --experimentalDecorators --emitDecoratorMetadata`.split(
        ' ',
      ),
    );
  const SWC = `for (const name of ['app', 'main']) fs.writeFileSync('swc/' + name + '.js', require('@swc/core').transformFileSync(name + '.ts', {
    module: { type: 'commonjs' },
    jsc: { target: 'es2022', parser: { syntax: 'typescript', decorators: true }, transform: { legacyDecorator: true, decoratorMetadata: true } },
  }).code)`;
  const COMPILERS = {
    cjs: () => tsc('commonjs', 'cjs'),
    async esm() {
      await tsc('preserve', 'esm');
      writeFileSync(join(folder, 'esm/package.json'), '{ "type": "module" }');
    },
    async swc() {
      mkdirSync(join(folder, 'swc'));
      await shell(folder, process.execPath, '-e', SWC);
    },
  };

  beforeAll(async () => {
    const common = [
      `@nestjs/common@${nest}`,
      `@nestjs/core@${nest}`,
      'keyv@5',
      'cacheable@2',
      'reflect-metadata',
      'rxjs',
      '@types/node@20',
    ];
    folder = await project(`nest-${nest}`, [tarball, ...common, ...more], 'nest');
    for (const build of builds) await COMPILERS[build]();
  });

  test.each(builds)('built as %s shares its cache between processes, on each Node', async (build) => {
    for (const major of NODES) {
      for (const form of ['register', 'registerAsync']) {
        await expectSharing(folder, major, (word, namespace) => [
          '--no-warnings',
          `${build}/main.js`,
          word,
          form,
          namespace,
        ]);
      }
    }
  });

  if (nest === 11) {
    test.each(NODES)('passes its Jest tests on Node %i', async (major) => {
      expect(await shell(folder, nodeOf(major), 'node_modules/jest/bin/jest.js')).toMatch(/2 passed, 2 total/);
    });
  }

  if (nest === 12) {
    test('refuses to start on Keyv 6, which its cache-manager misreads', async () => {
      await install(folder, 'keyv@6');
      await expect(shell(folder, nodeOf(24), 'esm/main.js', 'word', 'register', unique())).rejects.toThrow(
        /Install Keyv 5/,
      );
    });
  }
});
