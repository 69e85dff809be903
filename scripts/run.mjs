import { spawnSync } from 'node:child_process';

/** Runs a program in view, and ends this process if it fails. */
export function run(file, ...args) {
  const { status, error } = spawnSync(file, args, { stdio: 'inherit' });
  if (error) console.error(error.message);
  if (status !== 0) process.exit(status ?? 1);
}

export const tsc = (...args) => run(process.execPath, 'node_modules/typescript/bin/tsc', ...args);
