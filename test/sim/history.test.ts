import { describe, expect, test } from 'vitest';
import { BuildUsage } from '../../src/artifacts/usage.js';
import { InvalidError, OutcomeUnknownError } from '../../src/base/errors.js';
import { HISTORY_ROWS_MAX, History } from '../../src/cluster/history/history.js';
import { departedIn } from '../../src/management/departed.js';
import { reportHistory } from '../../src/management/history.js';
import { TeamLedger } from '../../src/management/stats/team-ledger.js';
import { type SimNode, World, type WorldOptions } from './world.js';

const SEEDS = [1, 2];
const SEEN_BY_ANY = ['values-lost', 'majority-back'];
const reader = (tenant = 'shop', more = {}) => ({ id: 'reader', scopes: ['read'], tenant, ...more });

async function formed(options: WorldOptions, firstRelease: string[] = []) {
  const parts = new Map();
  const world = new World({
    ...options,
    size: 0,
    tamper(core, { network, runtime }) {
      if (firstRelease.includes(core.topology.self.id)) return;
      const host = { run: `run-${parts.size}`, network, runtime, versions: core.versions };
      const usage = new BuildUsage();
      const ledger = new TeamLedger(host, core.membership, usage);
      parts.set(core, { history: new History(host, core.membership), usage, ledger });
    },
  });
  for (const id of firstRelease) world.wires.firstRelease.add(id);
  world.add(options.size ?? 3);
  await world.settle();
  await world.run(1000);
  const partsOf = (node: SimNode) => parts.get(node.core);
  const eventsAt = (node: SimNode, identity = reader()) => reportHistory(partsOf(node).history, identity).events;
  const founding = world.nodes.map(({ id }) => `${id} joined`);

  /** What has happened since the start, on which all running nodes must agree. */
  async function story() {
    await world.run(2000);
    const [first, ...others] = world.active.filter((node) => node.process.alive && partsOf(node));
    for (const node of others) expect(eventsAt(node)).toEqual(eventsAt(first));
    const lines = eventsAt(first).map(({ node, event }) => (SEEN_BY_ANY.includes(event) ? event : `${node} ${event}`));
    expect(lines.slice(0, founding.length).sort()).toEqual(founding);
    return lines.slice(founding.length);
  }

  function departedAt(node: SimNode) {
    const ids = node.core.topology.members().map(({ id }) => id);
    const departed = departedIn(partsOf(node).history.changes(), ids, node.process.wallUs() / 1000);
    return departed.map(({ id, state }) => `${id} ${state}`);
  }

  const purge = (node: SimNode, id: string, tenant: string, target: object, work = Promise.resolve()) =>
    partsOf(node).history.recordPurge({ id, tenant }, { what: 'keys', ...target }, work);
  return { world, nodes: world.nodes, partsOf, eventsAt, story, departedAt, purge };
}

describe.each(SEEDS)('each event comes once, on every node (seed %i)', (seed) => {
  test('a crash, the removal and the return', async () => {
    const { world, nodes, story, eventsAt, departedAt } = await formed({ seed, size: 4 });
    const crashedAtMs = nodes[1].process.wallUs() / 1000;
    nodes[0].crash();
    await world.run(15_000);
    expect(await story()).toEqual(['n1 down', 'n1 removed']);
    expect(Date.parse(eventsAt(nodes[1]).at(-2).at) - crashedAtMs).toSatisfy((ms) => ms >= 0 && ms < 2500);
    expect(departedAt(nodes[1])).toEqual(['n1 lost']);
    nodes[0].start();
    await world.settle();
    expect(await story()).toEqual(['n1 down', 'n1 removed', 'n1 up']);
    expect(departedAt(nodes[1])).toEqual([]);
  });

  test('two pauses, and a restart that is over before anyone misses the node', async () => {
    const { world, nodes, story } = await formed({ seed });
    for (const _ of [1, 2]) {
      nodes[1].pause(4000);
      await world.run(8000);
    }
    nodes[1].restart();
    await world.settle();
    expect(await story()).toEqual(['n2 down', 'n2 up', 'n2 down', 'n2 up', 'n2 down', 'n2 up']);
  });

  test('a join and a drain', async () => {
    const { world, nodes, story, departedAt } = await formed({ seed });
    world.add();
    await world.settle();
    await world.finish(nodes[0].drainAndStop());
    expect(await story()).toEqual(['n4 joined', 'n1 draining', 'n1 left']);
    expect(departedAt(nodes[1])).toEqual(['n1 left']);
  });

  test.each([5000, 20_000])('a node that is cut off for %i ms does not put the others down', async (ms) => {
    const { world, nodes, story } = await formed({ seed, size: 4 });
    const mend = world.isolate(nodes[0]);
    await world.run(ms);
    mend();
    await world.settle();
    const removal = ms > 10_000 ? ['n1 removed'] : [];
    expect((await story()).sort()).toEqual(['n1 cut-off', 'n1 down', ...removal, 'n1 up']);
  });

  test('one bad link is no event', async () => {
    const { world, nodes, story } = await formed({ seed });
    world.cutOneWay([nodes[0]], [nodes[1]]);
    await world.run(8000);
    world.wires.heal();
    expect(await story()).toEqual([]);
  });

  test.each([0, 5000])('the majority is lost for %i ms, and all values with it', async (ms) => {
    const { world, nodes, story } = await formed({ seed });
    for (const node of nodes.slice(1)) node.crash();
    await world.run(ms);
    for (const node of nodes.slice(1)) node.start();
    await world.run(1000);
    await world.settle();
    const lines = await story();
    expect(lines.slice(0, 3).sort()).toEqual(['n1 majority-lost', 'n2 down', 'n3 down']);
    expect(lines.slice(3).sort()).toEqual(['majority-back', 'n2 up', 'n3 up', 'values-lost']);
  });

  test('a majority that was only paused loses no values', async () => {
    const { world, nodes, story } = await formed({ seed, size: 4 });
    for (const node of nodes.slice(2)) node.pause(5000);
    await world.run(8000);
    const lines = ['majority-back', 'n1 majority-lost', 'n3 down', 'n3 up', 'n4 down', 'n4 up'];
    expect((await story()).sort()).toEqual(lines);
  });

  test.each([0, 8000])('the survivors of a majority that is lost for %i ms do not put each other down', async (ms) => {
    const { world, nodes, story } = await formed({ seed, size: 4 });
    for (const node of nodes.slice(0, 2)) node.crash();
    await world.run(ms);
    for (const node of nodes.slice(0, 2)) node.start();
    await world.run(1000);
    await world.settle();
    const lines = ['majority-back', 'n1 down', 'n1 up', 'n2 down', 'n2 up', 'n3 majority-lost', 'values-lost'];
    expect((await story()).sort()).toEqual(lines);
  });

  test.each([2, 4, 6])('an even split of %i nodes loses the majority once, and puts no node down', async (size) => {
    const { world, nodes, story, eventsAt } = await formed({ seed, size });
    const mend = world.isolate(...nodes.slice(0, size / 2));
    await world.run(6000);
    // Until it is mended, a node cannot tell the split from a crash of the other side.
    const down = eventsAt(nodes[0]).flatMap(({ node, event }) => (event === 'down' ? node : []));
    expect(down.sort()).toEqual(nodes.slice(size / 2).map(({ id }) => id));
    mend();
    await world.settle();
    const events = (await story()).map((line) => line.split(' ').at(-1));
    expect(events).toEqual(['majority-lost', 'cut-off', 'majority-back']);
  });

  test('a node that dies in an even split is down', async () => {
    const { world, nodes, story } = await formed({ seed, size: 4 });
    const mend = world.isolate(nodes[0], nodes[1]);
    await world.run(3000);
    nodes[3].crash();
    await world.run(1000);
    mend();
    await world.run(2000);
    expect((await story()).filter((line) => /down|up/.test(line))).toEqual(['n4 down']);
  });

  test('the majority is back though the node that told of its loss has died', async () => {
    const { world, nodes, story } = await formed({ seed, size: 5 });
    for (const node of nodes.slice(2)) node.pause(7000);
    await world.run(4000);
    nodes[0].crash();
    await world.run(5000);
    expect((await story()).filter((line) => line.includes('majority'))).toEqual(['n1 majority-lost', 'majority-back']);
  });

  test('a rolling restart loses nothing, and nobody is missed after it', async () => {
    const { world, nodes, story, departedAt } = await formed({ seed });
    for (const node of nodes) {
      await world.finish(node.terminate());
      node.start();
      await world.settle();
    }
    expect(await story()).toEqual(nodes.flatMap(({ id }) => [`${id} draining`, `${id} left`, `${id} joined`]));
    expect(departedAt(nodes[0])).toEqual([]);
  });
});

test('partitions that lose most of their owners are named by their share', async () => {
  const { world, nodes, story, eventsAt } = await formed({
    size: 5,
    shape: { partitionCount: 32, ringPointsPerNode: 8 },
  });
  const owners = Array.from({ length: 32 }, (_, at) => nodes[0].core.topology.route(at).ownerIds);
  const lost = owners.filter((ids) => ids.includes('n4') && ids.includes('n5')).length;
  for (const node of nodes.slice(3)) node.crash();
  await world.run(20_000);
  await story();
  expect(eventsAt(nodes[0]).filter(({ event }) => event === 'values-lost')).toMatchObject([{ share: lost / 32 }]);
});

test('a lost node is missed until another takes its place', async () => {
  const { world, nodes, departedAt } = await formed({ size: 4 });
  nodes[3].crash();
  nodes[3].retired = true;
  await world.run(15_000);
  expect(departedAt(nodes[0])).toEqual(['n4 lost']);
  world.add();
  await world.settle();
  expect(departedAt(nodes[0])).toEqual([]);
});

test("history and the teams' figures outlast every node in turn, and nothing counts twice", async () => {
  const { world, nodes, story, partsOf, purge } = await formed({});
  await purge(nodes[0], 'ada', 'shop', { tag: 'red' });
  for (const node of nodes) {
    partsOf(node).usage.hit({ tenant: 'shop', kind: 'turbo', team: 'web' }, 1000);
    await world.run(500);
    node.restart();
    await world.settle();
  }
  expect(await story()).toEqual(['n1 purge', ...nodes.flatMap(({ id }) => [`${id} down`, `${id} up`])]);
  for (const node of nodes) {
    expect(partsOf(node).ledger.totals('shop', [])).toMatchObject([{ team: 'web', hits: 3, savedMs: 3000 }]);
    expect(partsOf(node).ledger.totals('other', [])).toEqual([]);
  }
});

test('a purge that reached one peer before its node died reaches all', async () => {
  const { world, nodes, story, purge } = await formed({});
  world.cutOneWay([nodes[0]], [nodes[2]]);
  await purge(nodes[0], 'ada', 'shop', { tag: 'red' });
  await world.run(10);
  nodes[0].crash();
  await world.run(3000);
  expect(await story()).toEqual(['n1 purge', 'n1 down']);
});

test("a flood of purges pushes out only its sender's own", async () => {
  const { world, nodes, eventsAt, purge } = await formed({});
  await purge(nodes[0], 'ada', 'shop', { prefix: 'x'.repeat(1000) });
  await purge(nodes[0], 'bob', 'other', { tag: 'theirs' });
  for (let count = 0; count < 3 * HISTORY_ROWS_MAX.purges; count++) {
    await purge(nodes[count % 3], 'app', 'shop', { tag: `${count}` });
    if (count % 100 === 0) await world.run(10);
  }
  await world.run(1000);
  for (const node of nodes) {
    const events = eventsAt(node);
    expect(events.length).toBeLessThanOrEqual(3 + HISTORY_ROWS_MAX.purges);
    expect(events.slice(0, 4).map(({ event, prefix }) => prefix ?? event)).toEqual([
      'joined',
      'joined',
      'joined',
      `${'x'.repeat(256)}…`,
    ]);
    expect(events.map(({ tag }) => tag)).toContain(`${3 * HISTORY_ROWS_MAX.purges - 1}`);
    expect(events.map(({ tag }) => tag)).not.toContain('theirs');
    expect(eventsAt(node, reader('other')).slice(3)).toMatchObject([{ by: 'bob', tag: 'theirs' }]);
  }
});

test('a stream of purges goes to the peers in a few batches', async () => {
  const { world, nodes, eventsAt, purge } = await formed({});
  let calls = 0;
  world.wires.add(({ method, isReply }) => void (!isReply && method === 'history.purges.rows' && calls++));
  for (let count = 0; count < 200; count++) {
    await purge(nodes[0], 'app', 'shop', { tag: `${count}` });
    await world.run(5);
  }
  await world.run(300);
  expect(eventsAt(nodes[2])).toHaveLength(3 + 200);
  expect(calls).toSatisfy((count) => count > 0 && count <= 16);
});

test('a reader with a key prefix sees only the purges that surely touch its keys', async () => {
  const { nodes, eventsAt, purge } = await formed({ size: 1 });
  const targets = [{ prefix: 'app:cart:' }, { prefix: 'a' }, {}, { prefix: 'bank:' }, { tag: 'app:' }];
  for (const target of targets) await purge(nodes[0], 'ada', 'shop', target);
  expect(eventsAt(nodes[0], reader('shop', { keyPrefix: 'app:' })).slice(1)).toMatchObject(targets.slice(0, 3));
});

test('a refused purge leaves no record, and one that may have happened says so', async () => {
  const { nodes, eventsAt, purge } = await formed({ size: 1 });
  for (const error of [new InvalidError(), new OutcomeUnknownError()]) {
    await expect(purge(nodes[0], 'ada', 'shop', { tag: 'red' }, Promise.reject(error))).rejects.toBe(error);
  }
  expect(eventsAt(nodes[0]).slice(1)).toMatchObject([{ event: 'purge', outcome: 'unknown' }]);
});

test('an idle cluster sends nothing for it, and a node of the first release never gets any', async () => {
  const { world, nodes, story, partsOf, purge } = await formed({ size: 4 }, ['n1']);
  const receivers: string[] = [];
  world.wires.add(
    ({ to, method, isReply }) => void (!isReply && /^(history|teams)\./.test(method) && receivers.push(to)),
  );
  await purge(nodes[1], 'ada', 'shop', { tag: 'red' });
  partsOf(nodes[1]).usage.miss({ tenant: 'shop', kind: 'turbo', team: 'web' });
  nodes[0].pause(4000);
  await world.run(6000);
  expect(await story()).toEqual(['n2 purge', 'n1 down', 'n1 up']);
  expect(new Set(receivers.splice(0))).toEqual(new Set(['n2', 'n3', 'n4']));
  await world.run(60_000);
  expect(receivers).toEqual([]);
});

test('a drain counts down as the others fetch', async () => {
  const world = await World.formed({ size: 4, shape: { partitionCount: 256, ringPointsPerNode: 8 } });
  world.wires.add(({ method }) => (method === 'ping' ? undefined : 300));
  const { core } = world.nodes[0];
  const counts = [core.topology.members()[0].partitions];
  void core.drain();
  await world.until(
    () => counts.push(core.progress().partitionsToHandOver) > 0 && counts.at(-1) === 0,
    60_000,
    'the drain',
  );
  expect(counts).toEqual(counts.toSorted((a, b) => b - a));
  expect(new Set(counts).size).toBeGreaterThan(4);
});
