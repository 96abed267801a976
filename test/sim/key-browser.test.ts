import { afterEach, expect, test, vi } from 'vitest';
import { hashId } from '../../src/base/ids.js';
import { KeyBrowser, type KeyQuery } from '../../src/kv/listing/browser.js';
import { Records } from '../../src/store/records.js';
import { BackgroundRepair } from '../../src/sync/repair.js';
import { Chance } from './chance.js';
import { idOf, type SimNode, World } from './world.js';

const numbered = (count: number) => Array.from({ length: count }, (_, n) => `k${String(n).padStart(6, '0')}`);
const USUAL = { tenant: 'default', pattern: '', offset: 0, limit: 100, max: 10_000, consistency: 'quorum' } as const;

afterEach(() => vi.restoreAllMocks());

async function worldWith(keys: string[], size = 3) {
  vi.spyOn(BackgroundRepair.prototype, 'run').mockResolvedValue();
  const browsers = new Map<object, KeyBrowser>();
  const world: World = new World({
    shape: { partitionCount: 64, ringPointsPerNode: 16 },
    maxBytes: 16 << 20,
    size: 0,
    tamper(core) {
      const [, process] = attach.mock.lastCall;
      browsers.set(core, new KeyBrowser(core, attach.mock.results.at(-1).value, process));
    },
  });
  const attach = vi.spyOn(world.wires, 'attach');
  world.add(size);
  await world.settle();
  const stamp = { version: 1, origin: 'n', deadlineMs: Infinity };
  for (const key of keys) {
    for (const { core } of world.ownersOf(key)) core.store.values.put(idOf(key), stamp, new Uint8Array(1), true);
  }
  const list = (node: SimNode, query: Partial<KeyQuery> = {}) =>
    world.finish(browsers.get(node.core).list({ ...USUAL, ...query }));
  return { world, list };
}

/** Counts without keeping the calls, which are too many for a spy. */
async function recordsVisitedBy(work: () => Promise<void>): Promise<number> {
  const { id } = Records.prototype;
  let visits = 0;
  Records.prototype.id = function (ref) {
    visits++;
    return id.call(this, ref);
  };
  await work().finally(() => (Records.prototype.id = id));
  return visits;
}

// Each walk has 60 pages, so a scan or a count for each page would visit every copy 30 times or more.
test.each([
  { by: 'after', max: 500, size: 3, visitsMax: 4 },
  { by: 'after', max: 500, size: 5, visitsMax: 5 },
  { by: 'after', max: 20_000, size: 3, visitsMax: 10 },
  { by: 'offset', max: 50_000, size: 3, visitsMax: 8 },
])('a walk by $by with max=$max through $size nodes in turn visits a record at most $visitsMax times', async (walk) => {
  const keys = numbered(30_000);
  const { world, list } = await worldWith(keys, walk.size);
  const listed: string[] = [];
  const visits = await recordsVisitedBy(async () => {
    for (let page = 0; page < 60; page++) {
      const node = world.nodes[page % walk.size];
      const from = walk.by === 'after' ? { after: listed.at(-1) } : { offset: listed.length };
      listed.push(...(await list(node, { ...from, pattern: 'k', limit: 500, max: walk.max })).keys);
      // Neither a new key nor a new value makes it start over.
      await world.finish(node.write(`other${page}`, 'v'));
      await world.finish(node.write(keys[page * 400], 'v'));
    }
  });
  expect(listed).toEqual(keys);
  expect(visits / (3 * keys.length)).toBeLessThan(walk.visitsMax);
});

test.each([1, 2, 3])('every page, offset and total is exact, whatever happened just before (seed %i)', async (seed) => {
  const chance = new Chance(seed);
  const below = (count: number) => Math.floor(chance.next() * count);
  const keys = numbered(3000);
  const live = new Set(keys.filter((_, n) => n % 3 > 0));
  const { world, list } = await worldWith([...live], seed === 3 ? 5 : 3);
  const { nodes } = world;
  async function write(some: string[], value: string | undefined, options = {}) {
    const writes = nodes[0].writeBatch(some.map((key) => ({ key, value, ...options })));
    expect(await world.finish(Promise.all(writes))).not.toContain(false);
    for (const key of some) value === undefined ? live.delete(key) : live.add(key);
  }
  const run = () => keys.slice(below(keys.length)).slice(0, chance.pick([1, 1, 5, 300]));
  const events = [
    async () => {},
    () => write(run(), 'v'),
    () => write(run(), 'v'),
    () => write(run(), undefined),
    async () => {
      const brief = run();
      await write(brief, 'v', { ttlMs: 3000 });
      await check();
      await world.run(3500);
      for (const key of brief) live.delete(key);
    },
    async () => {
      const prefix = chance.pick(keys).slice(0, -1);
      expect(await world.finish(nodes[1].purge({ prefix }))).toBe(true);
      for (const key of live) if (key.startsWith(prefix)) live.delete(key);
      await check();
      await write([`${prefix}1`], 'v');
    },
    async () => {
      const mend = world.isolate(nodes[2]);
      await write(run(), chance.pick(['v', undefined]));
      mend();
      await world.settle();
    },
  ];
  const walk = { pattern: ['', 'k*[0-6]', 'k00'][seed - 1], max: [1500, 10_000, 1000][seed - 1] };
  async function check() {
    for (const node of nodes.slice(0, 2)) {
      const after = chance.pick(['', '', chance.pick(keys)]);
      const [offset, limit] = [chance.pick([0, below(2200)]), chance.pick([1, 100, 500])];
      const all = keys.filter((key) => live.has(key) && key > after && (seed !== 2 || /[0-6]$/.test(key)));
      expect(await list(node, { ...walk, after, offset, limit })).toEqual({
        keys: all.slice(0, walk.max).slice(offset, offset + limit),
        matched: Math.min(all.length, walk.max),
        truncated: all.length > walk.max,
        partialNodes: [],
      });
    }
  }
  for (let step = 0; step < 30; step++) {
    await chance.pick(events)();
    await check();
  }
});

test('the total follows more changes than a member logs, and those that come after it has stopped watching', async () => {
  const keys = numbered(12_000);
  const { world, list } = await worldWith(keys, 1);
  const [node] = world.nodes;
  const { values } = node.core.store;
  const total = async () => (await list(node, { max: 50_000 })).matched;
  expect(await total()).toBe(12_000);
  for (const key of keys.splice(0, 5000)) node.evict(key);
  expect(await total()).toBe(7000);
  const stamp = { version: 2, origin: 'n', deadlineMs: Infinity };
  for (let count = 0; count < 70_000; count++) values.put(idOf(keys[0]), stamp, new Uint8Array(1), true);
  node.evict(keys[3000]);
  expect(await total()).toBe(6999);
});

test('the total leaves out a key that has expired, before the sweep comes to it', async () => {
  const keys = numbered(1000);
  const { world, list } = await worldWith(keys, 1);
  const [node] = world.nodes;
  expect((await list(node)).matched).toBe(1000);
  // As when the sweep's timer is late.
  const { cursor } = node.core.store.values;
  cursor.seek(idOf(keys[700]), hashId(idOf(keys[700])), 0);
  cursor.shorten(-1);
  expect((await list(node)).matched).toBe(999);
});

test('the total leaves out a deleted key whose only holder missed the deletion', async () => {
  const keys = numbered(1000);
  const { world, list } = await worldWith(keys);
  const [first, second, holder] = world.nodes;
  const head = vi.spyOn(first.core.values, 'head').mockResolvedValue({ version: 1 });
  for (const node of [first, second]) node.evict(keys[700]);
  expect((await list(first)).matched).toBe(1000);
  head.mockResolvedValue(undefined);
  expect(holder.holds(keys[700])).toBeDefined();
  expect((await list(first)).matched).toBe(999);
});

test('a walk goes on when a member dies, and names it', async () => {
  const keys = numbered(1000);
  const { world, list } = await worldWith(keys);
  await list(world.nodes[0]);
  world.nodes[2].crash();
  for (const offset of [100, 200, 5000]) {
    expect(await list(world.nodes[0], { offset })).toMatchObject({
      keys: keys.slice(offset, offset + 100),
      matched: 1000,
      partialNodes: [world.nodes[2].id],
    });
  }
});

test('a listing by tag follows a change of tags, also past a copy that is behind', async () => {
  const { world, list } = await worldWith(numbered(500));
  const [first, , third] = world.nodes;
  await world.finish(Promise.all(first.writeBatch(['a', 'b'].map((key) => ({ key, value: 'v', tags: ['t'] })))));
  await world.run(100);
  expect((await list(first, { tag: 't' })).keys).toEqual(['a', 'b']);
  world.wires.add(({ to, method }) => (to === third.address && method.startsWith('values') ? Infinity : undefined));
  await world.finish(first.write('a', 'untagged'));
  expect(await list(first, { tag: 't' })).toMatchObject({ keys: ['b'], matched: 1 });
});

test.each([false, true])('text that looks like a glob is found; with the first release: %s', async (isMixed) => {
  const { world, list } = await worldWith(['a[0]', 'a[0]/b', 'a0', 'a1', 'a[', 'b[0]']);
  if (isMixed) world.wires.firstRelease.add('n2');
  const keys = async (query) => (await list(world.nodes[0], query)).keys;
  expect(await keys({ pattern: 'a[0]' })).toEqual(['a0']);
  expect(await keys({ pattern: 'a[0]', isAlsoText: true })).toEqual(['a0', 'a[0]', 'a[0]/b']);
  expect(await keys({ pattern: 'a[', isAlsoText: true })).toEqual(['a[', 'a[0]', 'a[0]/b']);
  expect(await keys({ prefix: 'a[0]' })).toEqual(['a[0]', 'a[0]/b']);
  expect(await keys({ prefix: 'a[', pattern: '*]' })).toEqual(['a[0]']);
  if (isMixed) await expect(keys({ tag: 't' })).rejects.toThrow('still on the first release: n2');
});
