// The client and the command through nginx, and across releases.
import { execFile } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { promisify } from 'node:util';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { ShoalClient } from '../../src/client/index.js';
import { type Cluster, startCluster, withCluster } from '../support/cluster.js';
import { expectEveryCall, HARD_KEYS } from '../support/hard-keys.js';
import { startNginx } from '../support/nginx.js';
import { runShoal, THIS_CHECKOUT } from '../support/processes.js';
import { builtRelease, FIRST_RELEASE } from '../support/release.js';

let release: string;
/** Its first node runs this build, and the others the first release. */
let cluster: Cluster;
const proxies: Awaited<ReturnType<typeof startNginx>>[] = [];

beforeAll(async () => {
  release = await builtRelease(FIRST_RELEASE);
  cluster = await startCluster({ checkout: release });
  cluster.nodes[0].checkout = THIS_CHECKOUT;
  await cluster.nodes[0].restart();
  await cluster.waitReady();
  for (const node of cluster.nodes.slice(0, 2)) proxies.push(await startNginx(node.apiUrl));
}, 600_000);
afterAll(() => Promise.all([cluster?.stop(), ...proxies.map((proxy) => proxy.stop())]));

async function shoal(url: string, command: string, ...args: string[]) {
  const child = runShoal([command, '--url', url, '--', ...args]);
  const { code } = await child.exited;
  return code === 0 ? child.stdout : `${code} ${child.stderr}`;
}

async function expectEveryCommand(url: string, key: string) {
  const direct = new ShoalClient(cluster.nodes[0].apiUrl);
  await shoal(url, 'put', key, 'by command');
  expect([await direct.text.get(key), await shoal(url, 'get', key)]).toEqual(['by command', 'by command']);
  expect(await shoal(url, 'owners', key)).toMatch(/^(node-\d\n){3}$/);
  await shoal(url, 'del', key);
  expect(await direct.has(key)).toBe(false);
}

describe.each([
  ['nginx', () => [proxies[0].url]],
  ['a node of the first release', () => [cluster.nodes[1].apiUrl]],
  ['nodes of both releases', () => cluster.nodes.map((node) => node.apiUrl)],
])('through %s', (_way, urls) => {
  test.each(HARD_KEYS)('every call takes hard key %#', (key) => expectEveryCall(new ShoalClient(urls()), key));
  test.each(['a//../b', 'keys'])('every command takes %s', (key) => expectEveryCommand(urls().at(-1), key));
});

test('through nginx, a node of the first release is never given a key that would arrive as another', async () => {
  const cache = new ShoalClient(proxies[1].url);
  await expect(cache.incr('/victim')).rejects.toMatchObject({
    message: expect.stringContaining('upgrade the node'),
    outcome: undefined,
  });
  expect(await shoal(proxies[1].url, 'put', '/victim', '1')).toContain('upgrade the node');
  expect(await cache.has('victim')).toBe(false);
  await expectEveryCall(cache, 'é ?#%');
});

test('a load that is too large for nginx is given uncached', async () => {
  const large = 'x'.repeat(2 << 20);
  const cache = new ShoalClient(proxies[0].url).on('warning', () => {});
  expect([(await cache.getOrLoad('large', () => large)) === large, await cache.has('large')]).toEqual([true, false]);
});

test('with failOpen, nginx with no node behind it is an outage', () =>
  withCluster({ size: 1 }, async ({ nodes: [node] }) => {
    const proxy = await startNginx(node.apiUrl);
    onTestFinished(proxy.stop);
    await node.kill();
    const cache = new ShoalClient({ urls: proxy.url, failOpen: true, timeout: 3_600_000 });
    expect(await cache.getOrLoad('a', () => 1)).toBe(1);
    await expect(cache.set('a', 1)).rejects.toMatchObject({ code: 'UNAVAILABLE' });
    await cache.close();
  }));

test("the first release's client works with a new node", async () => {
  const old = await import(pathToFileURL(join(release, 'dist/src/client/index.js')).href);
  const [{ apiUrl }] = cluster.nodes;
  const incrEntry = (key: string) => new ShoalClient(apiUrl).incrEntry(key);
  for (const key of HARD_KEYS) await expectEveryCall(Object.assign(new old.ShoalClient(apiUrl), { incrEntry }), key);
});

test("the examples of the first release's manual run unchanged, with no warning", () =>
  withCluster({ size: 1 }, async ({ nodes: [node] }) => {
    const blocks = [...readFileSync(join(release, 'docs/client.md'), 'utf8').matchAll(/```js\n(.*?)```/gs)];
    const source = blocks.map((block) => block[1]).join('');
    const promised = [...source.matchAll(/console\.log.*; \/\/ (.*)/g)].map((line) => `${line[1]}\n`);
    const options = { cwd: THIS_CHECKOUT, env: { SHOAL_URLS: node.apiUrl } };
    const output = await promisify(execFile)(process.execPath, ['--input-type=module', '-e', source], options);
    expect(promised).toHaveLength(5);
    expect(output).toEqual({ stdout: promised.join(''), stderr: '' });
  }));
