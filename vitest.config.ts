import { defineConfig } from 'vitest/config';

const INSTALL_CHECK = 'test/install/install.test.ts';

export default defineConfig(({ mode }) => ({
  oxc: { include: /\.c?ts$/ },
  test: {
    // The install check needs the package registry and takes minutes, so it runs by itself.
    ...(mode === 'install'
      ? { include: [INSTALL_CHECK], testTimeout: 300_000, hookTimeout: 300_000 }
      : { include: ['test/**/*.test.ts'], exclude: [INSTALL_CHECK], testTimeout: 30_000, hookTimeout: 30_000 }),
    setupFiles: ['test/support/setup.ts'],
    restoreMocks: true,
    unstubEnvs: true,
    maxWorkers: 2,
    expect: { requireAssertions: true, poll: { timeout: 5000, interval: 10 } },
  },
}));
