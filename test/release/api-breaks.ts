// Finds where a build no longer serves a program that was written against an API report. It writes one line of
// TypeScript for each thing that such a program may do, and lets tsc say which lines fail.
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join, relative, resolve } from 'node:path';
import { run } from '../support/processes.js';
import { readReport } from './api-report.js';
import { manifestOf } from './released.js';

/**
 * The types whose values the library makes and a program reads: they may gain fields, but not cases. Values of any
 * other type come from the program, so that type may gain cases, but no required field.
 */
const RECEIVED = new Set([
  'CacheDecorator',
  'Fact',
  'FastifyInstance',
  'Item',
  'ItemSize',
  'LoadContext',
  'LocalCluster',
  'LookupEvent',
  'MemcachedEvents',
  'MemcachedThrottlerStorage',
  'Metrics',
  'NotStoredEvent',
  'Ping',
  'RateLimitStore',
  'Server',
  'SessionStore',
  'StoreEvents',
  'TraceContext',
]);

/** Generic types are compared with these arguments: a service, a method's parameters, and its result. */
const TYPE_ARGUMENTS = ['{ find(id: number): Promise<string> }', '[id: number]', 'Promise<string>'];
/** A batch method takes a list of ids, and its options name one row. */
const BATCH_TYPE_ARGUMENTS = [TYPE_ARGUMENTS[0], '[ids: number[]]', 'string'];

const TSC_FLAGS = '--ignoreConfig --noEmit --strict --skipLibCheck --module nodenext --target es2023 --types node';
const TYPE_KINDS = ['class', 'interface', 'type'];

const assigns = (from, to) => `(value: ${from}): ${to} => value`;
const keepsFields = (old, now) => assigns(`LostFields<${old}, ${now}>`, 'never');
const gives = (old, now) => [assigns(now, old), keepsFields(old, now)];
const takes = (old, now) => [assigns(old, now), keepsFields(old, now)];
// TypeScript lets a method narrow a parameter, or drop one, and stay assignable. A call notices both.
const calls = (old, now) => [...gives(old, now), `(call: ${now}, args: Parameters<${old}>) => call(...args)`];

function typeChecks(name, old, now) {
  return [[name, RECEIVED.has(name) ? gives(old, now) : takes(old, now)]];
}

function memberChecks(name, text, old, now) {
  return Array.from(text.matchAll(/^ {4}(static )?(?:abstract |readonly |get |set )?(\w+)([(<])?/gm), (match) => {
    const [line, isStatic, member, opening] = match;
    if (member === 'constructor') {
      return [
        `new ${name}`,
        [`(make: typeof ${now}, args: ConstructorParameters<typeof ${old}>) => new make(...args)`],
      ];
    }
    const of = (type) => `(${isStatic ? 'typeof ' : ''}${type})['${member}']`;
    const isMethod = opening && !/ [gs]et \w/.test(line);
    return [`${name}.${member}`, (isMethod ? calls : gives)(of(old), of(now))];
  });
}

/** The checks of one export, as pairs of a label and lines of code. */
function exportChecks({ link, origin, base, module }) {
  const { name } = link;
  const now = `import('${module}').${name}`;
  const old = `import('${scriptOf(origin.file)}').${TYPE_KINDS.includes(origin.kind) ? 'Released' : ''}${origin.name}`;
  switch (origin.kind) {
    case 'function':
      return [[name, calls(`typeof ${old}`, `typeof ${now}`)]];
    case 'class':
      return [
        [name, [assigns(now, old)]],
        [name, link.typeOnly ? [] : [`async () => (await import('${module}')).${name}`]],
        ...[origin, base].flatMap((each) => (each ? memberChecks(name, each.text, old, now) : [])),
      ];
    case 'interface':
    case 'type': {
      const count = /^(?:export )?\w+ \w+<(.*?)>/.exec(origin.text)?.[1].split(',').length;
      const samples = name === 'CacheableManyOptions' ? BATCH_TYPE_ARGUMENTS : TYPE_ARGUMENTS;
      const args = count ? `<${samples.slice(0, count)}>` : '';
      return typeChecks(name, old + args, now + args);
    }
    default:
      return [[name, gives(`typeof ${old}`, `typeof ${now}`)]];
  }
}

function augmentationChecks({ file, text }) {
  const [, module] = /'(.*?)'/.exec(text);
  return Array.from(text.matchAll(/interface (\w+)/g)).flatMap(([, name]) => {
    const old = `import('${scriptOf(file)}').Augmentation.${name}`;
    return typeChecks(name, old, `Pick<import('${module}').${name}, keyof ${old}>`);
  });
}

const scriptOf = (file) => `./${file.replace(/\.d\.(c?)ts$/, '.$1js')}`;

function findExports({ entries, declarations }, root) {
  return entries.flatMap(({ name: entry, file }) =>
    declarations.exportsOf(file).map((link) => {
      const origin = declarations.originOf(link);
      const baseName = /^[^{]* class \w+ extends (\w+)/.exec(origin.text)?.[1];
      const parent = baseName && declarations.statementsOf(origin.file).find(({ name }) => name === baseName);
      const base = parent && declarations.originOf(parent);
      const module = resolve(root, manifestOf(root).exports[entry]?.import ?? entry);
      return { entry, link, origin, module, base: base?.kind === 'class' ? base : undefined };
    }),
  );
}

/**
 * A program that names `MemcachedStore` gets today's, with its private fields and its new methods. So each public type
 * `X` of the report is renamed `ReleasedX`, to be checked by itself, and every use of `X` then means today's. A base
 * class that is not exported stands for the class that extends it.
 */
function pointAtBuild(statement, exported) {
  const { kind, name, text } = statement;
  if (kind === 'augmentation') return text.replace(/^declare module '.*?'/, 'export declare namespace Augmentation');
  const found = TYPE_KINDS.includes(kind) && exported.find(({ origin, base }) => [origin, base].includes(statement));
  if (!found) return text;
  let released = text.replace(`${kind} ${name}`, `${kind} Released${name}`);
  if (found.base && found.origin === statement) {
    const { file, name: base } = found.base;
    const path = `./${relative(dirname(statement.file), scriptOf(file))}`;
    released = `import { Released${base} as Base } from '${path}';\n${released.replaceAll(new RegExp(`\\b${base}\\b`, 'g'), 'Base')}`;
  }
  return `${released}\nimport { ${found.link.name} as ${name} } from '${found.module}';\nexport { ${name} };`;
}

/** What the package built in `root` breaks of `report`, as `{ './nest CacheModule.register': what tsc says }`. */
export async function findBreaks(report, root) {
  const api = readReport(report);
  const exported = findExports(api, root);
  const statements = api.files.flatMap((file) => api.declarations.statementsOf(file));
  const checks = [
    ...exported.flatMap((each) => exportChecks(each).map(([name, lines]) => [`${each.entry} ${name}`, lines])),
    ...statements.filter(({ kind }) => kind === 'augmentation').flatMap(augmentationChecks),
  ].flatMap(([label, lines]) => lines.map((line) => ({ label, line })));

  const folder = mkdtempSync(resolve('test/release/dist/check-'));
  try {
    for (const file of api.files) {
      const texts = api.declarations.statementsOf(file).map((statement) => pointAtBuild(statement, exported));
      mkdirSync(dirname(join(folder, file)), { recursive: true });
      writeFileSync(join(folder, file), texts.join('\n'));
    }
    const lines = [...checks.map(({ line }) => `${line};`), "import type { LostFields } from '../../lost-fields.js';"];
    writeFileSync(join(folder, 'checks.ts'), lines.join('\n'));
    const tsc = ['node_modules/typescript/bin/tsc', ...TSC_FLAGS.split(' '), join(folder, 'checks.ts')];
    const { code, stdout, stderr } = await run(process.execPath, tsc);
    const errors = Array.from(stdout.matchAll(/checks\.ts\((\d+),\d+\): (.*(?:\n .*)*)/g));
    if (code !== 0 && errors.length === 0) throw new Error(`tsc failed: ${stdout}${stderr}`);
    return Object.fromEntries(errors.map(([, line, message]) => [checks[line - 1].label, message]));
  } finally {
    rmSync(folder, { recursive: true });
  }
}
