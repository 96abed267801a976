import { join } from 'node:path';
import { hashId } from '../../src/base/ids.js';
import { zipf } from '../../test/sim/cache-aside.js';
import { Chance } from '../../test/sim/chance.js';
import { curveAgainstStore, type Entry, type Replay } from '../../test/sim/insights.js';
import type { Scenario } from '../scenario.js';
import { CAPACITIES, readTrace, TRACES } from './traces.js';

const ERROR_POINTS_MAX = 3;
/** So large that the ghosts of evicted entries take little of the room. */
const ENTRY = { valueBytes: 12_288, costBytes: 12_400 };
const KINDS = [
  { name: 'login', upToShare: 0.5, keyCount: 100_000, bytesMin: 150, ttlMs: 120_000 },
  { name: 'row', upToShare: 0.9, keyCount: 50_000, bytesMin: 1500, ttlMs: 30_000 },
  { name: 'page', upToShare: 1, keyCount: 10_000, bytesMin: 25_000, ttlMs: 0 },
];

function mixedEntries(count: number): Entry[] {
  const chance = new Chance(3);
  const kinds = KINDS.map((kind) => ({ ...kind, nextKey: zipf(kind.keyCount) }));
  return Array.from({ length: count }, () => {
    const share = chance.next();
    const { name, nextKey, bytesMin, ttlMs } = kinds.find(({ upToShare }) => share < upToShare) ?? kinds[0];
    const key = `${name}:${nextKey()}`;
    return { key, ttlMs, bytes: Math.floor(bytesMin * (1 + (hashId(key) >>> 0) / 2 ** 31)) };
  });
}

/** The curve has the memory that the smallest node gives it, and is held against nodes of its sizes. */
export const insightCurve: Scenario = {
  name: 'insight-curve',
  about: 'The error of the curve of hit rate against memory in GET /v1/insights, also on the workloads in --traces.',
  onlyByName: true,
  async run({ report, tracesDir }) {
    let worst = 0;
    async function compare(label: string, load: Omit<Replay, 'perSecond'>): Promise<void> {
      const rows = await curveAgainstStore({ ...load, perSecond: 1000 });
      const cells = rows.map(({ scale, curve, real }) => `${scale}×: ${curve.toFixed(1)}% for ${real.toFixed(1)}%`);
      report(label, cells.join('   '));
      worst = Math.max(worst, ...rows.map(({ curve, real }) => Math.abs(curve - real)));
    }
    await compare('mixed sizes and TTLs', { size: 1, maxBytes: 32 << 20, entries: mixedEntries(300_000) });
    if (tracesDir === undefined) report('traces', 'not run; give their folder with --traces DIR');
    for (const { name } of tracesDir === undefined ? [] : TRACES) {
      const keys = readTrace(join(tracesDir as string, `${name}.txt.gz`));
      const entries = keys.map((key) => ({ key: String(key).padStart(10, '0'), bytes: ENTRY.valueBytes }));
      for (const capacity of CAPACITIES) {
        await compare(`${name} at ${capacity}`, { size: 1, maxBytes: capacity * ENTRY.costBytes, entries });
      }
      // The simulator is slow with peers, so they get only the shortest trace.
      if (name === TRACES[0].name)
        await compare(`${name} at 1200, 3 nodes`, { size: 3, maxBytes: 1200 * ENTRY.costBytes, entries });
    }
    report('largest error', `${worst.toFixed(2)} points`);
    if (!(worst <= ERROR_POINTS_MAX)) throw new Error(`The curve is off by more than ${ERROR_POINTS_MAX} points`);
  },
};
