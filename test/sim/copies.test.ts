// Changing the number of copies, and what a drain has to look at.

import { expect, test } from 'vitest';
import {
  behindTheBackOf,
  delay,
  isData,
  KEYS,
  MANY_PARTITIONS,
  readAll,
  startLoad,
  stopBackgroundRepair,
  writeAll,
} from './script.js';
import { World } from './world.js';

const formed = (options = {}) => World.formed({ shape: MANY_PARTITIONS, ...options });
const copiesIn = (world) => [...new Set(KEYS.map((key) => world.nodes.filter((node) => node.holds(key)).length))];

async function restartWith(world, node, replication) {
  await world.finish(node.drainAndStop());
  node.retired = false;
  node.replication = replication;
  node.start();
  await world.settle();
}

test.each([
  [1, 3, 3],
  [3, 1, 3],
  [3, 2, 4],
  [2, 5, 5],
])('from %i copies to %i on %i nodes, restarted in turn, with no error or miss', async (from, to, size) => {
  const lines = [];
  const world = await formed({
    size,
    replication: from,
    trace: (line) => line.includes('SHOAL_REPL') && lines.push(line),
  });
  await writeAll(world, world.nodes[0], 'old');
  for (const node of world.nodes) {
    const others = world.nodes.filter((other) => other !== node);
    expect(others[0].core.topology.replication).toBe(from);
    const load = startLoad(world, () => others);
    await restartWith(world, node, to);
    await world.run(1000);
    expect(await load.stop()).toMatchObject({ errors: 0, misses: 0 });
  }
  await world.settle();
  await world.run(5000);
  expect(world.nodes.map((node) => node.core.topology.replication)).toEqual(world.nodes.map(() => to));
  expect(copiesIn(world)).toEqual([to]);
  expect(await readAll(world, world.nodes[0])).not.toContain('miss');
  expect(world.violations()).toEqual([]);
  expect(lines.find((line) => line.includes('n2: '))).toContain(`{"copies":${from},"named":["n1=${to}"]}`);
  expect(lines.at(-1)).toContain('no member names another');
});

test('the number stays while a member that is listed does not answer', async () => {
  const world = await formed();
  const [a, b, c] = world.nodes;
  for (const node of [a, b]) await restartWith(world, node, 1);
  c.crash();
  await world.run(30_000);
  expect(a.core.topology.replication).toBe(3);
});

async function filledWithTtls(size) {
  const world = await formed({ size });
  stopBackgroundRepair(world);
  await world.finish(Promise.all(KEYS.map((key) => world.nodes[0].write(key, `${key}:old`, { ttlMs: 600_000 }))));
  await world.run(5);
  return world;
}

test.each([3, 2])('a drain from %i nodes that each hold every key reads none of them', async (size) => {
  const world = await filledWithTtls(size);
  world.wires.sent.clear();
  expect(await world.finish(world.nodes[0].drainAndStop())).toBe('left');
  expect(world.wires.sent.get('values')).toBeUndefined();
  expect(await readAll(world, world.nodes[1])).toEqual(['old']);
});

test('a drain from three lists only the partitions that differ, and copies what a node has missed', async () => {
  const world = await filledWithTtls(3);
  const [a, , c] = world.nodes;
  await behindTheBackOf(world, c, () => a.write(KEYS[0], 'new'));
  await world.finish(a.drainAndStop());
  expect(c.holds(KEYS[0])).toBe('new');
  expect(c.core.counts().catchUp.entries).toBeLessThan(KEYS.length / 8);
});

test('a copy that came late does not outlive its TTL when it becomes the only one', async () => {
  const world = await formed();
  const [a, b, c] = world.nodes;
  stopBackgroundRepair(world);
  const lift = delay(world, 1500, (m) => isData(m) && !m.isReply && m.to === c.address);
  await world.finish(a.write('k', 'brief', { ttlMs: 5000 }));
  const endsAt = world.now + 5000;
  await world.run(1600);
  lift();
  for (const node of [a, b]) await world.finish(node.drainAndStop());
  expect(await world.finish(c.read('k'))).toBe('brief');
  await world.run(endsAt + 700 - world.now);
  expect(await world.finish(c.read('k'))).toBeUndefined();
});
