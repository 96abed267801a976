// The rules of the near cache, each with a schedule that needs it.

import { expect, test } from 'vitest';
import { Link } from '../../src/client/near/link.js';
import { SleepWatch } from '../../src/client/near/sleep-watch.js';
import { BAR_MS, GRANT_MS } from '../../src/kv/limits.js';
import { Acknowledger } from '../../src/kv/local/acknowledger.js';
import { Holder } from '../../src/kv/local/holder.js';
import { NearClients } from '../../src/kv/near/clients.js';
import { Holdings } from '../../src/kv/near/holdings.js';
import { Notices } from '../../src/kv/near/notices.js';
import { Session } from '../../src/kv/near/session.js';
import { Cursor } from '../../src/store/cursor.js';
import { loseChanges, loseNotices } from './local-script.js';
import { SimClient } from './near-client.js';
import { delayTo, hold, untilGranted, worldWithNearCopy } from './near-script.js';
import { type Rule, replace, testRules, worldWithOldValue } from './rule-pairs.js';
import { delay, isData, lose } from './script.js';
import { randomRunsFind } from './search.js';
import type { SimNode, World, WorldOptions } from './world.js';

type Change = (node: SimNode) => Promise<boolean>;
type Scene = Awaited<ReturnType<typeof worldWithNearCopy>>;
const write: Change = (node) => node.write('k', 'new');
const round: Change = (node) => node.write('k', 'new', { byRound: true });
const largeRound: Change = (node) => node.write('k', 'new', { byRound: true, bytes: 40_000 });
const purgePrefix: Change = (node) => node.purge({ prefix: 'k' });
const purgeTag: Change = (node) => node.purge({ tag: 'red' });
/** The checker leaves such writes alone, but with every node well they must reach near caches in time too. */
const hastyWrite =
  (world: World): Change =>
  async (node) => {
    const isAcknowledged = await node.write('k', 'new', { consistency: 'one' });
    (world.history.writes.at(-1) as { ackedAt: number }).ackedAt = world.now;
    return isAcknowledged;
  };

async function readFor({ world, client }: Pick<Scene, 'world' | 'client'>, durationMs: number): Promise<World> {
  for (const endAt = world.now + durationMs; world.now <= endAt; await world.run(5)) void client.read('k');
  return world;
}

async function changeAndRead(scene: Scene, change: Change, writer = scene.other, readMs = 0): Promise<World> {
  expect(await scene.world.finish(change(writer))).toBe(true);
  return readFor(scene, readMs);
}

/** Whatever the owner tells the client comes late. */
async function lagging(options: WorldOptions = {}): Promise<Scene> {
  const scene = await worldWithNearCopy(options, { tags: ['red'] });
  await untilGranted(scene.world, scene.client);
  delayTo(scene.world, scene.client, 2 * GRANT_MS);
  return scene;
}

const skipWaits = () => replace(Notices, 'ended', () => undefined);
const waitRule = (change: Change, seen: Rule['seen'], options: WorldOptions = {}, isByOwner = false): Rule => ({
  breakIt: skipWaits,
  seen,
  async schedule() {
    const scene = await lagging(options);
    return changeAndRead(scene, change, isByOwner ? scene.owner : scene.other);
  },
});
const purgeRule = (change: Change): Rule => ({
  breakIt: () => replace(Holdings, 'recallCovered', () => {}),
  seen: 'purged',
  async schedule() {
    const scene = await worldWithNearCopy({}, { tags: ['red'] });
    scene.owner.evict('k');
    return changeAndRead(scene, change);
  },
});

const RULES: Record<string, Rule> = {
  'wait, for a write': waitRule(write, 'stale'),
  'wait, for a round': waitRule(round, 'stale'),
  'wait, for a round with a large value': waitRule(largeRound, 'stale'),
  'wait, for a purge': waitRule(purgePrefix, 'purged'),
  "wait, for the owner's own write": waitRule(write, 'stale', {}, true),
  "wait, for the owner's own round": waitRule(round, 'stale', {}, true),
  "wait, for the owner's own purge": waitRule(purgeTag, 'purged', {}, true),
  'wait, on a single node': waitRule(write, 'stale', { size: 1 }),
  'wait, with one copy': waitRule(write, 'stale', { replication: 1 }),
  'wait, with consistency=all': waitRule((node) => node.write('k', 'new', { consistency: 'all' }), 'stale'),

  'wait, with consistency=one': {
    breakIt: () =>
      replace(Acknowledger, 'acknowledge', (acknowledge, change, then) =>
        acknowledge(change.isConsistencyOne ? { ...change, behind: [] } : change, then),
      ),
    async schedule() {
      const scene = await lagging();
      return changeAndRead(scene, hastyWrite(scene.world));
    },
  },

  'wait, for a change that the owner is only told of': {
    breakIt: skipWaits,
    async schedule() {
      const scene = await lagging();
      loseChanges(scene.world, scene.other, scene.owner);
      return changeAndRead(scene, write);
    },
  },

  'later writes wait too': {
    breakIt() {
      const waitedFor = new WeakSet();
      replace(Notices, 'ended', function (ended, ids) {
        const notices = [...this.open].filter((notice) => !waitedFor.has(notice));
        for (const notice of notices) waitedFor.add(notice);
        return notices.length > 0 ? ended(ids) : undefined;
      });
    },
    async schedule() {
      const scene = await lagging();
      void scene.other.write('k', 'first');
      await scene.world.run(5);
      return changeAndRead(scene, write);
    },
  },

  'a closed connection still counts': {
    breakIt: () =>
      replace(Session, 'close', function (close, reason) {
        close(reason);
        this.leave();
      }),
    async schedule() {
      const scene = await worldWithNearCopy();
      await untilGranted(scene.world, scene.client);
      for (const cut of scene.client.cuts) cut('node');
      return changeAndRead(scene, write);
    },
  },

  'purge by prefix': purgeRule(purgePrefix),
  'purge by tag': purgeRule(purgeTag),

  'the list outlasts eviction': {
    breakIt: () =>
      replace(NearClients, 'changed', function (changed, id) {
        if (this.store.values.get(id, -1)?.live) changed(id);
      }),
    async schedule() {
      const scene = await worldWithNearCopy();
      scene.owner.evict('k');
      return changeAndRead(scene, write);
    },
  },

  'a full list gives notice': {
    breakIt: () =>
      replace(Holdings, 'makeRoom', function (makeRoom, bytes) {
        this.recall = this.release;
        const hasRoom = makeRoom(bytes);
        delete this.recall;
        return hasRoom;
      }),
    async schedule() {
      const scene = await worldWithNearCopy({ maxBytes: 32 << 10 });
      const { world, owner } = scene;
      const greedy = new SimClient(world, 'greedy', { nodes: [owner] });
      for (let at = 0; at < 12; at++) {
        await world.finish(owner.write(`other${at}`, `v${at}`));
        await hold(world, at < 6 ? scene.client : greedy, `other${at}`);
      }
      return changeAndRead(scene, write);
    },
  },

  "within the owner's grants": {
    breakIt: () => replace(Holder, 'lendUntilMs', (lend, nowMs) => Math.max(lend(nowMs), nowMs + GRANT_MS)),
    async schedule() {
      const scene = await worldWithNearCopy();
      scene.world.cutOneWay([scene.other], [scene.owner]);
      return changeAndRead(scene, write);
    },
  },

  'count from asking': {
    breakIt: () =>
      replace(Link, 'onGrant', function (onGrant, lengthMs) {
        onGrant(lengthMs, this.runtime.nowMs());
      }),
    async schedule() {
      const scene = await worldWithNearCopy();
      delayTo(scene.world, scene.client, 2 * GRANT_MS);
      await scene.world.run(GRANT_MS);
      return changeAndRead(scene, write, scene.other, 3 * GRANT_MS);
    },
  },

  'clock margin': {
    breakIt: () => replace(Link, 'onGrant', (onGrant, lengthMs, askedAtMs) => onGrant(lengthMs * 1.15, askedAtMs)),
    async schedule() {
      const scene = await worldWithNearCopy({ size: 1 });
      scene.owner.process.setRate(1.065);
      scene.client.process.setRate(0.935);
      await untilGranted(scene.world, scene.client);
      delayTo(scene.world, scene.client, Infinity);
      lose(scene.world, ({ from }) => from === scene.client.address);
      return changeAndRead(scene, write);
    },
  },

  'sleep, with the wall clock set back meanwhile': {
    breakIt: () =>
      replace(SleepWatch, 'mayHaveSlept', function (mayHaveSlept, nowMs) {
        const { leadMs } = this;
        return mayHaveSlept(nowMs) && this.leadMs > leadMs;
      }),
    async schedule() {
      const scene = await lagging();
      scene.client.process.suspend(10_000);
      scene.client.process.wallSkewMs = -3_600_000;
      delayTo(scene.world, scene.client, Infinity);
      return changeAndRead(scene, write, scene.other, 10_100);
    },
  },

  sleep: {
    breakIt: () => replace(SleepWatch, 'mayHaveSlept', () => false),
    async schedule() {
      const scene = await lagging();
      scene.client.process.suspend(10_000);
      delayTo(scene.world, scene.client, Infinity);
      return changeAndRead(scene, write, scene.other, 10_100);
    },
  },

  'missed keys': {
    breakIt: () =>
      replace(Holder, 'missed', function (missed, ids) {
        const { near } = this;
        this.near = { changed() {} };
        missed(ids);
        this.near = near;
      }),
    async schedule() {
      const scene = await worldWithNearCopy();
      await scene.world.run(3000);
      loseChanges(scene.world, scene.other, scene.owner);
      expect(await scene.world.finish(write(scene.other))).toBe(true);
      // Reads that reach a node would repair the owner.
      lose(scene.world, (m) => isData(m) && m.from !== m.to);
      return readFor(scene, 2 * GRANT_MS);
    },
  },

  epoch: {
    breakIt: () => replace(NearClients, 'doubtAll', () => {}),
    async schedule() {
      const scene = await worldWithNearCopy();
      loseChanges(scene.world, scene.other, scene.owner);
      loseNotices(scene.world);
      expect(await scene.world.finish(write(scene.other))).toBe(true);
      lose(scene.world, (m) => isData(m) && m.from !== m.to);
      return readFor(scene, BAR_MS + 2 * GRANT_MS);
    },
  },

  'grants end before a vote': {
    breakIt: () => replace(NearClients, 'pauseGrants', () => 0),
    async schedule() {
      // The only voter hands its key over to a newcomer, which then takes a write alone.
      const scene = await worldWithNearCopy({
        size: 1,
        replication: 1,
        shape: { partitionCount: 1, ringPointsPerNode: 16 },
      });
      const { world, client, owner } = scene;
      const [newcomer] = world.add();
      world.wires.add(({ to }) => (to === client.address && owner.core.progress().view > 1 ? Infinity : undefined));
      for (const endAt = world.now + 5000; world.now < endAt; await world.run(2)) {
        void client.read('k');
        if (newcomer.formation && world.ownersOf('k', newcomer)[0] === newcomer) break;
      }
      expect(world.ownersOf('k', newcomer)[0].id).toBe(newcomer.id);
      return changeAndRead(scene, write, newcomer);
    },
  },

  'vouch for the same write': {
    breakIt: () =>
      replace(NearClients, 'vouchFor', function (vouchFor, session, [key]) {
        const record = this.store.values.get(session.prefix + key, -1);
        return vouchFor(session, [key, record.version, record.origin]);
      }),
    async schedule() {
      const scene = await worldWithNearCopy();
      const { world, client, other } = scene;
      await world.finish(other.write('k', 'older'));
      const lift = delay(world, 20, ({ method }) => method === 'get');
      void client.read('k');
      await world.run(5);
      lift();
      expect(await world.finish(write(other))).toBe(true);
      await world.run(30);
      return readFor(scene, 0);
    },
  },

  'vouch for a confirmed copy': {
    breakIt: () => replace(Cursor, 'isConfirmed', () => true),
    async schedule() {
      const scene = await worldWithNearCopy();
      const { world, client, other, owner } = scene;
      await world.finish(other.write('k', 'older'));
      const lift = delay(world, 60, ({ method }) => method === 'get');
      void client.read('k');
      await world.run(5);
      lift();
      loseChanges(world, other, owner);
      expect(await world.finish(write(other))).toBe(true);
      await world.run(70);
      return readFor(scene, 0);
    },
  },

  'release only what is not held': {
    breakIt: () => replace(Link, 'mayRelease', () => true),
    async schedule() {
      const world = await worldWithOldValue();
      const [other, , owner] = world.nodes;
      const client = new SimClient(world, 'client', { nodes: [owner] });
      await hold(world, client);
      // As when the cache pushes a copy out while another of the same key comes in.
      client.cache.copies.peek('k').link.release('k');
      await world.run(5);
      return changeAndRead({ world, client, owner, other }, write);
    },
  },

  deadline: {
    breakIt: () =>
      replace(Link, 'keep', function (keep, copy, ttlMs) {
        keep(copy, ttlMs, this.runtime.nowMs());
      }),
    seen: 'expired',
    async schedule() {
      const scene = await worldWithNearCopy({ drift: 0 });
      const { world, client, other } = scene;
      await world.finish(other.write('k', 'brief', { ttlMs: 400 }));
      const lift = delay(world, 2 * GRANT_MS, ({ request }) => (request as { held?: unknown })?.held);
      await world.finish(client.read('k'));
      await world.run(20);
      lift();
      return readFor(scene, 800);
    },
  },
};

testRules(RULES);

test('the random runs notice when nothing waits for near clients', async () => {
  skipWaits();
  expect(await randomRunsFind(10)).toBe(true);
});
