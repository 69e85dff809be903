import { resolve } from 'node:path';
import { defineConfig } from 'vitest/config';

const SLOW = 300_000;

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
      maxWorkers: 2,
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
  const settings = { name: `Nest ${major}`, include: NEST_LIFE_CYCLE, env: { NEST_MAJOR: String(major) } };
  return { ...project(settings), plugins: [olderNest] };
}

const everyday = project({
  name: 'all',
  include: ['test/**/*.test.ts', 'examples/**/*.spec.ts', '!test/install/**', '!test/release/**'],
});

export default defineConfig(({ mode }) => {
  if (mode in MODES) return project(MODES[mode]);
  return {
    test: {
      projects: [everyday, onOlderNest(10), onOlderNest(11)],
      coverage: { include: ['src/**/*.ts'], reporter: ['text', 'html'] },
    },
  };
});
