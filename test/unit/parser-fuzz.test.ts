import fc from 'fast-check';
import { expect, test } from 'vitest';
import { SettingError } from '../../src/base/errors.js';
import { compilePattern, PatternError } from '../../src/kv/glob.js';
import { DURATION_MS_MAX, parseDuration } from '../../src/settings/duration.js';
import { size } from '../../src/settings/parsers.js';

const RUNS = { seed: 1, numRuns: 3000 };
const parseSize = size('1', '1TiB');
const noiseOf = (...parts) =>
  fc.string({ unit: fc.oneof(fc.constantFrom(...parts), fc.constantFrom(...parts, '\0', '\n', ' ', '😀', '\ud800')) });

test('noise is no duration, or one within range that has its syntax', () => {
  fc.assert(
    fc.property(noiseOf('0', '1', '99999999', '.', '-', '+', 'e', 'ms', 's', 'h', '1m'), (text) => {
      const ms = parseDuration(text);
      expect(ms === undefined || (Math.abs(ms) <= DURATION_MS_MAX && /^[-+]?(0|([\d.]+[msh]+)+)$/.test(text))).toBe(
        true,
      );
    }),
    RUNS,
  );
});

test('a duration is the sum of its terms', () => {
  const terms = fc.array(fc.tuple(fc.nat(9999), fc.constantFrom(['ms', 1], ['s', 1000], ['m', 60_000])), {
    minLength: 1,
  });
  fc.assert(
    fc.property(terms, (list) => {
      const text = list.map(([count, [unit]]) => `${count}${unit}`).join('');
      expect(parseDuration(text)).toBe(list.reduce((sum, [count, [, ms]]) => sum + count * ms, 0));
    }),
    RUNS,
  );
});

test('noise is refused as a size, or is whole bytes within range', () => {
  fc.assert(
    fc.property(noiseOf('0', '1', '99999999', '.', '-', 'e', 'k', 'M', 'i', 'B', 'GiB'), (text) => {
      let bytes: number;
      try {
        bytes = parseSize(text);
      } catch (error) {
        return error instanceof SettingError;
      }
      return Number.isInteger(bytes) && bytes >= 1 && bytes <= 2 ** 40;
    }),
    RUNS,
  );
});

test('a size is its number times its unit', () => {
  const units = fc.constantFrom(['', 1], ['kb', 1e3], [' KiB', 1024], ['m', 2 ** 20], ['MB', 1e6], ['Gi', 2 ** 30]);
  fc.assert(
    fc.property(fc.integer({ min: 1, max: 1024 }), units, (count, [unit, bytes]) => {
      expect(parseSize(`${count}${unit}`)).toBe(count * bytes);
    }),
    RUNS,
  );
});

test('noise is a malformed glob, or one that decides every key', () => {
  const noise = noiseOf('*', '?', '[', ']', '^', '-', '\\', '/', 'a', 'b');
  fc.assert(
    fc.property(noise, noise, (pattern, key) => {
      try {
        return typeof compilePattern(pattern)(key) === 'boolean';
      } catch (error) {
        return error instanceof PatternError;
      }
    }),
    RUNS,
  );
});

test('long runs of digits end in a refusal', () => {
  expect(parseDuration('1'.repeat(64 * 1024))).toBeUndefined();
  expect(() => parseSize(`${'1'.repeat(64 * 1024)}x`)).toThrow(SettingError);
});
