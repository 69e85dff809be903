// Compiles the examples and runs one: node scripts/example.mjs NAME
import { existsSync, readdirSync } from 'node:fs';
import { run, tsc } from './run.mjs';

const names = readdirSync('examples').filter((name) => existsSync(`examples/${name}/main.ts`));
const name = process.argv[2];
if (!names.includes(name)) {
  console.error(`Name an example: npm run example ${names.join(' | ')}`);
  process.exit(2);
}
// Nest needs the decorator metadata that only tsc emits.
tsc('--project', 'examples');
run(process.execPath, `examples/dist/${name}/main.js`);
