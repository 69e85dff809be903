// Builds dist/esm and dist/cjs from the same source.
import { chmodSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { buildSync } from 'esbuild';
import { tsc } from './run.mjs';

rmSync('dist', { recursive: true, force: true });
tsc();
tsc('--project', 'tsconfig.cjs.json');
writeFileSync('dist/cjs/package.json', '{ "type": "commonjs" }\n');
chmodSync('dist/esm/cli/main.js', 0o755);

buildSync({
  entryPoints: ['src/values/devalue.ts'],
  outfile: 'dist/cjs/values/devalue.js',
  bundle: true,
  format: 'cjs',
  platform: 'node',
  banner: { js: `/*! devalue\n\n${readFileSync('node_modules/devalue/LICENSE', 'utf8')}*/` },
});
