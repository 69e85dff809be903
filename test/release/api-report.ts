// An API report is the part of a build's declarations that a program can reach from the entry points.
// TypeScript 7 has no compiler API, so this reads the files as text. That is safe for what tsc writes: each
// statement starts a line, and what is inside it is indented.
import { readFileSync } from 'node:fs';
import { posix } from 'node:path';
import { entryPointsOf, manifestOf } from './released.js';

const DECLARATION = /^(?:export )?(?:declare )?(?:abstract )?(class|interface|type|function|const) (\w+)/;
const LINK = /^(import|export) (?:type )?(?:\{(.*)\}|\*) from '(.*)';/;

/** Splits a file into declarations, and links: one for each name that it imports or passes on. */
function parse(file, source) {
  const statements = source
    .replace(/^ *\/\*\*.*?\*\/\n/gms, '')
    .replace(/^ +#private;\n/gm, '')
    .trim()
    .split(/\n(?=[a-z])/);
  return statements.flatMap((text) => {
    const [, kind, name] = DECLARATION.exec(text) ?? [];
    if (kind) return { file, kind, name, text };
    if (text.startsWith('declare module')) return { file, kind: 'augmentation', text };
    if (text === 'export {};') return [];
    if (!LINK.test(text)) throw new Error(`${file} has a statement that the API report cannot read: ${text}`);
    const [, keyword, names, from] = LINK.exec(text);
    const target = from.startsWith('.') ? declarationsOf(posix.join(posix.dirname(file), from)) : undefined;
    if (names === undefined) return { file, kind: '*', target, text };
    return names.match(/\w[^,]*/g).map((each) => {
      const [original, name = original] = each.trim().replace('type ', '').split(' as ');
      const typeOnly = text.startsWith(`${keyword} type `) || each.includes('type ');
      const spelt = `${typeOnly ? 'type ' : ''}${original}${name === original ? '' : ` as ${name}`}`;
      return { file, kind: keyword, name, original, target, typeOnly, text: `${keyword} { ${spelt} } from '${from}';` };
    });
  });
}

export const declarationsOf = (script) => posix.normalize(script).replace(/\.(c?)js$/, '.d.$1ts');

/** The statements of a set of declaration files, which `read` gives by name. */
export class Declarations {
  #files = new Map();
  #read;

  constructor(read) {
    this.#read = read;
  }

  statementsOf(file) {
    if (!this.#files.has(file)) this.#files.set(file, parse(file, this.#read(file)));
    return this.#files.get(file);
  }

  /** What an entry point's file exports, with each `export *` followed. */
  exportsOf(file) {
    return this.statementsOf(file).flatMap((each) => (each.kind === '*' ? this.exportsOf(each.target) : each));
  }

  /** The statements that a link leads to. An overloaded function has several, and another package's name has none. */
  follow({ target, original }) {
    if (!target) return [];
    const named = this.statementsOf(target).filter(({ name }) => name === original);
    if (named.length > 0) return named;
    const stars = this.statementsOf(target).filter(({ kind }) => kind === '*');
    return stars.flatMap((star) => this.follow({ target: star.target, original }));
  }

  /** The declaration at the end of a chain of links. */
  originOf(statement) {
    const [next] = this.follow(statement);
    return next ? this.originOf(next) : statement;
  }
}

/**
 * Most declaration files of the ESM build only pass on their CommonJS twin. Such a file is read as if it held the twin's
 * text, so that the report has each declaration once, wherever the build keeps it.
 */
function readDeclarations(path) {
  const text = readFileSync(path, 'utf8');
  const [, twin] = /^export \* from '(.*\/cjs\/.*)';\n$/.exec(text) ?? [];
  return twin ? readFileSync(declarationsOf(posix.join(posix.dirname(path), twin)), 'utf8') : text;
}

/** The report of the package that is built in `root`. */
export function makeReport(root) {
  const declarations = new Declarations((file) => readDeclarations(posix.join(root, file)));
  const reached = new Set();
  const reach = (statement) => {
    if (reached.has(statement)) return;
    reached.add(statement);
    const neighbours = declarations.statementsOf(statement.file);
    if (statement.kind === '*') return declarations.statementsOf(statement.target).forEach(reach);
    if (statement.original) return declarations.follow(statement).forEach(reach);
    // A word before a colon names a parameter or a field, and is no reference.
    const words = new Set(statement.text.match(/\b\w+\b(?!\??:)/g));
    neighbours.filter(({ kind, name }) => words.has(name) || kind === 'augmentation').forEach(reach);
  };

  const entries = entryPointsOf(root).map((name) => [name, declarationsOf(manifestOf(root).exports[name].import)]);
  for (const [, file] of entries) declarations.statementsOf(file).forEach(reach);

  const files = [...new Set(Array.from(reached, ({ file }) => file))].sort();
  const sections = files.map((file) => {
    const kept = declarations.statementsOf(file).filter((statement) => reached.has(statement));
    return [`// file ${file}`, ...kept.map(({ text }) => text)].join('\n');
  });
  return `${[entries.map((entry) => `// entry ${entry.join(' ')}`).join('\n'), ...sections].join('\n\n')}\n`;
}

export function readReport(report) {
  const [head, ...sections] = report.split(/^\/\/ file /m);
  const sources = new Map(sections.map((section) => /(.*?)\n(.*)/s.exec(section).slice(1)));
  return {
    entries: Array.from(head.matchAll(/^\/\/ entry (\S+) (\S+)/gm), ([, name, file]) => ({ name, file })),
    files: [...sources.keys()],
    declarations: new Declarations((file) => sources.get(file)),
  };
}
