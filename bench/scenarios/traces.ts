import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { gunzipSync } from 'node:zlib';
import { lruMissPercent, storeMissPercent } from '../../test/support/replay.js';
import type { Scenario } from '../scenario.js';

const CAPACITIES = [300, 1200, 3000];
/** LRU's miss percentages identify each trace and check the replay. */
const TRACES = [
  { name: 'web12', lruPercents: ['50.99', '33.15', '23.52'], ratioMax: 0.92 },
  { name: 'orm-busy-300k', lruPercents: ['28.43', '21.20', '18.54'], ratioMax: Infinity },
  { name: 'orm-night-300k', lruPercents: ['46.13', '26.31', '22.36'], ratioMax: Infinity },
];

const mean = (values: number[]): number => values.reduce((a, b) => a + b) / values.length;

function readTrace(path: string): number[] {
  try {
    return gunzipSync(readFileSync(path)).toString('latin1').trim().split('\n').map(Number);
  } catch (cause) {
    throw new Error(`Cannot read the trace ${path}: ${(cause as Error).message}`);
  }
}

/** Misses of the real store against those of LRU, on recorded traffic. */
export const traces: Scenario = {
  name: 'traces',
  async run({ report, tracesDir }) {
    if (tracesDir === undefined) {
      report('not run', 'give the folder with --traces DIR; docs/eviction.md says what goes in it');
      return;
    }
    const allRatios: number[] = [];
    for (const { name, lruPercents, ratioMax } of TRACES) {
      const keys = readTrace(join(tracesDir, `${name}.txt.gz`));
      const ratios = CAPACITIES.map((capacity, at) => {
        const lru = lruMissPercent(keys, capacity);
        if (lru.toFixed(2) !== lruPercents[at]) {
          throw new Error(`${name} is not the expected trace: LRU misses ${lru.toFixed(2)}%, not ${lruPercents[at]}%`);
        }
        const own = storeMissPercent(keys, capacity);
        report(
          `${name} at ${capacity}`,
          `misses ${own.toFixed(2)}%   LRU ${lru.toFixed(2)}%   ratio ${(own / lru).toFixed(3)}`,
        );
        return own / lru;
      });
      report(name, `mean ratio ${mean(ratios).toFixed(3)}`);
      if (mean(ratios) > ratioMax) throw new Error(`${name}: the mean ratio is above ${ratioMax}`);
      allRatios.push(...ratios);
    }
    report('all', `mean ratio ${mean(allRatios).toFixed(3)}`);
    if (mean(allRatios) >= 1) throw new Error('The store misses no less than LRU');
  },
};
