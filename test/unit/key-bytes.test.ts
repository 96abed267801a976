import fc from 'fast-check';
import { expect, test } from 'vitest';
import { bytesOfKey, bytesOfName, keyOfBytes, nameOfBytes } from '../../src/kv/key-bytes.js';
import { isBlank, keyFault } from '../../src/kv/rules.js';

const RUNS = { seed: 16, numRuns: 1000 };
// Few letters, and those of escaped forms among them, so that collisions are likely.
const text = fc.string({
  unit: fc.constantFrom(...'a \n\0é😀\u3000\ufeff\ufffd\ueeff\uef20\uefff\uefee\uefbf\uefbb\uefbc\uefa0\uefc3'),
  maxLength: 5,
});
const raw = fc
  .array(fc.oneof(text, fc.uint8Array({ maxLength: 3 })), { maxLength: 3 })
  .map((parts): Buffer => Buffer.concat(parts.map((part) => Buffer.from(part))));
/** Also the bytes of escaped forms, and of theirs. */
const bytes = fc.tuple(raw, fc.nat(3)).map(([first, times]) => {
  let next = first;
  for (let time = 0; time < times; time++) next = Buffer.from(keyOfBytes(next));
  return next;
});

test('any bytes make a valid key, and come back from it', () => {
  fc.assert(
    fc.property(bytes, (given) => {
      expect(keyFault(keyOfBytes(given))).toBeUndefined();
      expect(bytesOfKey(keyOfBytes(given))).toEqual(given);
      expect(nameOfBytes(given).isWellFormed()).toBe(true);
      expect(bytesOfName(nameOfBytes(given))).toEqual(given);
    }),
    RUNS,
  );
});

test('any key has bytes, and comes back from them', () => {
  fc.assert(
    fc.property(fc.oneof(text, bytes.map(String)), (key) => {
      expect(nameOfBytes(bytesOfName(key))).toBe(key);
      if (!isBlank(key)) expect(keyOfBytes(bytesOfKey(key))).toBe(key);
    }),
    RUNS,
  );
});

test('a prefix of text is kept, whatever follows', () => {
  fc.assert(
    fc.property(fc.constantFrom('a', 'user: ', '~', 'café:'), bytes, (prefix, rest) =>
      keyOfBytes(Buffer.concat([Buffer.from(prefix), rest])).startsWith(prefix),
    ),
    RUNS,
  );
});

test.each(['a', ' a', 'a\0b', 'é😀', '\ufeffa', '\ufffd', '\uef41', 'a\ueeff'])('%j stands for itself', (key) => {
  expect(keyOfBytes(Buffer.from(key))).toBe(key);
});

// Snapshots and exports hold these forms.
test.each([
  ['', '\ueeff'],
  ['2009', '\uef20\uef09'],
  ['61ffc3a9c3', 'a\uefffé\uefc3'],
  ['eda080', '\uefed\uefa0\uef80'],
  ['61eebfbf', 'a\uefee\uefbf\uefbf'],
])('the bytes "%s" have a fixed form', (hex, key) => {
  expect(keyOfBytes(Buffer.from(hex, 'hex'))).toBe(key);
});
