import { describe, expect, test, vi } from 'vitest';
import { hashId, partitionOf } from '../../src/base/ids.js';
import { Pages } from '../../src/store/pages.js';
import { WAITERS_MAX } from '../../src/store/reservations.js';
import { createStore } from '../../src/store/store.js';
import type { Store } from '../../src/store/types.js';
import { StoreClock, use } from '../support/store-clock.js';

const MIB = 1 << 20;
const GHOST_MS = 1000;
const SMALL = Buffer.alloc(100, 7);
const stamp = (version: number, deadlineMs = Infinity) => ({ version, origin: 'a', deadlineMs });
const pattern = (size: number) => Buffer.alloc(size, 'a pattern of 23 letters');

function setUp(maxBytes = MIB) {
  const clock = new StoreClock();
  const store = createStore({ runtime: clock, maxBytes, partitionCount: 16, ghostMs: GHOST_MS });
  return { clock, store, values: store.values, artifacts: store.artifacts };
}

function fill(store: Store, prefix: string, count: number, accepted = false) {
  for (let n = 0; n < count; n++) store.values.put(`${prefix}${n}`, stamp(1), SMALL, accepted);
}

async function upload({ store, clock }: ReturnType<typeof setUp>, id: string, bytes: Buffer, deadlineMs = Infinity) {
  const reservation = store.artifacts.reserve(id, bytes.length);
  clock.runTurns();
  const writer = await reservation;
  expect(writer.write(bytes)).toBe(true);
  writer.publish(stamp(1, deadlineMs));
}

describe('values', () => {
  test('a value is copied in and out, and left out if it is larger than asked for', () => {
    const { values } = setUp();
    const bytes = Buffer.from('hello');
    values.put('k', stamp(1), bytes, true);
    bytes.fill(0);
    const record = values.get('k', 5);
    values.put('k', stamp(2), Buffer.from('world'), true);
    expect(record?.value).toEqual(Buffer.from('hello'));
    expect(values.get('k', 4)).toMatchObject({ version: 2, live: true, size: 5, value: undefined });
  });

  test('ids with the same hash stay apart', () => {
    const { values } = setUp();
    expect(hashId('declinate')).toBe(hashId('macallums'));
    values.put('declinate', stamp(1), SMALL, false);
    values.put('macallums', stamp(2), SMALL, false);
    values.forget('declinate');
    expect([values.get('declinate', -1), values.get('macallums', -1)?.version]).toEqual([undefined, 2]);
  });

  test('a tombstone lasts exactly its ghost time, and then raises the floor', () => {
    const { values, clock } = setUp();
    values.put('k', stamp(7), undefined, true);
    clock.advance(GHOST_MS - 1);
    expect([values.get('k', 0)?.version, values.floor('k')]).toEqual([7, 0]);
    clock.advance(1);
    expect([values.get('k', 0), values.floor('k')]).toEqual([undefined, 8]);
  });

  test('a ghost does not go early after a year of running', () => {
    const { values, clock } = setUp();
    clock.advance(365 * 86_400_000);
    for (let version = 1; version < 50; version++) {
      values.put('k', stamp(version), undefined, true);
      clock.advance(GHOST_MS - 0.5);
      expect(values.get('k', -1)?.version).toBe(version);
    }
  });

  test('the digest tells versions and origins apart, and ignores tombstones', () => {
    const { values } = setUp();
    const digests = [stamp(1), stamp(2), stamp(2 ** 32 + 1), { ...stamp(1), origin: 'b' }].map((next) => {
      values.put('k', next, SMALL, true);
      return values.digest(partitionOf('k', 16));
    });
    expect(new Set([0, ...digests]).size).toBe(5);
    values.put('k', stamp(3), undefined, true);
    expect(values.digest(partitionOf('k', 16))).toBe(0);
  });

  test('records are found while the index grows and shrinks', () => {
    const { store, values } = setUp(8 * MIB);
    fill(store, 'k', 20_000);
    for (let n = 0; n < 20_000; n++) if (n % 10 !== 0) values.forget(`k${n}`);
    const found = Array.from({ length: 20_000 }, (_, n) => n).filter((n) => values.get(`k${n}`, -1));
    expect(found).toEqual(Array.from({ length: 2000 }, (_, n) => n * 10));
  });

  test('origins that no record names are forgotten', () => {
    const { values } = setUp();
    for (let n = 0; n < 70_000; n++) values.put('k', { ...stamp(n), origin: `node-${n}` }, SMALL, false);
    expect(values.get('k', -1)?.origin).toBe('node-69999');
  });

  test('a store full of ghosts refuses new keys until their time is over', () => {
    const { store, values, clock } = setUp(8192);
    fill(store, 'k', 500, true);
    expect(values.put('new', stamp(1), SMALL, true)).toBe(false);
    expect(values.get('new', -1)).toBeUndefined();
    expect(values.put('k0', stamp(2), undefined, true)).toBe(true);
    clock.timeMs += GHOST_MS;
    expect(values.put('new', stamp(1), SMALL, true)).toBe(true);
  });

  test('a mass expiry is swept in slices, with one timer', () => {
    const { store, values, clock } = setUp();
    for (let n = 0; n < 3000; n++) values.put(`k${n}`, stamp(1, 5000 - (n % 7)), SMALL, true);
    expect(clock.timers.size).toBe(1);
    const soon = vi.spyOn(clock, 'soon');
    clock.timeMs = 5000;
    expect(values.get('k0', 100)).toMatchObject({ live: false, size: 0, value: undefined });
    clock.advance(0);
    expect(soon.mock.calls.length).toBeGreaterThan(5);
    expect(store.stats()).toMatchObject({ usedBytes: 0, removals: { expired: 3000 } });
  });

  test('only a running store with something due has a timer', () => {
    const { store, values, clock } = setUp();
    fill(store, 'k', 10, true);
    expect(clock.timers.size).toBe(0);
    values.put('k', stamp(1, 100), SMALL, true);
    store.stop();
    values.put('k', stamp(1, 50), SMALL, true);
    expect(clock.timers.size).toBe(0);
  });
});

describe('eviction', () => {
  test('entries in use survive a scan', () => {
    const { store, values } = setUp();
    fill(store, 'hot', 1000);
    for (let hit = 0; hit < 2000; hit++) use(values, `hot${hit % 1000}`);
    fill(store, 'scan', 50_000);
    expect(Array.from({ length: 1000 }, (_, n) => values.get(`hot${n}`, -1)?.live)).not.toContain(undefined);
  });

  test('overwrites and deletes of changing sizes evict nothing while there is room', () => {
    const { store, values } = setUp();
    for (let n = 0; n < 50_000; n++) values.put(`k${n % 401}`, stamp(n), n % 5 ? pattern(n % 2000) : undefined, true);
    expect(store.stats().removals.evicted).toBe(0);
  });

  test('a large value is readable at once in a full store, and outlasts the next writes', () => {
    const { store, values } = setUp(8 * MIB);
    fill(store, 'k', 60_000);
    for (let hit = 0; hit < 120_000; hit++) use(values, `k${hit % 60_000}`);
    values.put('large', stamp(1), pattern(4 * MIB + 5), true);
    fill(store, 'next', 100);
    expect(pattern(4 * MIB + 5).equals(values.get('large', Infinity)?.value as Buffer)).toBe(true);
  });

  test('a large write evicts for one slice, and later turns repay the rest', () => {
    const { store, values, clock } = setUp(16 * MIB);
    fill(store, 'k', 100_000);
    const evicted = () => store.stats().removals.evicted;
    const before = evicted();
    values.put('large', stamp(1), pattern(MIB / 2), false);
    fill(store, 'next', 1);
    expect(evicted() - before).toBeLessThan(520);
    for (let n = 0; n < 5; n++) values.put(`large${n}`, stamp(1), pattern(MIB / 2), false);
    expect(store.stats().usedBytes).toBeLessThanOrEqual(16.5 * MIB);
    clock.runTurns();
    expect(store.stats().usedBytes).toBeLessThanOrEqual(16 * MIB);
    expect(values.get('large', -1)?.live).toBe(true);
  });

  test('no size of value from 1 KiB up costs a quarter more than its bytes and header', () => {
    const { store, values } = setUp();
    for (let size = 1024; size < 13_000; size += 7) {
      values.put('k', stamp(1), pattern(size), false);
      expect(store.stats().usedBytes).toBeLessThan((size + 100) * 1.25);
      expect(pattern(size).equals(values.get('k', size)?.value as Buffer)).toBe(true);
    }
  });

  test('a value that can never fit leaves a ghost and evicts nothing', () => {
    const { store, values } = setUp();
    fill(store, 'k', 100);
    expect(values.put('k0', stamp(9), pattern(MIB), true)).toBe(true);
    expect(values.get('k0', Infinity)).toMatchObject({ version: 9, live: false });
    expect([store.stats().values, values.evictedUpTo('k0')]).toEqual([99, 9]);
  });

  test('the same pages serve small values, large values and artifacts in turn', async () => {
    const take = vi.spyOn(Pages.prototype, 'take');
    const context = setUp(4 * MIB);
    for (let round = 0; round < 3; round++) {
      fill(context.store, `small${round}-`, 30_000);
      for (let n = 0; n < 12; n++) await upload(context, `a${round}-${n}`, pattern(500_000 + n));
      for (let n = 0; n < 900; n++) context.values.put(`v${n}`, stamp(1, 9), pattern(n * 17), false);
    }
    const pagesEverUsed = new Set(take.mock.results.map((result) => result.value)).size;
    take.mockRestore();
    expect(pagesEverUsed * 4096).toBeGreaterThan(3.9 * MIB);
    expect(pagesEverUsed * 4096).toBeLessThan(4.2 * MIB);
  });

  test.each([6, 100])('a budget of %i GiB works, and takes memory only as it is needed', (gibibytes) => {
    const { store, values } = setUp(gibibytes * 2 ** 30);
    fill(store, 'k', 1000);
    values.put('large', stamp(1), pattern(20 * MIB + 99), true);
    values.forget('k0');
    expect(values.get('k999', 100)?.value).toEqual(SMALL);
    expect(pattern(20 * MIB + 99).equals(values.get('large', Infinity)?.value as Buffer)).toBe(true);
  });
});

describe('artifacts', () => {
  test('the largest artifact fits a full store, and a larger one is refused', async () => {
    const context = setUp();
    const { artifacts } = context;
    fill(context.store, 'k', 10_000);
    await upload(context, 'a', pattern(artifacts.sizeMax));
    expect(artifacts.get('a')?.size).toBe(artifacts.sizeMax);
    await expect(artifacts.reserve('b', artifacts.sizeMax + 1)).rejects.toThrow(`the limit is ${artifacts.sizeMax}`);
  });

  test('an open blob stays whole and counted after an eviction', async () => {
    const context = setUp();
    await upload(context, 'a', pattern(300_001));
    const blob = context.artifacts.open('a');
    fill(context.store, 'k', 20_000);
    expect([context.artifacts.get('a'), context.artifacts.evictedUpTo('a')]).toEqual([undefined, 1]);
    expect(Buffer.concat(blob?.slices(0, 300_001) ?? []).equals(pattern(300_001))).toBe(true);
    const { usedBytes } = context.store.stats();
    blob?.release();
    expect(usedBytes - context.store.stats().usedBytes).toBeGreaterThan(295_000);
  });

  test('an expired artifact is not taken for a deletion', async () => {
    const context = setUp();
    await upload(context, 'a', SMALL, 10);
    context.clock.timeMs = 10;
    expect([context.artifacts.get('a'), context.artifacts.open('a')]).toEqual([undefined, undefined]);
  });

  test('uploads wait their turn in order, and one that gives up lets the next go', async () => {
    const { artifacts } = setUp();
    const granted: string[] = [];
    const reserve = (id: string, bytes: number, signal?: AbortSignal) =>
      artifacts.reserve(id, bytes, signal).then(() => granted.push(id));
    const first = await artifacts.reserve('first', 600_000);
    const impatience = new AbortController();
    const impatient = reserve('impatient', 600_000, impatience.signal);
    const [small, large] = [reserve('small', 10), reserve('large', 600_000)];
    await new Promise(setImmediate);
    expect(granted).toEqual([]);
    impatience.abort(new Error('gone'));
    await expect(impatient).rejects.toThrow('gone');
    await small;
    expect(granted).toEqual(['small']);
    first.discard();
    await large;
  });

  test('an upload that waits for ghosts goes on when their time is over', async () => {
    const { store, artifacts, clock } = setUp(65_536);
    fill(store, 'k', 2000, true);
    const reservation = artifacts.reserve('a', 30_000);
    clock.advance(GHOST_MS);
    expect((await reservation).write(pattern(30_000))).toBe(true);
  });

  test('room for a large upload is made in slices, and given back if it is abandoned', async () => {
    const { store, artifacts, clock } = setUp();
    fill(store, 'k', 10_000);
    const impatience = new AbortController();
    const reservation = artifacts.reserve('a', 800_000, impatience.signal);
    expect(store.stats().values).toBeGreaterThan(4000);
    impatience.abort(new Error('gone'));
    await expect(reservation).rejects.toThrow('gone');
    clock.runTurns();
    for (let partition = 0; partition < 16; partition++) store.values.clear(partition);
    expect(store.stats().usedBytes).toBe(0);
  });

  test('the line of uploads has a limit, and is sent away when the store stops', async () => {
    const { store, artifacts } = setUp();
    await artifacts.reserve('first', artifacts.sizeMax);
    const line = Array.from({ length: WAITERS_MAX }, () => artifacts.reserve('a', 100_000).catch(String));
    await expect(artifacts.reserve('a', 1)).rejects.toThrow('already waiting');
    store.stop();
    expect(new Set(await Promise.all(line))).toEqual(new Set(['Error: the store has stopped']));
  });

  test('a tombstone is kept, with the older ones, when ghosts and transfers fill the budget', async () => {
    const { store, artifacts, clock } = setUp(65_536);
    const writer = await artifacts.reserve('upload', 40_000);
    fill(store, 'k', 2000, true);
    for (const id of ['a', 'b', 'c']) artifacts.putTombstone(id, stamp(5));
    expect(['a', 'b', 'c'].map((id) => artifacts.get(id)?.version)).toEqual([5, 5, 5]);
    writer.write(pattern(40_000));
    writer.publish(stamp(1));
    expect(artifacts.get('upload')?.live).toBe(true);
    clock.advance(GHOST_MS);
    expect(store.stats().usedBytes).toBeLessThanOrEqual(65_536);
  });

  test('tombstones outlast eviction, but keep to a small share of the budget', () => {
    const { store, artifacts } = setUp();
    for (let n = 0; n < 5000; n++) artifacts.putTombstone(`a${n}`, stamp(n));
    expect(store.stats().usedBytes).toBeLessThanOrEqual(MIB / 16);
    fill(store, 'k', 20_000);
    expect(artifacts.get('a0')).toBeUndefined();
    expect(artifacts.get('a4500')).toMatchObject({ version: 4500, live: false });
  });
});

test('an observer hears of every entry that comes and goes, with its cause and cost', async () => {
  const setup = setUp();
  const { store, values, clock } = setup;
  const costs = new Map<string, number>();
  const causes = new Map<string, string>();
  store.observe({
    stored(entry) {
      expect([costs.has(entry.id()), entry.hash]).toEqual([false, hashId(entry.id())]);
      costs.set(entry.id(), entry.costBytes);
    },
    removed(entry, cause) {
      expect(entry.costBytes).toBe(costs.get(entry.id()) ?? 0);
      costs.delete(entry.id());
      causes.set(entry.id(), `${entry.isArtifact ? 'artifact ' : ''}${cause}`);
    },
  });
  for (const id of ['replaced', 'deleted', 'dropped', 'evicted']) values.put(id, stamp(1), SMALL, true);
  values.put('expired', stamp(1, 10), SMALL, true);
  values.put('replaced', stamp(2), pattern(5000), true);
  values.put('deleted', stamp(2), undefined, true);
  values.forget('dropped');
  values.put('too large', stamp(1), pattern(2 * MIB), true);
  await upload(setup, 'built', pattern(9000), 10);
  clock.advance(2 * GHOST_MS);
  expect(Object.fromEntries(causes)).toEqual({
    replaced: 'replaced',
    deleted: 'deleted',
    dropped: 'dropped',
    expired: 'expired',
    'too large': 'evicted',
    built: 'artifact expired',
  });
  fill(store, 'k', 20_000);
  expect(causes.get('evicted')).toBe('evicted');
  expect([...costs.values()].reduce((sum, bytes) => sum + bytes)).toBe(store.stats().usedBytes);
});

test('the cursor shows what get does, and lends a small value where it lies', () => {
  const { values } = setUp(8 * MIB);
  for (const size of [0, 1, 100, 1500, 3000, 4096, 5000, 70_000]) {
    for (const [id, meta] of [['plain'], ['wide 🐟'], ['with metadata', Buffer.from('m')]]) {
      values.put(id, { ...stamp(size + 1, 50), meta }, pattern(size), true);
      const { cursor } = values;
      const span = { bytes: undefined, at: 0, isCopy: false };
      expect(cursor.seek(id, hashId(id), 49)).toBe(true);
      expect(cursor).toMatchObject({ version: size + 1, origin: 'a', deadlineMs: 50, live: true, size, meta });
      cursor.locateValue(span);
      expect(pattern(size).equals(span.bytes.subarray(span.at, span.at + size))).toBe(true);
      if (size <= 100) expect(span.isCopy).toBe(false);
      cursor.seek(id, hashId(id), 50);
      expect(cursor.live).toBe(false);
    }
  }
});
