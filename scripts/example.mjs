// Compiles the examples and runs one: node scripts/example.mjs NAME
import { existsSync, readdirSync } from 'node:fs';
import { makeUnlessFresh } from './fresh.mjs';
import { installPackages } from './packages.mjs';
import { run, tsc } from './run.mjs';

const names = readdirSync('examples').filter((name) => existsSync(`examples/${name}/main.ts`));
const name = process.argv[2];
if (!names.includes(name)) {
  console.error(`Name an example: npm run example ${names.join(' | ')}`);
  process.exit(2);
}
// An example with heavy dependencies is a package of its own, so that the others start without them.
const folder = `examples/${name}`;
const isPackage = existsSync(`${folder}/package.json`);
if (isPackage) installPackages(folder);
const project = isPackage ? folder : 'examples';
// Nest needs the decorator metadata that only tsc emits.
makeUnlessFresh(`${project}/dist`, ['examples', 'dist', 'package.json'], () => tsc('--project', project));
run(process.execPath, isPackage ? `${folder}/dist/main.js` : `examples/dist/${name}/main.js`);
