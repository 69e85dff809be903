// The versions of Node that a subject can run on.
import { spawnSync } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { installPackages } from '../scripts/packages.mjs';

const NODE_24 = fileURLToPath(new URL('node24', import.meta.url));

/** Gives the path of Node 24, or `undefined` if no package has it for this platform. */
function installNode24() {
  const { optionalDependencies } = JSON.parse(readFileSync(join(NODE_24, 'package.json'), 'utf8'));
  const name = Object.keys(optionalDependencies).find((each) => each.endsWith(`-${process.platform}-${process.arch}`));
  if (!name) return undefined;
  installPackages(NODE_24);
  const path = join(NODE_24, 'node_modules', name, 'bin/node');
  // npm passes over an optional package that it could not download.
  if (!existsSync(path)) throw new Error(`npm did not install ${name}. Try "npm ci" in bench/node24.`);
  return path;
}

function describe(execPath) {
  const { stdout } = spawnSync(execPath, ['--version'], { encoding: 'utf8' });
  const version = /^v(\d+\.\d+\.\d+)/.exec(stdout ?? '')?.[1];
  if (!version) throw new Error(`--node takes "current", "24" or the path of a Node, not "${execPath}".`);
  return { execPath, version };
}

/** Each choice is `current`, `24` or a path. Gives the path and the version of each. */
export function findRuntimes(choices) {
  return choices.flatMap((choice) => {
    if (choice !== '24') return describe(choice === 'current' ? process.execPath : choice);
    const path = installNode24();
    if (!path) console.error('Node 24 is left out, as it has no package for this platform. Give its path to --node.');
    return path ? describe(path) : [];
  });
}
