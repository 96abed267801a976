import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { HttpError } from '../../src/net/http/errors.js';
import { formatHead, parseHead } from '../../src/protocols/build-tools/buck/entry-head.js';
import { decode, encode } from '../../src/protocols/build-tools/buck/thrift/codec.js';
import { REQUEST } from '../../src/protocols/build-tools/buck/thrift/messages.js';
import { binaryEntry, fromThrift, ruleKeys, toThrift } from '../support/buck.js';

const seeded = (numRuns: number) => ({ seed: 6, numRuns });
const text = fc.string({ unit: 'binary', maxLength: 8 });
const pairs = fc.uniqueArray(fc.tuple(text, text), { selector: ([name]) => name, maxLength: 4 });

function expectDamageHandled(valid: Buffer, parse: (bytes: Buffer) => unknown) {
  const edits = fc.array(fc.tuple(fc.nat(valid.length - 1), fc.nat(255)), { maxLength: 4 });
  const outcomes = new Set<string>();
  const property = fc.property(edits, fc.nat(2 * valid.length), (changes, length) => {
    const bytes = Buffer.from(valid);
    for (const [offset, byte] of changes) bytes[offset] = byte;
    try {
      parse(bytes.subarray(0, length));
      outcomes.add('read');
    } catch (error) {
      if (!(error instanceof HttpError && error.status === 400)) throw error;
      outcomes.add('refused');
    }
  });
  fc.assert(property, seeded(3000));
  expect(outcomes.size).toBe(2);
}

describe.each(['compact', 'binary'] as const)('the %s encoding', (encoding) => {
  test("agrees with Apache's package in both directions", () => {
    const keys = fc.array(text, { maxLength: 20, size: 'max' });
    const property = fc.property(
      fc.integer(),
      keys,
      pairs,
      fc.boolean(),
      fc.maxSafeInteger(),
      (type, hashes, map, flag, ms) => {
        const theirs = { 1: type, 102: { 1: { 1: ruleKeys(hashes), 2: new Map(map), 8: flag, 10: BigInt(ms) } } };
        const metadata = {
          ruleKeys: hashes.map((hash) => ({ hash })),
          pairs: map,
          isDistributed: flag,
          buildTimeMs: ms,
        };
        const ours = { type, store: { metadata } };
        expect(decode(REQUEST, toThrift(theirs, encoding), encoding)).toEqual(ours);
        expect(fromThrift(encode(REQUEST, ours, encoding), encoding)).toEqual(theirs);
      },
    );
    fc.assert(property, seeded(200));
  });

  const unknown = { 3: [true, false], 4: new Map([['a', 'b']]), 5: { 1: [[1n]], 2: true }, 100: 'no list' };
  const sample = toThrift({ 1: 107, ...unknown, 107: { 1: ruleKeys(['aa']) } }, encoding);

  test('skips fields that are unknown or of another type', () => {
    expect(decode(REQUEST, sample, encoding)).toEqual({ type: 107, contains: { ruleKeys: [{ hash: 'aa' }] } });
  });

  test('reads or refuses any damaged struct', () => {
    expectDamageHandled(sample, (bytes) => decode(REQUEST, bytes, encoding));
  });

  test('bounds depth and the count of values', () => {
    const deep = Array.from({ length: 40 }).reduce((inner) => ({ 9: inner }), {});
    expect(() => decode(REQUEST, toThrift(deep, encoding), encoding)).toThrow('32 levels');
    expect(() => decode(REQUEST, toThrift({ 9: Array(50_001).fill({}) }, encoding), encoding)).toThrow('50000 values');
  });
});

test.each([
  ['compact', '99fcffffffff07', 'ends too soon'],
  ['compact', `15${'ff'.repeat(11)}`, 'more than 10 bytes'],
  ['binary', '0b00027fffffff', 'ends too soon'],
  ['binary', '0f00090cffffffff00', 'negative'],
] as const)('%s %s is refused: %s', (encoding, hex, message) => {
  expect(() => decode(REQUEST, Buffer.from(hex, 'hex'), encoding)).toThrow(message);
});

test("an entry's head keeps any metadata", () => {
  const property = fc.property(pairs, (map) => {
    expect(parseHead(formatHead({ keys: ['aa'], pairs: map }))).toEqual({ keys: ['aa'], pairs: map });
  });
  fc.assert(property, seeded(200));
});

test('a damaged head is read or refused', () => {
  expectDamageHandled(binaryEntry(['aa', 'bb'], Buffer.alloc(0), [['name', 'value']]), parseHead);
});
