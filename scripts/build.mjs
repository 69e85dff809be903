// Builds dist/esm and dist/cjs from the same source, unless they are up to date.
import { chmodSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { posix } from 'node:path';
import { buildSync } from 'esbuild';
import { makeUnlessFresh } from './fresh.mjs';
import { tsc } from './run.mjs';

makeUnlessFresh('dist', ['src', 'scripts', 'package.json', 'tsconfig.json', 'tsconfig.cjs.json'], () => {
  rmSync('dist', { recursive: true, force: true });
  tsc();
  tsc('--project', 'tsconfig.cjs.json');
  writeFileSync('dist/cjs/package.json', '{ "type": "commonjs" }\n');
  chmodSync('dist/esm/cli/main.js', 0o755);

  inlineDevalue();
  shareDeclarations();
});

/**
 * Points the ESM build's declarations at those of the CommonJS build. To TypeScript, two declarations of a class with
 * private fields are two types, so a program with both kinds of module could not pass a store from one to the other.
 * The index files stay, for their default exports. So does `nest/`, which needs Nest's and Keyv's own ESM types.
 */
function shareDeclarations() {
  for (const path of readdirSync('dist/cjs', { recursive: true })) {
    const file = path.replaceAll('\\', '/');
    if (!file.endsWith('.d.ts') || file.endsWith('index.d.ts') || file.startsWith('nest/')) continue;
    const twin = posix.relative(posix.dirname(`esm/${file}`), `cjs/${file.replace(/\.d\.ts$/, '.js')}`);
    writeFileSync(`dist/esm/${file}`, `export * from '${twin}';\n`);
  }
}

/** devalue ships as ESM only, which Jest cannot require. package.json pins it, so both builds run the same version. */
function inlineDevalue() {
  buildSync({
    entryPoints: ['src/values/graph/devalue.ts'],
    outfile: 'dist/cjs/values/graph/devalue.js',
    bundle: true,
    format: 'cjs',
    platform: 'node',
    banner: { js: `/*! devalue\n\n${readFileSync('node_modules/devalue/LICENSE', 'utf8')}*/` },
  });
}
