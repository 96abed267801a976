import { expect, test } from 'vitest';
import { shortfallsOf } from '../../src/management/drain-plan.js';

function holder(before: number, after: number, used: number, { max = 1000, values = 1, ...more } = {}) {
  const memory = { storeUsedBytes: used, storeMaxBytes: max };
  return { before, after, stats: { memory, entries: { values }, disk: null, tenants: [], ...more } };
}
const oneOfFour = (used: number, more = {}) => [0, 4, 4, 4].map((after) => holder(3, after, used, more));

test('four nodes fit into three up to three quarters full', () => {
  expect(shortfallsOf(oneOfFour(750))).toEqual([]);
  expect(shortfallsOf(oneOfFour(780))).toEqual([{ tier: 'memory', neededBytes: 3120, roomBytes: 3000 }]);
});

test('nodes that take on nothing more are never short, however full', () => {
  expect(shortfallsOf([0, 4, 4].map((after) => holder(4, after, 1001)))).toEqual([]);
});

test('the smallest node sets the room', () => {
  const [leaver, small, ...large] = oneOfFour(300);
  small.stats.memory.storeMaxBytes = 320;
  expect(shortfallsOf([leaver, small, ...large])).toEqual([{ tier: 'memory', neededBytes: 1200, roomBytes: 960 }]);
});

test('disks and quotas count too, and memory does not while it only repeats the disk', () => {
  const disk = { usedBytes: 6600, maxBytes: 10_000 };
  expect(shortfallsOf(oneOfFour(990, { disk, values: 0 }))).toEqual([
    { tier: 'disk', neededBytes: 26_400, roomBytes: 25_500 },
  ]);
  const tenants = [{ usedBytes: 90, maxBytes: 100 }];
  expect(shortfallsOf(oneOfFour(90, { tenants }))).toEqual([{ tier: 'quota', neededBytes: 360, roomBytes: 300 }]);
});
