// Steps that schedules of the near cache share.

import { expect } from 'vitest';
import { SimClient } from './near-client.js';
import { worldWithOldValue } from './rule-pairs.js';
import { delay } from './script.js';
import type { SimNode, World, WorldOptions, WriteOptions } from './world.js';

export async function isNearHit(world: World, client: SimClient, key = 'k'): Promise<boolean> {
  const before = client.hits;
  await world.finish(client.read(key));
  return client.hits > before;
}

/** Reads until the near cache answers. */
export async function hold(world: World, client: SimClient, key = 'k'): Promise<void> {
  for (let reads = 0; reads < 100 && !(await isNearHit(world, client, key)); reads++) await world.run(20);
  expect(await isNearHit(world, client, key)).toBe(true);
}

/** The client serves "old", for which the last owner of `k` has vouched. */
export async function worldWithNearCopy(options: WorldOptions = {}, write: WriteOptions = {}) {
  const world = await worldWithOldValue(options, write);
  const owner = world.ownersOf('k').at(-1) as SimNode;
  const other = world.nodes.find((node) => node !== owner) ?? owner;
  const client = new SimClient(world, 'client', { nodes: [owner] });
  await hold(world, client);
  return { world, client, owner, other };
}

/** Gives the function that lifts the rule. */
export function delayTo(world: World, client: SimClient, delayMs: number): () => void {
  return delay(world, delayMs, ({ to }) => to === client.address);
}

/** Until the client has just been given a grant, which so has the most time left. */
export async function untilGranted(world: World, client: SimClient): Promise<void> {
  let isGranted = false;
  const lift = world.wires.add(({ to, request }) => {
    isGranted ||= to === client.address && (request as { grant: number }).grant > 0;
    return undefined;
  });
  await world.agenda.run(1000, () => isGranted);
  lift();
  expect(isGranted).toBe(true);
  await world.run(1);
}
