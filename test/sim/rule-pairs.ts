// Each rule has a schedule that needs it. The schedule runs twice: as it is, and with the rule broken from outside.

import { describe, expect, onTestFinished, test } from 'vitest';
import { stopBackgroundRepair } from './script.js';
import { World, type WorldOptions, type WriteOptions } from './world.js';

export const GHOST_OVER_MS = 3200;

export interface Rule {
  breakIt(): void;
  schedule(): Promise<World>;
  /** What the checker must see once the rule is broken, if not 'stale'. */
  seen?: string;
}

/** Until the test ends. The replacement gets the original, and then the arguments. */
export function replace(type, name, replacement) {
  const original = type.prototype[name];
  expect(original).toBeTypeOf('function');
  type.prototype[name] = function (...args) {
    return replacement.call(this, original.bind(this), ...args);
  };
  onTestFinished(() => {
    type.prototype[name] = original;
  });
}

/** Every owner of `k` holds "old", and nothing repairs in the background. */
export async function worldWithOldValue(options: WorldOptions = {}, write: WriteOptions = {}): Promise<World> {
  const world = await World.formed(options);
  stopBackgroundRepair(world);
  expect(await world.finish(world.nodes[0].write('k', 'old', write))).toBe(true);
  await world.run(GHOST_OVER_MS);
  return world;
}

export function testRules(rules: Record<string, Rule>): void {
  describe.each(Object.entries(rules))('the %s rule', (_name, { schedule, breakIt, seen = 'stale' }) => {
    test('lets its schedule break no promise', async () => {
      expect((await schedule()).violations()).toEqual([]);
    });

    test(`once broken, has the checker report "${seen}"`, async () => {
      breakIt();
      expect((await schedule()).violations().map(({ kind }) => kind)).toContain(seen);
    });
  });
}
