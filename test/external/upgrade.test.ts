// The rolling upgrade of docs/operations.md, from the first release to this build.
import { beforeAll, expect, test } from 'vitest';
import { type TestNode, withCluster } from '../support/cluster.js';
import { expectValues, storeValues } from '../support/contents.js';
import { MixedLoad } from '../support/mixed-load.js';
import { THIS_CHECKOUT } from '../support/processes.js';
import { builtRelease, FIRST_RELEASE } from '../support/release.js';

const KEPT_COUNT = 5000;
const ROUNDS_PER_STAGE = 25;
const HOUR_MS = 3_600_000;
const env = { SHOAL_AUTH_TOKEN: 'upgrade-token', SHOAL_MAX_MEMORY: '512MiB' };

let release: string;
beforeAll(async () => {
  release = await builtRelease(FIRST_RELEASE);
}, 600_000);

async function read(node: TestNode, key: string) {
  const answer = await node.request('/v1/cache/batch/get', { json: { keys: [key] } });
  return answer.json.results[0];
}

async function purge(node: TestNode, tag: string) {
  expect((await node.request('/v1/purge', { json: { tag } })).status).toBe(200);
}

test('a cluster of the first release is upgraded node by node under load, with no error and no lost key', () =>
  withCluster({ size: 3, env, checkout: release }, async (cluster) => {
    const { nodes } = cluster;
    await storeValues(nodes[0], KEPT_COUNT);
    const items = ['heirloom', 'purged'].map((key) => ({ key, value: key, ttl_ms: HOUR_MS, tags: [key] }));
    await nodes[0].request('/v1/cache/batch/put', { json: { items } });
    const heirloom = await read(nodes[0], 'heirloom');
    expect([heirloom.found, (await read(nodes[0], 'purged')).found]).toEqual([true, true]);
    await purge(nodes[0], 'purged');

    const load = new MixedLoad();
    await load.fill(nodes[0]);
    const stay = async (stage: string) => {
      await load.served(ROUNDS_PER_STAGE);
      load.expectFlawless(stage);
      for (const node of nodes) await expectValues(node, KEPT_COUNT);
    };
    try {
      for (const node of nodes) load.start(node);
      await stay('before the upgrade');
      for (const [index, node] of nodes.entries()) {
        // As a balancer would, since a draining node refuses writes.
        await load.stop([node]);
        expect(await node.terminate(), node.output.slice(-4000)).toEqual({ code: 0, signal: null });
        await load.served(2);
        node.checkout = THIS_CHECKOUT;
        node.start();
        await cluster.waitReady();
        load.start(node);
        await stay(`with ${index + 1} of 3 nodes upgraded`);
      }
    } finally {
      await load.stop();
    }

    for (const node of nodes) await load.readAll(node);
    load.expectFlawless('at the end');
    expect(nodes.flatMap((node) => node.logs()).filter(({ level }) => level === 'error')).toEqual([]);

    // Versions, deadlines, tags and purges have come through three hand-overs too.
    const inherited = await read(nodes[1], 'heirloom');
    expect(inherited).toMatchObject({ value: heirloom.value, version: heirloom.version });
    expect(inherited.ttl_ms).toBeLessThan(heirloom.ttl_ms);
    expect((await read(nodes[1], 'purged')).found).toBe(false);
    await purge(nodes[2], 'heirloom');
    expect((await read(nodes[0], 'heirloom')).found).toBe(false);
  }));
