import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { runModule } from './support/processes.js';

const LAYERS = `
  base placement limits protocol transport client values store counters sessions
  decorators nest fastify express otel testing cli`
  .trim()
  .split(/\s+/);
/** `from './a.js'`, `import './a.js'`, `import('./a.js')` and `require('./a.js')`. */
const RELATIVE_IMPORT = /\b(?:from|import|require)\s*\(?'(\.[^']+)'/g;

const files = readdirSync('src', { recursive: true }).filter((path) => /\/.*\.[cm]?ts$/.test(path));
const folderOf = (path) => path.split('/')[0];
const layerOf = (path) => LAYERS.indexOf(folderOf(path));

test('every folder is a layer', () => {
  expect(files.filter((file) => layerOf(file) < 0)).toEqual([]);
});

test('the check sees CommonJS files in nested folders', () => {
  expect(files).toContainEqual(expect.stringMatching(/\/.+\/.+\.cts$/));
});

test('each folder imports only from those before it', () => {
  const upward = files.flatMap((file) =>
    Array.from(readFileSync(join('src', file), 'utf8').matchAll(RELATIVE_IMPORT), ([, to]) => join(dirname(file), to))
      .filter((target) => layerOf(target) < 0 || layerOf(target) > layerOf(file))
      .map((target) => `${file} imports ${target}`),
  );
  expect(upward).toEqual([]);
});

test('the root import loads no framework', async () => {
  const { stdout } = await runModule(`
    import { createRequire } from 'node:module';
    const require = createRequire(import.meta.url);
    require('memcached-ring');
    console.log(JSON.stringify(Object.keys(require.cache)));`);
  const loaded = JSON.parse(stdout);
  expect(loaded.length).toBeGreaterThan(10);
  expect(loaded.filter((path) => /node_modules\/(?!lru-cache)/.test(path))).toEqual([]);
});

test('nothing imports the throttler, not even its types, so a Nest app need not install it', () => {
  const imported = /\b(?:from|import|require)\s*\(?'@nestjs\/throttler/;
  expect(files.filter((file) => imported.test(readFileSync(join('src', file), 'utf8')))).toEqual([]);
});
