import { describe, expect, test, vi } from 'vitest';
import { ForbiddenError } from '../../src/base/errors.js';
import { keyspaceOf } from '../../src/base/ids.js';
import { increment } from '../../src/kv/atomic/updates.js';
import { keysOf } from '../../src/kv/service.js';
import { zipf } from './cache-aside.js';
import { Chance } from './chance.js';
import { curveAgainstStore, type Entry, InsightWorld, read, store } from './insights.js';
import { idOf } from './world.js';

const numbered = (count: number, prefix: string) => Array.from({ length: count }, (_, at) => `${prefix}${at}`);
const NO_CAUSES = { never_stored: 0, expired: 0, evicted: 0, purged: 0, deleted: 0, unknown: 0 };

/** Through every node in turn. */
async function each<Item>(world: InsightWorld, items: Item[], act: (node, item: Item) => void) {
  const nodes = world.nodes.filter((node) => node.process.alive);
  for (const [at, item] of items.entries()) {
    act(nodes[at % nodes.length], item);
    if (at % 50 === 49) await world.run(5);
  }
  await world.run(50);
}
const fill = (world: InsightWorld, keys: string[], entry: Omit<Entry, 'key'>) =>
  each(world, keys, (node, key) => store(node, { key, ...entry }));
const readAll = (world: InsightWorld, keys: string[], keyspace?: string) =>
  each(world, keys, (node, key) => read(node, key, keyspace));

async function shop(options = {}) {
  const world = await InsightWorld.start({ size: 5, maxBytes: 8 << 20, ...options });
  await fill(world, [...numbered(60, 'user:1:'), ...numbered(40, 'user:2/')], { bytes: 1000 });
  await fill(world, [...numbered(200, 'session/'), 'plain', 'user:root'], { bytes: 10 });
  await fill(world, ['report:big'], { bytes: 50_000 });
  await readAll(world, [...new Array(100).fill('session/7'), ...numbered(80, 'user:1:')]);
  return world;
}

describe('a small load', () => {
  test('is told exactly, with copies counted once, by any node', async () => {
    const world = await shop();
    const report = await world.report();
    expect(report.total).toMatchObject({ keys: 303, bytes: 152_020, hits: 160, misses: 20, evictions: 0 });
    expect(report.hot[0]).toMatchObject({ key: 'session/7', db: 0, reads: 100, writes: 1 });
    expect(report.big[0]).toEqual({ key: 'report:big', db: 0, bytes: 50_000 });
    expect(report.prefixes).toMatchObject([
      { prefix: 'user:', keys: 101, bytes: 100_010, hits: 60, misses: 20, hit_rate: 0.75 },
      { prefix: 'report:', keys: 1, hit_rate: null },
      { prefix: 'session/', keys: 200, bytes: 2000, hits: 100, misses: 0 },
      { prefix: '', keys: 1 },
    ]);
    expect(report).toMatchObject({ estimated: ['curve'], partial_nodes: [], other_prefixes: null });
    expect(report.curve.map(({ hit_rate }) => hit_rate)).toEqual(new Array(5).fill(0.8889));
    expect((await world.report({}, world.nodes[3])).prefixes).toEqual(report.prefixes);

    const below = await world.report({ prefix: 'user:' });
    expect(below.prefixes).toMatchObject([
      { prefix: 'user:1:', keys: 60, misses: 20 },
      { prefix: 'user:2/', keys: 40, misses: 0 },
      { prefix: 'user:', keys: 1 },
    ]);
    expect(below).toMatchObject({ total: { keys: 101, hits: 60 }, miss_causes: { never_stored: 20 } });
    expect([...below.hot, ...below.big].filter(({ key }) => !key.startsWith('user:'))).toEqual([]);
  });

  test('a caller with a key prefix sees nothing beyond it', async () => {
    const world = await shop();
    const query = { tenant: 'default', database: undefined, withTenants: false };
    const ask = (prefix: string) =>
      world.finish(world.insightsOf(world.nodes[0]).report({ ...query, prefix }, 'user:2'));
    for (const prefix of ['', 'user:', 'user:2/']) {
      const report = await ask(prefix);
      expect(report.total).toMatchObject({ keys: 40, hits: 0, misses: 0 });
      expect(JSON.stringify(report)).not.toMatch(/session|report:|user:1|user:root|plain/);
    }
    await expect(ask('session/')).rejects.toThrow(ForbiddenError);
  });

  test('a counter is a hot key, and reads age out while what is stored stays', async () => {
    const world = await InsightWorld.start({ size: 1 });
    await readAll(world, ['absent']);
    for (let at = 0; at < 3; at++)
      await world.finish(world.nodes[0].core.values.update(idOf('n'), increment(1n, 0, [])));
    expect((await world.report()).hot).toMatchObject([{ key: 'n', reads: 0, writes: 3 }, { key: 'absent' }]);
    await world.run(120_000);
    expect(await world.report()).toMatchObject({ hot: [], total: { misses: 1 } });
    await world.run(480_000);
    expect(await world.report()).toMatchObject({ total: { keys: 1, misses: 0 }, curve: [], miss_causes: NO_CAUSES });
  });

  test.each([
    ['has just died', (world: InsightWorld) => world.nodes[4].crash()],
    ['is of the first release', (world: InsightWorld) => world.wires.firstRelease.add('n5')],
  ])('when a node %s, the figures say so, and other owners count its keys', async (_, spoil) => {
    const world = await shop();
    spoil(world);
    const report = await world.report();
    expect(report).toMatchObject({ partial_nodes: ['n5'], total: { keys: 303, bytes: 152_020, hits: 128 } });
    expect(report.hot[0]).toMatchObject({ key: 'session/7', reads: 80 });
  });

  test('a node of the first release is sent nothing about insights', async () => {
    const world = await InsightWorld.start({ size: 2 });
    world.wires.firstRelease.add('n2');
    for (const key of numbered(50, 'k')) read(world.nodes[0], key);
    const { miss_causes } = await world.report();
    expect([...world.wires.sent.keys()].filter((method) => method.startsWith('insights'))).toEqual([]);
    expect(miss_causes.unknown).toBeGreaterThan(0);
    expect(miss_causes.unknown + miss_causes.never_stored).toBe(50);
  });
});

test('each miss is put down to its cause, also if the key is stored again before the primary hears of it', async () => {
  const world = await InsightWorld.start({ maxBytes: 1 << 20 });
  await fill(world, numbered(11, 'evicted:'), { bytes: 1000 });
  await fill(world, numbered(2000, 'filler:'), { bytes: 1000 });
  await world.run(3000);
  await fill(world, numbered(12, 'expired:'), { bytes: 10, ttlMs: 100 });
  await fill(world, numbered(13, 'tagged:'), { bytes: 10, tags: ['sale'] });
  await fill(world, [...numbered(14, 'deleted:'), ...numbered(3, 'swept:')], { bytes: 10 });
  await fill(world, numbered(14, 'deleted:'), { bytes: -1 });
  await world.finish(world.nodes[0].purge({ prefix: 'swept:' }));
  await world.run(12_000);
  await world.finish(world.nodes[0].purge({ tag: 'sale' }));
  const counts = { 'new:': 10, 'evicted:': 11, 'expired:': 12, 'tagged:': 13, 'swept:': 3, 'deleted:': 14 };
  const keys = Object.entries(counts).flatMap(([prefix, count]) => numbered(count, prefix));
  await each(world, keys, (node, key) =>
    read(node, key, 'default', () => key.endsWith('1') || node.process.soon(() => store(node, { key, bytes: 10 }))),
  );
  const report = await world.report();
  expect(report.miss_causes).toEqual({
    never_stored: 10,
    evicted: 11,
    expired: 12,
    purged: 16,
    deleted: 14,
    unknown: 0,
  });
  expect(report.prefixes.find(({ prefix }) => prefix === 'evicted:')?.evictions).toBe(11);
  const evictedCopies = world.nodes.map(({ core }) => core.store.stats().removals.evicted);
  expect(Math.abs(report.total.evictions / evictedCopies[0] - 1)).toBeLessThan(0.02);
  expect((await world.report({ prefix: 'tagged:' })).miss_causes).toEqual({ ...NO_CAUSES, purged: 13 });
});

describe('tenants', () => {
  test("none sees another's keys, and each sees all its databases", async () => {
    const world = await InsightWorld.start({ size: 4 });
    const keyspaces = ['default', 'a', 'ab', 'é😀', keyspaceOf('a', 3), keyspaceOf('a', 16), keyspaceOf('default', 1)];
    for (const [at, keyspace] of keyspaces.entries()) {
      await fill(world, [`k:${at}`], { bytes: 2000 - at, keyspace });
      await readAll(world, new Array(at + 1).fill(`k:${at}`), keyspace);
    }
    const seenBy = async (tenant: string, database?: number) => {
      const { big, hot, prefixes, tenants } = await world.report({ tenant, database });
      expect(hot.map(({ key }) => key).sort()).toEqual(big.map(({ key }) => key));
      expect([prefixes.map(({ db }) => db), tenants]).toEqual([big.map(({ db }) => db), undefined]);
      return big.map(({ key, db }) => `${key} in ${db}`);
    };
    expect(await seenBy('default')).toEqual(['k:0 in 0', 'k:6 in 1']);
    expect(await seenBy('a')).toEqual(['k:1 in 0', 'k:4 in 3']);
    expect(await seenBy('a', 3)).toEqual(['k:4 in 3']);
    expect(await seenBy('a', 0)).toEqual(['k:1 in 0']);
    expect(await seenBy('é😀')).toEqual(['k:3 in 0']);
    expect(await seenBy('stranger')).toEqual([]);

    const forAdmin = await world.report({ tenant: 'stranger', withTenants: true });
    expect(forAdmin.tenants?.find(({ tenant }) => tenant === 'ab')).toMatchObject({ keys: 1, hits: 3, hit_rate: 1 });
    expect(forAdmin.tenants?.map(({ tenant }) => tenant).sort()).toEqual(['a', 'ab', 'default', 'é😀']);
    expect(JSON.stringify(forAdmin)).not.toContain('k:');
  });

  test('those beyond the table share a row, and still see only their own', async () => {
    const world = await InsightWorld.start({ size: 1 });
    const [node] = world.nodes;
    const tenants = numbered(100, 't');
    const storeAll = (bytes: number) =>
      each(world, tenants, (_, keyspace) => store(node, { key: `of-${keyspace}`, bytes, keyspace }));
    await storeAll(10);
    await each(world, tenants, (_, keyspace) => read(node, `of-${keyspace}`, keyspace));
    const rows = () => world.insightsOf(node).tenants();
    expect(rows().length).toBeLessThan(50);
    expect(rows().reduce((sum, { keys }) => sum + keys, 0)).toBe(100);
    expect(await world.report({ tenant: 't99' })).toMatchObject({
      total: { keys: 1, hits: 1 },
      hot: [{ key: 'of-t99' }],
      big: [{ key: 'of-t99' }],
    });
    await storeAll(-1);
    expect(rows().filter(({ keys, valueBytes }) => keys !== 0 || valueBytes !== 0)).toEqual([]);
    await world.run(600_000);
    expect(rows()).toEqual([]);
  });
});

test('an eviction counts once and for its own tenant, as tenants and nodes come', async () => {
  const world = await InsightWorld.start({ size: 1, replication: 3, maxBytes: 1 << 20 });
  const [first] = world.nodes;
  const rows = () => world.insightsOf(first).tenants();
  await fill(world, numbered(200, 'a'), { bytes: 10_000 });
  const evictedAlone = first.core.store.stats().removals.evicted;
  expect(evictedAlone).toBeGreaterThan(90);
  expect(rows()).toMatchObject([{ evictions: evictedAlone, keys: 200 - evictedAlone }]);

  world.add(2);
  await world.settle();
  await fill(world, numbered(600, 'b'), { bytes: 10_000, keyspace: 'other' });
  const { tenants = [] } = await world.report({ withTenants: true });
  const { keys, evictions } = tenants.find(({ tenant }) => tenant === 'other') ?? { keys: 0, evictions: 0 };
  expect(Math.abs(keys + evictions - 600)).toBeLessThan(30);
  expect(rows()[0].keys + rows()[1].keys).toBe(first.core.store.stats().values);
});

test('an idle cluster sends nothing for insights', async () => {
  const world = await shop({ size: 3 });
  await world.run(1000);
  world.wires.sent.clear();
  await world.run(10_000);
  expect(world.wires.sent.size).toBeGreaterThan(0);
  expect([...world.wires.sent.keys()].filter((method) => method.startsWith('insights'))).toEqual([]);
});

test('a load beyond all bounds is estimated, and says so, and its hot key and big key are still found', async () => {
  const world = await InsightWorld.start({ size: 1, maxBytes: 32 << 20 });
  const chance = new Chance(5);
  const keys = [...numbered(45_000, 'many:'), ...numbered(15_000, 'few:')].map((key) => `${key}:x`);
  await fill(world, keys, { bytes: 20 });
  await fill(world, numbered(10, 'big:'), { bytes: 300_000 });
  await fill(world, ['quiet'], { bytes: 1, keyspace: 'other' });
  const anyKey = () => (chance.odds(0.05) ? 'few:7:x' : chance.odds(0.2) ? `no:${chance.next()}` : chance.pick(keys));
  await readAll(world, Array.from({ length: 60_000 }, anyKey));
  await readAll(world, ['quiet'], 'other');

  const report = await world.report();
  const near = (expected: number, share: number) => expect.toSatisfy((got) => Math.abs(got / expected - 1) < share);
  expect(report.estimated).toEqual(['big', 'curve', 'hot', 'keys', 'miss_causes', 'reads']);
  expect(report.total.hits + report.total.misses).toBe(60_000);
  expect(report.hot).toMatchObject([{ key: 'few:7:x', reads: near(3000, 0.5) }]);
  expect(report.big.filter(({ key }) => key.startsWith('big:'))).toHaveLength(10);
  const row = (name: string) => report.prefixes.find(({ prefix }) => prefix === name);
  expect(row('many:')).toMatchObject({ keys: near(45_000, 0.03), hits: near(34_200, 0.2) });
  expect(row('no:')).toMatchObject({ keys: 0, misses: near(11_400, 0.3), hit_rate: 0 });
  expect(report.miss_causes.never_stored).toEqual(near(report.total.misses, 0.01));
  expect((await world.report({ tenant: 'other' })).estimated).not.toContain('reads');

  const below = await world.report({ prefix: 'few:' });
  expect(below.prefixes).toHaveLength(50);
  expect(below.other_prefixes?.keys).toEqual(near(15_000, 0.05));
});

describe('the cost of the sample', () => {
  const keys = keysOf({ tenant: 'default' });
  for (const key of numbered(1000, 'k')) keys.addText(key);
  const indexes = [...keys.hashes.keys()];
  const sink = { wants: () => false, hit() {}, miss() {}, fail() {}, done() {} };

  /** Through the first node, at 100,000 a second. */
  async function readThousands(world: InsightWorld, count: number) {
    for (let batch = 0; batch < count; batch++) {
      world.nodes[0].core.values.readMany(keys, indexes, 'get', 'quorum', sink);
      await world.run(10);
    }
  }
  const samplesOf = (world: InsightWorld) => world.nodes.map((node) => world.insightsOf(node).recorder.sample);

  test('a busy node follows fewer keys, and more again once it is quiet', async () => {
    const load = { busyShare: 1, cpuShare: 1 };
    const world = await InsightWorld.start({ size: 1 }, undefined, load);
    const [sample] = samplesOf(world);
    await readThousands(world, 400);
    // A burst leaves a small sample alone.
    expect(sample.level).toBe(0);
    await readThousands(world, 300);
    const busyLevel = sample.level;
    expect(100_000 / 2 ** busyLevel).toBeLessThan(800);
    expect(await world.report()).toMatchObject({ total: { misses: 700_000 }, curve: [] });
    load.busyShare = 0;
    await world.run(900_000);
    expect(sample.level).toBeLessThan(busyLevel);
  });

  test('a burst thins a large sample at once, but leaves enough keys for the curve', async () => {
    const load = { busyShare: 0, cpuShare: 0 };
    const world = await InsightWorld.start({ size: 1, maxBytes: 8 << 20 }, 6 << 20, load);
    const [sample] = samplesOf(world);
    await fill(world, numbered(6000, 'k'), { bytes: 10 });
    expect(sample.keys).toBe(6000);
    Object.assign(load, { busyShare: 1, cpuShare: 1 });
    await world.run(1000);
    await readThousands(world, 300);
    expect(sample.level).toBe(2);
    expect(sample.keys).toBeGreaterThan(1000);
    expect((await world.report()).curve).toHaveLength(5);
  });

  test('a load that comes in waves is not taken for a new burst each time', async () => {
    const load = { busyShare: 1, cpuShare: 1 };
    const world = await InsightWorld.start({ size: 1 }, undefined, load);
    for (let wave = 0; wave < 3; wave++) {
      load.busyShare = 1;
      await readThousands(world, 300);
      load.busyShare = 0;
      await world.run(15_000);
    }
    expect(100_000 / 2 ** samplesOf(world)[0].level).toBeLessThan(800);
  });

  test('a busy node sends idle peers no more than it can afford, and all follow more keys again later', async () => {
    const world = await InsightWorld.start({ size: 3 });
    await fill(world, numbered(1000, 'k'), { bytes: 10 });
    const [busy, ...idle] = samplesOf(world);
    const load = { busyShare: 1, cpuShare: 1 };
    const everySecond = busy.everySecond.bind(busy);
    busy.everySecond = () => everySecond(load);
    await readThousands(world, 700);
    const taken = idle.map((sample) => vi.spyOn(sample, 'read'));
    await readThousands(world, 100);
    expect(taken.flatMap(({ mock }) => mock.calls).length).toBeLessThan(800);
    const busyLevel = busy.level;
    for (const { level } of idle) expect(100_000 / 2 ** level).toBeLessThan(1600);

    load.busyShare = 0;
    for (let minute = 0; minute < 15; minute++) {
      for (const { core } of world.nodes) core.values.readMany(keys, indexes, 'get', 'quorum', sink);
      await world.run(60_000);
    }
    for (const { level } of [busy, ...idle]) expect(level).toBeLessThan(busyLevel);
  });
});

describe('the curve is within 3 points of nodes with half and twice the memory', () => {
  function entriesOf(count: number, rest: (at: number) => Partial<Entry> = () => ({})): Entry[] {
    const nextKey = zipf(20_000);
    return Array.from({ length: count }, (_, at) => ({ key: `k${nextKey()}`, bytes: 1000, ...rest(at) }));
  }

  test.each([
    ['when only a sample of the keys fits', { size: 1, maxBytes: 2 << 20, entries: entriesOf(30_000) }],
    ['on three nodes, with TTLs', { size: 3, maxBytes: 1 << 19, entries: entriesOf(6000, () => ({ ttlMs: 8000 })) }],
    [
      'for a tenant at its quota',
      {
        size: 1,
        maxBytes: 8 << 20,
        quotas: new Map([['default', 1 << 19]]),
        entries: entriesOf(16_000, (at) => (at % 2 ? { keyspace: 'other' } : {})),
      },
    ],
  ])('%s', async (_, load) => {
    const [half, , twice] = await curveAgainstStore({ ...load, perSecond: 200 });
    // A flat line must not pass.
    expect(twice.real - half.real).toBeGreaterThan(7);
    for (const { curve, real } of [half, twice]) expect(Math.abs(curve - real)).toBeLessThan(3);
  });
});
