// One program, built by each real tool, plain and minified, and run on the built package.
import { mkdirSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { promisify } from 'node:util';
import swc from '@swc/wasm';
import { buildSync, transformSync } from 'esbuild';
import { afterAll, describe, expect, test } from 'vitest';
import webpack from 'webpack';
import { run } from '../support/processes.js';
import { sharedCluster, unique } from '../support/servers.js';

const cluster = sharedCluster({ nodes: 1 });
const folder = mkdtempSync(join(tmpdir(), 'memcached-ring-test-'));
afterAll(() => rmSync(folder, { recursive: true, force: true }));
mkdirSync(join(folder, 'node_modules'));
symlinkSync(process.cwd(), join(folder, 'node_modules/memcached-ring'));
for (const name of ['@swc', 'bson']) {
  symlinkSync(resolve('test/orms/node_modules', name), join(folder, 'node_modules', name));
}

const PROGRAM = readFileSync('test/orms/built-program.js', 'utf8');
function write(code) {
  const file = join(folder, `${unique()}.js`);
  writeFileSync(file, code);
  return file;
}

async function withTsc() {
  const source = join(folder, `${unique()}.ts`);
  writeFileSync(source, PROGRAM);
  const options = ['--ignoreConfig', '--noCheck', '--target', 'es2021', '--module', 'commonjs'];
  await run(process.execPath, ['node_modules/typescript/bin/tsc', ...options, source]);
  return readFileSync(source.replace(/ts$/, 'js'), 'utf8');
}

function withSwc(externalHelpers, minify, target = 'es2021') {
  const jsc = { target, externalHelpers, ...(minify && { minify: { compress: true, mangle: { toplevel: true } } }) };
  return swc.transformSync(PROGRAM, { jsc, minify, module: { type: 'commonjs' } }).code;
}

function withEsbuild(minify) {
  const options = { bundle: true, write: false, platform: 'node', target: 'es2021', external: ['memcached-ring'] };
  return buildSync({ ...options, minify, entryPoints: [write(PROGRAM)] }).outputFiles[0].text;
}

async function withWebpack(minify) {
  const filename = `${unique()}.js`;
  const compiled = swc.transformSync(PROGRAM, { jsc: { target: 'es2021', externalHelpers: true } }).code;
  const stats = await promisify(webpack)({
    mode: minify ? 'production' : 'none',
    target: 'node',
    entry: write(compiled),
    output: { path: folder, filename },
    externals: { 'memcached-ring': 'commonjs memcached-ring', bson: 'commonjs bson' },
  });
  expect(stats.compilation.errors).toEqual([]);
  return readFileSync(join(folder, filename), 'utf8');
}

const minified = (code) => transformSync(code, { minify: true, format: 'cjs' }).code;
const BUILDS = {
  tsc: async (minify) => (minify ? minified(await withTsc()) : withTsc()),
  swc: (minify) => withSwc(false, minify),
  'swc with external helpers': (minify) => withSwc(true, minify),
  'swc for ES5': (minify) => withSwc(true, minify, 'es5'),
  esbuild: withEsbuild,
  webpack: withWebpack,
};

describe.each(Object.entries(BUILDS))('built by %s', (_, build) => {
  test.each(['plain', 'minified'])('%s, no hit is broken and no two arguments share a key', async (how) => {
    const file = write(await build(how === 'minified'));
    const env = { MEMCACHED_SERVERS: String(cluster.servers) };
    const { stdout, stderr } = await run(process.execPath, ['--no-warnings', file, unique()], { env });
    const [hit, uncached] = ['hit, hit', 'uncached, uncached'];
    expect(stdout ? JSON.parse(stdout) : stderr).toEqual({
      publicFields: hit,
      subclass: hit,
      filledByHelper: hit,
      objectId: hit,
      privateField: uncached,
      privateFieldOfSubclass: uncached,
      privateMethod: uncached,
      mapNamedCache: uncached,
      getterBehindHelper: uncached,
      isConstantItself: true,
      isOrderId: true,
    });
  });
});
