import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { sourceFiles } from './source.js';

const read = (path) => readFileSync(path, 'utf8');
const matches = (text, pattern) => Array.from(text.matchAll(pattern), ([, found]) => found);

const page = read('docs/not-cached.md');
const quotes = matches(page, /\*([^*\n]+)\*/g);
/** Each file's text, with the strings joined that a long message is split into. */
const sources = sourceFiles().map((file) => ({ file, text: read(file).replace(/['"`] \+\s+['"`]/g, '') }));

test.each([
  ['MissReason', 'A miss'],
  ['UncachedReason', 'An uncached call'],
  ['NotStoredReason', 'A result that is not stored'],
])('each %s, and no other reason, has a row under "%s"', (type, heading) => {
  const [union] = matches(read('src/store/monitoring/facts.ts'), new RegExp(`type ${type} =([^;]+);`, 'g'));
  const section = page.split('\n## ').find((text) => text.startsWith(`${heading}\n`));
  const firstCells = matches(section, /^\|([^|]+)\|/gm).join();
  expect(matches(firstCells, /`([^`]+)`/g).sort()).toEqual(matches(union, /'([^']+)'/g).sort());
});

test('every warning that the page quotes is in the source', () => {
  expect(quotes).toContain('has no ttl');
  expect(quotes.filter((quote) => !sources.some(({ text }) => text.includes(quote)))).toEqual([]);
});

test('the page quotes every file that words a warning', () => {
  const warning = /\b(?:warn|warnOnce|warnOnceFor|emitWarning|needsAttention|new Uncacheable)\(/;
  const passingOn = ['src/base/warnings.ts', 'src/store/adapter-handle.ts'];
  const unquoted = sources
    .filter(({ file, text }) => warning.test(text) && !passingOn.includes(file))
    .filter(({ text }) => !quotes.some((quote) => text.includes(quote)));
  expect(unquoted.map(({ file }) => file)).toEqual([]);
});
