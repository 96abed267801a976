// The rules by which marks refuse changes and retire, each with a schedule that needs it.

import { expect, test } from 'vitest';
import { Promises } from '../../src/kv/atomic/promises.js';
import { Round } from '../../src/kv/atomic/round.js';
import { increment, replaceIf, revise, takeLease, touch } from '../../src/kv/atomic/updates.js';
import { Purger } from '../../src/kv/purge/purger.js';
import { ACCEPTED, INFORMED } from '../../src/kv/quorum/messages.js';
import { Replica } from '../../src/kv/quorum/replica.js';
import { contentOf } from './atomic-clients.js';
import { isAccept, isPlain, isRound } from './batches.js';
import { replace, testRules, worldWithOldValue } from './rule-pairs.js';
import { behindTheBackOf, delay, isData, lose, stopBackgroundRepair } from './script.js';
import { idOf, World } from './world.js';

const RED = { tags: ['red'] };
const RETIRED_MS = 110_000;
const update = (world, node, change) => world.finish(node.core.values.update(idOf('k'), change));

/** The third node has not heard of the purge, and its clock is behind the mark. */
async function purgedUnseen(what, before = async (_world) => {}) {
  const world = await World.formed();
  const [a, , c] = world.nodes;
  stopBackgroundRepair(world);
  await before(world);
  await world.run(5);
  a.process.wallSkewMs = 5000;
  lose(world, (m) => m.method === 'marks' && m.to === c.address);
  expect(await world.finish(a.purge(what))).toBe(true);
  await world.run(5);
  return world;
}

testRules({
  'every member sweeps': {
    breakIt: () =>
      replace(Purger, 'mustSweep', function (original, placement) {
        return original(placement).filter((member) => this.node.membership.isReachable(member));
      }),
    seen: 'purged',
    async schedule() {
      const world = await worldWithOldValue();
      const [a, b, c] = world.nodes;
      await behindTheBackOf(world, a, () => b.write('k', 'tagged', RED));
      const mend = world.isolate(c);
      await world.finish(b.purge({ tag: 'red' }));
      await world.run(RETIRED_MS);
      mend();
      await world.settle();
      await world.finish(c.read('k'));
      return world;
    },
  },
  'late round': {
    breakIt: () => replace(Promises, 'raiseFloor', () => {}),
    seen: 'purged',
    async schedule() {
      const world = await worldWithOldValue({}, RED);
      const [a, b, c] = world.nodes;
      const lifts = [
        lose(world, (m) => isRound(m) && m.to === (isAccept(m) ? b : c).address),
        delay(world, RETIRED_MS, (m) => isAccept(m) && m.to === c.address),
      ];
      await update(world, a, touch(0)).catch(() => {});
      for (const lift of lifts) lift();
      await world.finish(a.purge({ tag: 'red' }));
      await world.run(RETIRED_MS);
      await world.finish(b.read('k'));
      return world;
    },
  },
  'a covered write still replaces': {
    breakIt: () =>
      replace(Replica, 'accept', function (original, change, ...rest) {
        const isCovered = this.marks.coversRecord(change.id, change.version, change.meta);
        return isCovered && change.flags & INFORMED ? ACCEPTED : original(change, ...rest);
      }),
    async schedule() {
      const world = await worldWithOldValue();
      const [a, b, c] = world.nodes;
      delay(world, 100, (m) => isPlain(m) && !m.isReply && m.from === c.address);
      const written = c.write('k', 'new', RED);
      // One purge overtakes each try.
      for (const afterMs of [20, 120]) world.agenda.after(afterMs, () => a.purge({ tag: 'red' }));
      expect(await world.finish(written)).toBe(true);
      await world.finish(a.read('k'));
      await world.finish(b.read('k'));
      return world;
    },
  },
});

test.each([{ tag: 'red' }, { prefix: 'k' }])('a change that begins after a purge of %o is kept', async (what) => {
  for (const byRound of [false, true]) {
    const world = await purgedUnseen(what);
    const [a, , c] = world.nodes;
    expect(await world.finish(c.write('k', 'after', { ...RED, byRound }))).toBe(true);
    expect(await world.finish(a.read('k'))).toBe('after');
  }
});

test('a lease that is taken after a purge can be filled', async () => {
  const world = await purgedUnseen({ tag: 'red' });
  const [a, , c] = world.nodes;
  const { lease } = await update(world, c, takeLease(5000));
  expect(await update(world, a, replaceIf({ lease }, contentOf('loaded', 0, ['red'])))).toBeDefined();
});

test('a proposer of the first release, which checks no result, gets no promise below a mark', async () => {
  const world = await purgedUnseen({ tag: 'red' });
  const [a, , c] = world.nodes;
  world.wires.firstRelease.add(c.address);
  replace(Round, 'mustGoAboveMarks', () => false);
  expect(await world.finish(c.write('k', 'after', { ...RED, byRound: true }))).toBe(true);
  expect(await world.finish(a.read('k'))).toBe('after');
});

const count = (tags) => (world) => update(world, world.nodes[2], increment(1n, 0, tags));

test('a proposal in one trip is not built on a purged record, whatever tags its result has', async () => {
  const world = await purgedUnseen({ tag: 'red' }, count(['red']));
  expect(await update(world, world.nodes[2], replaceIf({ matches: 'any' }, contentOf('swapped')))).toBeUndefined();
});

test('nor on one that the other owner never had', async () => {
  const world = await purgedUnseen({ tag: 'red' }, async (world) => {
    const lift = lose(world, (m) => isRound(m) && m.to === world.nodes[0].address);
    await count(['red'])(world);
    await world.run(5);
    lift();
  });
  const [, b, c] = world.nodes;
  lose(world, (m) => isData(m) && m.to === b.address);
  expect((await update(world, c, increment(1n, 0))).value).toBe(1n);
});

test('nor does its result fall under a purge that came before it', async () => {
  const world = await purgedUnseen({ tag: 'red' }, count([]));
  const [a, , c] = world.nodes;
  await world.finish(c.write('k', 'after', { ...RED, byRound: true }));
  expect(await world.finish(a.read('k'))).toBe('after');
});

test('a mark that covers neither leaves it at one trip', async () => {
  const world = await purgedUnseen({ tag: 'red' }, count(['blue']));
  world.wires.sent.clear();
  expect((await count([])(world)).value).toBe(2n);
  expect(world.wires.sent.get('values')).toBe(2);
});

test.each([{ ttlMs: 60_000 }, { tags: ['red', 'blue'] }])('an edit of %o does not outrun a purge', async (changes) => {
  const world = await worldWithOldValue({}, RED);
  const [a, b, c] = world.nodes;
  const { version } = await world.finish(c.core.values.head(idOf('k'), 'quorum'));
  delay(world, 40, (m) => m.method === 'marks');
  lose(world, (m) => isRound(m) && m.to === a.address);
  const purged = a.purge({ tag: 'red' });
  // The first node has made the mark, which is still on its way to the others.
  await world.run(90);
  const edit = revise(version, () => changes);
  expect(await update(world, c, edit)).toBeGreaterThanOrEqual(version);
  expect(await world.finish(purged)).toBe(true);
  expect(await world.finish(b.read('k'))).toBeUndefined();
});
