// Rounds and purges that meet wrong clocks, late messages and repair.

import { expect, test } from 'vitest';
import { increment, replaceIf } from '../../src/kv/atomic/updates.js';
import { writeOne } from '../support/promised-values.js';
import { contentOf } from './atomic-clients.js';
import { isAccept, isPlain, isRound } from './batches.js';
import { delay, lose, MANY_PARTITIONS, stopBackgroundRepair } from './script.js';
import { idOf, World } from './world.js';

const KEY = idOf('k');
const formed = (options = {}) => World.formed({ shape: MANY_PARTITIONS, ...options });
const update = (world, node, change) => world.finish(node.core.values.update(KEY, change));
function loop(count, step) {
  let isOn = true;
  for (let at = 0; at < count; at++)
    void (async () => {
      while (isOn) await step().catch(() => {});
    })();
  return () => {
    isOn = false;
  };
}
async function timed(world, count, step) {
  const tally = { errors: 0, slowestMs: 0 };
  for (let at = 0; at < count && tally.errors === 0; at++) {
    const startedAt = world.now;
    await world.finish(step(at)).catch(() => tally.errors++);
    tally.slowestMs = Math.max(tally.slowestMs, Math.round(world.now - startedAt));
  }
  return tally;
}

test.each([20, 200])('hot counter: a non-owner whose clock is %i ms behind gets its turn', async (skewMs) => {
  const world = await formed({ size: 5 });
  const [owner] = world.ownersOf('k');
  const slow = world.nodes.find((node) => !world.ownersOf('k').includes(node));
  slow.process.wallSkewMs = -skewMs;
  const stop = loop(2, () => owner.core.values.update(KEY, increment(1n, 0)));
  await world.run(20);
  const tally = await timed(world, 5, () => slow.core.values.update(KEY, increment(1n, 0)));
  stop();
  expect(tally.errors).toBe(0);
});

test.each([20, 200])('purges of other keys: a node %i ms behind still writes', async (skewMs) => {
  const world = await formed();
  const [a, b] = world.nodes;
  b.process.wallSkewMs = -skewMs;
  const stop = loop(1, () => a.purge({ tag: 'unrelated' }));
  await world.run(20);
  const tally = await timed(world, 60, (at) => writeOne(b.core, idOf(`w${at}`), Buffer.from('x'), 0, 'quorum'));
  stop();
  expect(tally.errors).toBe(0);
});

test('a write that begins after a purge is kept', async () => {
  const world = await formed();
  const [a, b, c] = world.nodes;
  stopBackgroundRepair(world);
  c.process.wallSkewMs = -50;
  const lift = lose(world, (m) => (isRound(m) || m.method === 'marks') && m.to === c.address);
  await update(world, a, increment(1n, 0));
  await world.run(100);
  expect(await world.finish(b.purge({ prefix: 'k' }))).toBe(true);
  await world.run(5);
  lift();
  expect(await world.finish(c.write('k', 'after'))).toBe(true);
  expect(await world.finish(a.read('k'))).toBe('after');
});

test('a refused conditional write does not extend a TTL', async () => {
  const world = await formed();
  const [a, b, c] = world.nodes;
  stopBackgroundRepair(world);
  const lift = lose(world, (m) => isPlain(m) && m.to === c.address);
  await world.finish(a.write('k', 'short', { ttlMs: 1000 }));
  await world.run(5);
  lift();
  lose(world, (m) => isAccept(m) && m.to === b.address);
  delay(world, 900, (m) => isAccept(m) && m.to === c.address);
  expect(await update(world, a, replaceIf({ matchesNone: 'any' }, contentOf('no')))).toBeUndefined();
  await world.run(700);
  a.crash();
  await world.finish(c.read('k'));
  expect(world.violations()).toEqual([]);
});

test('a second attempt of a plain write does not undo an increment', async () => {
  const world = await formed();
  const [a, b, c] = world.nodes;
  let lift = lose(world, (m) => isPlain(m) && m.isReply && m.to === c.address);
  const cut = lose(world, (m) => isRound(m) && m.to === c.address);
  void c.write('k', '10');
  await world.run(20);
  lift();
  lift = lose(world, (m) => isPlain(m) && !m.isReply && m.from === c.address);
  expect((await update(world, a, increment(1n, 0))).value).toBe(11n);
  const first = c.core.store.values.get(KEY, -1).version;
  await world.until(() => c.core.store.values.get(KEY, -1).version > first, 4000, 'a second attempt');
  for (const node of [a, b]) {
    const stop = lose(world, (m) => isPlain(m) && m.from === node.address && m.to !== c.address && !m.isReply);
    await world.finish(node.read('k'));
    await world.run(200);
    stop();
  }
  c.crash();
  cut();
  expect((await update(world, a, increment(1n, 0))).value).toBe(12n);
});

test('owners converge on the increment when such a second attempt is left on one of them', async () => {
  const world = await formed();
  const [a, , c] = world.nodes;
  const lift = lose(world, (m) => isPlain(m) && m.isReply && m.to === c.address);
  lose(world, (m) => isRound(m) && m.to === c.address);
  const written = c.write('k', '10');
  await world.run(20);
  lift();
  lose(world, (m) => isPlain(m) && !m.isReply && m.from === c.address);
  expect((await update(world, a, increment(1n, 0))).value).toBe(11n);
  const first = c.core.store.values.get(KEY, -1).version;
  expect(await world.finish(written)).toBe(false);
  expect(c.core.store.values.get(KEY, -1).version).toBeGreaterThan(first);
  world.wires.heal();
  await world.run(10_000);
  expect(world.nodes.map((node) => node.holds('k'))).toEqual(['11', '11', '11']);
  expect(a.core.counts().writes.attempted).toBe(1);
});

test('a purge covers a value that repair spread', async () => {
  const world = await formed();
  const [a, b, c] = world.nodes;
  a.process.wallSkewMs = 5000;
  lose(world, (m) => isPlain(m) && !m.isReply && m.from === a.address);
  void a.write('k', 'old');
  const stop = lose(world, (m) => isPlain(m) && m.from === b.address && m.to === c.address && !m.isReply);
  expect(await world.finish(b.read('k'))).toBe('old');
  await world.run(200);
  stop();
  a.crash();
  expect(await world.finish(b.read('k'))).toBe('old');
  expect(await world.finish(b.purge({ prefix: 'k' }))).toBe(true);
  expect(await world.finish(c.read('k'))).toBeUndefined();
});
