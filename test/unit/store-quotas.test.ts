import { expect, test } from 'vitest';
import { artifactId, DATABASE_COUNT, keyspaceOf, valueId } from '../../src/base/ids.js';
import { createStore } from '../../src/store/store.js';
import { StoreClock, use } from '../support/store-clock.js';

const MIB = 1 << 20;
const VALUE = Buffer.alloc(900, 7);
const VALUES_PER_MIB = 996;
const STAMP = { version: 1, origin: 'a', deadlineMs: Infinity };
const artifact = (tenant: string, key: string) => artifactId(tenant, 'turbo', '', key);

function setUp(quotas: Record<string, number>, maxBytes = 4 * MIB) {
  const clock = new StoreClock();
  const store = createStore({ runtime: clock, maxBytes, partitionCount: 16, ghostMs: 1000 });
  const ids = (tenant: string, count: number) => Array.from({ length: count }, (_, n) => valueId(tenant, `k${n}`));
  const setQuotas = (next: Record<string, number>) => store.setQuotas(new Map(Object.entries(next)));
  setQuotas(quotas);
  clock.runTurns();
  return {
    clock,
    store,
    setQuotas,
    fill: (tenant: string, count: number, accepted = false) =>
      ids(tenant, count).filter((id) => store.values.put(id, STAMP, VALUE, accepted)).length,
    live: (tenant: string, count: number) => ids(tenant, count).filter((id) => store.values.get(id, -1)?.live).length,
    used: (tenant: string) => store.stats().tenants.get(tenant)?.usedBytes,
  };
}

test('a tenant at its quota evicts only its own entries, however many ghosts it leaves', () => {
  const { fill, live, used } = setUp({ a: MIB });
  fill('b', 2500);
  expect(fill('a', 3000, true)).toBe(3000);
  expect(used('a')).toBeGreaterThan(0.99 * MIB);
  expect(used('a')).toBeLessThanOrEqual(MIB);
  fill('a', 40_000, true);
  expect(live('b', 2500)).toBe(2500);
});

test('a value larger than the quota leaves a ghost and evicts nothing', () => {
  const { store, fill, live } = setUp({ a: MIB });
  fill('a', 500);
  expect(store.values.put(valueId('a', 'large'), STAMP, Buffer.alloc(MIB), true)).toBe(true);
  expect(store.values.get(valueId('a', 'large'), -1)).toMatchObject({ version: 1, live: false });
  expect(live('a', 500)).toBe(500);
});

test('a full store evicts from whoever holds the most, with or without a quota', () => {
  for (const [first, second] of [
    ['a', 'b'],
    ['b', 'a'],
  ]) {
    const { fill, live } = setUp({ a: 4 * MIB, small: MIB });
    fill('small', 200);
    fill(first, 8000);
    fill(second, 8000);
    expect(live('small', 200)).toBe(200);
    expect(live('a', 8000) / live('b', 8000)).toBeCloseTo(1, 1);
  }
});

test('a new quota takes in what is stored in slices, and spares what is in use', () => {
  const { store, clock, setQuotas, fill, live, used } = setUp({}, 16 * MIB);
  fill('a', 10_000);
  fill('b', 1000);
  for (let hit = 0; hit < 200; hit++) use(store.values, valueId('a', `k${hit % 100}`));
  setQuotas({ a: MIB });
  const counts = [store.stats().values];
  while (clock.turns.length > 0) {
    clock.turns.shift()?.();
    counts.push(store.stats().values);
  }
  expect(counts[0]).toBe(11_000);
  expect(Math.max(...counts.slice(1).map((count, turn) => counts[turn] - count))).toBe(512);
  expect(used('a')).toBeLessThanOrEqual(MIB);
  expect([live('a', 100), live('a', 10_000), live('b', 1000)]).toEqual([100, VALUES_PER_MIB, 1000]);
});

test('a write under a lowered quota evicts for itself alone, and a lifted quota limits nothing', () => {
  const { store, clock, setQuotas, fill, live } = setUp({ a: 3 * MIB });
  fill('a', 3 * VALUES_PER_MIB);
  setQuotas({ a: MIB });
  store.values.put(valueId('a', 'new'), STAMP, VALUE, false);
  expect(store.stats().removals.evicted).toBe(1);
  clock.runTurns();
  expect(store.stats().values).toBe(VALUES_PER_MIB);
  setQuotas({});
  fill('a', 3000);
  clock.runTurns();
  expect([live('a', 3000), store.stats().tenants.size]).toEqual([3000, 0]);
});

test('a bad quota is refused, and the old ones stay', () => {
  const { store, setQuotas } = setUp({ a: MIB });
  expect(() => setQuotas({ a: 1, b: Number.NaN })).toThrow('the quota of tenant b');
  expect([...store.stats().tenants]).toEqual([['a', { maxBytes: MIB, usedBytes: 0 }]]);
});

test('uploads count, and one that waits for its quota holds up no other tenant', async () => {
  const { store, clock, fill, live, used } = setUp({ a: MIB });
  fill('a', 1000);
  fill('b', 1000);
  const reservation = store.artifacts.reserve(artifact('a', 'first'), 700_000);
  clock.runTurns();
  const first = await reservation;
  expect(live('a', 1000)).toBeLessThan(350);
  expect(first.write(Buffer.alloc(MIB))).toBe(false);
  let isGranted = false;
  const second = store.artifacts.reserve(artifact('a', 'second'), 700_000).then(() => {
    isGranted = true;
  });
  await store.artifacts.reserve(artifact('b', 'other'), 700_000);
  await new Promise(setImmediate);
  expect(isGranted).toBe(false);
  first.discard();
  await second;
  expect(used('a')).toBeLessThanOrEqual(MIB);
  expect(live('b', 1000)).toBe(1000);
});

test('an artifact larger than the quota is refused, also while it waits', async () => {
  const { store, clock, setQuotas } = setUp({ a: MIB });
  const id = artifact('a', 'k');
  const { sizeMax, quotaBytes } = store.artifacts.limitFor(id);
  expect([quotaBytes, store.artifacts.limitFor(artifact('b', 'k')).quotaBytes]).toEqual([MIB, undefined]);
  await expect(store.artifacts.reserve(id, sizeMax + 1)).rejects.toThrow("its tenant's quota");
  await store.artifacts.reserve(id, sizeMax);
  const waiting = store.artifacts.reserve(id, sizeMax);
  setQuotas({ a: MIB / 2 });
  clock.runTurns();
  await expect(waiting).rejects.toThrow('quota was lowered');
});

test.each(['a', 'default', '名'])('the databases of tenant %s are apart, and share its quota', (tenant) => {
  const { clock, fill, live, used, setQuotas } = setUp({ [tenant]: MIB });
  const keyspaces = Array.from({ length: DATABASE_COUNT + 1 }, (_, database) => keyspaceOf(tenant, database));
  fill('b', 1000);
  for (const keyspace of keyspaces) expect(fill(keyspace, 10)).toBe(10);
  const usedBytes = used(tenant);
  expect(usedBytes).toBeGreaterThan(170 * VALUE.length);
  // Counted anew, from the stored ids.
  for (const quotas of [{}, { [tenant]: MIB }]) {
    setQuotas(quotas);
    clock.runTurns();
  }
  expect(used(tenant)).toBe(usedBytes);
  for (const keyspace of keyspaces) fill(keyspace, 500);
  expect(used(tenant)).toBeLessThanOrEqual(MIB);
  expect(live('b', 1000)).toBe(1000);
});
