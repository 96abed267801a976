// A member misses purges, and stays away for about as long as their marks last.

import { behindTheBackOf } from './script.js';
import { idOf, type SimNode, type World } from './world.js';

/** Holds about 20 marks. */
export const TINY_MARK_ROOM = { markRoomBytes: 4000 };
const KEYS = Array.from({ length: 6 }, (_, index) => `away${index}`);

type Absence = (world: World, victim: SimNode, durationMs: number) => void;

export const ABSENCES: Record<string, Absence> = {
  paused: (_world, victim, durationMs) => victim.pause(durationMs),
  'cut off': (world, victim, durationMs) => void world.agenda.after(durationMs, world.isolate(victim)),
  dead(world, victim, durationMs) {
    victim.crash();
    world.agenda.after(durationMs, () => victim.start());
  },
};

export const knowsMarkOver = (node: SimNode, key: string): boolean => node.core.isHidden(idOf(key), 1, undefined);

/** For a settled world. Gives whether a mark retired before the member was back. */
export async function purgeDuringAbsence(world: World): Promise<boolean> {
  const { chance } = world;
  const victim = chance.pick(world.active);
  const rest = world.active.filter((node) => node !== victim);
  const write = (key: string, tags: string[]) => chance.pick(rest).write(key, `${key} at ${world.now}`, { tags });
  for (const key of KEYS) {
    await world.finish(write(key, []));
    await behindTheBackOf(world, chance.pick(rest), () => write(key, ['gone']));
  }

  const durationMs = chance.between(70_000, 120_000);
  const backAt = world.now + durationMs;
  chance.pick(Object.values(ABSENCES))(world, victim, durationMs);
  const isPurged = await world.finish(rest[0].purge({ prefix: KEYS[0] }));
  await world.finish(chance.pick(rest).purge({ tag: 'gone' }));
  for (let left = chance.pick([0, 12, 30]); left > 0; left--) {
    world.agenda.after(chance.between(0, 40_000), () => chance.pick(rest).purge({ tag: `filler ${left}` }));
  }
  world.agenda.after(chance.between(0, durationMs), () => write(chance.pick(KEYS), ['gone']));
  await world.run(backAt - world.now);

  const hasRetired = isPurged && !knowsMarkOver(rest[0], KEYS[0]);
  for (let gapMs = 1; gapMs < 3000; gapMs *= 2) {
    for (const node of world.active) if (node.process.isRunning) node.readBatch(KEYS);
    await world.run(gapMs);
  }
  await world.settle();
  return hasRetired;
}
