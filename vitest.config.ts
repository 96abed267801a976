import { defineConfig } from 'vitest/config';

export default defineConfig({
  test: {
    include: ['test/**/*.test.ts'],
    exclude: ['test/external/**', 'test/fixtures/**'],
    globalSetup: ['test/support/build.ts'],
    // Tests wait for conditions, so these limits only end a test that has already failed.
    testTimeout: 120_000,
    hookTimeout: 120_000,
  },
});
