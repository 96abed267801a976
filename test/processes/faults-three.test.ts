// Three nodes, so that each owns every key. Tests that need no cut share one cluster, and the last kills most of it.
import { setTimeout as sleep } from 'node:timers/promises';
import { afterAll, beforeAll, expect, onTestFinished, test, vi } from 'vitest';
import { type Cluster, eventually, startCluster, type TestNode } from '../support/cluster.js';
import {
  expectArtifacts,
  expectValues,
  membersOf,
  storeArtifact,
  storeArtifacts,
  storeValues,
  waitMissed,
} from '../support/contents.js';
import { withLinks } from '../support/links.js';
import { Load } from '../support/load.js';
import { metricSum } from '../support/metrics.js';

// Several hand-overs in a row, which a busy machine stretches.
vi.setConfig({ testTimeout: 300_000 });

let cluster: Cluster;
let nodes: TestNode[];

beforeAll(async () => {
  cluster = await startCluster({ size: 3 });
  nodes = cluster.nodes;
});
afterAll(() => cluster?.stop());

const statusOf = async (node: TestNode, path: string, method = 'GET', body?: string) =>
  (await node.request(`/v1/cache/${path}`, { method, body })).status;

test('64 writers that race on one key all succeed, and all nodes then give one value', async () => {
  const load = new Load({ keyCount: 1 });
  const [key] = load.keys;
  await Promise.all(
    Array.from({ length: 64 }, async (_, writer) => {
      for (let round = 0; round < 10; round++) {
        await load.put(nodes[writer % 3], key);
        await load.get(nodes[(writer + 1) % 3], key);
      }
    }),
  );
  expect(load.tally()).toMatchObject({ writes: 640, hits: 640, errors: [] });
  const values = await Promise.all(nodes.map((node) => load.get(node, key)));
  expect(values[0]).toMatch(/^value-/);
  expect(values).toEqual([values[0], values[0], values[0]]);
  expect(load.history.violations()).toEqual([]);
});

test('a key that is deleted or expires while an owner is cut off never comes back', () =>
  withLinks({ size: 3 }, async (linked, links) => {
    const { nodes } = linked;
    const [first, second, away] = nodes;
    const gone = ['deleted', 'replaced-then-expired', 'expired'];
    for (const key of ['control', 'deleted', 'replaced-then-expired', 'expired?ttl=3s']) {
      expect(await statusOf(away, key, 'PUT', 'old')).toBe(200);
    }
    const expectGone = async (through: TestNode[]) => {
      for (const node of through) {
        for (const key of gone) expect(await statusOf(node, key), `${key} through ${node.id}`).toBe(404);
        expect(await statusOf(node, 'control')).toBe(200);
      }
    };

    links.cut(away);
    await waitMissed(first, away);
    await eventually(async () => (await statusOf(first, 'deleted', 'DELETE')) === 200);
    expect(await statusOf(first, 'replaced-then-expired?ttl=1s', 'PUT', 'new')).toBe(200);
    // Long enough for the others to forget the tombstone too.
    await sleep(5000);
    await expectGone([first, second]);
    for (const key of gone) expect(await statusOf(away, key)).toBe(503);
    for (const key of gone.slice(0, 2)) {
      expect((await away.request(`/v1/cache/${key}?consistency=one`)).text).toBe('old');
    }

    // From here every majority includes the owner that missed it all.
    links.dropConnections();
    links.cut(first);
    await eventually(async () => {
      for (const node of [away, second]) {
        for (const key of gone) {
          const status = await statusOf(node, key);
          expect.soft(status).not.toBe(200);
          expect(status).toBe(404);
        }
      }
    });
    links.heal();
    await linked.waitReady();
    await expectGone(nodes);
    await eventually(async () => {
      for (const key of gone) expect(await statusOf(away, `${key}?consistency=one`)).toBe(404);
    });
  }));

test('an owner that reads hot keys locally serves none that was replaced while it was paused or cut off', () =>
  withLinks({ size: 3 }, async ({ nodes }, links) => {
    const load = new Load({ keyCount: 4 });
    onTestFinished(() => load.stop());
    const localReadsOf = (node: TestNode) => metricSum([node], 'shoal_value_reads_total', { path: 'local' });
    const expectLocalReads = async () => {
      const before = await Promise.all(nodes.map(localReadsOf));
      for (const [index, node] of nodes.entries()) {
        await eventually(async () => expect(await localReadsOf(node)).toBeGreaterThan(before[index] + 40));
      }
    };
    await load.fill(nodes[0]);
    load.start(nodes);

    for (const [turn, fault] of ['pause', 'cut'].entries()) {
      const victim = nodes[turn];
      const others = nodes.filter((node) => node !== victim);
      await expectLocalReads();
      if (fault === 'pause') victim.pause();
      else links.cut(victim);
      await Promise.all(load.keys.map((key) => eventually(() => load.put(others[0], key))));
      // These reach the victim before any news from its peers does.
      const reads = Promise.all(load.keys.map((key) => load.get(victim, key)));
      await load.served(others, 20);
      links.dropConnections();
      if (fault === 'pause') victim.resume();
      else links.heal();
      await reads;
    }
    await expectLocalReads();
    await load.stop();
    expect(load.history.violations()).toEqual([]);
  }));

test('every value and artifact outlives all three being killed and restarted in turn, with no reads between', async () => {
  await storeValues(nodes[0], 5000);
  await storeArtifacts(nodes[0], 30);
  const before = (await membersOf(nodes[0])).map(({ Incarnation }) => Incarnation);
  for (const node of nodes) await node.restart();
  await cluster.waitReady();
  for (const { Incarnation } of await membersOf(nodes[0])) expect(before).not.toContain(Incarnation);
  for (const node of nodes) {
    await expectValues(node, 5000);
    await expectArtifacts(node, 30);
  }
});

test('with two of three gone, key-value requests get 503, while consistency=one and artifacts work', async () => {
  const [survivor, ...others] = nodes;
  expect(await statusOf(survivor, 'held', 'PUT', 'before')).toBe(200);
  await storeArtifacts(survivor, 10);
  await Promise.all(others.map((node) => node.kill()));

  expect(await statusOf(survivor, 'held')).toBe(503);
  expect(await statusOf(survivor, 'other', 'PUT', 'refused')).toBe(503);
  expect(await statusOf(survivor, 'other', 'DELETE')).toBe(503);
  await eventually(async () => (await survivor.management('/ready')).status === 503);

  expect((await survivor.request('/v1/cache/held?consistency=one')).text).toBe('before');
  expect(await statusOf(survivor, 'held?consistency=one', 'PUT', 'after')).toBe(200);
  expect((await survivor.request('/v1/cache/held?consistency=one')).text).toBe('after');
  await storeArtifact(survivor, 10);
  await expectArtifacts(survivor, 11);
});
