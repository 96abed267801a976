import fc from 'fast-check';
import { expect, test } from 'vitest';
import { compilePattern, PatternError } from '../../src/kv/listing/glob.js';

test.each([
  ['', 'anything', true],
  ['user:', 'user:1/2', true],
  ['a\\', 'a\\b', true],
  ['user:', 'a user:', false],
  ['user:*', 'user:1/2', false],
  ['a?', 'abc', false],
  ['?', '😀', true],
  ['[^a]', '/', true],
  ['*[^a]*b', 'x/b', true],
  ['*[^a]*b', 'x//b', false],
  ['[\\]\\-]', '-', true],
  ['[😀-😎]', '😁', true],
])('%s against %s is %s', (pattern, key, expected) => {
  expect(compilePattern(pattern)(key)).toBe(expected);
});

test.each(['[', '[a', '[]', '[^]', '[a-]', '[-a]', '[a-', '*\\', 'x*[a\\'])('%s is malformed', (pattern) => {
  expect(() => compilePattern(pattern)).toThrow(PatternError);
});

test('a glob agrees with the regular expression of the same meaning', () => {
  const terms = { a: 'a', b: 'b', '/': '/', '😀': '😀', '*': '[^/]*', '?': '[^/]', '[a-b]': '[ab]', '[^a]': '[^a]' };
  const side = fc.array(fc.constantFrom(...Object.keys(terms)), { maxLength: 3 });
  const keys = fc.string({ unit: fc.constantFrom('a', 'b', '/', '😀'), maxLength: 6 });
  fc.assert(
    fc.property(side, side, keys, (before, after, key) => {
      const glob = [...before, '*', ...after];
      const expected = new RegExp(`^${glob.map((term) => terms[term]).join('')}$`, 'u').test(key);
      expect(compilePattern(glob.join(''))(key)).toBe(expected);
    }),
    { seed: 1, numRuns: 10_000 },
  );
});

test('a glob that would make a regular expression backtrack for ever ends', () => {
  expect(compilePattern(`${'*a'.repeat(500)}b`)('a'.repeat(1024))).toBe(false);
});
