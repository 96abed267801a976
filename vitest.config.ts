import { defineConfig } from 'vitest/config';

/** What every suite has in common. */
export const shared = {
  globalSetup: ['test/support/build.ts'],
  // Most of the time goes on waiting for nodes, but more workers than this starve those of a small machine.
  maxWorkers: 2,
  // Tests wait for conditions, so these limits only end a test that has already failed.
  testTimeout: 120_000,
  hookTimeout: 120_000,
};

export default defineConfig({
  test: {
    ...shared,
    include: ['test/**/*.test.ts'],
    exclude: ['test/external/**', 'test/slow/**', 'test/fixtures/**'],
  },
});
