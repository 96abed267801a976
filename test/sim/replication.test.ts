import { describe, expect, test } from 'vitest';
import { writeOne } from '../support/promised-values.js';
import { behindTheBackOf, delay, KEYS, lose, MANY_PARTITIONS, readAll, startLoad, writeAll } from './script.js';
import { idOf, World } from './world.js';

const formed = (options = {}) => World.formed({ shape: MANY_PARTITIONS, ...options });
const sent = (world, method) => world.wires.sent.get(method) ?? 0;
const lacking = (node) => KEYS.filter((key) => !node.holds(key));

describe('catch-up', () => {
  test('a restarted node is ready only once it holds its share', async () => {
    const world = await formed();
    const [a, , c] = world.nodes;
    await writeAll(world, a, 'kept');
    delay(world, 200, ({ method }) => method === 'values.list');
    c.restart();
    await world.run(600);
    expect(c.phase).toBe('joining');
    expect(c.core.progress().partitionsToFetch).toBeGreaterThan(0);
    expect(await readAll(world, c)).toEqual(['kept']);
    await world.until(() => c.phase === 'ready', 10_000, 'readiness');
    expect(lacking(c)).toEqual([]);
    expect(c.core.counts().catchUp.partitions).toBe(MANY_PARTITIONS.partitionCount);
  });

  test('it carries on from another copy when a source dies', async () => {
    const world = await formed({ size: 4 });
    const [source, b] = world.nodes;
    await writeAll(world, b, 'kept');
    delay(world, 100, ({ method }) => method === 'values.list');
    const [joiner] = world.add();
    await world.until(() => lacking(joiner).length < KEYS.length, 5000, 'the first copy');
    source.crash();
    await world.settle(world.nodes.slice(1));
    expect(KEYS.filter((key) => world.ownersOf(key).some((owner) => !owner.holds(key)))).toEqual([]);
  });

  test('a partition of more keys than one listing holds moves whole', async () => {
    const world = await World.formed({
      size: 1,
      maxBytes: 8 << 20,
      shape: { partitionCount: 1, ringPointsPerNode: 8 },
    });
    const keys = Array.from({ length: 9000 }, (_, index) => `many-${index}`);
    await writeAll(world, world.nodes[0], 'kept', keys);
    const [joiner] = world.add();
    await world.settle();
    expect(keys.filter((key) => !joiner.holds(key))).toEqual([]);
  });

  test('with one copy per key, joins and drains lose nothing and miss nothing', async () => {
    const world = await formed({ size: 1, replication: 1 });
    const [first] = world.nodes;
    await writeAll(world, first, 'first');
    delay(world, 50, ({ method }) => method === 'values.list');
    const load = startLoad(world, () => [first]);
    world.add(3);
    await world.settle();
    for (const node of world.nodes.slice(1)) expect(await world.finish(node.drainAndStop())).toBe('left');
    expect(await load.stop()).toMatchObject({ errors: 0, misses: 0 });
    expect(lacking(first)).toEqual([]);
    expect(world.violations()).toEqual([]);
  });

  test('a node lets go of what it no longer owns', async () => {
    const world = await formed();
    await writeAll(world, world.nodes[0], 'kept');
    world.add(2);
    await world.settle();
    await world.run(2000);
    expect(world.nodes.reduce((sum, node) => sum + node.core.store.stats().values, 0)).toBe(3 * KEYS.length);
  });
});

describe('repair', () => {
  test('an owner that missed writes and deletes catches up with no reads', async () => {
    const world = await formed();
    const [a, , c] = world.nodes;
    await writeAll(world, a, 'old');
    const mend = world.isolate(c);
    await writeAll(world, a, 'new');
    await world.finish(Promise.all(KEYS.slice(0, 50).map((key) => a.write(key, undefined))));
    await world.run(6000);
    mend();
    await world.run(4000);
    expect(KEYS.map((key) => c.holds(key))).toEqual(KEYS.map((key, at) => (at < 50 ? undefined : `${key}:new`)));
    expect(c.core.counts().repair.copied).toBe(KEYS.length);
  });

  test('a read repairs the owner that it finds behind', async () => {
    const world = await formed();
    const [a, b, c] = world.nodes;
    lose(world, ({ method }) => method === 'digests');
    await behindTheBackOf(world, c, () => a.write('k', 'new'));
    await world.finish(Promise.all([b.read('k'), b.read('k')]));
    await world.run(100);
    expect(c.holds('k')).toBe('new');
    expect(c.core.counts()).toMatchObject({ readRepairs: 1, readRepairsCoalesced: 1 });
  });

  test('it leaves alone what an owner evicted, and then an idle cluster moves nothing', async () => {
    const world = await formed();
    const [a] = world.nodes;
    await writeAll(world, a, 'kept');
    world.options.maxBytes = 8 << 10;
    a.restart();
    await world.settle();
    await world.run(10_000);
    expect(lacking(a).length).toBeGreaterThan(50);
    const before = [sent(world, 'values'), sent(world, 'values.list'), lacking(a), a.core.progress().view];
    await world.run(60_000);
    expect([sent(world, 'values'), sent(world, 'values.list'), lacking(a), a.core.progress().view]).toEqual(before);
  });
});

test('a hit keeps the entry on the owner that was not asked, too', async () => {
  const world = await formed({ maxBytes: 32 << 10 });
  const [a] = world.nodes;
  lose(world, ({ method }) => method === 'digests');
  await world.finish(a.write('hot', 'kept', { bytes: 400 }));
  for (let index = 0; index < 400; index++) {
    await world.finish(a.read('hot'));
    await world.finish(a.write(`cold-${index}`, `cold ${index}`, { bytes: 400 }));
    await world.run(100);
  }
  expect(world.nodes.map((node) => node.holds('cold-0'))).toEqual([undefined, undefined, undefined]);
  expect(world.nodes.map((node) => node.holds('hot'))).toEqual(['kept', 'kept', 'kept']);
});

describe('versions', () => {
  test('64 writers with wrong clocks race on one key: all succeed, and one value remains', async () => {
    const world = await formed({ size: 5 });
    for (const [index, node] of world.nodes.entries()) node.process.wallSkewMs = (index - 2) * 60_000;
    const writer = async (_, index) => {
      for (let turn = 0; turn < 20; turn++)
        expect(await world.nodes[index % 5].write('k', `${index}/${turn}`)).toBe(true);
    };
    await world.finish(Promise.all(Array.from({ length: 64 }, writer)));
    const values = await world.finish(Promise.all(world.nodes.map((node) => node.read('k'))));
    expect(new Set(values).size).toBe(1);
    expect(values[0]).toMatch(/\/19$/);
  });

  test('they stay safe integers under a clock that is set to the year 5000', async () => {
    const world = await formed();
    const [a, b] = world.nodes;
    a.process.wallSkewMs = 1e14;
    const first = await world.finish(writeOne(a.core, idOf('k'), Buffer.from('a'), 0, 'quorum'));
    const second = await world.finish(writeOne(b.core, idOf('k'), Buffer.from('b'), 0, 'quorum'));
    expect(second).toBeGreaterThan(first);
    expect(Number.isSafeInteger(second)).toBe(true);
  });

  test('two records of one version end as one, chosen by origin', async () => {
    const world = await formed();
    const [a, b] = world.nodes;
    const lift = lose(world, ({ method }) => method === 'values');
    a.process.wallSkewMs = b.process.wallSkewMs = 1000;
    await world.finish(Promise.all([a, b].map((node) => node.write('k', node.id, { consistency: 'one' }))));
    const versions = [a, b].map((node) => node.core.store.values.get(idOf('k'), -1).version);
    expect(versions[0]).toBe(versions[1]);
    await world.run(5);
    lift();
    await world.run(10_000);
    expect(world.nodes.map((node) => node.holds('k'))).toEqual(['n2', 'n2', 'n2']);
  });
});

describe('time', () => {
  test('answers that waited out a pause acknowledge nothing: the write is made again', async () => {
    for (let seed = 1; seed <= 10; seed++) {
      const world = await formed({ seed });
      const [a] = world.nodes;
      const writing = writeOne(a.core, idOf('k'), Buffer.from('v'), 0, 'quorum');
      const firstVersion = a.core.store.values.get(idOf('k'), -1).version;
      await world.run(0.05);
      a.pause(2500);
      expect(await world.finish(writing)).toBeGreaterThan(firstVersion);
    }
  });

  test('a write that reaches an owner late does not outlive its TTL there', async () => {
    const world = await formed();
    const [a, , c] = world.nodes;
    lose(world, ({ method }) => method === 'digests');
    const lift = delay(world, 1500, (m) => m.method === 'values' && m.to === c.address);
    await world.finish(a.write('k', 'brief', { ttlMs: 2000 }));
    lift();
    await world.run(2200);
    expect(c.holds('k')).toBe('brief');
    expect(await readAll(world, c, ['k'])).toEqual(['miss']);
  });

  test('neither a slow copy nor a wrong clock extends a life', async () => {
    const world = await formed({ size: 1, replication: 1 });
    const [a] = world.nodes;
    const writtenAt = world.now;
    await world.finish(a.write('k', 'brief', { ttlMs: 20_000 }));
    const [b] = world.add();
    b.process.wallSkewMs = -3_600_000;
    delay(world, 1800, (m) => m.method === 'values' && m.isReply);
    await world.settle();
    await world.finish(a.drainAndStop());
    expect(b.holds('k')).toBe('brief');
    await world.run(writtenAt + 20_000 * 1.04 - world.now);
    expect(await readAll(world, b, ['k'])).toEqual(['miss']);
  });
});

test('consistency=all needs every owner', async () => {
  const world = await formed();
  const [a, , c] = world.nodes;
  expect(await world.finish(a.write('k', 'v', { consistency: 'all' }))).toBe(true);
  expect(world.nodes.map((node) => node.holds('k'))).toEqual(['v', 'v', 'v']);
  c.crash();
  expect(await world.finish(a.write('k', 'w', { consistency: 'all' }))).toBe(false);
  expect(await world.finish(a.read('k', 'all'))).toBe('unavailable');
});
