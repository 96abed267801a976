import fc from 'fast-check';
import { expect, test } from 'vitest';
import { SettingError } from '../../src/base/errors.js';
import { compilePattern, PatternError } from '../../src/kv/listing/glob.js';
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

/** The same pattern by another road: its grammar and its meaning as regular expressions. Undefined if it is malformed. */
function expressionOf(pattern: string): RegExp | undefined {
  const escaped = (text: string) => [...text].map((each) => `\\u{${each.codePointAt(0).toString(16)}}`).join('');
  if (!/[*?[]/.test(pattern)) return new RegExp(`^${escaped(pattern)}`, 'u');
  const member = String.raw`(\\.|[^\\\]\-])`;
  const range = `${member}(?:-${member})?`;
  const terms = [...pattern.matchAll(new RegExp(String.raw`\[(\^|(?!\^))((?:${range})+)\]|\\.|[^\\[]`, 'gsuy'))];
  if (terms.map(([term]) => term).join('') !== pattern) return undefined;
  const plain = (text: string) => text.replace(/^\\/, '');
  const parts = terms.map(([term, negation, members]) => {
    if (!members) return { '*': '[^/]*', '?': '[^/]' }[term] ?? escaped(plain(term));
    const ranges = [...members.matchAll(new RegExp(range, 'gsu'))]
      .map(([, low, high = low]) => [plain(low), plain(high)])
      .filter(([low, high]) => low.codePointAt(0) <= high.codePointAt(0));
    return `[${negation}${ranges.map((ends) => ends.map(escaped).join('-')).join('')}]`;
  });
  return new RegExp(`^${parts.join('')}$`, 'u');
}

test('noise is a malformed glob, or matches the keys that a regular expression of the same meaning does', () => {
  const patterns = noiseOf('*', '*', '?', '[', ']', '^', '-', '\\', '/', 'a', 'b', '[^a]', '[+-a]', '[b-a]');
  // A random key hardly ever matches, so keys are made from the pattern.
  const fillings = fc.array(fc.constantFrom('', 'a', 'b', '/', '-', '😀', 'ab'), { minLength: 10, maxLength: 10 });
  const seen = { malformed: 0, true: 0, false: 0 };
  fc.assert(
    fc.property(patterns, fc.array(fillings, { minLength: 3, maxLength: 3 }), (pattern, keys) => {
      const expression = expressionOf(pattern);
      if (!expression) {
        seen.malformed++;
        expect(() => compilePattern(pattern)).toThrow(PatternError);
        return;
      }
      for (const parts of keys) {
        let at = 0;
        const key = pattern.replace(/\\(.)|\[.+?\]|[*?]/gsu, (_, literal) => literal ?? parts[at++] ?? '');
        seen[`${expression.test(key)}`]++;
        expect(compilePattern(pattern)(key), JSON.stringify(key)).toBe(expression.test(key));
      }
    }),
    RUNS,
  );
  expect(Math.min(...Object.values(seen)), JSON.stringify(seen)).toBeGreaterThan(300);
});

test('long runs of digits end in a refusal', () => {
  expect(parseDuration('1'.repeat(64 * 1024))).toBeUndefined();
  expect(() => parseSize(`${'1'.repeat(64 * 1024)}x`)).toThrow(SettingError);
});
