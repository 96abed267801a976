import { BaseSequencer, type TestSpecification } from 'vitest/node';

/** A long file that began last would leave the other workers idle. Vitest knows the times only from an earlier run. */
const LONG = [
  'external/upgrade',
  'processes/faults-load',
  'sim/seeds',
  'external/console',
  'processes/peer-secret',
  'processes/serve',
  'external/deploy',
  'external/deploy-express',
  'processes/faults-three',
  'processes/faults-discovery',
  'external/client-package',
  'processes/client-owners',
  'sim/membership',
  'processes/burst',
  'processes/export',
  'cluster/limits',
  'smoke/dev',
];

function rankOf({ moduleId }: TestSpecification): number {
  const rank = LONG.findIndex((name) => moduleId.endsWith(`/test/${name}.test.ts`));
  return rank < 0 ? LONG.length : rank;
}

export class LongFirst extends BaseSequencer {
  override async sort(files: TestSpecification[]): Promise<TestSpecification[]> {
    return (await super.sort(files)).toSorted((a, b) => rankOf(a) - rankOf(b));
  }
}
