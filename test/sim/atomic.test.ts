import { describe, expect, test } from 'vitest';
import { OutcomeUnknownError } from '../../src/base/errors.js';
import { increment, replaceIf, takeLease, touch } from '../../src/kv/atomic/updates.js';
import { INLINE_VALUE_BYTES } from '../../src/kv/limits.js';
import { readOne } from '../support/promised-values.js';
import { AtomicClients, contentOf } from './atomic-clients.js';
import { isAccept } from './batches.js';
import { FAULTS as ALL_FAULTS } from './faults.js';
import { behindTheBackOf, KEYS, lose, MANY_PARTITIONS, readAll, stopBackgroundRepair, writeAll } from './script.js';
import { idOf, World } from './world.js';

const KEY = idOf('k');
const formed = (options = {}) => World.formed({ shape: MANY_PARTITIONS, ...options });
const update = (world, node, change) => world.finish(node.core.values.update(KEY, change));
const look = (world, node) => world.finish(readOne(node.core, KEY, 'quorum'));
const textIn = async (world, node) => (await look(world, node))?.value.toString();

function race(world, count, nodes, call) {
  const caller = async (_, index) => {
    await new Promise((resolve) => world.agenda.after(world.chance.between(0, 3), resolve));
    return call(nodes[index % nodes.length], index);
  };
  return world.finish(Promise.all(Array.from({ length: count }, caller)));
}

describe('conditional writes', () => {
  test('of 30 callers that race to create or to replace, one wins', async () => {
    for (let seed = 1; seed <= 20; seed++) {
      const world = await formed({ seed, size: 5 });
      let condition: object = { matchesNone: 'any' };
      for (let turn = 0; turn < 2; turn++) {
        const results = await race(world, 30, world.nodes, (node, index) =>
          node.core.values.update(KEY, replaceIf(condition, contentOf(index))),
        );
        const winner = results.findIndex(Boolean);
        expect(results.filter(Boolean)).toHaveLength(1);
        const found = await look(world, world.nodes[0]);
        expect([found.value.toString(), found.version]).toEqual([`${winner}`, results[winner]]);
        condition = { matches: [found.version] };
      }
    }
  });

  test('they and increments keep one order with plain writes, and none fails', async () => {
    for (let seed = 1; seed <= 30; seed++) {
      const world = await formed({ seed, size: 3 + (seed % 3) });
      const clients = new AtomicClients(world, 'k');
      await race(world, 20, world.nodes, async (node) => {
        for (let turn = 0; turn < 5; turn++) await clients.act(node);
      });
      expect(clients.disorder()).toBeUndefined();
      expect(clients.operations.filter(({ outcome }) => outcome === 'unknown')).toEqual([]);
    }
  });

  test('so do edits of a value that must be fetched first, under faults and with memory short', async () => {
    const { partition, oneWayPartition, selectiveDelay, weather, pause, crash } = ALL_FAULTS;
    const outcomes = { done: 0, refused: 0, unknown: 0 };
    let fetches = 0;
    for (let seed = 1; seed <= 12; seed++) {
      const world = await formed({ seed, size: 3 + (seed % 3), maxBytes: 8 << 20 });
      const clients = new AtomicClients(world, 'k', INLINE_VALUE_BYTES + 1);
      lose(world, (m) => m.method === 'round.fetch' && ++fetches % 7 === 0);
      for (let step = 0; step < 100; step++) {
        const alive = world.nodes.filter((node) => node.process.alive);
        const fault = world.chance.pick([partition, oneWayPartition, selectiveDelay, weather, pause, crash]);
        do void clients.act(world.chance.pick(alive));
        while (world.chance.odds(0.4));
        if (step % 40 === 10) fault(world, world.chance.pick(alive));
        await world.run(world.chance.pick([2, 20, 200]));
      }
      await world.run(10_000);
      expect(clients.disorder(), `seed ${seed}`).toBeUndefined();
      for (const { kind, outcome } of clients.operations) if (kind === 'increment') outcomes[outcome]++;
    }
    expect(Math.min(fetches, outcomes.done)).toBeGreaterThan(200);
    expect(Math.min(outcomes.refused, outcomes.unknown)).toBeGreaterThan(0);
  });

  test('an expired key is absent, and a refusal leaves a large value and its version alone', async () => {
    const world = await formed({ size: 5, maxBytes: 8 << 20 });
    const outsider = world.nodes.find((node) => !world.ownersOf('k').includes(node));
    await world.finish(outsider.write('k', 'large', { ttlMs: 1000, bytes: 100_000 }));
    const before = await look(world, outsider);
    const create = replaceIf({ matchesNone: 'any' }, contentOf('new'));
    expect(await update(world, outsider, create)).toBeUndefined();
    expect(await look(world, outsider)).toMatchObject({ version: before.version, value: before.value });
    await world.run(1100);
    expect(await update(world, outsider, create)).toBeDefined();
  });
});

describe('counters', () => {
  const FAULTS = {
    'left alone': () => {},
    killed: (node) => node.crash(),
    paused: (node) => node.pause(4000),
    restarted: (node) => node.restart(),
    drained: (node) => void node.drainAndStop(),
  };

  test.each(Object.keys(FAULTS))('1,000 racing increments give 1 to 1,000 while an owner is %s', async (fault) => {
    for (let seed = 1; seed <= 5; seed++) {
      const world = await formed({ seed, size: 4 });
      const [victim] = world.ownersOf('k');
      world.agenda.after(15, () => FAULTS[fault](victim));
      const others = world.nodes.filter((node) => node !== victim);
      const sums = await race(world, 50, others, async (node) => {
        const mine = [];
        while (mine.length < 20) mine.push(Number((await node.core.values.update(KEY, increment(1n, 0))).value));
        return mine;
      });
      expect(sums.flat().sort((a, b) => a - b)).toEqual(Array.from({ length: 1000 }, (_, index) => index + 1));
    }
  });

  test('an increment whose acknowledgements are lost is applied once, though another node builds on it', async () => {
    const world = await formed();
    const [a, b] = world.nodes;
    const lift = lose(world, (m) => isAccept(m) && m.isReply && m.to === a.address);
    const first = a.core.values.update(KEY, increment(1n, 0));
    await world.run(100);
    lift();
    expect(await update(world, b, increment(10n, 0))).toMatchObject({ value: 11n });
    expect(await world.finish(first)).toMatchObject({ value: 1n });
    expect(await textIn(world, b)).toBe('11');
  });

  test('when that cannot be found out, the error says so', async () => {
    const world = await formed();
    const [a] = world.nodes;
    lose(world, (m) => isAccept(m) && m.isReply);
    await expect(update(world, a, increment(1n, 0))).rejects.toBeInstanceOf(OutcomeUnknownError);
    expect(await textIn(world, a)).toBe('1');
  });

  test('many increments neither shorten nor extend the TTL', async () => {
    const world = await formed();
    const startedAt = world.now;
    for (let turn = 0; turn < 300; turn++) await update(world, world.nodes[turn % 3], increment(1n, 5000));
    expect((await look(world, world.nodes[0])).ttlMs / (startedAt + 5000 - world.now)).toBeCloseTo(1, 1);
  });

  test.each([
    ['1.5', 1n, 'not an integer'],
    ['', 1n, 'not an integer'],
    ['9007199254740991', 1n, 'overflow'],
    ['-9007199254740991', -1n, 'overflow'],
  ])('"%s" plus %s is refused as %s, and stays', async (text, by, refused) => {
    const world = await formed({ size: 1 });
    const [node] = world.nodes;
    await update(world, node, replaceIf({}, contentOf(text)));
    expect(await update(world, node, increment(by, 0))).toEqual({ refused });
    expect(await textIn(world, node)).toBe(text);
  });
});

test('a touch changes only the deadline', async () => {
  const world = await formed();
  const [a, b, c] = world.nodes;
  expect(await update(world, b, touch(1000))).toBeUndefined();
  await world.finish(a.write('k', 'kept', { ttlMs: 1000, tags: ['red'] }));
  const { version, origin } = await look(world, c);
  expect(await update(world, b, touch(60_000))).toBe(version);
  await world.run(5000);
  expect(await look(world, c)).toMatchObject({ version, origin, value: Buffer.from('kept') });
  await world.finish(a.purge({ tag: 'red' }));
  expect(await look(world, c)).toBeUndefined();
});

describe('refill leases', () => {
  const fill = (lease, tags = []) => replaceIf({ lease }, contentOf('loaded', 0, tags));

  test('one of 30 callers gets the lease, which reads take for a miss', async () => {
    const world = await formed({ size: 5 });
    const results = await race(world, 30, world.nodes, (node) => node.core.values.update(KEY, takeLease(5000)));
    const leases = results.filter((result) => result.lease);
    expect(leases).toHaveLength(1);
    expect(await look(world, world.nodes[1])).toBeUndefined();
    await world.finish(world.nodes[2].purge({ tag: 'unrelated' }));
    expect(await update(world, world.nodes[3], fill(leases[0].lease, ['red']))).toBeDefined();
    expect(await textIn(world, world.nodes[4])).toBe('loaded');
    expect(await update(world, world.nodes[0], takeLease(5000))).toEqual({ refused: 'present' });
  });

  test.each([
    ['a write', (node) => node.write('k', 'newer'), 'newer'],
    ['a delete', (node) => node.write('k', undefined), undefined],
    ['a purge by prefix', (node) => node.purge({ prefix: 'k' }), undefined],
    ['a purge by tag', (node) => node.purge({ tag: 'red' }), undefined],
    ['its running out', (node) => new Promise((resolve) => node.process.after(60_000, resolve)), undefined],
  ])('%s ends the lease', async (_name, event, afterwards) => {
    const world = await formed();
    const [a, b, c] = world.nodes;
    const { lease } = await update(world, a, takeLease(55_000));
    await world.finish(event(b), 70_000);
    await world.run(45_000);
    expect(await update(world, c, fill(lease, ['red']))).toBeUndefined();
    expect(await textIn(world, a)).toBe(afterwards);
  });
});

describe('purge', () => {
  const marksOffered = (world) => world.wires.sent.get('marks');

  test('it takes the matching keys, held or not, leaves the others, and frees their memory', async () => {
    const world = await formed({ size: 5 });
    const [a, b, c] = world.nodes;
    a.process.wallSkewMs = 3_600_000;
    await writeAll(world, a, 'old');
    const [matching, others] = [true, false].map((wanted) => KEYS.filter((key) => key.startsWith('key-1') === wanted));
    await world.finish(b.purge({ prefix: 'key-1' }));
    expect([await readAll(world, c, matching), await readAll(world, c, others)]).toEqual([['miss'], ['old']]);
    await world.run(12_000);
    expect(world.nodes.reduce((sum, node) => sum + node.core.store.stats().values, 0)).toBe(3 * others.length);
    c.process.wallSkewMs = -3_600_000;
    await writeAll(world, c, 'new', matching);
    expect(await readAll(world, a, matching)).toEqual(['new']);
  });

  test('an owner that missed it cannot serve the value with the help of one that holds an older, untagged one', async () => {
    const world = await formed();
    const [a, b, c] = world.nodes;
    stopBackgroundRepair(world);
    await world.finish(a.write('k', 'untagged'));
    await behindTheBackOf(world, a, () => b.write('k', 'tagged', { tags: ['red'] }));
    lose(world, (m) => m.method === 'marks' && m.to === c.address);
    await world.finish(b.purge({ tag: 'red' }));
    await world.run(200_000);
    expect(c.holds('k')).toBe('tagged');
    expect(await world.finish(c.read('k'))).toBeUndefined();
  });

  test('one that failed half-way ends up on every node', async () => {
    const world = await formed();
    const [a, b] = world.nodes;
    await writeAll(world, a, 'old');
    const lift = lose(world, (m) => m.method === 'marks' && m.request.marks.length > 0);
    expect(await world.finish(a.purge({ prefix: '' }))).toBe(false);
    expect(b.core.isHidden(KEY, 1, undefined)).toBe(false);
    lift();
    await world.run(21_000);
    expect(world.nodes.map((node) => node.core.isHidden(KEY, 1, undefined))).toEqual([true, true, true]);
  });

  test('its mark reaches a restarted owner, and goes once every member has swept', async () => {
    const world = await formed();
    const [a, b, c] = world.nodes;
    await writeAll(world, a, 'old');
    const lift = lose(world, (m) => m.method === 'marks' && m.to === c.address);
    await world.finish(a.purge({ prefix: '' }));
    await world.run(5);
    lift();
    a.restart();
    await world.settle();
    expect(a.core.isHidden(KEY, 1, undefined)).toBe(true);
    await world.run(200_000);
    expect(world.nodes.map((node) => node.core.isHidden(KEY, 1, undefined))).toEqual([false, false, false]);
    const offered = marksOffered(world);
    await world.run(60_000);
    expect([marksOffered(world), await readAll(world, b)]).toEqual([offered, ['miss']]);
  });
});
