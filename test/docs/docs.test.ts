import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { run } from '../support/processes.js';
import { snippetsOf } from './snippets.js';
import { sourceFiles } from './source.js';

const PAGES = [
  'README.md',
  'CHANGELOG.md',
  'CONTRIBUTING.md',
  'SECURITY.md',
  ...readdirSync('docs')
    .filter((name) => name.endsWith('.md'))
    .map((name) => `docs/${name}`),
];
const read = (path) => readFileSync(path, 'utf8');
const typeCheck = (...args) => run(process.execPath, ['node_modules/typescript/bin/tsc', ...args]);

/** The reference's declarations, with lines that compile only if the package fits them and the store has no more. */
function signaturesAgainstTheRealOnes() {
  const [declared] = snippetsOf('docs/reference.md');
  const functions = Array.from(declared.matchAll(/declare function (\w+)/g), ([, name]) => name);
  return `${declared}
    import * as real from 'memcached-ring';
    ${functions.map((name) => `real.${name} satisfies typeof ${name};`).join('\n')}
    real.memcachedRing() satisfies Store;

    type ForKeyv = 'opts' | 'namespace' | 'capabilities' | 'iterator' | 'disconnect';
    type Undeclared = Exclude<keyof MemcachedStore & string, keyof Store | keyof NodeJS.EventEmitter | ForKeyv>;
    ({}) satisfies Record<Undeclared, true>;`;
}

test('the code in the README and the manual type-checks against the built package', async () => {
  const folder = 'test/docs/dist/checked';
  rmSync(folder, { recursive: true, force: true });
  mkdirSync(folder, { recursive: true });
  for (const page of PAGES) {
    for (const [at, code] of snippetsOf(page).entries()) {
      writeFileSync(join(folder, `${basename(page, '.md')}-${at}.ts`), code);
    }
  }
  writeFileSync(join(folder, 'signatures.ts'), signaturesAgainstTheRealOnes());
  expect(readdirSync(folder)).toContain('README-1.ts');
  expect(await typeCheck('--project', 'test/docs/snippets.json')).toMatchObject({ code: 0, stdout: '' });
});

test.each([[[]], [['--experimentalDecorators']]])("consumers' code has the right types, with %j", async (flags) => {
  expect(await typeCheck('--project', 'test/types', ...flags)).toMatchObject({ code: 0, stdout: '' });
});

function leadsSomewhere(path, anchor) {
  if (!existsSync(path)) return false;
  if (!anchor) return true;
  const anchorOf = (title) =>
    title
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-');
  return [...read(path).matchAll(/^#+ (.*)/gm)].some(([, title]) => anchorOf(title) === anchor);
}

test('every link between pages leads somewhere', () => {
  const broken = PAGES.flatMap((page) =>
    [...read(page).matchAll(/\]\((?!https:)([^)#]*)#?([^)]*)\)/g)]
      .filter(([, file, anchor]) => !leadsSomewhere(file ? join(dirname(page), file) : page, anchor))
      .map(([link]) => `${page}: ${link}`),
  );
  expect(broken).toEqual([]);
});

test('every page that the source names exists', () => {
  const broken = sourceFiles().flatMap((file) =>
    [...read(file).matchAll(/(docs\/[\w-]+\.md)#?([\w-]*)/g)]
      .filter(([, page, anchor]) => !leadsSomewhere(page, anchor))
      .map(([mention]) => `${file}: ${mention}`),
  );
  expect(broken).toEqual([]);
});

test("the README's table leads to every page of the manual", () => {
  const [, table] = read('README.md').split('\n## Manual\n');
  expect(PAGES.filter((page) => page.startsWith('docs/') && !table.includes(`](${page})`))).toEqual([]);
});
