// Builds dist/esm and dist/cjs from the same source.
import { chmodSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { buildSync } from 'esbuild';
import { tsc } from './run.mjs';

rmSync('dist', { recursive: true, force: true });
tsc();
tsc('--project', 'tsconfig.cjs.json');
writeFileSync('dist/cjs/package.json', '{ "type": "commonjs" }\n');
chmodSync('dist/esm/cli/main.js', 0o755);

inline('devalue', 'cjs');
inline('msgpackr', 'cjs');
inline('msgpackr', 'esm');

/** Replaces a file that re-exports a library with that library's code. The file says why. */
function inline(library, format) {
  buildSync({
    entryPoints: [`src/values/${library}.ts`],
    outfile: `dist/${format}/values/${library}.js`,
    bundle: true,
    format,
    platform: 'node',
    banner: { js: `/*! ${library}\n\n${readFileSync(`node_modules/${library}/LICENSE`, 'utf8')}*/` },
  });
}
