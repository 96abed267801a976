import { expect, test } from 'vitest';
import { type Minute, trendsOf } from '../soak/levels.js';

const LEVEL: Minute = { residentMiB: 210, descriptors: 45, p50Ms: 2, p99Ms: 20, logLines: 30 };

function growing(changeAt: (minute: number) => Partial<Minute>) {
  const minutes = Array.from({ length: 30 }, (_, minute) => ({ ...LEVEL, ...changeAt(minute) }));
  return trendsOf(minutes).flatMap(({ name, keepsGrowing }) => (keepsGrowing ? [name] : []));
}

test.each([
  ['residentMiB', 1],
  ['descriptors', 1],
  ['p50Ms', 1],
  ['logLines', 20],
] as const)('the soak sees %s that rises by %i a minute', (name, step) => {
  expect(growing((minute) => ({ [name]: LEVEL[name] + step * minute }))).toEqual([name]);
});

test('the soak sees a tail that grows ever faster', () => {
  expect(growing((minute) => ({ p99Ms: 20 * 1.1 ** minute }))).toEqual(['p99Ms']);
});

test('warm-up, one bad minute and a step that ends are not growth', () => {
  expect(growing((minute) => ({ residentMiB: Math.min(210, 100 + 30 * minute) }))).toEqual([]);
  expect(growing((minute) => ({ p99Ms: minute === 28 ? 900 : 20 }))).toEqual([]);
  expect(growing((minute) => ({ residentMiB: minute < 13 ? 210 : 240 }))).toEqual([]);
});
