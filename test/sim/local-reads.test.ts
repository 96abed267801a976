// When reads are local, and what that costs.

import { expect, test } from 'vitest';
import { GRANT_MS, OWNER_PATIENCE_MS } from '../../src/kv/limits.js';
import { isReadLocally, keepGranted, loseChanges, warmUp } from './local-script.js';
import { GHOST_OVER_MS, worldWithOldValue } from './rule-pairs.js';
import { delay, isData, MANY_PARTITIONS, startLoad, writeAll } from './script.js';
import { type SimNode, World } from './world.js';

/** For round trips, timers and the rates of clocks. */
const SLACK_MS = 15;

async function timeWrite(world: World, node: SimNode): Promise<number> {
  const startedAt = world.now;
  expect(await world.finish(node.write('k', `at ${startedAt}`))).toBe(true);
  return world.now - startedAt;
}

async function worldWithReaders(): Promise<World> {
  const world = await worldWithOldValue();
  for (const node of world.nodes) {
    keepGranted(world, node);
    await warmUp(world, node);
  }
  return world;
}

async function localShareUnderLoad(world: World): Promise<number> {
  await writeAll(world, world.nodes[0], 'old');
  await world.run(GHOST_OVER_MS);
  const load = startLoad(world, () => world.nodes);
  await world.run(10_000);
  const before = world.reads;
  await world.run(5000);
  expect(await load.stop()).toMatchObject({ errors: 0, misses: 0 });
  expect(world.violations()).toEqual([]);
  const [local, quorum] = [world.reads.local - before.local, world.reads.quorum - before.quorum];
  return local / (local + quorum);
}

test.each([2, 3, 5])('nearly all hits are local on %i calm nodes, with a write to every two reads', async (size) => {
  expect(await localShareUnderLoad(await World.formed({ size, shape: MANY_PARTITIONS }))).toBeGreaterThan(0.9);
});

test('with a node of the first release, every read takes the quorum path and nobody asks for a grant', async () => {
  const world = await World.formed({ size: 5, shape: MANY_PARTITIONS });
  world.wires.firstRelease.add(world.nodes[4].address);
  await localShareUnderLoad(world);
  expect([world.reads.local, world.wires.sent.get('grant')]).toEqual([0, undefined]);
});

test('a cluster that is idle, or only written to, asks for no grants', async () => {
  const world = await worldWithOldValue();
  await world.run(5000);
  expect(world.wires.sent.has('grant')).toBe(false);

  for (const node of world.nodes) await warmUp(world, node);
  await world.run(1200);
  world.wires.sent.clear();
  await world.run(10_000);
  expect([...world.wires.sent.keys()].sort()).toEqual(['digests', 'ping']);
});

test('a copy stays confirmed over a lapse in which nobody was passed over', async () => {
  const world = await worldWithOldValue();
  const [a] = world.nodes;
  await warmUp(world, a);
  await world.run(5000);
  keepGranted(world, a);
  await world.run(5);
  expect(await isReadLocally(world, a)).toBe(true);
});

test('and over one in which it missed only other keys', async () => {
  const world = await worldWithOldValue();
  const [a, b] = world.nodes;
  await warmUp(world, a);
  await world.run(5000);
  loseChanges(world, b, a);
  await world.finish(b.write('other', 'new'));
  keepGranted(world, a);
  await world.run(5);
  expect(await isReadLocally(world, a)).toBe(true);
});

test.each([
  ['killed', (node: SimNode) => node.crash()],
  ['paused', (node: SimNode) => node.pause(5000)],
])('an owner that is %s delays writes once, by one grant', async (_fault, strike) => {
  const world = await worldWithReaders();
  const [a, b, c] = world.nodes;
  strike(c);
  const firstMs = await timeWrite(world, a);
  expect(firstMs).toBeGreaterThan(GRANT_MS / 2);
  expect(firstMs).toBeLessThan(GRANT_MS + SLACK_MS);
  await world.run(SLACK_MS);
  for (let count = 0; count < 40; count++) {
    expect(await timeWrite(world, count % 2 ? a : b)).toBeLessThan(SLACK_MS);
    await world.run(100);
  }
  expect(await isReadLocally(world, a)).toBe(false);
});

test('reads are local again once a paused owner is back', async () => {
  const world = await worldWithReaders();
  world.nodes[2].pause(2000);
  await timeWrite(world, world.nodes[0]);
  await world.run(3000);
  for (const node of world.nodes) await warmUp(world, node);
  expect(world.violations()).toEqual([]);
});

test('reads are local again as soon as a join is over', async () => {
  const world = await worldWithReaders();
  world.add();
  await world.settle();
  for (const node of world.ownersOf('k')) await warmUp(world, node);
});

test('an owner that misses a write is told, which is quick and costs it no other key', async () => {
  const world = await worldWithReaders();
  const [a, , c] = world.nodes;
  loseChanges(world, a, c);
  const startedAt = world.now;
  expect(await world.finish(a.write('other', 'new'))).toBe(true);
  expect(world.now - startedAt).toBeLessThan(OWNER_PATIENCE_MS + SLACK_MS);
  await world.run(2 * GRANT_MS);
  expect(await isReadLocally(world, c)).toBe(true);
});

test('a write waits for a slow owner only while that owner serves reads', async () => {
  const world = await worldWithOldValue();
  const [a, , c] = world.nodes;
  delay(world, 10, (m) => isData(m) && !m.isReply && m.to === c.address);
  expect(await timeWrite(world, a)).toBeLessThan(5);
  await warmUp(world, c);
  expect(await timeWrite(world, a)).toBeGreaterThan(10);
});
