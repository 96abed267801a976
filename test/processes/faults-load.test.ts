// Faults under load. Every history goes to the checker.
import { expect, onTestFinished, test, vi } from 'vitest';
import { eventually, withCluster } from '../support/cluster.js';
import { drain, expectValues, membersOf, storeValues, waitMissed, waitRemoved } from '../support/contents.js';
import { withLinks } from '../support/links.js';
import { Load } from '../support/load.js';
import { metricSum } from '../support/metrics.js';

// Each test waits for several hand-overs, which a busy machine stretches.
vi.setConfig({ testTimeout: 300_000 });

const env = { SHOAL_MAX_MEMORY: '256MiB', SHOAL_DEAD_AFTER: '4s' };

function createLoad(options: Load['options']) {
  const load = new Load(options);
  onTestFinished(() => load.stop());
  return load;
}

function expectFlawless(load: Load, through?: Parameters<Load['tally']>[0]) {
  const { errors, misses } = load.tally(through);
  expect({ errors: errors.slice(0, 5), misses }).toEqual({ errors: [], misses: 0 });
  expect(load.history.violations()).toEqual([]);
}

test('five nodes give no stale read through a pause, a cut, a kill and two restarts at once, and then serve in full', () =>
  withLinks({ size: 5, env }, async (cluster, links) => {
    const { nodes } = cluster;
    const [first, second, third, fourth, fifth] = nodes;
    const load = createLoad({ keyCount: 100, deleteShare: 0.1 });
    await load.fill(first);
    load.start(nodes);
    await load.served(nodes);
    // Some of them go to an owner of the key, and some ask one.
    await eventually(async () => (await metricSum(nodes, 'shoal_value_reads_total', { path: 'local' })) > 200);

    first.pause();
    await waitMissed(second, first);
    await load.served([second, third, fourth, fifth]);
    first.resume();
    await load.served(nodes);

    // Clients still reach it, and it still holds what the others go on to replace.
    links.cut(second);
    await waitRemoved(first, second);
    await load.served([first, third, fourth, fifth]);
    await eventually(() => expect(load.tally([second]).errors.join()).toContain(': 503 '));
    links.heal();

    await third.kill();
    await load.served([first, fourth, fifth]);
    third.start();
    await cluster.waitReady();

    await Promise.all([fourth.kill(), fifth.kill()]);
    fourth.start();
    fifth.start();
    await cluster.waitReady();
    await load.served(nodes);
    await load.stop();

    const before = load.tally();
    await load.fill(fifth);
    for (const node of nodes) await Promise.all(load.keys.map((key) => load.get(node, key)));
    expect(load.tally().hits - before.hits).toBe(nodes.length * load.keys.length);
    expect(before.hits).toBeGreaterThan(before.misses);
    expect(load.history.violations()).toEqual([]);
  }));

test.each(['killed', 'paused'])('one of five %s causes no error and no miss on the other four', (fault) =>
  withCluster({ size: 5, env }, async (cluster) => {
    // The first node is the one that proposes views.
    const [victim, ...others] = cluster.nodes;
    const load = createLoad({ keyCount: 200 });
    await storeValues(victim, 2000);
    await load.fill(victim);
    load.start(cluster.nodes);
    await load.served(cluster.nodes);

    if (fault === 'killed') await victim.kill();
    else victim.pause();
    await waitMissed(others[0], victim);
    await expectValues(others[0], 2000);
    await waitRemoved(others[0], victim);
    await expectValues(others[1], 2000);
    await load.served(others);

    if (fault === 'killed') victim.start();
    else victim.resume();
    await load.served(cluster.nodes);
    await cluster.waitReady();
    await load.stop();
    await expectValues(victim, 2000);
    expectFlawless(load, others);
  }),
);

test('a cluster grows from one node to five and is drained back to one, with no key lost and no read stale', () =>
  withCluster({ size: 1, env: { SHOAL_MAX_MEMORY: '256MiB' } }, async (cluster) => {
    const load = createLoad({ keyCount: 200 });
    await storeValues(cluster.nodes[0], 2000);
    await load.fill(cluster.nodes[0]);
    load.start(cluster.nodes);
    while (cluster.nodes.length < 5) {
      const added = await cluster.add();
      load.start([added]);
      await load.served([added], 20);
    }
    await cluster.waitReady();

    // Oldest first, so that the last node has every key from a hand-over.
    const last = cluster.nodes[4];
    for (const node of cluster.nodes.slice(0, 4)) {
      await load.stop([node]);
      await drain(node);
      await node.kill();
      await load.served([last], 20);
    }
    await load.stop();
    await eventually(async () => expect(await membersOf(last)).toMatchObject([{ ID: last.id }]));
    await expectValues(last, 2000);
    await Promise.all(load.keys.map((key) => load.get(last, key)));
    expectFlawless(load);
  }));
