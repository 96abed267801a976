// The rules that keep a restored value from being stale, each with a schedule that needs it.

import { expect, test } from 'vitest';
import { Restore } from '../../src/cluster/membership/restore.js';
import { Membership } from '../../src/cluster/membership.js';
import { ContentsReader, ContentsWriter } from '../../src/kv/snapshot/contents.js';
import { Snapshots } from '../../src/kv/snapshot/snapshots.js';
import { SimFolder } from './folder.js';
import { SNAPSHOT_WAIT_MS, startAgain, stopAtOnce, stopInTurn } from './restart-script.js';
import { GHOST_OVER_MS, type Rule, replace, testRules, worldWithOldValue } from './rule-pairs.js';
import { behindTheBackOf, isData, lose } from './script.js';
import type { SimNode, World, WorldOptions, WriteOptions } from './world.js';

const HOUR_MS = 3_600_000;

const begin = (options: WorldOptions = {}, write: WriteOptions = {}) =>
  worldWithOldValue({ snapshotWaitMs: SNAPSHOT_WAIT_MS, ...options }, write);

async function startAndRead(world: World, nodes = world.nodes): Promise<World> {
  await startAgain(world, nodes);
  for (const node of nodes) await world.finish(node.read('k'));
  return world;
}

async function writeAndCrash(world: World, nodes: SimNode[]): Promise<void> {
  expect(await world.finish(nodes[0].write('k', 'new'))).toBe(true);
  for (const node of nodes) node.crash();
}

/** The first node to leave would otherwise bring the others up to date. */
async function stopWithoutCatchUp(world: World): Promise<void> {
  const lift = lose(world, isData);
  await stopAtOnce(world);
  lift();
}

/** The seeds are like a DNS name that lists only these. */
function listOnly(world: World, nodes: SimNode[]): void {
  for (const node of world.nodes) node.retired = !nodes.includes(node);
}

const countMoreWitnesses = (more: number) => () =>
  replace(Restore, 'obstacle', (obstacle, seeds) => obstacle({ ...seeds, witnesses: seeds.witnesses + more }));

const forgetFloors = () => replace(ContentsWriter, 'writeFloor', () => {});

/** c holds "old", a knows better only by what it has dropped, and b's snapshot is lost. */
const outvotedBy = (value: string | undefined, waitMs: number) => async (): Promise<World> => {
  const world = await begin();
  const [a, b, c] = world.nodes;
  await behindTheBackOf(world, c, () => a.write('k', value));
  await world.run(waitMs);
  a.evict('k');
  await stopWithoutCatchUp(world);
  b.folder?.cut(1);
  return startAndRead(world);
};

const expiringWhileDown = (setBackMs: number): Rule => ({
  seen: 'expired',
  breakIt: () =>
    replace(ContentsReader, 'read', function (read, frame, nowMs) {
      this.savedAtMs = nowMs;
      read(frame, nowMs);
    }),
  async schedule() {
    const world = await begin({ size: 1 }, { ttlMs: 20_000 });
    await stopAtOnce(world);
    await world.run(30_000);
    world.nodes[0].process.wallSkewMs = -setBackMs;
    return startAndRead(world);
  },
});

const RULES: Record<string, Rule> = {
  seal: {
    breakIt: () =>
      replace(Membership, 'adopt', function (adopt, view) {
        adopt(view);
        this.sealed = false;
        this.lease.beginView(this.placement.voters, this.self, view.leaseMs, 0);
      }),
    async schedule() {
      const world = await begin({ size: 1 });
      const [node] = world.nodes;
      await world.finish(node.core.drain(true));
      await world.finish(node.core.save());
      await world.finish(node.write('k', 'new'));
      node.crash();
      return startAndRead(world);
    },
  },

  void: {
    breakIt: () => replace(Snapshots, 'void', () => {}),
    async schedule() {
      const world = await begin();
      await stopAtOnce(world);
      await startAgain(world);
      await writeAndCrash(world, world.nodes);
      return startAndRead(world);
    },
  },

  'void, on a full disk': {
    breakIt: () =>
      replace(Snapshots, 'void', function (voidIt, header) {
        this.mustVoid = false;
        voidIt(header);
      }),
    async schedule() {
      const world = await begin({ size: 1 });
      await stopAtOnce(world);
      (world.nodes[0].folder as SimFolder).fault = 'full';
      await startAgain(world);
      await writeAndCrash(world, world.nodes);
      return startAndRead(world);
    },
  },

  witnesses: {
    breakIt: countMoreWitnesses(Infinity),
    async schedule() {
      const world = await begin();
      const [a, b] = world.nodes;
      await stopInTurn(world);
      await startAgain(world, [a, b]);
      await writeAndCrash(world, [a, b]);
      for (const node of [a, b]) node.folder = new SimFolder();
      return startAndRead(world);
    },
  },

  'witnesses, of which a bare majority is too few': {
    breakIt: countMoreWitnesses(1),
    async schedule() {
      const world = await begin({ size: 5, replication: 5 });
      const [a, b, c, d, e] = world.nodes;
      await stopAtOnce(world);
      b.folder = new SimFolder();
      const lift = lose(world, ({ method, from }) => method === 'view' && from === c.address);
      for (const node of [a, b, c]) node.start();
      await world.until(() => a.phase === 'ready' && b.phase === 'ready', 30_000, 'a cluster of three');
      await writeAndCrash(world, [a, b, c]);
      lift();
      return startAndRead(world, [c, d, e]);
    },
  },

  stray: {
    breakIt: () => replace(Restore, 'stray', () => undefined),
    async schedule() {
      const world = await begin();
      const [a] = world.nodes;
      await stopAtOnce(world);
      listOnly(world, [a]);
      await startAgain(world, [a]);
      await writeAndCrash(world, [a]);
      listOnly(world, world.nodes);
      return startAndRead(world);
    },
  },

  'sealed majority': {
    breakIt: () =>
      replace(Restore, 'obstacle', (obstacle, seeds) =>
        obstacle(seeds)?.includes('sealed members') ? undefined : obstacle(seeds),
      ),
    async schedule() {
      const world = await begin({ replication: 1 });
      const [owner] = world.ownersOf('k');
      const others = world.nodes.filter((node) => node !== owner);
      await stopAtOnce(world);
      listOnly(world, others);
      await startAgain(world, others);
      await writeAndCrash(world, others);
      listOnly(world, [owner]);
      return startAndRead(world, [owner]);
    },
  },

  owners: {
    breakIt: () =>
      replace(Restore, 'applyTo', (applyTo, first) => ({ ...first, restoredFrom: applyTo(first).restoredFrom })),
    async schedule() {
      const world = await begin();
      const [a, b, c] = world.nodes;
      await behindTheBackOf(world, c, () => a.write('k', 'new'));
      await stopWithoutCatchUp(world);
      // Within the frame that has the entries.
      for (const folder of [a.folder, b.folder] as SimFolder[]) folder.file = folder.file?.subarray(0, -20);
      return startAndRead(world);
    },
  },

  'saved floors': { breakIt: forgetFloors, schedule: outvotedBy('new', GHOST_OVER_MS) },
  'saved floors, above tombstones': { breakIt: forgetFloors, schedule: outvotedBy(undefined, 0) },

  'saved marks': {
    seen: 'purged',
    breakIt: () =>
      replace(ContentsWriter, 'frames', function (frames, partitions) {
        this.contents = { ...this.contents, marks: { newsAfter: () => null } };
        return frames(partitions);
      }),
    async schedule() {
      const world = await begin({}, { tags: ['red'] });
      await world.finish(world.nodes[0].purge({ tag: 'red' }));
      await stopAtOnce(world);
      return startAndRead(world);
    },
  },

  'time down': expiringWhileDown(0),
  'time down, with a clock that was set back': expiringWhileDown(HOUR_MS),
};

testRules(RULES);

test('a restored cluster drops its values for a rival that took writes before the restore', async () => {
  const world = await begin();
  const restored = [...world.nodes];
  await stopAtOnce(world);
  const [rival] = world.add(1, { seeds: [] });
  await world.settle([rival]);
  await world.finish(rival.write('k', 'new'));
  const mend = world.isolate(rival);
  await startAgain(world, restored);
  expect(world.restores.count).toBe(1);
  mend();
  await world.settle();
  expect(await world.finish(rival.read('k'))).toBeUndefined();
});
