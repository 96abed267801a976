import type { TestUserConfig, ViteUserConfig } from 'vitest/config';
import { LongFirst } from './test/support/long-first.js';
import { COMPILED, nativeModules } from './test/support/native-modules.js';

/** What every suite has in common, with its own options on top. */
export function suite(options: TestUserConfig): ViteUserConfig {
  return {
    plugins: [nativeModules],
    test: {
      globalSetup: ['test/support/build.ts'],
      // A fresh worker for each file would spend more on loading and warming up than most files do on their tests.
      isolate: false,
      // The simulator's garbage dies young, and a larger young generation spares most collections.
      execArgv: ['--min-semi-space-size=32', '--max-semi-space-size=32'],
      setupFiles: ['test/support/reset.ts'],
      // A node that has a bucket and no keys would ask a real metadata address for its role.
      env: { AWS_EC2_METADATA_DISABLED: 'true' },
      server: { deps: { external: [COMPILED] } },
      // Many tests wait for a node's timers, so two leave two cores idle at times. More starve the nodes.
      maxWorkers: 3,
      sequence: { sequencer: LongFirst },
      // Tests wait for conditions, so these limits only end a test that has already failed.
      testTimeout: 120_000,
      hookTimeout: 120_000,
      ...options,
    },
  };
}

/** What `npm test` leaves to `npm run test:external`. */
export const EXTERNAL = [
  'test/{processes,external}/**/*.test.ts',
  'test/sim/{artifacts,atomic,insights,key-browser,local-rules,membership,purge-load,seeds}.test.ts',
];

export default suite({
  include: ['test/**/*.test.ts'],
  exclude: [...EXTERNAL, 'test/slow/**', 'test/fixtures/**'],
});
