// Installs what a task lacks, says so, and builds the library: node scripts/setup.mjs [servers] [postgres] [test] [bench]
import { spawnSync } from 'node:child_process';
import { installPackages } from './packages.mjs';
import { FIND_INITDB } from './postgres.mjs';
import { run } from './run.mjs';

const PYTHON = process.env.PYTHON ?? (process.platform === 'linux' ? '/usr/bin/python3' : 'python3');

/** Each program: how to tell that it is there, and its package on Debian and in Homebrew. */
const MEMCACHED = { check: ['memcached', '-V'], apt: 'memcached', brew: 'memcached' };
const POSTGRES = { check: FIND_INITDB, apt: 'postgresql', brew: 'postgresql' };
const TEST_TOOLS = [
  { check: ['nutcracker', '-V'], apt: 'nutcracker', brew: 'nutcracker' },
  { check: ['sh', '-c', 'command -v memccapable'], apt: 'libmemcached-tools', brew: 'libmemcached' },
  POSTGRES,
  { check: ['openssl', 'version'], apt: 'openssl', brew: 'openssl' },
  { check: ['sh', '-c', 'command -v ps'], apt: 'procps' },
  {
    check: [PYTHON, '-c', 'import memcache'],
    apt: 'python3-memcache',
    other: `${PYTHON} -m pip install python-memcached`,
  },
];
const REDIS = { check: ['redis-server', '--version'], apt: 'redis-server', brew: 'redis' };

/** The programs that a task needs beside memcached. */
const PROGRAMS = { postgres: [POSTGRES], test: TEST_TOOLS, bench: [REDIS, POSTGRES] };

/** The folders that have npm packages of their own, by the task that needs them. */
const PACKAGES = {
  bench: ['bench'],
  test: ['examples/shop', 'test/orms', 'test/nest/versions/10', 'test/nest/versions/11'],
};

const env = { ...process.env, PATH: `${process.env.PATH}:/usr/sbin` };
const works = (file, ...args) => spawnSync(file, args, { env }).status === 0;

function installPrograms(programs) {
  const findMissing = () => programs.filter(({ check }) => !works(...check));
  const missing = findMissing();
  if (missing.length === 0) return;
  const manager = works('apt-get', '--version') ? 'apt' : 'brew';
  const names = missing.flatMap((program) => program[manager] ?? []);
  const asRoot = process.getuid?.() === 0 ? [] : ['sudo', '-n'];
  if (manager === 'apt' && works(...asRoot, 'true')) {
    console.log(`Installing with apt-get: ${names.join(', ')}`);
    run(...asRoot, 'apt-get', 'update', '-qq');
    run(
      ...asRoot,
      'env',
      'DEBIAN_FRONTEND=noninteractive',
      'apt-get',
      'install',
      '-qq',
      '--no-install-recommends',
      ...names,
    );
  } else if (manager === 'brew' && names.length > 0 && works('brew', '--version')) {
    console.log(`Installing with Homebrew: ${names.join(', ')}`);
    run('brew', 'install', ...names);
  }
  const commands = findMissing().map((program) =>
    process.platform === 'darwin'
      ? (program.other ?? `brew install ${program.brew}`)
      : `sudo apt-get install ${program.apt}`,
  );
  if (commands.length === 0) return;
  console.error(
    `Some programs are missing. Run this, or its like on your system, and try again:\n\n  ${commands.join('\n  ')}\n`,
  );
  process.exit(1);
}

const needs = process.argv.slice(2);
installPackages('.');
for (const folder of needs.flatMap((need) => PACKAGES[need] ?? [])) installPackages(folder);
if (needs.length > 0) installPrograms([MEMCACHED, ...needs.flatMap((need) => PROGRAMS[need] ?? [])]);
await import('./build.mjs');
