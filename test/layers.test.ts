import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { runModule } from './support/processes.js';

const LAYERS = 'base placement limits protocol transport client values store decorators nest fastify testing cli'.split(
  ' ',
);

test('each folder imports only from those before it', () => {
  const layerOf = (path) => LAYERS.indexOf(path.split('/')[0]);
  const files = readdirSync('src', { recursive: true }).filter((path) => /\/.*\.ts$/.test(path));
  const upward = files.flatMap((file) =>
    Array.from(readFileSync(join('src', file), 'utf8').matchAll(/from '(\.[^']+)'/g), ([, to]) =>
      join(dirname(file), to),
    )
      .filter((target) => layerOf(target) < 0 || layerOf(target) > layerOf(file))
      .map((target) => `${file} imports ${target}`),
  );
  expect(new Set(files.map((file) => file.split('/')[0]))).toEqual(new Set(LAYERS));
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
