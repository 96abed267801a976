import { expect, test } from 'vitest';
import { increment, replaceIf, takeLease, touch, type Update } from '../../src/kv/atomic/updates.js';
import { contentOf } from './atomic-clients.js';
import { idOf, World } from './world.js';

const KEY = idOf('k');
const MAX_BYTES = 128 * 1024;
const update = <Result>(world: World, change: Update<Result>) =>
  world.finish(world.nodes[0].core.values.update(KEY, change));

/** Entries of the key's own size, and four times as many as fit. */
async function ownersAfterScan(world: World): Promise<number> {
  await world.run(100);
  return world.nodes.filter(({ core: { store } }) => {
    const stamp = { version: 1, origin: 'scan', deadlineMs: Infinity };
    for (let n = 0; n < MAX_BYTES / 50; n++) store.values.put(idOf(`scan${n}`), stamp, Buffer.alloc(100), false);
    return store.values.get(KEY, -1)?.live;
  }).length;
}

const USES: [string, Update<unknown>][] = [
  ['an increment', increment(1n, 0)],
  ['a conditional write', replaceIf({ matches: 'any' }, contentOf('2'))],
  ['a conditional write that is refused', replaceIf({ matchesNone: 'any' }, contentOf('2'))],
  ['a touch', touch(60_000)],
  ['a lease that finds a value', takeLease(5000)],
];

test.each(USES)('%s is a use on every owner', async (_, change) => {
  for (const isAtomic of [false, true]) {
    const world = await World.formed({ size: 3, maxBytes: MAX_BYTES });
    await (isAtomic ? update(world, increment(1n, 0)) : world.finish(world.nodes[1].write('k', '1')));
    await world.run(100);
    await update(world, change);
    expect(await ownersAfterScan(world)).toBe(3);
  }
});

test('neither making an entry in a round nor filling its lease is a use', async () => {
  const world = await World.formed({ size: 3, maxBytes: MAX_BYTES });
  const { lease } = (await update(world, takeLease(5000))) as { lease: number };
  expect(await update(world, replaceIf({ lease }, contentOf('loaded')))).toBeDefined();
  expect(await ownersAfterScan(world)).toBe(0);
});
