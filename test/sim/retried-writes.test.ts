// A plain write whose first try took effect, unknown to its node, and was built on by an increment.

import { describe, expect, test } from 'vitest';
import { OutcomeUnknownError, UnavailableError } from '../../src/base/errors.js';
import { increment, replaceIf } from '../../src/kv/atomic/updates.js';
import { prefixMark } from '../../src/kv/purge/marks.js';
import { writeOne } from '../support/promised-values.js';
import { isAccept, isPlain, isRound } from './batches.js';
import { delay, lose, MANY_PARTITIONS, stopBackgroundRepair } from './script.js';
import { idOf, World } from './world.js';

const KEY = idOf('k');
const count = (node) => node.core.values.update(KEY, increment(1n, 0));
const add = (world, node) => world.finish(count(node));
const put = (node, text, consistency = 'quorum') => writeOne(node.core, KEY, Buffer.from(text), 0, consistency);

/** The writer owns no copy, and hears nothing from the owners until `resume`. */
async function incrementedBehindTheWriter(options = {}) {
  const world = await World.formed({ size: 5, shape: MANY_PARTITIONS, ...options });
  stopBackgroundRepair(world);
  const owners = world.ownersOf('k');
  const writer = world.nodes.find((node) => !owners.includes(node));
  const deaf = lose(world, (m) => isPlain(m) && m.isReply && m.to === writer.address);
  const outcome = put(writer, '10').catch((error) => error);
  await world.run(20);
  const mute = lose(world, (m) => isPlain(m) && !m.isReply && m.from === writer.address);
  expect((await add(world, owners[0])).value).toBe(11n);
  await world.run(5);
  const resume = () => {
    deaf();
    mute();
    return world.finish(outcome);
  };
  return { world, owners, writer, resume };
}

describe('the next try', () => {
  test('finds the first in the lineage, and is acknowledged', async () => {
    const { world, owners, resume } = await incrementedBehindTheWriter();
    expect(await resume()).toBeTypeOf('number');
    expect(await world.finish(owners[0].read('k'))).toBe('11');
  });

  const LOSSES = {
    evicted: async (_world, owners) => {
      for (const owner of owners) owner.evict('k');
    },
    'evicted, and its ghosts are gone': async (world, owners) => {
      for (const owner of owners) owner.evict('k');
      await world.run(3000);
    },
    'deleted, and its tombstones are gone': async (world, owners) => {
      await world.finish(owners[0].core.values.update(KEY, replaceIf({}, undefined)));
      await world.run(3000);
    },
  };

  test.each(Object.entries(LOSSES))('ends as unknown and stores nothing if the key was %s', async (_how, loseKey) => {
    const { world, owners, resume } = await incrementedBehindTheWriter();
    await loseKey(world, owners);
    expect(await resume()).toBeInstanceOf(OutcomeUnknownError);
    expect(await world.finish(owners[0].read('k'))).toBeUndefined();
  });

  test('does not replace a later write that took the place of the lineage', async () => {
    const { world, owners, resume } = await incrementedBehindTheWriter();
    for (const owner of owners) owner.evict('k');
    await world.finish(put(owners[0], '20'));
    expect(await resume()).toBeInstanceOf(OutcomeUnknownError);
    expect(await world.finish(owners[0].read('k'))).toBe('20');
  });

  test('ends as unknown if the key has moved to an owner that never saw the increment', async () => {
    const { world, owners, writer, resume } = await incrementedBehindTheWriter({ replication: 1 });
    owners[0].evict('k');
    await world.finish(owners[0].drainAndStop());
    expect(await resume()).toBeInstanceOf(OutcomeUnknownError);
    expect(await world.finish(writer.read('k'))).toBeUndefined();
  });
});

test('racing plain writes never fail while other keys in their partition are counted and evicted', async () => {
  const world = await World.formed({ shape: { partitionCount: 1, ringPointsPerNode: 8 } });
  const [a] = world.nodes;
  for (let turn = 0; turn < 100; turn++) {
    await world.finish(a.core.values.update(idOf('counter'), increment(1n, 0)));
    for (const node of world.nodes) node.evict('counter');
    expect(
      await world.finish(Promise.all(world.nodes.map((node) => node.write('k', `${node.id} ${turn}`)))),
    ).not.toContain(false);
  }
});

test('a node whose clock is an hour behind writes a key that was once a counter', async () => {
  const world = await World.formed({ size: 5, shape: MANY_PARTITIONS });
  const [a, b, c] = world.ownersOf('k');
  const slow = world.nodes.find((node) => ![a, b, c].includes(node));
  stopBackgroundRepair(world);
  a.process.wallSkewMs = 3_600_000;
  const lift = lose(world, (m) => isRound(m) && m.to === c.address);
  await add(world, a);
  await world.run(5);
  lift();
  for (const owner of [a, b]) owner.evict('k');
  await world.run(1000);
  expect(await world.finish(slow.write('k', 'new'))).toBe(true);
});

test('a write that is under way as a drain begins succeeds, though another key is counted', async () => {
  const world = await World.formed({ shape: MANY_PARTITIONS });
  const [a, b, c] = world.nodes;
  const lift = delay(world, 1000, (m) => isPlain(m) && !m.isReply && m.from === a.address);
  const write = a.write('plain', 'new');
  await world.run(5);
  lift();
  await world.finish(count(b));
  void c.drainAndStop();
  expect(await world.finish(write)).toBe(true);
});

test('a new owner knows that it lacks the lineage of a round that took one round trip', async () => {
  const world = await World.formed({ size: 4, shape: MANY_PARTITIONS });
  stopBackgroundRepair(world);
  const [a, b, c] = world.ownersOf('k');
  await world.finish(count(a));
  await world.run(5);
  const deaf = lose(world, (m) => isRound(m) && m.isReply && m.to === a.address);
  const outcome = count(a).catch((error) => error);
  await world.run(20);
  expect(await world.finish(b.read('k'))).toBe('2');
  for (const owner of [b, c]) owner.evict('k');
  lose(world, (m) => m.method === 'marks' && !m.isReply && m.to === a.address);
  lose(world, (m) => isRound(m) && m.to === c.address);
  await world.finish(b.drainAndStop());
  deaf();
  expect(await world.finish(outcome)).toBeInstanceOf(OutcomeUnknownError);
});

test('a round that reached only its own node is not taken for done once the round that overrode it is evicted', async () => {
  const world = await World.formed();
  const [a, b, c] = world.nodes;
  stopBackgroundRepair(world);
  const unsent = lose(world, (m) => isAccept(m) && !m.isReply && m.from === a.address);
  const outcome = count(a).catch((error) => error);
  await world.run(300);
  const apart = lose(world, (m) => isRound(m) && !m.isReply && m.to === a.address);
  expect((await add(world, b)).value).toBe(1n);
  for (const owner of [b, c]) owner.evict('k');
  unsent();
  apart();
  expect(await world.finish(outcome)).toBeInstanceOf(OutcomeUnknownError);
});

describe('consistency=all on a key in atomic use', () => {
  const CALLS = {
    write: (node) => put(node, '2', 'all'),
    increment: (node) => node.core.values.update(KEY, increment(1n, 0), 'all'),
  };

  describe.each(Object.entries(CALLS))('a %s', (_name, call) => {
    async function counted() {
      const world = await World.formed();
      stopBackgroundRepair(world);
      await add(world, world.nodes[0]);
      await world.run(5);
      return world;
    }

    test('is on every owner when it is acknowledged, once, though one missed its round', async () => {
      const world = await counted();
      const [a, , c] = world.nodes;
      world.agenda.after(
        50,
        lose(world, (m) => isAccept(m) && m.to === c.address),
      );
      await world.finish(call(a));
      expect(world.nodes.map((node) => node.holds('k'))).toEqual(['2', '2', '2']);
    });

    test('ends as unknown if one owner never takes it, and holds up no other update', async () => {
      const world = await counted();
      const [a, , c] = world.nodes;
      lose(world, (m) => isAccept(m) && m.to === c.address);
      const outcome = call(a).catch((error) => error);
      await world.run(20);
      const startedAt = world.now;
      expect((await add(world, a)).value).toBe(3n);
      expect(world.now - startedAt).toBeLessThan(10);
      expect(await world.finish(outcome)).toBeInstanceOf(OutcomeUnknownError);
    });

    test('changes nothing while an owner is known to be down', async () => {
      const world = await counted();
      const [a, , c] = world.nodes;
      c.crash();
      await world.run(2000);
      await expect(world.finish(call(a))).rejects.toBeInstanceOf(UnavailableError);
      expect(a.holds('k')).toBe('1');
    });
  });
});

test('a purge at consistency=all needs every owner', async () => {
  const world = await World.formed();
  const [a, , c] = world.nodes;
  await world.finish(a.core.purge(prefixMark(KEY), 'all'));
  lose(world, (m) => m.method === 'marks' && m.to === c.address);
  await expect(world.finish(a.core.purge(prefixMark(KEY), 'all'))).rejects.toThrow('needs all the owners');
});

test('a plain write that goes by a round counts as one write', async () => {
  const world = await World.formed();
  const [a, b] = world.nodes;
  await add(world, a);
  await world.finish(put(b, '7'));
  expect(b.core.counts().writes).toEqual({ attempted: 1, acknowledged: 1 });
});

test('the rounds of one turn share their messages', async () => {
  const world = await World.formed();
  const [a] = world.nodes;
  stopBackgroundRepair(world);
  world.wires.sent.clear();
  await world.finish(
    Promise.all(Array.from({ length: 200 }, (_, at) => a.core.values.update(idOf(`c${at}`), increment(1n, 0)))),
  );
  expect(world.wires.sent.get('values')).toBe(4);
  expect([...world.wires.sent.keys()].filter((method) => method.startsWith('round.'))).toEqual([]);
});
