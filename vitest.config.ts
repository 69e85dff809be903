import { defineConfig } from 'vitest/config';

const SLOW = 300_000;

/** The runs that `vitest --mode NAME` picks in place of the everyday one. */
const MODES = {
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

export default defineConfig(({ mode }) => ({
  oxc: { include: /\.c?ts$/ },
  test: {
    include: ['test/**/*.test.ts', 'examples/**/*.spec.ts'],
    exclude: ['**/node_modules/**', '**/dist/**', ...(mode in MODES ? [] : ['test/install/**', 'test/release/**'])],
    testTimeout: 30_000,
    hookTimeout: 30_000,
    setupFiles: ['test/support/setup.ts'],
    restoreMocks: true,
    unstubEnvs: true,
    maxWorkers: 2,
    expect: { requireAssertions: true, poll: { timeout: 5000, interval: 10 } },
    coverage: { include: ['src/**/*.ts'], reporter: ['text', 'html'] },
    ...MODES[mode],
  },
}));
