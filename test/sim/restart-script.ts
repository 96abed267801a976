// Steps for schedules in which a cluster is stopped and started again.

import { MANY_PARTITIONS } from './script.js';
import { type SimNode, World, type WorldOptions } from './world.js';

export const SNAPSHOT_WAIT_MS = 15_000;

export function worldWithSnapshots(options: WorldOptions = {}): Promise<World> {
  return World.formed({ snapshotWaitMs: SNAPSHOT_WAIT_MS, shape: MANY_PARTITIONS, ...options });
}

/** Gives how each drain ended. */
export function stopAtOnce(world: World, nodes = world.nodes): Promise<string[]> {
  return world.finish(Promise.all(nodes.map((node) => node.terminate())));
}

export async function stopInTurn(world: World, nodes = world.nodes): Promise<string[]> {
  const results: string[] = [];
  for (const node of nodes) results.push(await world.finish(node.terminate()));
  return results;
}

export async function startAgain(world: World, nodes: SimNode[] = world.nodes): Promise<void> {
  for (const node of nodes) node.start();
  await world.settle(nodes);
}
