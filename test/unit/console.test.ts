import fc from 'fast-check';
import { expect, test } from 'vitest';
import { bytes, duration } from '../../src/management/console/browser/format.js';
import { quantileMs, sampleBetween } from '../../src/management/console/browser/samples.js';
import { parseTtl } from '../../src/management/console/browser/ttl.js';
import { bytesOfHex, hexOf, isPlainText, layOutJson, textOf } from '../../src/management/console/browser/values.js';

import { FINE_BOUNDS_MS, fineBucketOf, newFineLatency } from '../../src/net/fine-latency.js';

const laidOut = (json: string) =>
  layOutJson(json)
    .map(({ text }) => text)
    .join('');

test('JSON is indented and otherwise left as it is', () => {
  fc.assert(
    fc.property(fc.json({ maxDepth: 4 }), (json) => laidOut(json) === JSON.stringify(JSON.parse(json), null, 2)),
    { seed: 1 },
  );
  expect(laidOut('{"a":9007199254740993,"a":1.0}')).toBe('{\n  "a": 9007199254740993,\n  "a": 1.0\n}');
});

test('what a text field would change is edited as hex, which keeps every byte', () => {
  expect(['a\tb\n', 'a\r\n', 'a\0'].map(isPlainText)).toEqual([true, false, false]);
  expect(textOf(Uint8Array.of(0xff))).toBeUndefined();
  expect(textOf(Uint8Array.of(0xef, 0xbb, 0xbf))).toBe('\ufeff');
  const all = Uint8Array.from({ length: 256 }, (_, byte) => byte);
  expect(bytesOfHex(hexOf(all))).toEqual(all);
  for (const hex of ['abc', 'zz']) expect(() => bytesOfHex(hex)).toThrow('two digits');
});

test('figures round into the next unit', () => {
  expect([0.25, 999.7, 59_700, 3_599_900, 90_000_000].map(duration)).toEqual([
    '0.25 ms',
    '1 s',
    '1 min',
    '1 h',
    '1 d 1 h',
  ]);
  expect([0, 1536, 2 ** 30].map(bytes)).toEqual(['0 B', '1.5 KiB', '1 GiB']);
});

test('a TTL is taken in every form that the page shows or the API takes, and in days', () => {
  fc.assert(
    fc.property(fc.integer({ min: 1, max: 2 ** 42 }), (ms) => duration(parseTtl(duration(ms))) === duration(ms)),
    { seed: 1 },
  );
  const forms = ['', 'no expiry', '0', ' 1D ', '1.5 days', '1 d 1 h', '2h30m', '1 min 30 s', '1us'];
  expect(forms.map(parseTtl)).toEqual([0, 0, 0, 86_400_000, 129_600_000, 90_000_000, 9_000_000, 90_000, 1]);
  for (const text of ['60', 'soon', '-1s', '1 w', '1..5s', '1h 5', 'ran out']) {
    expect(() => parseTtl(text), text).toThrow('must be a duration');
  }
});

test('a quantile lies within its bucket, and past the last bound it is that bound', () => {
  expect(quantileMs([0, 10, 0], [1, 3], 0.5)).toBe(2);
  expect(quantileMs([1, 0, 9], [1, 3], 0.5)).toBe(3);
  expect(quantileMs([0, 0, 0], [1, 3], 0.5)).toBeUndefined();
});

test('the median is within a quarter, from 10 µs to ten minutes', () => {
  for (let ms = 0.01; ms < 600_000; ms *= 1.01) {
    const counts = newFineLatency().key;
    counts[fineBucketOf(ms * 1.001)] = 5;
    expect(Math.abs(quantileMs(counts, FINE_BOUNDS_MS, 0.5) / ms - 1)).toBeLessThan(0.25);
  }
});

test('a node that restarts or arrives between two snapshots makes no spike', () => {
  const node = (id: string, uptimeMs: number, count: number) => ({
    id,
    uptimeMs,
    latency: { counts: [count, 0] },
    requests: {},
    removals: { evicted: count / 10, expired: 0 },
    lookups: { value: { hits: 3 * count, misses: count }, artifact: { hits: 0, misses: 0 } },
  });
  const snapshot = (...nodes) => ({ node: 'a', fineLatencyBoundsMs: [1], nodes, partialNodes: [] });
  const earlier = snapshot(node('a', 1000, 100), node('b', 9000, 5000));
  const later = snapshot(node('a', 3000, 300), node('b', 500, 10), node('c', 9000, 7000));
  expect(sampleBetween(earlier, later, 0)).toMatchObject({
    requests: 100,
    evicted: 10,
    valueHitRate: 0.75,
    artifactHitRate: undefined,
  });
});
