import { expect, test } from 'vitest';
import { runBurst, SETTING_BYTES, withFullCluster } from '../support/burst/full-cluster.js';
import { LOADS, scaled } from '../support/burst/loads.js';

test.runIf(process.platform === 'linux')(
  'a burst on a full node is all served, within the memory setting, and costs no majority',
  { timeout: 180_000 },
  () =>
    withFullCluster({}, async (full) => {
      const { health, tallies, lost } = await runBurst(full, [scaled(LOADS['batch-put'], 0.3), scaled(LOADS.put, 0.3)]);
      expect(tallies.map(({ servedShare }) => servedShare)).toEqual([1, 1]);
      expect(lost).toEqual([]);
      expect(health.upsets).toEqual([]);
      expect(health.peakBytes / SETTING_BYTES).toBeLessThanOrEqual(1.25);
    }),
);
