// What a stop of the whole cluster keeps. The rules that keep it from being stale are in restart-rules.test.ts.

import { describe, expect, test } from 'vitest';
import { increment } from '../../src/kv/atomic/updates.js';
import { SimFolder } from './folder.js';
import { SNAPSHOT_WAIT_MS, startAgain, stopAtOnce, stopInTurn, worldWithSnapshots } from './restart-script.js';
import { KEYS, MANY_PARTITIONS, readAll, startLoad, writeAll } from './script.js';
import { idOf, type SimNode, World, type WorldOptions } from './world.js';

const PARTLY_EMPTY = 'partitions start empty: most of their owners have no snapshot';

const folderOf = (node: SimNode) => node.folder as SimFolder;

async function filled(options: WorldOptions = {}): Promise<World> {
  const world = await worldWithSnapshots(options);
  await writeAll(world, world.nodes[0], 'kept');
  return world;
}

async function expectLabels(world: World, labels: string[], nodes = world.nodes): Promise<void> {
  for (const node of nodes) expect(await readAll(world, node)).toEqual(labels);
  expect(world.violations()).toEqual([]);
}

describe.each([
  [1, 3],
  [2, 3],
  [3, 3],
  [3, 1],
  [5, 3],
])('%i nodes with %i copies', (size, replication) => {
  test.each([
    ['at once', stopAtOnce],
    ['in turn', stopInTurn],
  ])('stopped %s keep values, tags, deadlines and counters, and nothing that was removed', async (_, stop) => {
    const world = await filled({ size, replication, drift: 0 });
    const [first] = world.nodes;
    const count = async () => world.finish(first.core.values.update(idOf('counter'), increment(1n, 0)));
    await count();
    await world.finish(
      Promise.all([
        first.write('long', 'for an hour', { ttlMs: 3_600_000 }),
        first.write('short', 'for a minute', { ttlMs: 60_000 }),
        first.write('large', 'large', { bytes: 300_000 }),
        first.write('tagged', 'red', { tags: ['red'] }),
        first.write('purged', 'blue', { tags: ['blue'] }),
        first.write('deleted', 'deleted'),
      ]),
    );
    const writtenAt = world.now;
    await world.finish(Promise.all([first.purge({ tag: 'blue' }), first.write('deleted', undefined)]));

    for (let round = 0; round < 2; round++) {
      const sealed = (await stop(world)).filter((result) => result === 'sealed');
      expect(sealed).toHaveLength(stop === stopAtOnce ? size : 1);
      await world.run(60_000);
      await startAgain(world);
    }

    await expectLabels(world, ['kept']);
    const values = first.readBatch(['long', 'large', 'tagged', 'short', 'purged', 'deleted']);
    expect(await world.finish(Promise.all(values))).toEqual(['for an hour', 'large', 'red', ...Array(3)]);
    const found = await world.finish(first.core.values.head(idOf('long'), 'quorum'));
    expect(found?.ttlMs).toBeCloseTo(3_600_000 - (world.now - writtenAt), -2);
    expect(await count()).toMatchObject({ value: 2n });
    await world.finish(first.purge({ tag: 'red' }));
    expect(await world.finish(first.read('tagged'))).toBeUndefined();
    for (const key of KEYS) for (const owner of world.ownersOf(key)) expect(owner.holds(key)).toBe(`${key}:kept`);
  });
});

test.each([1, 2, 3, 4, 5, 6])('signals that come moments apart, under load, lose nothing (seed %i)', async (seed) => {
  const world = await filled({ seed, size: seed % 2 ? 3 : 5 });
  const load = startLoad(world, () => world.nodes.filter((node) => node.process.alive));
  await world.run(200);
  const stops: Promise<string>[] = [];
  for (const node of world.nodes) {
    stops.push(node.terminate());
    await world.run(world.chance.between(0, seed * 60));
    // Requests through a node that has ended get no answer.
    if (stops.length === 1) void load.stop().catch(() => {});
  }
  await world.finish(Promise.all(stops));
  await startAgain(world);
  expect(await readAll(world, world.nodes[0])).not.toContain('miss');
  expect(world.violations()).toEqual([]);
});

test('nodes that restart at once wait for one that is slow to save and to load', async () => {
  const world = await filled({ replication: 1 });
  folderOf(world.nodes[2]).stepMs = 3000;
  await world.finish(Promise.all(world.nodes.map((node) => node.terminate().then(() => node.start()))));
  await world.settle();
  await expectLabels(world, ['kept']);
});

test('nodes that left wait for the last one, which holds all', async () => {
  const world = await filled();
  const [a, b, c] = world.nodes;
  await stopInTurn(world);
  for (const node of [a, b]) node.start();
  await world.run(SNAPSHOT_WAIT_MS * 0.8);
  c.start();
  await world.settle();
  await expectLabels(world, ['kept']);
});

test('two of three restore after the wait, and so do all three when the third was away for a whole run', async () => {
  const world = await filled();
  const [, ...two] = world.nodes;
  await stopAtOnce(world);
  await startAgain(world, two);
  await expectLabels(world, ['kept'], two);
  await writeAll(world, two[0], 'newer');
  await stopAtOnce(world, two);
  await startAgain(world);
  await expectLabels(world, ['newer']);
  expect(world.nodes[0].logged).toContain('dropping the snapshot: the cluster has formed without it');
});

test('a dead member does not keep the others from sealing', async () => {
  const world = await filled();
  const [dead, ...rest] = world.nodes;
  dead.crash();
  expect(await stopAtOnce(world, rest)).toEqual(['sealed', 'sealed']);
  await startAgain(world);
  await expectLabels(world, ['kept']);
});

test.each([
  ['while they load', 1000],
  ['once they have loaded', 8000],
])('a member that missed the seal, and is back %s, lets the others restore', async (_, afterMs) => {
  const world = await filled();
  const [away, ...rest] = world.nodes;
  const mend = world.isolate(away);
  expect(await stopAtOnce(world, rest)).toEqual(['sealed', 'sealed']);
  for (const node of rest) {
    folderOf(node).stepMs = 200;
    node.start();
  }
  await world.run(afterMs);
  mend();
  await world.settle();
  await expectLabels(world, ['kept']);
  expect(away.logged).toContain('dropping all values to join anew');
});

test('a purge outlasts a load that is slower than the first sweep', async () => {
  const world = await worldWithSnapshots({ size: 1, maxBytes: 8 << 20 });
  const [node] = world.nodes;
  const keys = KEYS.slice(0, 12);
  await world.finish(Promise.all(keys.map((key) => node.write(key, 'purged', { tags: ['red'], bytes: 300_000 }))));
  await world.finish(node.purge({ tag: 'red' }));
  await stopAtOnce(world);
  folderOf(node).stepMs = 600;
  await startAgain(world);
  await world.run(120_000);
  await expectLabels(world, ['miss']);
});

test('nodes that were drained before they were stopped seal too', async () => {
  const world = await filled();
  const drained = await world.finish(Promise.all(world.nodes.map((node) => node.core.drain())));
  expect(drained).toContain('stranded');
  expect(await stopAtOnce(world)).toEqual(drained.map((result) => result.replace('stranded', 'sealed')));
  await startAgain(world);
  await expectLabels(world, ['kept']);
});

test('a node that ends before it has found the others keeps its snapshot', async () => {
  const world = await filled({ replication: 1 });
  const [a, b] = world.nodes;
  await stopAtOnce(world);
  a.start();
  await world.run(1000);
  await stopAtOnce(world, [a]);
  b.start();
  await world.run(1000);
  b.crash();
  await startAgain(world);
  await expectLabels(world, ['kept']);
});

test('the cluster may come back larger, at other addresses and with more copies', async () => {
  const world = await filled({ replication: 1 });
  await stopAtOnce(world);
  world.options.replication = 3;
  for (const node of world.nodes) node.start(`${node.id}-moved`);
  world.add(1);
  await world.settle();
  await expectLabels(world, ['kept']);
  expect(world.ownersOf(KEYS[0])).toHaveLength(3);
});

describe('gives misses, and says why', () => {
  test('after a crash', async () => {
    const world = await filled();
    for (const node of world.nodes) node.crash();
    await startAgain(world);
    await expectLabels(world, ['miss']);
    expect(world.nodes[0].logged).toContain('starting without values: the last run did not stop cleanly');
  });

  test('after a crash during the save', async () => {
    const world = await filled({ size: 1 });
    const [node] = world.nodes;
    folderOf(node).stepMs = 1000;
    void node.terminate();
    await world.run(2500);
    node.crash();
    await startAgain(world);
    await expectLabels(world, ['miss']);
    expect(node.logged).toContain('starting without values: the last run did not finish its snapshot');
  });

  test.each(['damage', 'cut'] as const)('for only what no other node has, after a %s', async (harm) => {
    for (const [replication, labels] of [
      [3, ['kept']],
      [1, ['kept', 'miss']],
    ] as const) {
      const world = await filled({ replication });
      await stopAtOnce(world);
      folderOf(world.nodes[0])[harm](0.99);
      await startAgain(world);
      await expectLabels(world, [...labels]);
      expect(world.nodes[0].logged).toContain('starting without values: the snapshot cannot be read');
      expect(world.nodes[1].logged.includes(PARTLY_EMPTY)).toBe(replication === 1);
    }
  });

  test('on the node with a whole snapshot too, when the other owners have none', async () => {
    const world = await filled();
    const [whole, ...rest] = world.nodes;
    await stopAtOnce(world);
    for (const node of rest) folderOf(node).damage(0.99);
    await startAgain(world);
    await expectLabels(world, ['miss']);
    expect(whole.logged).toContain(PARTLY_EMPTY);
  });

  test.each(['full', 'read-only'] as const)('with a disk that is %s', async (fault) => {
    const world = await filled({ size: 1 });
    const [node] = world.nodes;
    folderOf(node).fault = fault;
    await stopAtOnce(world);
    expect(node.logged).toContain('the snapshot cannot be written');
    await startAgain(world);
    await expectLabels(world, ['miss']);
    expect(node.logged).toContain('the snapshot folder cannot be written: a stop will keep no values');
  });

  test('for what does not fit in less memory', async () => {
    const world = await worldWithSnapshots();
    await world.finish(Promise.all(KEYS.map((key) => world.nodes[0].write(key, `${key}:kept`, { bytes: 2000 }))));
    await stopAtOnce(world);
    world.options.maxBytes = 200_000;
    await startAgain(world);
    await expectLabels(world, ['kept', 'miss']);
    expect(world.nodes[0].logged).toContain('the snapshot does not fit in memory or in a quota');
    expect(world.nodes[0].core.store.stats().usedBytes).toBeLessThanOrEqual(200_000);
  });

  test('for a value that is larger than all the memory', async () => {
    const world = await worldWithSnapshots({ size: 1 });
    const [node] = world.nodes;
    await world.finish(node.write(KEYS[0], 'large', { bytes: 300_000 }));
    await stopAtOnce(world);
    world.options.maxBytes = 200_000;
    await startAgain(world);
    await expectLabels(world, ['miss']);
    expect(node.logged).toContain('the snapshot does not fit in memory or in a quota');
  });

  test('when a node comes back without the setting', async () => {
    const world = await filled();
    await stopAtOnce(world);
    world.nodes[2].folder = undefined;
    await startAgain(world);
    await expectLabels(world, ['miss']);
    expect(world.nodes[0].logged).toContain('forming a cluster without the snapshots');
  });
});

test('a member without a snapshot folder, as one of the first release, leaves the stop as it is without any', async () => {
  const world = await World.formed({ shape: MANY_PARTITIONS });
  for (const node of [world.nodes[0], world.nodes[2]]) {
    await world.finish(node.terminate());
    node.folder = new SimFolder();
    node.start();
    await world.settle();
  }
  await writeAll(world, world.nodes[0], 'lost');
  expect(await stopAtOnce(world, world.nodes.toReversed())).not.toContain('sealed');
  expect(world.nodes[2].logged).toContain('saving no values: the cluster is not sealed');
  await startAgain(world);
  await expectLabels(world, ['miss']);
});
