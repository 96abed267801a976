// Schedules in which one fault meets another, or a change of view.

import { expect, test } from 'vitest';
import { delay, lose, MANY_PARTITIONS, memberIds, writeAll } from './script.js';
import { World } from './world.js';

test('a death during the catch-up of a restarted node leaves a serving majority', async () => {
  const world = await World.formed({ shape: MANY_PARTITIONS });
  const [a, b, c] = world.nodes;
  await writeAll(world, a, 'v');
  const lift = lose(world, (m) => m.method === 'values.list');
  c.restart();
  await world.until(() => c.core.progress().partitionsToFetch > 0, 5000, 'admission');
  b.crash();
  lift();
  await world.run(300_000);
  expect([a.phase, c.phase, await world.finish(a.write('k', 'x'))]).toEqual(['ready', 'ready', true]);
});

test('a drain ends although the leader cannot reach one member', async () => {
  const world = await World.formed({ size: 5, shape: MANY_PARTITIONS });
  const [a, b, , , e] = world.nodes;
  world.cutOneWay([a], [b]);
  world.cutOneWay([b], [a]);
  await world.run(3000);
  expect(await world.finish(e.core.drain(), 120_000)).toBe('left');
});

test('a member is removed although a drained successor answers at its address', async () => {
  const world = await World.formed({ size: 4, shape: MANY_PARTITIONS });
  const [a, , , d] = world.nodes;
  d.restart();
  expect(await world.finish(d.core.drain())).toBe('left');
  await world.run(120_000);
  expect(memberIds(a)).toEqual(['n1', 'n2', 'n3']);
});

test('a drained node does not vote again in a view that it left', async () => {
  const world = await World.formed();
  const [a, b, c] = world.nodes;
  const first = a.core.progress().view;
  // b never hears of the view that lets c go.
  const lift = lose(world, (m) => {
    const request = m.request as { after?: number } | null;
    if (m.method === 'vote') return m.to === b.address && request?.after === first + 1;
    return m.method === 'view' && m.from === b.address && b.core.progress().view > first;
  });
  void c.core.drain();
  await world.until(() => c.core.progress().view === first + 2, 5000, 'leaving');
  world.isolate(a);
  const mend = world.isolate(c);
  await world.until(() => c.core.progress().view === 0, 5000, 'giving up');
  mend();
  lift();
  await world.run(20_000);
  expect(world.disputedViews).toEqual([]);
});

test('a large write survives a hung owner when the view changes', async () => {
  const world = await World.formed({ maxBytes: 1 << 24, shape: MANY_PARTITIONS });
  const [a, b, c] = world.nodes;
  const first = a.core.progress().view;
  const lift = delay(world, 300, (m) => m.method === 'view' && m.to === b.address);
  const [d] = world.add();
  await world.until(() => a.core.progress().view > first, 5000, 'a new view');
  d.pause(20_000);
  lift();
  const keys = Array.from({ length: 60 }, (_, at) => `k${at}`);
  expect(c.phase).toBe('ready');
  expect(await world.finish(Promise.all(keys.map((key) => a.write(key, 'x', { bytes: 40_000 }))))).not.toContain(false);
});

test('a join ends when a large value takes over two seconds to copy', async () => {
  const world = await World.formed({ maxBytes: 1 << 24 });
  const [a, , c] = world.nodes;
  await world.finish(a.write('k', 'x', { bytes: 40_000 }));
  delay(world, 2100, (m) => m.method === 'values' && m.isReply && m.isBulk);
  c.restart();
  await world.run(120_000);
  expect(c.phase).toBe('ready');
});
