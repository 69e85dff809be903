import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { basename, resolve } from 'node:path';

/** The TypeScript blocks of a page, in order. */
export const snippetsOf = (page) =>
  Array.from(readFileSync(page, 'utf8').matchAll(/^```ts\n(.*?)^```/gms), ([, code]) => code);

let imported = 0;

/** Runs block number `at` of a page as a module, after `edit` has changed its text. What it takes as given are globals. */
export function importSnippet(page, at, edit = (code) => code) {
  const folder = resolve('test/docs/dist/run');
  const file = `${folder}/${basename(page, '.md')}-${imported++}.ts`;
  mkdirSync(folder, { recursive: true });
  writeFileSync(file, edit(snippetsOf(page)[at]));
  return import(file);
}
