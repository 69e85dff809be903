import { existsSync, statSync } from 'node:fs';
import { run } from './run.mjs';

/** Installs the npm packages of `folder`, unless they are newer than its lock file. */
export function installPackages(folder) {
  const installed = `${folder}/node_modules/.package-lock.json`;
  if (existsSync(installed) && statSync(installed).mtimeMs >= statSync(`${folder}/package-lock.json`).mtimeMs) return;
  console.log(`Installing the npm packages of ${folder}/package-lock.json`);
  const npm = process.env.npm_execpath ? [process.execPath, process.env.npm_execpath] : ['npm'];
  run(
    ...npm,
    'ci',
    '--prefix',
    folder,
    '--include=dev',
    '--ignore-scripts',
    '--no-audit',
    '--no-fund',
    '--loglevel=error',
  );
}
