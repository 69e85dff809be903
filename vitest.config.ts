import { readdirSync, readFileSync } from 'node:fs';
import { resolve } from 'node:path';
import { defineConfig } from 'vitest/config';

const SLOW = 300_000;

/** Node would parse these certificates at the start of every process, and tests on loopback have no use for them. */
const ENV = { NODE_EXTRA_CA_CERTS: '' };

/** The runs that `vitest --mode NAME` picks in place of the everyday one. */
const MODES = {
  // It needs no program but Node. The files that are left out are slow, or look into a real memcached.
  quick: {
    include: [
      'test/layers.test.ts',
      'test/store/{store,get-or-set,waiting,time-limits,memory}.test.ts',
      'test/store/{transactions,format-1,codec,json-form,off-switch}.test.ts',
      'test/decorators/{decorators,argument-key,cacheable-many,loading,one-call,scopes,transactions,uncached}.test.ts',
    ],
    env: { TEST_ENGINE: 'embedded' },
  },
  // It needs the package registry, and takes minutes.
  install: { include: ['test/install/*.test.ts'], testTimeout: SLOW, hookTimeout: SLOW },
  // It needs the git history.
  release: { include: ['test/release/*.test.ts'], globalSetup: ['test/release/global-setup.ts'] },
  fuzz: {
    include: ['test/**/fuzz.test.ts'],
    env: { FUZZ_RUNS: process.env.FUZZ_RUNS ?? '100000' },
    testTimeout: 0,
  },
};

/** The tests that depend on how Nest starts and closes an app. They run on the root's Nest, and on each older one. */
const NEST_LIFE_CYCLE = ['test/nest/{life-cycle,testing-modules,decorators,internals}.test.ts'];
const NEST_PACKAGES = /^(@nestjs\/|(cache-manager|keyv|reflect-metadata|rxjs)$)/;

function project(settings) {
  return {
    oxc: { include: /\.c?ts$/ },
    test: {
      exclude: ['**/node_modules/**', '**/dist/**'],
      testTimeout: 30_000,
      hookTimeout: 30_000,
      setupFiles: ['test/support/setup.ts'],
      restoreMocks: true,
      unstubEnvs: true,
      maxWorkers: 3,
      expect: { requireAssertions: true, poll: { timeout: 5000, interval: 10 } },
      ...settings,
    },
  };
}

/** The tests and the source import Nest as if they stood in that version's folder. */
function onOlderNest(major) {
  const importer = resolve(`test/nest/versions/${major}/package.json`);
  const olderNest = {
    name: 'older-nest',
    enforce: 'pre',
    resolveId(id) {
      return NEST_PACKAGES.test(id) ? this.resolve(id, importer) : null;
    },
  };
  const settings = {
    name: `full, Nest ${major}`,
    include: NEST_LIFE_CYCLE,
    env: { ...ENV, NEST_MAJOR: String(major) },
  };
  return { ...project(settings), plugins: [olderNest] };
}

const FULL = 'test/**/*.full.test.ts';
const PLAIN_AREAS =
  /^test\/(base|cli|client|counters|express|fastify|keyv|limits|placement|protocol|sessions|store|testing|transport)$/;
/** Imports that change a process for good, and ways in which a test can. */
const LASTING = /@nestjs|\/nest\/|reflect-metadata|class-transformer|@opentelemetry|vi\.(mock|doMock|stubGlobal)\(/;

/**
 * The files that leave nothing behind, so that a worker can keep its modules from one to the next. Loading the source
 * anew takes longer than most of them run.
 */
const sharing = readdirSync('test')
  .map((name) => `test/${name}`)
  .filter((folder) => PLAIN_AREAS.test(folder))
  .flatMap((folder) => readdirSync(folder).map((name) => `${folder}/${name}`))
  .filter((file) => /(?<!\.full)\.test\.ts$/.test(file) && !LASTING.test(readFileSync(file, 'utf8')));

const not = (pattern) => `!${pattern}`;

// `npm test` and `npm run test:full` pick their projects by the first word of the name.
const projects = [
  project({
    name: 'everyday',
    include: [
      'test/**/*.test.ts',
      'examples/**/*.spec.ts',
      ...['test/{install,release}/**', FULL, ...sharing].map(not),
    ],
    env: ENV,
  }),
  project({ name: 'everyday, shared', include: sharing, env: ENV, isolate: false }),
  project({ name: 'full', include: [FULL], env: ENV }),
  onOlderNest(10),
  onOlderNest(11),
];

export default defineConfig(({ mode }) => {
  if (mode in MODES) return project(MODES[mode]);
  return {
    test: {
      projects,
      coverage: { include: ['src/**/*.ts'], reporter: ['text', 'html'] },
    },
  };
});
