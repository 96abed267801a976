// The near cache through proxies, and beside nodes of the first release.
import { readFileSync } from 'node:fs';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { ShoalClient } from '../../src/client/index.js';
import { startBalancer } from '../support/balancer.js';
import { type Cluster, startCluster, withCluster } from '../support/cluster.js';
import { hold, NEAR, readAfterWrites } from '../support/near.js';
import { startNginx } from '../support/nginx.js';
import { THIS_CHECKOUT } from '../support/processes.js';
import { builtRelease, FIRST_RELEASE } from '../support/release.js';

const UPGRADE = /```nginx\n(.*?)```/s.exec(readFileSync('docs/apps/client.md', 'utf8'))?.[1] as string;

let cluster: Cluster;
beforeAll(async () => {
  cluster = await startCluster({ env: { SHOAL_REPLICATION: '2' } });
});
afterAll(() => cluster?.stop());

async function tryThrough(urls: string[], writerUrl: string, warmUp?: (reader: ShoalClient) => Promise<void>) {
  const warnings: string[] = [];
  const reader = new ShoalClient({ urls, near: NEAR }).on('warning', (message) => warnings.push(message));
  const writer = new ShoalClient(writerUrl);
  await warmUp?.(reader);
  const tally = await readAfterWrites(reader, writer, (trials) => trials >= 400);
  await Promise.all([reader.close(), writer.close()]);
  return { ...tally, warnings };
}

async function tryNginx(directives: string) {
  const proxies = await Promise.all(cluster.nodes.map((node) => startNginx(node.apiUrl, directives)));
  onTestFinished(async () => void (await Promise.all(proxies.map((proxy) => proxy.stop()))));
  return tryThrough(
    proxies.map(({ url }) => url),
    cluster.nodes[0].apiUrl,
  );
}

test('nginx with a path prefix carries it, if it passes upgrades on', async () => {
  const tally = await tryNginx(UPGRADE);
  expect(tally).toMatchObject({ stale: 0, warnings: [] });
  expect(tally.endangered).toBeGreaterThan(100);
});

test('behind nginx with its defaults, the client works without it and says so once', async () => {
  expect(await tryNginx('')).toMatchObject({ stale: 0, nearHits: 0, warnings: [expect.stringContaining('426')] });
});

test('through HAProxy, the client finds an owner for every key', async () => {
  const balancer = await startBalancer(cluster.nodes.map((node) => node.ports));
  onTestFinished(() => balancer.stop());
  const tally = await tryThrough([balancer.url], balancer.url, async (reader) => {
    for (let key = 0; key < 20; key++) await reader.set(`${key}`, key).then(() => hold(reader, `${key}`));
  });
  expect(tally).toMatchObject({ stale: 0, warnings: [] });
  expect(tally.endangered).toBeGreaterThan(100);
});

test('while a node runs the first release, it stays off', { timeout: 600_000 }, async () => {
  await withCluster({ checkout: await builtRelease(FIRST_RELEASE) }, async (mixed) => {
    mixed.nodes[0].checkout = THIS_CHECKOUT;
    await mixed.nodes[0].restart();
    await mixed.waitReady();
    const urls = mixed.nodes.map((node) => node.apiUrl);
    expect(await tryThrough(urls, urls[1])).toMatchObject({
      stale: 0,
      nearHits: 0,
      warnings: [expect.stringContaining('404')],
    });
  });
});
