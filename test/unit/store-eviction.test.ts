import { describe, expect, test } from 'vitest';
import { artifactId, hashId, valueId } from '../../src/base/ids.js';
import { createStore } from '../../src/store/store.js';
import { zipf } from '../sim/cache-aside.js';
import { mixedThroughLru, mixedThroughStore } from '../support/mixed-replay.js';
import { lruMissPercent, storeMissPercent } from '../support/replay.js';
import { StoreClock, use } from '../support/store-clock.js';

const MIB = 1 << 20;
const STAMP = { version: 1, origin: 'a', deadlineMs: Infinity };
const SOURCE = Buffer.alloc(13 * MIB);
const SMALL_BYTES = 200;
const PAGE_BYTES = 100_000;

/** There are 16 MiB, in the store or in the quota of a larger one. */
function setUp(isInQuota = false) {
  const clock = new StoreClock();
  const store = createStore({ runtime: clock, maxBytes: (isInQuota ? 64 : 16) * MIB, partitionCount: 16, ghostMs: 0 });
  if (isInQuota) store.setQuotas(new Map([['web', 16 * MIB]]));
  const { values, artifacts } = store;
  return {
    store,
    /** Stores each entry and uses it straight away. */
    write(name: string, count: number, bytes: number, uses = 0): string[] {
      return Array.from({ length: count }, (_, n) => {
        const id = valueId('web', `${name}${n}`);
        values.put(id, STAMP, SOURCE.subarray(0, bytes), true);
        for (let each = 0; each < uses; each++) use(values, id);
        clock.runTurns();
        return id;
      });
    },
    async upload(key: string, bytes: number): Promise<string> {
      const id = artifactId('web', 'turbo', '', key);
      const reservation = artifacts.reserve(id, bytes);
      for (let turn = 0; turn < 3; turn++) await Promise.resolve(clock.runTurns());
      const writer = await reservation;
      writer.write(SOURCE.subarray(0, bytes));
      writer.publish(STAMP);
      return id;
    },
    lost: (ids: string[]) => ids.filter((id) => !(values.get(id, -1) ?? artifacts.get(id))?.live).length,
  };
}

describe.each([
  ['a full store', false],
  ['a full quota', true],
])('in %s', (_, isInQuota) => {
  test.each([
    { uses: 1, pages: 1000, pageUses: 0 },
    { uses: 1, pages: 500, pageUses: 3 },
    { uses: 0, pages: 150, pageUses: 0 },
  ])('small entries used $uses times outlast $pages pages used $pageUses times', ({ uses, pages, pageUses }) => {
    const { write, lost } = setUp(isInQuota);
    write('old', 200, PAGE_BYTES, 3);
    const logins = write('login', 100, SMALL_BYTES, uses);
    write('new', pages, PAGE_BYTES, pageUses);
    expect(lost(logins)).toBe(0);
  });

  test('a large entry that was used once goes before small ones that were used as long ago', () => {
    const { write, lost } = setUp(isInQuota);
    const before = write('before', 15_000, SMALL_BYTES, 1);
    const large = write('large', 1, 4 * MIB, 1);
    const after = write('after', 35_000, SMALL_BYTES, 1);
    expect([lost(before), lost(large), lost(after)]).toEqual([0, 1, 0]);
  });

  test('large values and artifacts that nobody reads take the room of each other, not of small entries in use', async () => {
    const { write, upload, lost } = setUp(isInQuota);
    const small = write('small', 48_000, SMALL_BYTES, 1);
    for (let n = 0; n < 20; n++) {
      expect(lost(write(`large${n}`, 1, MIB))).toBe(0);
      expect(lost([await upload(`large${n}`, MIB)])).toBe(0);
    }
    expect(lost(small)).toBe(0);
  });

  test('small entries that nobody has read do not keep large ones out', async () => {
    const { write, upload, lost } = setUp(isInQuota);
    write('small', 60_000, SMALL_BYTES);
    const uploads: string[] = [];
    for (let n = 0; n < 10; n++) uploads.push(await upload(`a${n}`, MIB));
    expect(lost(uploads)).toBe(0);
  });
});

test('small entries that are no longer used give way to large ones that are', () => {
  const { store, write, lost } = setUp();
  write('small', 60_000, SMALL_BYTES, 1);
  const pages = Array.from({ length: 100 }, (_, n) => valueId('web', `page${n}-0`));
  for (let round = 0; round < 20; round++) {
    for (const [n, id] of pages.entries()) {
      if (lost([id])) write(`page${n}-`, 1, PAGE_BYTES);
      else use(store.values, id);
    }
  }
  expect(lost(pages)).toBe(0);
});

test('an upload larger than probation spares the newest entries, which could not be used yet', async () => {
  const { write, upload, lost } = setUp();
  write('old', 200, PAGE_BYTES, 1);
  write('unread', 20, PAGE_BYTES);
  const newest = write('new', 5, PAGE_BYTES);
  await upload('a', 4 * MIB);
  expect(lost(newest)).toBe(0);
});

test('among large entries, a few small ones neither pay for an upload nor cut short its probation', async () => {
  const { write, upload, lost } = setUp();
  const small = write('small', 100, SMALL_BYTES, 1);
  write('scan', 1000, PAGE_BYTES);
  write('old', 1, 13 * MIB, 1);
  const uploads = [await upload('a', 2 * MIB), await upload('b', 2 * MIB)];
  expect([lost(small), lost(uploads)]).toEqual([0, 0]);
});

test('a scan costs no entry in use, however many must pass probation at once', () => {
  const { store, write, lost } = setUp();
  const used = write('used', 20_000, SMALL_BYTES, 1);
  write('scan', 100_000, SMALL_BYTES);
  expect(lost(used)).toBe(0);
  expect(store.stats().usedBytes).toBeLessThanOrEqual(16 * MIB);
});

test('a hot key stays among warm ones, and is seldom news to its other owners', () => {
  const { store, write } = setUp();
  const { cursor } = store.values;
  const [hot] = write('hot', 1, 10_000);
  let news = 0;
  // Some five rounds of the store, with 30,000 uses.
  for (let step = 0; step < 300; step++) {
    write(`other${step}-`, 25, 10_000, 1);
    expect(cursor.seek(hot, hashId(hot), 0)).toBe(true);
    for (let each = 0; each < 100; each++) if (cursor.touch()) news++;
  }
  expect(news).toBeGreaterThan(3);
  expect(news).toBeLessThanOrEqual(16);
});

describe('the policy adapts', () => {
  const CAPACITY = 1000;
  const popular = (count: number): number[] => Array.from({ length: count }, zipf(20_000));
  /** Each key comes twice, with 400 new ones between. Only recency finds those. */
  const twice = (count: number): number[] => Array.from({ length: count }, (_, n) => [1e6 + n + 200, 1e6 + n]).flat();
  const missesOf = (percentOf: typeof lruMissPercent, keys: number[]) => percentOf(keys, CAPACITY) * keys.length;

  function ratioAfter(before: number[], keys: number[]): number {
    const [own, lru] = [storeMissPercent, lruMissPercent].map(
      (percentOf) => missesOf(percentOf, [...before, ...keys]) - missesOf(percentOf, before),
    );
    return own / lru;
  }

  test('from frequency to recency', () => {
    const keys = twice(20_000);
    expect(ratioAfter([...popular(20_000), ...keys.slice(0, 20_000)], keys.slice(20_000))).toBeLessThan(1.02);
  });

  test('and back', () => {
    const keys = popular(60_000);
    expect(ratioAfter([...twice(10_000), ...keys.slice(0, 30_000)], keys.slice(30_000))).toBeLessThan(0.9);
  });
});

test('with mixed sizes and TTLs the store misses far less than LRU, and no more bytes', () => {
  const kinds = [
    { name: 'login', share: 0.6, keyCount: 10_000, bytesMin: 100, ttlMs: 60_000 },
    { name: 'row', share: 0.3, keyCount: 5000, bytesMin: 1500, ttlMs: 20_000 },
    { name: 'page', share: 0.1, keyCount: 1000, bytesMin: 15_000, ttlMs: Infinity },
  ];
  const load = { kinds, maxBytes: 4 * MIB, requests: 60_000, perSecond: 500 };
  const [own, lru] = [mixedThroughStore(load), mixedThroughLru(load)];
  expect(own.missPercent).toBeLessThan(0.85 * lru.missPercent);
  expect(own.byteMissPercent).toBeLessThan(lru.byteMissPercent);
});
