// Steps that schedules of local reads share.

import { expect } from 'vitest';
import { isData, lose } from './script.js';
import type { SimNode, World } from './world.js';

/** Makes the node ask for grants from now on, by reads of a key that nobody writes. All nodes must own it. */
export function keepGranted(world: World, node: SimNode): void {
  void node.read('absent');
  world.agenda.after(500, () => keepGranted(world, node));
}

/** Whether one copy was enough for this read of `k`. */
export async function isReadLocally(world: World, node: SimNode): Promise<boolean> {
  const before = node.core.counts().reads.local;
  await world.finish(node.read('k'));
  return node.core.counts().reads.local > before;
}

/** The first read asks for grants, and the second confirms the copy. */
export async function warmUp(world: World, node: SimNode): Promise<void> {
  for (let read = 0; read < 2; read++) {
    await world.finish(node.read('k'));
    await world.run(10);
  }
  expect(await isReadLocally(world, node)).toBe(true);
}

/** No change from `writer` reaches `owner`, but the notice that it missed one does. */
export function loseChanges(world: World, writer: SimNode, owner: SimNode): () => void {
  return lose(world, (m) => isData(m) && !m.isReply && m.from === writer.address && m.to === owner.address);
}

/** So an owner that lacks a change can only be passed over. */
export function loseNotices(world: World): () => void {
  return lose(world, ({ method }) => method === 'grant.missed');
}
