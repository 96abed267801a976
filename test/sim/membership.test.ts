import { describe, expect, test } from 'vitest';
import type { View } from '../../src/cluster/view.js';
import { delay, KEYS, lose, MANY_PARTITIONS, memberIds, readAll, startLoad, writeAll } from './script.js';
import { World } from './world.js';

const formed = (options = {}) => World.formed({ shape: MANY_PARTITIONS, ...options });

describe('agreement', () => {
  test('a proposal that a majority accepted stands, though its proposer dies before telling anyone', async () => {
    const world = await formed({ size: 5 });
    const [leader, second] = world.nodes;
    let proposed: View | undefined;
    lose(world, (m) => {
      const isAcceptance = m.method === 'vote' && m.isReply && m.to === leader.address && m.request.proposal;
      if (isAcceptance) proposed = m.request.proposal;
      return isAcceptance;
    });
    const [joiner] = world.add();
    await world.until(() => proposed, 5000, 'the proposal');
    leader.crash();
    joiner.crash();
    await world.until(() => second.core.progress().view === 2, 5000, 'the next view');
    expect(memberIds(second)).toEqual(proposed.members.map(({ id }) => id));
    expect(memberIds(second)).toContain(joiner.id);
  });

  test('a restarted node has no vote in the view that it has forgotten', async () => {
    const world = await formed();
    const [a, b, c] = world.nodes;
    c.pause(2000);
    b.restart();
    await world.run(1900);
    expect(a.core.progress().view).toBe(1);
    await world.settle();
  });

  test('a dead member is replaced after the grace period, and its share is copied again', async () => {
    const world = await formed({ size: 4, deadAfterMs: 20_000 });
    const [a, , , dead] = world.nodes;
    await writeAll(world, a, 'kept');
    dead.crash();
    await world.run(18_000);
    expect(memberIds(a)).toContain(dead.id);
    await world.settle(world.nodes.slice(0, 3), 5000);
    for (const node of world.nodes.slice(0, 3)) expect(KEYS.filter((key) => !node.holds(key))).toEqual([]);
  });

  test('a dead member stays while there is nobody to take its place', async () => {
    const world = await formed();
    const [a, , dead] = world.nodes;
    dead.crash();
    await world.run(60_000);
    expect(a.core.topology.members().map(({ state }) => state)).toEqual(['alive', 'alive', 'dead']);
    const [fresh] = world.add();
    await world.settle([...world.nodes.slice(0, 2), fresh]);
  });

  test('a joiner that dies does not take a lone node down with it', async () => {
    const world = await formed({ size: 1 });
    const [a] = world.nodes;
    await writeAll(world, a, 'kept');
    lose(world, ({ method }) => method === 'values.list');
    const [joiner] = world.add();
    await world.until(() => memberIds(a).length === 2, 5000, 'the join');
    joiner.crash();
    await world.settle([a], 6000);
    expect(await readAll(world, a)).toEqual(['kept']);
  });

  test('a second node with the id of a living one stays out', async () => {
    const world = await formed();
    const [twin] = world.add();
    twin.crash();
    twin.id = 'n2';
    twin.start();
    await world.run(30_000);
    expect(world.nodes.map((node) => node.phase)).toEqual(['ready', 'ready', 'ready', 'joining']);
    expect(world.nodes[0].core.progress().view).toBe(1);
  });
});

describe('failure detection', () => {
  test.each([0, 3])('a pause of 8 s on node %i changes no view', async (index) => {
    const world = await formed({ size: 5 });
    world.nodes[index].pause(8000);
    await world.run(30_000);
    expect(world.nodes.map((node) => node.core.progress().view)).toEqual([1, 1, 1, 1, 1]);
  });

  test('a leader that cannot hear one member does not have it thrown out', async () => {
    const world = await formed({ size: 5 });
    world.cutOneWay([world.nodes[4]], [world.nodes[0]]);
    await world.run(60_000);
    expect(world.nodes.map((node) => node.core.progress().view)).toEqual([1, 1, 1, 1, 1]);
  });

  test('a node that was thrown out comes back as a new member', async () => {
    const world = await formed({ size: 4 });
    const [a, , , sleeper] = world.nodes;
    await writeAll(world, a, 'old');
    sleeper.pause(15_000);
    await world.run(14_000);
    expect(memberIds(a)).not.toContain(sleeper.id);
    await writeAll(world, a, 'new');
    await world.settle();
    expect(await readAll(world, sleeper)).toEqual(['new']);
  });
});

describe('leases', () => {
  test('the side without a majority stops, except for consistency=one', async () => {
    const world = await formed({ size: 5 });
    const [a, b, c] = world.nodes;
    await writeAll(world, a, 'old');
    const key = KEYS.find((each) => [a, b].every((node) => world.ownersOf(each).includes(node)));
    world.isolate(a, b);
    await world.run(3200);
    expect(a.phase).toBe('no-majority');
    expect(await readAll(world, a)).toEqual(['unavailable']);
    expect(await world.finish(a.read(key, 'one'))).toBe(`${key}:old`);
    await world.run(5500);
    await writeAll(world, c, 'new');
  });
});

describe('formation', () => {
  test('a minority of the seeds never forms, and a majority does after a lease', async () => {
    const world = new World({ size: 0 });
    const seeds = ['n1', 'n2', 'n3'];
    const [a] = world.add(1, { seeds });
    await world.run(30_000);
    expect(a.phase).toBe('forming');
    world.add(1, { seeds });
    await world.run(3000);
    expect(a.phase).toBe('forming');
    await world.settle(undefined, 2000);
  });

  test('nodes that start together form once, whichever is ready to found first', async () => {
    for (let seed = 1; seed <= 100; seed++) {
      const formations = new Set();
      await World.formed({ seed, size: 5, trace: (line) => formations.add(line.match(/"formation":"(\w+)"/)?.[1]) });
      formations.delete(undefined);
      expect(formations.size).toBe(1);
    }
  });

  test('two nodes that each found with the same third end up in one formation', async () => {
    for (let seed = 1; seed <= 20; seed++) {
      const world = new World({ seed, size: 0 });
      world.add(2, { seeds: ['n3'] });
      world.add(1, { seeds: [] });
      await world.settle(undefined, 8000);
    }
  });

  test('a node joins by naming any one member', async () => {
    const world = await formed();
    world.add(1, { seeds: ['n3'] });
    await world.settle();
    expect(memberIds(world.nodes[0])).toHaveLength(4);
  });

  test('a first node that has no seeds rejoins its cluster after a restart', async () => {
    const world = new World({ size: 0, shape: MANY_PARTITIONS });
    const [first] = world.add(1, { seeds: [] });
    world.add(2, { seeds: ['n1'] });
    await world.settle();
    await writeAll(world, first, 'kept');
    first.restart();
    await world.settle();
    expect(await readAll(world, first)).toEqual(['kept']);
  });

  test.each([
    { tookWrites: false, afterwards: ['old'] },
    { tookWrites: true, afterwards: ['miss'] },
  ])('a smaller formation joins the larger (it took writes: $tookWrites)', async ({ tookWrites, afterwards }) => {
    const world = await formed();
    const [a] = world.nodes;
    const { formation } = a;
    await writeAll(world, a, 'old');
    const [stray] = world.add(1, { seeds: [] });
    const mend = world.isolate(stray);
    await world.settle([stray]);
    if (tookWrites) await writeAll(world, stray, 'new', KEYS.slice(0, 1));
    mend();
    await world.settle();
    expect(stray.formation).toBe(formation);
    expect(await readAll(world, stray)).toEqual(afterwards);
  });

  test('a cluster whose nodes all come back on new addresses forms again', async () => {
    const world = await formed();
    for (const node of world.nodes) node.restart(`${node.id}-moved`);
    await world.settle(undefined, 5000);
    await writeAll(world, world.nodes[1], 'new');
  });

  test.each([
    { size: 2, restarted: 1, moved: false },
    { size: 3, restarted: 2, moved: false },
    { size: 3, restarted: 2, moved: true },
    { size: 5, restarted: 3, moved: false },
  ])('$restarted of $size restart at once (new addresses: $moved): it forms anew, empty', async (schedule) => {
    const world = await formed({ size: schedule.size });
    const [survivor, ...others] = world.nodes;
    await writeAll(world, survivor, 'old');
    for (const node of others.slice(-schedule.restarted)) node.restart(schedule.moved ? `${node.id}-moved` : undefined);
    await world.settle(undefined, 9000);
    expect(await readAll(world, survivor)).toEqual(['miss']);
  });

  test('two of three die and only one returns: the two that run serve again', async () => {
    const world = await formed();
    const [a, b, c] = world.nodes;
    b.crash();
    c.crash();
    await world.run(20_000);
    b.start();
    await world.settle([a, b], 9000);
  });

  test('a member that wakes from a long pause does not pull down the formation that replaced its own', async () => {
    const world = await formed();
    const [a, b, sleeper] = world.nodes;
    sleeper.pause(20_000);
    b.restart();
    await world.settle([a, b], 15_000);
    await writeAll(world, a, 'kept');
    await world.settle();
    expect(await readAll(world, sleeper)).toEqual(['kept']);
  });
});

describe('one node is nothing', () => {
  const FAULTS = {
    killed: (node) => node.crash(),
    paused: (node) => node.pause(6000),
    restarted: (node) => node.restart(),
    drained: (node) => void node.drainAndStop(),
    'cut off': (node, world) => world.agenda.after(13_000, world.isolate(node)),
    slow: (node, world) => delay(world, 400, ({ from }) => from === node.address),
  };

  describe.each([3, 5])('among %i', (size) => {
    test.each(Object.keys(FAULTS))('the first node is %s: no error and no miss on the others', async (fault) => {
      const world = await formed({ size });
      const [victim, ...others] = world.nodes;
      await writeAll(world, victim, 'first');
      const load = startLoad(world, () => others);
      await world.run(500);
      FAULTS[fault](victim, world);
      await world.run(16_000);
      const tally = await load.stop();
      expect(tally).toMatchObject({ errors: 0, misses: 0 });
      // Simulated time, so this is exact.
      expect(tally.slowestMs).toBeLessThan(250);
      expect(world.violations()).toEqual([]);
    });
  });

  test('a cluster grows through 1, 2, 3 and 50 nodes and shrinks back, losing nothing', async () => {
    const world = await formed({ size: 1, shape: { partitionCount: 128, ringPointsPerNode: 8 } });
    const [first] = world.nodes;
    await writeAll(world, first, 'first');
    const load = startLoad(world, () => [first]);
    for (const size of [2, 3, 50]) {
      world.add(size - world.nodes.length, { seeds: ['n1'] });
      await world.settle();
    }
    for (const size of [3, 2, 1]) {
      const results = await world.finish(Promise.all(world.active.slice(size).map((node) => node.drainAndStop())));
      expect(new Set(results)).toEqual(new Set(['left']));
      await world.settle();
    }
    expect(await load.stop()).toMatchObject({ errors: 0, misses: 0 });
    expect(KEYS.filter((key) => !first.holds(key))).toEqual([]);
    expect(world.violations()).toEqual([]);
  });

  test('nodes that all drain at once do not wait for each other', async () => {
    const world = await formed();
    const results = await world.finish(Promise.all(world.nodes.map((node) => node.core.drain())), 2000);
    expect(results).toContain('stranded');
  });
});

test('copies spread over zones, so a whole zone may go', async () => {
  const world = new World({ size: 0, shape: MANY_PARTITIONS });
  const zones = ['a', 'b', 'c'].map((zone) => world.add(2, { zone }));
  await world.settle();
  for (const key of KEYS) {
    expect(zones.map((zone) => world.ownersOf(key).filter((owner) => zone.includes(owner)).length)).toEqual([1, 1, 1]);
  }
  await writeAll(world, zones[1][0], 'kept');
  for (const node of zones[0]) node.crash();
  expect(await readAll(world, zones[1][0])).toEqual(['kept']);
});
