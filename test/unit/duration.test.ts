import { expect, test } from 'vitest';
import { parseDuration } from '../../src/settings/duration.js';

test.each([
  ['0', 0],
  ['-0s', 0],
  ['200ms', 200],
  ['.5s', 500],
  ['1.1s', 1100],
  ['1.s', 1000],
  ['+2h30m', 9_000_000],
  ['-1m', -60_000],
  ['1500us', 1.5],
  ['1µs', 0.001],
  ['1ns', 0.000001],
  ['2562047h47m16.854775807s', 9_223_372_036_854],
  ['2562047h', 9_223_369_200_000],
])('%s is %d ms', (text, milliseconds) => {
  expect(parseDuration(text)).toBe(milliseconds);
});

test.each(['', '-', '5', '00', 's', '.s', '1d', '1S', '1e3s', ' 1s', '1s ', '1s5', '1h-1m', '2562047h47m16.855s'])(
  '"%s" is no duration',
  (text) => expect(parseDuration(text)).toBeUndefined(),
);
