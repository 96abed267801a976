import { expect } from 'vitest';
import type { ShoalClient } from '../../src/client/index.js';

/** Keys that a URL parser, a proxy or a router might take for something else. */
export const HARD_KEYS = [
  'page:/shop',
  '/lead',
  'trail/',
  'a//b',
  'a/../b',
  '../purge',
  '.',
  '..',
  '...',
  'back\\slash',
  '%',
  'a%2Fb',
  'a?b=c&d',
  'a#b',
  ' a b+c ',
  'a;b',
  'nul\0\n',
  'keys',
  'KEYS',
  'batch/get',
  '__proto__',
  'é😀',
  '\ufeffmark',
  '😀'.repeat(1024),
];

/** Makes every call that takes a key, and leaves the key absent. */
export async function expectEveryCall(cache: ShoalClient, key: string): Promise<void> {
  const version = (await cache.add(key, 1, { ttl: 600_000, tags: ['hard/tag'] })) as number;
  expect(await cache.add(key, 2)).toBeUndefined();
  expect(await cache.getEntry(key)).toMatchObject({ value: 1, version, ttl: expect.any(Number) });
  expect(await cache.lease(key)).toEqual({ state: 'found', value: 1 });
  const next = (await cache.replace(key, 5, version)) as number;
  expect(await cache.replace(key, 6, version)).toBeUndefined();
  expect([await cache.deleteVersion(key, version), await cache.deleteVersion(key, next)]).toEqual([false, true]);
  expect(await cache.touch(key, 1000)).toBe(false);
  expect(await cache.getOrLoad(key, () => undefined, { leaseTtl: 60_000 })).toBeUndefined();
  expect(await cache.getOrLoad(key, () => 7, { ttl: 600_000, timeout: 30_000 })).toBe(7);
  expect(await cache.incr(key, { by: -2 })).toBe(5);
  expect(await cache.incrEntry(key)).toEqual({ value: 6, ttl: expect.any(Number) });
  expect(await cache.touch(key, 0)).toBe(true);
  expect(await cache.getEntry(key)).toMatchObject({ value: 6, ttl: undefined });
  await cache.delete(key);
  expect(await cache.has(key)).toBe(false);
  await cache.set(key, 8);
  const listed: string[] = [];
  for await (const each of cache.keys({ prefix: key })) listed.push(each);
  expect(listed).toContain(key);
  await cache.purge({ prefix: [...key].slice(0, 100).join('') });
  expect(await cache.get(key)).toBeUndefined();
}
