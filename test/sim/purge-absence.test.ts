// Marks that wait for a member which stays away.

import { expect, test } from 'vitest';
import { Purger } from '../../src/kv/purge/purger.js';
import { ABSENCES, knowsMarkOver, purgeDuringAbsence, TINY_MARK_ROOM } from './absence.js';
import { replace, worldWithOldValue } from './rule-pairs.js';
import { behindTheBackOf, memberIds, readAll, writeAll } from './script.js';
import { World } from './world.js';

const AWAY_MS = 110_000;

/** Only the mark keeps the first node, with its older record, from vouching for the third one's. */
async function returnAfterRetirement(how: string): Promise<World> {
  const world = await worldWithOldValue(TINY_MARK_ROOM);
  const [a, b, c] = world.nodes;
  await behindTheBackOf(world, a, () => b.write('k', 'tagged', { tags: ['red'] }));
  await world.finish(b.write('page', 'purged'));
  await world.run(5);
  ABSENCES[how](world, c, AWAY_MS);
  const backAt = world.now + AWAY_MS;
  await world.finish(b.purge({ tag: 'red' }));
  await world.finish(b.purge({ prefix: 'page' }));
  for (let filler = 0; filler < 12; filler++) await world.finish(a.purge({ tag: `${filler}` }));
  await world.run(backAt - world.now - 1);
  expect([a, b].map((node) => knowsMarkOver(node, 'page'))).toEqual([false, false]);
  for (let step = 0; step < 100; step++) {
    await world.run(20);
    for (const node of world.nodes) if (node.process.isRunning) node.readBatch(['k', 'page']);
  }
  await world.settle();
  return world;
}

test.each(Object.keys(ABSENCES))('marks retire while a member is %s, and it brings nothing back', async (how) => {
  const world = await returnAfterRetirement(how);
  expect(world.violations()).toEqual([]);
  expect(world.nodes[2].holds('k')).toBeUndefined();
  expect(await world.finish(world.nodes[2].read('page', 'one'))).toBeUndefined();
});

test('six purges a second go on for good with a member dead, and cost no key', async () => {
  const lines: string[] = [];
  const world = await World.formed({ markRoomBytes: 200_000, trace: (line) => lines.push(line) });
  const [a, b, c] = world.nodes;
  await writeAll(world, a, 'kept');
  c.crash();
  // Twice what the room holds.
  for (let turn = 0; turn < 2200; turn++) {
    expect(await world.finish(world.nodes[turn % 2].purge({ tag: `${turn}` }))).toBe(true);
    await world.run(1000 / 6);
  }
  expect(lines.find((line) => line.includes('purge marks wait'))).toContain('"waitsFor":["n3"]');
  expect([memberIds(a), await readAll(world, b)]).toEqual([['n1', 'n2'], ['kept']]);
  c.start();
  await world.settle();
  expect(c.holds('key-0')).toBe('key-0:kept');
});

test('a few marks do not cost an absent member its place', async () => {
  const world = await World.formed(TINY_MARK_ROOM);
  const [a, , c] = world.nodes;
  c.crash();
  await world.finish(a.purge({ prefix: 'k' }));
  await world.run(AWAY_MS);
  expect([memberIds(a), knowsMarkOver(a, 'k')]).toEqual([['n1', 'n2', 'n3'], true]);
});

test('random absences find by themselves that marks must wait for every member', async () => {
  replace(Purger, 'mustSweep', function (original, placement) {
    return original(placement).filter((member) => this.node.membership.isReachable(member));
  });
  const kinds: string[] = [];
  for (let seed = 1; seed <= 100 && kinds.length === 0; seed++) {
    const world = await World.formed({ seed, ...TINY_MARK_ROOM });
    await purgeDuringAbsence(world);
    kinds.push(...world.violations().map(({ kind }) => kind));
  }
  expect(kinds).toContain('purged');
});
