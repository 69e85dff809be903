import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { runModule } from './support/processes.js';

const LAYERS = `
  base placement limits protocol transport client values store counters sessions
  decorators nest fastify express postgres otel testing cli`
  .trim()
  .split(/\s+/);
/** `from './a.js'`, `import './a.js'`, `import('./a.js')` and `require('./a.js')`. */
const RELATIVE_IMPORT = /\b(?:from|import|require)\s*\(?'(\.[^']+)'/g;

const files = readdirSync('src', { recursive: true }).filter((path) => /\/.*\.[cm]?ts$/.test(path));
const folderOf = (path) => path.split('/')[0];
const layerOf = (path) => LAYERS.indexOf(folderOf(path));
const imports = files.flatMap((file) =>
  Array.from(readFileSync(join('src', file), 'utf8').matchAll(RELATIVE_IMPORT), ([, to]) => ({
    file,
    target: join(dirname(file), to),
  })),
);

test('every folder is a layer', () => {
  expect(files.filter((file) => layerOf(file) < 0)).toEqual([]);
});

test('the check sees CommonJS files in nested folders', () => {
  expect(files).toContainEqual(expect.stringMatching(/\/.+\/.+\.cts$/));
});

test('each folder imports only from those before it', () => {
  const upward = imports.filter(({ file, target }) => layerOf(target) < 0 || layerOf(target) > layerOf(file));
  expect(upward).toEqual([]);
});

describe('inside the store', () => {
  /** From the bottom up. The files of `store/` itself are on top. */
  const ROOMS = ['format', 'monitoring', 'options', 'shard', 'ring', 'operations', ''];
  const roomOf = (path) => /^store\/(?:([^/]+)\/)?/.exec(path)?.[1] ?? '';
  const inside = imports.filter(({ file }) => folderOf(file) === 'store');
  const show = (found) => found.map(({ file, target }) => `${file} imports ${target}`);

  test('every folder is a room', () => {
    expect(inside.filter(({ file }) => !ROOMS.includes(roomOf(file)))).toEqual([]);
  });

  test('each room imports only from those below it, types included', () => {
    const isUpward = ({ file, target }) =>
      folderOf(target) === 'store' && ROOMS.indexOf(roomOf(target)) > ROOMS.indexOf(roomOf(file));
    expect(show(inside.filter(isUpward))).toEqual([]);
  });

  test("no other room reaches the shard's journal, write window or commands, or makes commands of its own", () => {
    const isPrivate = (target) => /^store\/shard\/(?!index)|^protocol\/(?!call-batch)/.test(target);
    expect(show(inside.filter(({ file, target }) => roomOf(file) !== 'shard' && isPrivate(target)))).toEqual([]);
  });

  test('other layers know only its index and its format', () => {
    const isInner = ({ file, target }) => folderOf(file) !== 'store' && /^store\/(?!index|format)/.test(target);
    expect(show(imports.filter(isInner))).toEqual([]);
  });
});

test('the root import loads no framework', async () => {
  const { stdout } = await runModule(`
    import { createRequire } from 'node:module';
    const require = createRequire(import.meta.url);
    require('memcached-ring');
    console.log(JSON.stringify(Object.keys(require.cache)));`);
  const loaded = JSON.parse(stdout);
  expect(loaded.length).toBeGreaterThan(10);
  expect(loaded.filter((path) => /node_modules\/(?!lru-cache|acorn)/.test(path))).toEqual([]);
});

test('nothing imports the throttler, not even its types, so a Nest app need not install it', () => {
  const imported = /\b(?:from|import|require)\s*\(?'@nestjs\/throttler/;
  expect(files.filter((file) => imported.test(readFileSync(join('src', file), 'utf8')))).toEqual([]);
});
