// The rules of local reads, each with a schedule that needs it. Mostly a writes, and c holds the copy that goes stale.

import { expect, test } from 'vitest';
import { BUCKETS_PER_PARTITION } from '../../src/base/ids.js';
import { LEASE_MARGIN } from '../../src/cluster/timing.js';
import { BAR_MS, GRANT_MS } from '../../src/kv/limits.js';
import { Acknowledger } from '../../src/kv/local/acknowledger.js';
import { Grant, Grantor } from '../../src/kv/local/grantor.js';
import { Holder } from '../../src/kv/local/holder.js';
import { Replica } from '../../src/kv/quorum/replica.js';
import { Cursor } from '../../src/store/cursor.js';
import { Memory } from '../../src/store/memory.js';
import { keepGranted, loseChanges, loseNotices, warmUp } from './local-script.js';
import { GHOST_OVER_MS, type Rule, replace, testRules, worldWithOldValue } from './rule-pairs.js';
import { delay, isData, lose } from './script.js';
import { randomRunsFind } from './search.js';
import { DRIFT_MAX, type SimNode, type World, type WorldOptions } from './world.js';

type Change = (node: SimNode) => Promise<boolean>;
const write: Change = (node) => node.write('k', 'new');
const round: Change = (node) => node.write('k', 'new', { byRound: true });
const purge: Change = (node) => node.purge({ prefix: 'k' });

/** c serves "old" locally, and keeps asking for grants. */
async function worldWithLocalCopy(options: WorldOptions = {}): Promise<World> {
  const world = await worldWithOldValue(options);
  keepGranted(world, world.nodes[2]);
  await warmUp(world, world.nodes[2]);
  return world;
}

/** A change is acknowledged that never reaches c, which reads `laterMs` after that. */
async function missAndRead(world: World, { change = write, writer = world.nodes[0], laterMs = 0 } = {}) {
  const c = world.nodes[2];
  loseChanges(world, writer, c);
  expect(await world.finish(change(writer))).toBe(true);
  await world.run(laterMs);
  await world.finish(c.read('k'));
  return world;
}

/** The writer knows the view, and is never let into it. */
async function missOutsider(change: Change, laterMs = 0): Promise<World> {
  const world = await worldWithLocalCopy();
  lose(world, ({ method }) => method === 'vote');
  const [writer] = world.add();
  await world.until(() => writer.formation !== undefined, 2000, 'meeting the cluster');
  await world.run(500);
  await warmUp(world, world.nodes[2]);
  return missAndRead(world, { change, writer, laterMs });
}

/** A fourth owner joins, and cannot catch up until the function that this gives is called. */
async function beginMove(world: World): Promise<() => void> {
  const lift = lose(world, ({ method }) => method === 'values.list');
  world.add();
  await world.until(() => world.nodes.every((node) => node.core.progress().view === 2), 5000, 'the join');
  await world.run(GHOST_OVER_MS);
  return lift;
}

function delayAnswersTo(world: World, node: SimNode, delayMs: number): () => void {
  return delay(world, delayMs, (m) => isData(m) && m.isReply && m.to === node.address);
}

/** The owner that misses the write holds no grant then. After it come writes of `others` long keys. */
async function missBetweenGrants(others: number) {
  const world = await worldWithLocalCopy();
  const lift = lose(world, ({ method }) => method === 'grant');
  await world.run(2 * GRANT_MS);
  world.agenda.after(GRANT_MS, lift);
  const long = Array.from({ length: others }, (_, at) => ({ key: `${at}`.padEnd(1000), value: 'v' }));
  world.agenda.after(GRANT_MS / 2, () => world.nodes[0].writeBatch(long));
  return missAndRead(world, { laterMs: 2 * GRANT_MS });
}

const admitUngranted = () => replace(Grantor, 'admitsUngranted', () => true);
const keepTerms = () => replace(Grant, 'newTerm', () => {});
const skipTheStep = () =>
  replace(Acknowledger, 'acknowledge', (acknowledge, change, then) => acknowledge({ ...change, behind: [] }, then));

const RULES: Record<string, Rule> = {
  'every member': {
    breakIt: () =>
      replace(Holder, 'onGrant', function (onGrant, index, ...args) {
        onGrant(index, ...args);
        // With its own, that is a majority.
        this.untilMs = this.held[index].untilMs;
      }),
    async schedule() {
      const world = await worldWithLocalCopy();
      world.cutOneWay([world.nodes[0]], [world.nodes[2]]);
      return missAndRead(world);
    },
  },

  'ungranted writers': { breakIt: admitUngranted, schedule: () => missOutsider(write) },
  'ungranted rounds': { breakIt: admitUngranted, schedule: () => missOutsider(round) },
  'ungranted purges': { breakIt: admitUngranted, schedule: () => missOutsider(purge), seen: 'purged' },
  'new term after an ungranted writer': { breakIt: keepTerms, schedule: () => missOutsider(write, GHOST_OVER_MS) },

  'count from asking': {
    breakIt: () =>
      replace(Holder, 'onGrant', function (onGrant, index, term) {
        onGrant(index, term, this.runtime.nowMs());
      }),
    async schedule() {
      const world = await worldWithLocalCopy();
      delay(world, GRANT_MS / 2, (m) => m.method === 'grant' && m.isReply);
      loseNotices(world);
      await world.run(GRANT_MS);
      return missAndRead(world);
    },
  },

  'clock margin': {
    breakIt: () =>
      replace(Holder, 'onGrant', (onGrant, index, term, askedAtMs) =>
        onGrant(index, term, askedAtMs + GRANT_MS - GRANT_MS / LEASE_MARGIN),
      ),
    async schedule() {
      const world = await worldWithLocalCopy();
      world.nodes[0].process.setRate(1 + DRIFT_MAX);
      world.nodes[2].process.setRate(1 - DRIFT_MAX);
      loseNotices(world);
      await world.run(GRANT_MS);
      return missAndRead(world);
    },
  },

  wait: {
    breakIt: () => replace(Grant, 'passOver', (passOver) => passOver(Infinity)),
    schedule: async () => missAndRead(await worldWithLocalCopy()),
  },

  notice: {
    breakIt: () => replace(Cursor, 'doubt', () => {}),
    schedule: async () => missAndRead(await worldWithLocalCopy()),
  },

  'only a record counts': {
    breakIt: () =>
      replace(Replica, 'accept', (accept, ...args) => {
        const outcome = accept(...args);
        return outcome > 0 ? -outcome : outcome;
      }),
    async schedule() {
      const world = await worldWithLocalCopy();
      const [a, , c] = world.nodes;
      c.evict('k');
      for (let bucket = 0; bucket < world.shape.partitionCount * BUCKETS_PER_PARTITION; bucket++) {
        c.core.store.values.raiseFloor(bucket, c.process.wallUs() + 60e6);
      }
      // The repair that this read starts brings "old" back after c has refused "new", and the next read confirms it.
      await world.finish(c.read('k'));
      delayAnswersTo(world, c, 300);
      await world.run(100);
      const confirming = c.read('k');
      await world.run(100);
      // A refusal that came before the majority would make a try again.
      delay(world, 5, (m) => isData(m) && m.isReply && m.from === c.address);
      expect(await world.finish(write(a))).toBe(true);
      await world.finish(confirming);
      await world.finish(c.read('k'));
      return world;
    },
  },

  'new term': {
    breakIt: keepTerms,
    async schedule() {
      const world = await worldWithLocalCopy();
      loseNotices(world);
      return missAndRead(world, { laterMs: BAR_MS + GRANT_MS });
    },
  },

  'missed keys': { breakIt: () => replace(Grant, 'list', () => {}), schedule: () => missBetweenGrants(0) },
  'new term for too many missed keys': {
    breakIt: () =>
      replace(Grant, 'newTerm', function () {
        this.missed = [];
      }),
    schedule: () => missBetweenGrants(50),
  },

  confirm: {
    breakIt: () => replace(Cursor, 'isConfirmed', () => true),
    async schedule() {
      const world = await worldWithLocalCopy();
      loseNotices(world);
      return missAndRead(world, { laterMs: BAR_MS + GRANT_MS });
    },
  },

  'read began in this epoch': {
    breakIt: () =>
      replace(Holder, 'newEpoch', function (newEpoch) {
        newEpoch();
        this.epochAt = 0;
      }),
    async schedule() {
      const world = await worldWithOldValue();
      const c = world.nodes[2];
      const lift = lose(world, ({ method }) => method === 'grant');
      delayAnswersTo(world, c, 300);
      void c.read('k');
      await world.run(5);
      // A purge names no keys, so it brings a new term in place of the list.
      lose(world, (m) => m.method === 'marks' && m.to === c.address);
      world.agenda.after(50, () => world.nodes[0].purge({ tag: 'unrelated' }));
      world.agenda.after(100, lift);
      return missAndRead(world, { laterMs: 320 });
    },
  },

  'read began after the notice': {
    breakIt: () =>
      replace(Holder, 'missed', function (missed, ids) {
        missed(ids);
        this.noticeAt.fill(0);
      }),
    async schedule() {
      const world = await worldWithOldValue();
      const c = world.nodes[2];
      keepGranted(world, c);
      await world.run(10);
      delayAnswersTo(world, c, 300);
      void c.read('k');
      await world.run(5);
      return missAndRead(world, { laterMs: 300 });
    },
  },

  'grants end before a vote': {
    breakIt: () => replace(Grantor, 'pauseGrants', () => 0),
    async schedule() {
      const world = await worldWithLocalCopy({ replication: 5 });
      const [a, , c] = world.nodes;
      lose(world, (m) => (m.method === 'vote' || m.method === 'view') && m.to === c.address);
      world.add();
      while (a.core.progress().view === 1) await world.run(1);
      return missAndRead(world);
    },
  },

  'a view starts an epoch': {
    breakIt: () =>
      replace(Holder, 'viewChanged', function (viewChanged, placement) {
        this.newEpoch = () => {};
        viewChanged(placement);
        delete this.newEpoch;
      }),
    async schedule() {
      const world = await worldWithLocalCopy({ replication: 5 });
      world.agenda.after(100, await beginMove(world));
      return missAndRead(world, { laterMs: 2 * GHOST_OVER_MS });
    },
  },

  'a moving partition is not read locally': {
    breakIt: () =>
      replace(Holder, 'viewChanged', function (viewChanged, placement) {
        if (this.membership.self.id === 'n3') for (const route of placement?.routes ?? []) route.isAtRest = true;
        viewChanged(placement);
      }),
    async schedule() {
      const world = await worldWithLocalCopy({ replication: 5 });
      await beginMove(world);
      await world.finish(world.nodes[2].read('k'));
      return missAndRead(world);
    },
  },

  'rounds pass the step': {
    breakIt: skipTheStep,
    schedule: async () => missAndRead(await worldWithLocalCopy(), { change: round }),
  },

  'purges pass the step': {
    breakIt: skipTheStep,
    schedule: async () => missAndRead(await worldWithLocalCopy(), { change: purge }),
    seen: 'purged',
  },

  'confirming lowers the deadline': {
    breakIt: () => replace(Cursor, 'confirm', (confirm) => confirm(Infinity)),
    async schedule() {
      const world = await worldWithLocalCopy();
      const [a, , c] = world.nodes;
      delay(world, 800, (m) => isData(m) && !m.isReply && m.to === c.address);
      expect(await world.finish(a.write('k', 'brief', { ttlMs: 1000 }))).toBe(true);
      await world.run(820);
      await warmUp(world, c);
      await world.run(500);
      await world.finish(c.read('k'));
      return world;
    },
    seen: 'expired',
  },

  'only a higher version inherits a confirmation': {
    breakIt: () =>
      replace(Memory, 'write', (put, draft, ...args) => put({ ...draft, keepsConfirmation: true }, ...args)),
    async schedule() {
      const world = await worldWithLocalCopy();
      const [a, , c] = world.nodes;
      // Repair brings c the round's record, and the round's own message then brings it again, with all of its TTL.
      delay(world, 800, (m) => isData(m) && !m.isReply && m.to === c.address);
      expect(await world.finish(a.write('k', 'brief', { ttlMs: 1000, byRound: true }))).toBe(true);
      await world.finish(c.read('k'));
      await world.run(50);
      await warmUp(world, c);
      await world.run(1200);
      await world.finish(c.read('k'));
      return world;
    },
    seen: 'expired',
  },

  'one owner answers another node only under grants': {
    breakIt: () =>
      replace(Holder, 'holdsAll', (holdsAll, nowMs) => {
        holdsAll(nowMs);
        return true;
      }),
    async schedule() {
      const world = await worldWithOldValue({ size: 4 });
      const owners = world.ownersOf('k');
      const reader = world.nodes.find((node) => !owners.includes(node)) as SimNode;
      const asked = world.nodes[(world.nodes.indexOf(reader) + 1) % 4];
      const writer = owners.find((node) => node !== asked) as SimNode;
      await warmUp(world, reader);
      world.cutOneWay([writer], [asked]);
      expect(await world.finish(write(writer))).toBe(true);
      await world.finish(reader.read('k'));
      return world;
    },
  },
};

testRules(RULES);

test.each([
  ['every member', 3],
  ['wait', 1],
  ['notice', 1],
  ['rounds pass the step', 1],
])('random runs find a broken "%s" rule by themselves', async (name, first) => {
  RULES[name].breakIt();
  expect(await randomRunsFind(first)).toBe(true);
});
