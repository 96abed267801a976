// What a failed write leaves behind, repair must settle with no reads.

import { expect, test } from 'vitest';
import { increment } from '../../src/kv/atomic/updates.js';
import { encodeMetadata } from '../../src/kv/metadata.js';
import { delay } from './script.js';
import { idOf, type SimNode, World } from './world.js';

const KEY = idOf('k');
const versionOn = (node: SimNode): number => node.core.store.values.get(KEY, -1)?.version as number;

/** As if an attempt of a write through n3 had reached this owner. */
function leave(node: SimNode, value: string, version: number, firstTry = 0): void {
  const meta = encodeMetadata({ tags: [], firstTry, agreed: null }) ?? undefined;
  node.core.store.values.put(KEY, { version, origin: 'n3', deadlineMs: Infinity, meta }, Buffer.from(value), true);
}

test('owners converge on a newer value that one of them holds, though it was too slow for the first repairs', async () => {
  const world = await World.formed();
  const [a, , c] = world.nodes;
  await world.finish(a.write('k', 'old'));
  await world.run(5);
  leave(c, 'new', versionOn(c) + 1000);
  const lift = delay(world, 100, (m) => m.method === 'values' && m.isReply && m.from === c.address);
  await world.run(5000);
  expect(a.holds('k')).toBe('old');
  lift();
  await world.run(10_000);
  expect(world.nodes.map((node) => node.holds('k'))).toEqual(['new', 'new', 'new']);
});

test('owners converge though most hold a second attempt, above a round that took in the first', async () => {
  const world = await World.formed();
  const [a, b, c] = world.nodes;
  await world.finish(c.write('k', '10'));
  await world.run(5);
  const firstTry = versionOn(c);
  await world.finish(a.core.values.update(KEY, increment(1n, 0)));
  await world.run(5);
  for (const node of [b, c]) leave(node, '10', versionOn(a) + 1000, firstTry);
  await world.run(10_000);
  expect(a.holds('k')).toBeDefined();
  expect(world.nodes.map(versionOn)).toEqual(world.nodes.map(() => versionOn(a)));
});
