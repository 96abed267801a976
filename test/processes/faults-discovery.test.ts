import { mkdtempSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { eventually, withCluster } from '../support/cluster.js';
import { expectValues, membersOf, storeValues } from '../support/contents.js';
import { reservePorts } from '../support/ports.js';

const FAKE_DNS = new URL('../support/fake-dns.mjs', import.meta.url).href;

// Several hand-overs in a row, which a busy machine stretches.
vi.setConfig({ testTimeout: 300_000 });

// Needs all of 127.0.0.0/8 on loopback, as Linux has it.
test('nodes find each other by one DNS name, and form again when all come back on new addresses', async () => {
  const folder = mkdtempSync(join(tmpdir(), 'shoal-dns-'));
  const ports = await reservePorts();
  onTestFinished(() => {
    rmSync(folder, { recursive: true });
    ports.release();
  });
  const file = join(folder, 'names.json');
  const publish = (hosts: string[]) => {
    writeFileSync(`${file}.next`, JSON.stringify({ 'shoal.test': hosts }));
    renameSync(`${file}.next`, file);
  };
  const addressOf = (host: string) => `${host}:${ports.peer}`;
  const oldHosts = ['127.0.0.2', '127.0.0.3', '127.0.0.4'];
  const newHosts = ['127.0.0.5', '127.0.0.6', '127.0.0.7'];
  const env = { NODE_OPTIONS: `--import=${FAKE_DNS}`, TEST_DNS_FILE: file, SHOAL_SEEDS: addressOf('shoal.test') };

  publish(oldHosts);
  await withCluster({ env, nodeEnv: (index) => ({ SHOAL_DIST_ADDR: addressOf(oldHosts[index]) }) }, async (cluster) => {
    const { nodes } = cluster;
    const expectOneClusterAt = async (hosts: string[]) => {
      await cluster.waitReady();
      for (const node of nodes) {
        expect((await membersOf(node)).map(({ Address }) => Address)).toEqual(hosts.map(addressOf));
      }
    };
    await expectOneClusterAt(oldHosts);
    await storeValues(nodes[0], 500);
    await expectValues(nodes[2], 500);

    // The name lags behind the nodes, as it does in Kubernetes.
    await Promise.all(nodes.map((node) => node.kill()));
    for (const [index, node] of nodes.entries()) node.start({ SHOAL_DIST_ADDR: addressOf(newHosts[index]) });
    await Promise.all(nodes.map((node) => node.waitListening()));
    publish(newHosts);
    await expectOneClusterAt(newHosts);
    await storeValues(nodes[1], 500);
    await expectValues(nodes[0], 500);

    // One at a time they keep the data.
    const hosts = [...newHosts];
    for (const [index, node] of nodes.entries()) {
      hosts[index] = oldHosts[index];
      publish(hosts);
      await node.restart({ SHOAL_DIST_ADDR: addressOf(hosts[index]) });
    }
    await expectOneClusterAt(oldHosts);
    await expectValues(nodes[1], 500);
  });
});

test('a peer with another cluster name is refused, and both sides log why', () =>
  withCluster({ size: 1 }, async (cluster) => {
    const [member] = cluster.nodes;
    await storeValues(member, 10);
    const stranger = await cluster.add({ env: { SHOAL_CLUSTER_NAME: 'another' }, ready: false });
    const cause = `the dialler is in cluster "another" and the listener in "${cluster.name}"`;
    for (const node of [member, stranger]) {
      await eventually(() => expect(node.logs()).toContainEqual(expect.objectContaining({ cause })));
    }
    expect(await membersOf(member)).toMatchObject([{ ID: member.id }]);
    expect((await stranger.management('/ready')).status).toBe(503);
    expect((await stranger.request('/v1/cache/kept-0')).status).toBe(503);

    await stranger.restart({ SHOAL_CLUSTER_NAME: cluster.name });
    await expectValues(stranger, 10);
  }));
