// An owner of a key in atomic use proposes from its own record, in one round trip.

import { expect, test } from 'vitest';
import { sleep } from '../../src/base/runtime.js';
import { increment, keep } from '../../src/kv/atomic/updates.js';
import { isRound } from './batches.js';
import { delay, isData, lose, stopBackgroundRepair } from './script.js';
import { idOf, World } from './world.js';

async function add(world, node, ttlMs = 0) {
  return Number((await world.finish(node.core.values.update(idOf('k'), increment(1n, ttlMs)))).value);
}

async function counted(ttlMs = 0) {
  const world = await World.formed();
  stopBackgroundRepair(world);
  await add(world, world.nodes[0], ttlMs);
  await world.run(5);
  return world;
}

async function without(world, absent, step) {
  const lift = lose(world, (m) => (isRound(m) || m.method === 'marks') && m.to === absent.address);
  await step();
  await world.run(5);
  lift();
}

test('an increment through an owner takes one message to each other owner', async () => {
  const world = await counted();
  world.wires.sent.clear();
  expect(await add(world, world.nodes[1])).toBe(2);
  await world.run(5);
  expect(world.wires.sent.get('values')).toBe(2);
  expect(world.nodes.map((node) => node.holds('k'))).toEqual(['2', '2', '2']);
});

test('an owner that missed a round does not build on its own record', async () => {
  const world = await counted();
  const [a, , c] = world.nodes;
  await without(world, c, () => add(world, a));
  expect(await add(world, c)).toBe(3);
});

test('nor does one that missed a purge', async () => {
  const world = await counted();
  const [a, , c] = world.nodes;
  await without(world, c, () => world.finish(a.purge({ prefix: 'k' })));
  expect(await add(world, c)).toBe(1);
});

test('nor one whose copy came late, once the others have seen its time run out', async () => {
  const world = await counted(1000);
  const [, , c] = world.nodes;
  const { value, ...stamp } = c.core.store.values.get(idOf('k'), Infinity);
  c.core.store.values.put(idOf('k'), { ...stamp, deadlineMs: stamp.deadlineMs + 5000 }, value, true);
  await world.run(1200);
  expect(await add(world, c)).toBe(1);
});

test('an owner that missed a round on a counter with a TTL catches up by itself', async () => {
  const world = await counted(60_000);
  const [a, , c] = world.nodes;
  await add(world, a);
  await without(world, c, () => add(world, a));
  await add(world, a);
  await world.run(500);
  expect(c.holds('k')).toBe('4');
});

test('a refusal by one owner does not wait for a paused one', async () => {
  const world = await counted();
  const [a, b, c] = world.nodes;
  await without(world, c, () => add(world, a));
  b.pause(5000);
  const startedAt = world.now;
  expect(await add(world, c)).toBe(3);
  expect(world.now - startedAt).toBeLessThan(50);
});

const BEGINNINGS = {
  'plain write': (world, node) => world.finish(node.write('k', 'brief', { ttlMs: 1000 })),
  round: (world, node) => world.finish(node.write('k', 'brief', { ttlMs: 1000, byRound: true })),
};

test.each(Object.entries(BEGINNINGS).flatMap((each) => [0, 1].map((through) => [...each, through])))(
  'a round does not let the late copy of a %s outlive its TTL',
  async (_name, begin, through) => {
    const world = await World.formed();
    const [a, b, c] = world.nodes;
    stopBackgroundRepair(world);
    const lift = delay(world, 800, (m) => isData(m) && !m.isReply && m.to === b.address);
    await begin(world, a);
    await world.run(820);
    lift();
    await without(world, c, () => world.finish(world.nodes[through].core.values.update(idOf('k'), keep)));
    await world.run(500);
    a.crash();
    expect(await world.finish(b.read('k'))).toBeUndefined();
  },
);

test('the round that settles a deadline reaches an owner whose promise comes last', async () => {
  const world = await counted(60_000);
  const [a, , c] = world.nodes;
  delay(world, 10, (m) => isRound(m) && m.isReply && m.from === c.address);
  await add(world, a);
  await world.run(15);
  expect(c.holds('k')).toBe('2');
});

test.each([1, 2, 3, 4])('two owners take turns on a key while the third is paused (seed %i)', async (seed) => {
  const world = await World.formed({ seed });
  const [a, b, c] = world.nodes;
  c.pause(5000);
  const endsAt = world.now + 1400;
  let slowestMs = 0;
  const count = async (node) => {
    while (world.now < endsAt) {
      const startedAt = world.now;
      await node.core.values.update(idOf('k'), increment(1n, 0));
      slowestMs = Math.max(slowestMs, world.now - startedAt);
      await sleep(node.process, world.chance.between(1, 4));
    }
  };
  await world.finish(Promise.all([a, b].map(count)));
  expect(slowestMs).toBeLessThan(250);
});
