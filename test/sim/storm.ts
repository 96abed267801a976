import type { World } from './world.js';

/** How long a random run's clients and faults go on. */
export const STORM_MS = 15_000;

/** Repeats the action at random times, for as long as a storm that begins now lasts. */
export function every(world: World, meanMs: number, action: () => void): void {
  const endAt = world.now + STORM_MS;
  const plan = (): void =>
    void world.agenda.after(world.chance.between(0, 2 * meanMs), () => {
      if (world.now >= endAt) return;
      action();
      plan();
    });
  plan();
}
