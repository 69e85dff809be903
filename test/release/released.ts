import { execFileSync, spawnSync } from 'node:child_process';
import { mkdirSync, readFileSync, rmSync, symlinkSync } from 'node:fs';
import { createRequire } from 'node:module';
import { resolve } from 'node:path';

/** The commit of the latest release. CONTRIBUTING.md says how to move it. */
export const RELEASED_COMMIT = '5b0904bb0750434c6d2fa7d4975becec934a07c1';

/** The two copies of the package. Both use this checkout's node_modules. */
export const RELEASED = resolve('test/release/dist/released');
export const CURRENT = resolve('.');

export const REPORT_FILE = resolve('test/release/released-api.txt');

/** Takes the released commit out of the history of `repository`, and builds it with its own build script. */
export function buildRelease(repository = CURRENT) {
  if (spawnSync('git', ['cat-file', '-e', `${RELEASED_COMMIT}^{commit}`], { cwd: repository }).status !== 0) {
    throw new Error(
      `The released commit ${RELEASED_COMMIT} is not in this checkout's history, so nothing can be compared with it. ` +
        'In a shallow clone, run "git fetch --unshallow". In a copy without history, clone the repository with git.',
    );
  }
  rmSync(RELEASED, { recursive: true, force: true });
  mkdirSync(RELEASED, { recursive: true });
  const sources = ['src', 'scripts', 'package.json', 'tsconfig.json', 'tsconfig.cjs.json'];
  const archive = execFileSync('git', ['archive', RELEASED_COMMIT, ...sources], {
    cwd: repository,
    maxBuffer: 2 ** 28,
  });
  execFileSync('tar', ['-x', '-C', RELEASED], { input: archive });
  symlinkSync(resolve('node_modules'), resolve(RELEASED, 'node_modules'));
  execFileSync(process.execPath, ['scripts/build.mjs'], { cwd: RELEASED, stdio: 'inherit' });
}

export const manifestOf = (root) => JSON.parse(readFileSync(resolve(root, 'package.json'), 'utf8'));

/** The names by which a program imports the package's code: `.`, `./nest` and so on. */
export const entryPointsOf = (root) => Object.keys(manifestOf(root).exports).filter((name) => !name.endsWith('.json'));

/** Loads an entry point with Node's own loader, as a program would, and not through Vitest's. */
export function load(root, entryPoint = '.', condition = 'import') {
  return createRequire(import.meta.url)(resolve(root, manifestOf(root).exports[entryPoint][condition]));
}
