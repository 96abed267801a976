// The rules of quorum reads and writes, each with a schedule that needs it.

import { expect, test } from 'vitest';
import { Lease } from '../../src/cluster/membership/lease.js';
import { Membership } from '../../src/cluster/membership.js';
import { ACCEPTED } from '../../src/kv/quorum/messages.js';
import { Puller } from '../../src/kv/quorum/puller.js';
import { Replica } from '../../src/kv/quorum/replica.js';
import { ValueSync } from '../../src/kv/quorum/value-sync.js';
import { WriteAttempt } from '../../src/kv/quorum/write.js';
import { Values } from '../../src/store/values.js';
import { GHOST_OVER_MS, replace, testRules, worldWithOldValue } from './rule-pairs.js';
import {
  behindTheBackOf,
  delay,
  KEYS,
  lose,
  MANY_PARTITIONS,
  readAll,
  stopBackgroundRepair,
  writeAll,
} from './script.js';
import { randomRunsFind } from './search.js';
import { World } from './world.js';

const HOUR_MS = 3_600_000;

/** While a's repair waits `replyDelayMs` for "old", a accepts "new" and evicts it. */
async function repairOvertakenByWrite(replyDelayMs, bytes, isDelayed) {
  const world = await worldWithOldValue({}, { bytes });
  const [a, b, c] = world.nodes;
  a.evict('k');
  await world.finish(a.read('k'));
  const lift = delay(
    world,
    replyDelayMs,
    (m) => m.to === a.address && m.isReply && m.method === 'values' && isDelayed(m),
  );
  await world.run(100);
  await behindTheBackOf(world, c, () => b.write('k', 'new'));
  a.evict('k');
  await world.run(replyDelayMs);
  lift();
  await world.finish(c.read('k'));
  return world;
}

const RULES = {
  floor: {
    breakIt: () => replace(Values, 'floor', () => 0),
    async schedule() {
      const world = await worldWithOldValue();
      const [a, , c] = world.nodes;
      await behindTheBackOf(world, c, () => a.write('k', 'new'));
      await world.run(GHOST_OVER_MS);
      a.evict('k');
      await world.finish(c.read('k'));
      return world;
    },
  },

  retry: {
    breakIt: () =>
      replace(Replica, 'accept', (accept, ...args) => {
        accept(...args);
        return ACCEPTED;
      }),
    async schedule() {
      const world = await World.formed();
      const [a, , c] = world.nodes;
      a.process.wallSkewMs = HOUR_MS;
      await behindTheBackOf(world, c, () => a.write('k', 'old'));
      expect(await world.finish(c.write('k', 'new'))).toBe(true);
      await world.finish(a.read('k'));
      return world;
    },
  },

  'last try': {
    breakIt: () =>
      replace(WriteAttempt, 'onOutcomes', function (onOutcomes, ...args) {
        this.firstGroup ??= this.group;
        this.group = this.firstGroup;
        this.open = undefined;
        onOutcomes(...args);
      }),
    async schedule() {
      const world = await World.formed();
      const [a, b, c] = world.nodes;
      stopBackgroundRepair(world);
      // Only b holds a version a little ahead, so b refuses a's first attempt, and c accepts it late.
      b.process.wallSkewMs = 1000;
      const liftFromB = lose(world, (m) => m.method === 'values' && m.from === b.address);
      await world.finish(b.write('k', 'stray', { consistency: 'one' }));
      await world.run(5);
      liftFromB();
      const retriesFrom = world.now + 0.1;
      const lifts = [
        delay(world, 100, (m) => m.method === 'values' && m.from === c.address && m.to === a.address),
        lose(world, (m) => m.method === 'values' && m.from === a.address && world.now > retriesFrom),
        // Pings would pass a's clock on.
        lose(world, (m) => m.method === 'ping'),
      ];
      void a.write('k', 'old');
      a.process.wallSkewMs = HOUR_MS;
      await world.run(200);
      expect(await world.finish(c.write('k', 'new'))).toBe(true);
      for (const lift of lifts) lift();
      await world.finish(a.read('k'));
      return world;
    },
  },

  ghost: {
    breakIt: () =>
      replace(Values, 'forget', function (_forget, id) {
        for (let partition = 0; partition < 4; partition++) if (this.get(id, -1)) this.clear(partition);
      }),
    schedule: () => repairOvertakenByWrite(500, 0, () => true),
  },

  'repair deadline': {
    breakIt: () =>
      replace(Puller, 'install', function (install, id, found, before) {
        return install(id, found, before, this.runtime.nowMs());
      }),
    // Only the fetch of a large value may outlast a ghost.
    schedule: () => repairOvertakenByWrite(4000, 40_000, ({ isBulk }) => isBulk),
  },

  fence: {
    breakIt: () => replace(Membership, 'admits', () => true),
    async schedule() {
      const world = await World.formed({ size: 4, replication: 1, shape: MANY_PARTITIONS });
      const [a, , , behind] = world.nodes;
      await writeAll(world, a, 'old');
      // It learns that partitions are moving, and never that they have moved.
      lose(world, (m) => m.method === 'view' && m.from === behind.address && behind.core.progress().view === 2);
      const [newcomer] = world.add();
      await world.until(() => newcomer.phase === 'ready', 5000, 'the move');
      const moved = KEYS.filter((key) => world.ownersOf(key)[0] === newcomer);
      await writeAll(world, a, 'new', moved);
      await readAll(world, behind, moved);
      return world;
    },
  },

  'catch-up': {
    breakIt: () => replace(ValueSync, 'catchUp', async () => 0),
    async schedule() {
      const world = await worldWithOldValue();
      const [a, b, c] = world.nodes;
      await behindTheBackOf(world, c, () => a.write('k', 'new'));
      b.restart();
      await world.settle();
      await world.finish(b.read('k'));
      return world;
    },
  },

  reset: {
    breakIt: () => replace(Values, 'clear', () => {}),
    async schedule() {
      const world = await worldWithOldValue({ size: 5 });
      const [a, b, c] = world.ownersOf('k');
      await behindTheBackOf(world, c, () => a.write('k', 'new'));
      a.restart();
      b.restart();
      await world.settle();
      await world.finish(c.read('k'));
      return world;
    },
  },

  lease: {
    breakIt: () => replace(Lease, 'isHeld', () => true),
    async schedule() {
      const world = await worldWithOldValue({ size: 5 });
      const [a, b, c] = world.ownersOf('k');
      world.isolate(a, b);
      a.pause(10_000);
      b.pause(10_000);
      await world.run(9900);
      expect(await world.finish(c.write('k', 'new'))).toBe(true);
      await world.until(() => a.process.isRunning, 200, 'waking');
      await world.finish(a.read('k'));
      return world;
    },
  },

  'fewer owners': {
    breakIt: () => replace(ValueSync, 'catchUp', async () => 0),
    async schedule() {
      const world = await worldWithOldValue();
      const [a, b, c] = world.nodes;
      await behindTheBackOf(world, c, () => a.write('k', 'new'));
      await world.finish(a.drainAndStop());
      await world.finish(b.drainAndStop());
      await world.finish(c.read('k'));
      return world;
    },
  },
};

testRules(RULES);

test.each([
  ['floor', 7],
  ['retry', 1],
  ['catch-up', 138],
])('random runs find a broken %s rule by themselves', async (name, first) => {
  RULES[name].breakIt();
  expect(await randomRunsFind(first)).toBe(true);
});
