// The traces are not in this repository; docs/internals/eviction.md has their licence. To fill the folder, take web12
// (product pages), orm-busy and orm-night (a database by day and by night) from
// https://github.com/ben-manes/caffeine/tree/ccef95542a9181182a60f5c6c33d2a0642c73574/simulator/src/main/resources/com/github/benmanes/caffeine/cache/simulator/parser/cache2k
// Rewrite their big-endian 32-bit keys as unsigned decimal lines, cut the two database traces to their first 300,000
// requests, and gzip each as NAME.txt.gz, with the names in `TRACES`.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { gunzipSync } from 'node:zlib';
import { lruMissPercent, storeMissPercent } from '../../test/support/replay.js';
import type { Scenario } from '../scenario.js';

export const CAPACITIES = [300, 1200, 3000];
const RATIO_MAX = 1.02;
const MEAN_RATIO_MAX = 0.96;
/** LRU's miss percentages identify each trace and check the replay. */
export const TRACES = [
  { name: 'web12', lruPercents: ['50.99', '33.15', '23.52'] },
  { name: 'orm-busy-300k', lruPercents: ['28.43', '21.20', '18.54'] },
  { name: 'orm-night-300k', lruPercents: ['46.13', '26.31', '22.36'] },
];

const mean = (values: number[]): number => values.reduce((a, b) => a + b) / values.length;

export function readTrace(path: string): number[] {
  try {
    return gunzipSync(readFileSync(path)).toString('latin1').trim().split('\n').map(Number);
  } catch (cause) {
    throw new Error(`Cannot read the trace ${path}: ${(cause as Error).message}`);
  }
}

export const traces: Scenario = {
  name: 'traces',
  about: 'Misses against those of LRU, on the recorded workloads in --traces.',
  async run({ report, tracesDir }) {
    if (tracesDir === undefined) {
      report('not run', 'give the folder with --traces DIR; bench/scenarios/traces.ts says what goes in it');
      return;
    }
    const allRatios: number[] = [];
    for (const { name, lruPercents } of TRACES) {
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
      allRatios.push(...ratios);
    }
    report('all', `mean ratio ${mean(allRatios).toFixed(3)}`);
    if (Math.max(...allRatios) > RATIO_MAX) throw new Error(`A row's ratio is above ${RATIO_MAX}`);
    if (mean(allRatios) > MEAN_RATIO_MAX) throw new Error(`The mean ratio is above ${MEAN_RATIO_MAX}`);
  },
};
