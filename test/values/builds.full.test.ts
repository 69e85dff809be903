// The built package, in the places where apps run it.
import { mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { buildSync } from 'esbuild';
import { describe, expect, test } from 'vitest';
import { run, scratchFolder } from '../support/processes.js';
import { sharedCluster, unique } from '../support/servers.js';

const cluster = sharedCluster({ nodes: 1 });

const app = (imports, options = '') => `${imports}
  class Account { name = 'Ada'; password = 'hunter2'; at = new Date(5); }
  Exclude()(Account.prototype, 'password');
  (async () => {
    const store = memcachedRing({ namespace: '${unique()}', timeout: '10s', ${options} });
    // A shape is compiled after its first few uses.
    await store.set('key', Array.from({ length: 9 }, () => new Account()));
    const hit = (await store.get('key')).at(-1);
    const json = await store.set('json', hit, { as: 'json' }).then(() => store.get('json'), (error) => error.message);
    console.log(JSON.stringify({ isTyped: hit instanceof Account && hit.at instanceof Date, json }));
    await store.close();
  })();`;
const ESM = "import { memcachedRing } from 'memcached-ring'; import { Exclude } from 'class-transformer';";
const CJS = "const { memcachedRing } = require('memcached-ring'); const { Exclude } = require('class-transformer');";

async function outputOf(...args) {
  const { stdout, stderr } = await run(process.execPath, args, { env: { MEMCACHED_SERVERS: String(cluster.servers) } });
  return stdout ? JSON.parse(stdout) : stderr;
}

test.each([
  ['as ESM', ['--input-type=module', '-e', app(ESM)]],
  ['as CommonJS', ['--input-type=commonjs', '-e', app(CJS)]],
  ['without eval or addons', ['--disallow-code-generation-from-strings', '--no-addons', '-e', app(CJS)]],
])('%s, values keep their types and excluded fields stay out of JSON', async (_, args) => {
  expect(await outputOf(...args)).toEqual({ isTyped: true, json: { name: 'Ada', at: '1970-01-01T00:00:00.005Z' } });
});

describe('in a minified bundle', () => {
  test.each([
    ['cjs', 'app.cjs'],
    ['esm', 'app.mjs'],
  ])('of format %s, values keep their types and the JSON form of an instance is refused', async (format, file) => {
    const outfile = join(scratchFolder(), file);
    const stdin = { contents: app(ESM), resolveDir: process.cwd() };
    buildSync({ stdin, outfile, format, bundle: true, minify: true, platform: 'node', logLevel: 'error' });
    expect(await outputOf(outfile)).toEqual({
      isTyped: true,
      json: expect.stringMatching(/in a bundle.*@Exclude.*toPlain/),
    });
  });
});

describe('outside a bundle of the app', () => {
  async function outputOfBundle(options, external = []) {
    const folder = scratchFolder();
    mkdirSync(join(folder, 'node_modules'));
    symlinkSync(process.cwd(), join(folder, 'node_modules/memcached-ring'));
    symlinkSync(join(process.cwd(), 'node_modules/class-transformer'), join(folder, 'node_modules/class-transformer'));
    writeFileSync(join(folder, 'app.js'), app(ESM));
    writeFileSync(join(folder, 'main.js'), "import('./app.js');");
    const extension = options.format === 'esm' ? '.mjs' : '.cjs';
    buildSync({
      ...options,
      entryPoints: [join(folder, 'main.js')],
      outdir: join(folder, 'dist'),
      outExtension: { '.js': extension },
      external: ['memcached-ring', ...external],
      bundle: true,
      minify: true,
      platform: 'node',
      logLevel: 'error',
    });
    return outputOf(join(folder, `dist/main${extension}`));
  }

  test.each([{ format: 'cjs' }, { format: 'esm' }, { format: 'esm', splitting: true }])(
    'that holds class-transformer, the JSON form of an instance is refused: %o',
    async (options) => {
      expect((await outputOfBundle(options)).json).toMatch(/in a bundle.*@Exclude.*toPlain/);
    },
  );

  test('that leaves class-transformer out too, excluded fields stay out of JSON', async () => {
    const { json } = await outputOfBundle({ format: 'cjs' }, ['class-transformer']);
    expect(json).toEqual({ name: 'Ada', at: '1970-01-01T00:00:00.005Z' });
  });
});

test('in a minified bundle, toPlain gives the JSON form', async () => {
  const outfile = join(scratchFolder(), 'app.cjs');
  const contents = app(`${ESM} import { instanceToPlain } from 'class-transformer';`, 'toPlain: instanceToPlain');
  const stdin = { contents, resolveDir: process.cwd() };
  buildSync({ stdin, outfile, bundle: true, minify: true, platform: 'node', logLevel: 'error' });
  expect((await outputOf(outfile)).json).toEqual({ name: 'Ada', at: '1970-01-01T00:00:00.005Z' });
});
