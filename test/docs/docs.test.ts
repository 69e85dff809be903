import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { run } from '../support/processes.js';
import { snippetsOf } from './snippets.js';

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

test('the code in the README and the manual type-checks against the built package', async () => {
  const folder = 'test/docs/dist/checked';
  rmSync(folder, { recursive: true, force: true });
  mkdirSync(folder, { recursive: true });
  for (const page of PAGES) {
    for (const [at, code] of snippetsOf(page).entries()) {
      writeFileSync(join(folder, `${basename(page, '.md')}-${at}.ts`), code);
    }
  }
  expect(readdirSync(folder)).toContain('README-1.ts');
  expect(await typeCheck('--project', 'test/docs/snippets.json')).toMatchObject({ code: 0, stdout: '' });
});

test.each([[[]], [['--experimentalDecorators']]])("consumers' code has the right types, with %j", async (flags) => {
  expect(await typeCheck('--project', 'test/types', ...flags)).toMatchObject({ code: 0, stdout: '' });
});

test('every link between pages leads somewhere', () => {
  const anchorsOf = (path) =>
    Array.from(read(path).matchAll(/^#+ (.*)/gm), ([, title]) =>
      title
        .toLowerCase()
        .replace(/[^\w -]/g, '')
        .replaceAll(' ', '-'),
    );
  const broken = PAGES.flatMap((page) =>
    [...read(page).matchAll(/\]\((?!https:)([^)#]+)#?([^)]*)\)/g)]
      .filter(([, file, anchor]) => {
        const path = join(dirname(page), file);
        return !existsSync(path) || (anchor && !anchorsOf(path).includes(anchor));
      })
      .map(([link]) => `${page}: ${link}`),
  );
  expect(broken).toEqual([]);
});
