import { expect, test } from 'vitest';
import { lruMissPercent, storeMissPercent } from '../support/replay.js';
import { runCacheAside, zipf } from './cache-aside.js';

test('three full nodes with short TTLs hit within two points of one node', { timeout: 120_000 }, async () => {
  const load = { maxBytes: 192 * 1024, keyCount: 20_000, perSecond: 500, seconds: 20, ttlMs: 5000 };
  const one = await runCacheAside({ ...load, size: 1 });
  const three = await runCacheAside({ ...load, size: 3 });
  expect(three.evictions).toBeGreaterThan(1000);
  expect(one.hitPercent).toBeGreaterThan(35);
  expect(three.hitPercent).toBeGreaterThan(one.hitPercent - 2);
  expect(three.messagesPerRead).toBeLessThan(3);
});

test('the store misses less than LRU when some keys are popular', () => {
  const keys = Array.from({ length: 30_000 }, zipf(10_000));
  expect(storeMissPercent(keys, 300)).toBeLessThan(0.92 * lruMissPercent(keys, 300));
});

test('a scan between two rounds of use costs LRU its entries, and not the store', () => {
  const used = Array.from({ length: 600 }, (_, at) => at % 200);
  const keys = [...used, ...Array.from({ length: 3800 }, (_, at) => 1000 + at), ...used];
  expect(storeMissPercent(keys, 300)).toBe(80);
  expect(lruMissPercent(keys, 300)).toBe(84);
});
