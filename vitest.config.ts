import type { TestUserConfig, ViteUserConfig } from 'vitest/config';
import { BUNDLES, bundleTests } from './test/support/bundle-tests.js';

/** What every suite has in common, with its own options on top. */
export function suite(options: TestUserConfig): ViteUserConfig {
  return {
    plugins: [bundleTests],
    test: {
      globalSetup: ['test/support/build.ts'],
      // A node that has a bucket and no keys would ask a real metadata address for its role.
      env: { AWS_EC2_METADATA_DISABLED: 'true' },
      server: { deps: { external: [BUNDLES] } },
      // More workers than this starve the nodes of a small machine.
      maxWorkers: 2,
      // Tests wait for conditions, so these limits only end a test that has already failed.
      testTimeout: 120_000,
      hookTimeout: 120_000,
      ...options,
    },
  };
}

/** What `npm test` leaves to `npm run test:external`. */
export const EXTERNAL = ['test/{processes,external}/**/*.test.ts', 'test/sim/seeds.test.ts'];

export default suite({
  include: ['test/**/*.test.ts'],
  exclude: [...EXTERNAL, 'test/slow/**', 'test/fixtures/**'],
});
