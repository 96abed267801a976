import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { Agent, request as httpRequest } from 'node:http';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { parse } from 'yaml';
import type { ClusterStats, NodeStats } from '../../src/management/stats/types.js';
import { LOG_LIMIT } from '../../src/net/observer.js';
import { thriftClient } from '../support/buck.js';
import { type Cluster, eventually, type TestNode } from '../support/cluster.js';
import { startEmbedded } from '../support/embedded.js';
import { dashboardQueries, deployPath, startTiers } from '../support/monitoring.js';

let cluster: Cluster;
let tiers: Awaited<ReturnType<typeof startTiers>>;
const folder = mkdtempSync(join(tmpdir(), 'shoal-auth-'));
const as = (id: string) => ({ authorization: `Bearer ${id}-secret` });

beforeAll(async () => {
  tiers = await startTiers();
  const token = (id: string, scopes: string[], tenant: string) => ({ id, token: `${id}-secret`, scopes, tenant });
  const tokens = [token('ops', ['read', 'write', 'admin'], 'web'), token('guest', ['read', 'write'], 'other')];
  const file = join(folder, 'auth.yaml');
  writeFileSync(file, JSON.stringify({ tokens, tenants: [{ name: 'web', max_memory: '32MiB' }] }));
  cluster = await startEmbedded({
    spawned: [2],
    env: { SHOAL_AUTH_CONFIG: file, SHOAL_AUTH_TOKEN: 'ops-secret', SHOAL_PEER_SECRET: 'peer-secret-for-tests' },
    nodeEnv: (index) => [{}, { SHOAL_FAST_LANE: 'false', SHOAL_SLOW_REQUEST: '50ms' }, tiers.env][index],
  });
});

afterAll(async () => {
  await cluster?.stop();
  tiers?.close();
  rmSync(folder, { recursive: true });
});

async function clusterStats(node: TestNode, caller = 'ops'): Promise<ClusterStats> {
  return (await node.management('/cluster/stats', { headers: as(caller) })).json;
}

async function ownStats(node: TestNode): Promise<NodeStats> {
  return (await clusterStats(node)).nodes.find(({ id }) => id === node.id) as NodeStats;
}

const logged = (node: TestNode, message: string) => node.logs().filter(({ msg }) => msg === message);
/** A connection that has met koa never returns to the fast lane. */
const fresh = { connection: 'close' };

test.each([
  ['the fast lane', 0],
  ['koa', 1],
])('%s counts each request and key once, and returns ids on errors', async (_, index) => {
  const node = cluster.nodes[index];
  const send = (path: string, { headers = {}, ...options } = {}) =>
    node.request(`/v1/cache/${path}`, { ...options, headers: { ...fresh, ...headers } });
  await send('small', { method: 'PUT', body: 'one' });
  await send('large', { method: 'PUT', body: Buffer.alloc(600_000) });
  expect((await send('small')).headers['x-request-id']).toBeUndefined();
  expect((await send('large')).body).toHaveLength(600_000);
  expect((await send('absent')).headers['x-request-id']).toBeUndefined();
  await send('small', { method: 'HEAD' });
  await send('batch/get', { json: { keys: ['small', 'large', 'absent'] } });
  await send('small', { method: 'DELETE' });
  const idOfRefusal = async (id?: string) =>
    (await send('small', { headers: { ...as('nobody'), 'x-request-id': id } })).headers['x-request-id'];
  expect(await idOfRefusal('trace-1')).toBe('trace-1');
  for (const unfit of [undefined, 'two words', 'a'.repeat(129)])
    expect(await idOfRefusal(unfit)).toMatch(/^[\da-f-]{36}$/);

  await eventually(async () => {
    const stats = await ownStats(node);
    expect(stats).toMatchObject({
      requests: {
        get: { statuses: { '2xx': 2, '4xx': 5, '5xx': 0, aborted: 0 } },
        put: { statuses: { '2xx': 2 } },
        head: { statuses: { '2xx': 1 } },
        delete: { statuses: { '2xx': 1 } },
        batch_get: { statuses: { '2xx': 1 } },
      },
      lookups: { value: { hits: 4, misses: 2 } },
      writes: { attempted: 3, acknowledged: 3 },
      quorumFailures: { reads: 0, writes: 0 },
    });
    expect(stats.latency.counts.reduce((a, b) => a + b)).toBe(12);
  }, 10_000);
  const { text } = await node.management('/metrics');
  expect(text).toContain('shoal_requests_total{operation="get",status="4xx"} 5\n');
  expect(text).toContain('shoal_request_duration_seconds_bucket{operation="get",le="+Inf"} 7\n');
  expect(text).toContain('shoal_lookups_total{kind="value",result="hit"} 4\n');
});

test('saved time counts once, and only its tenant sees it by team', async () => {
  const [first, , node] = cluster.nodes;
  const path = '/v8/artifacts/abc?slug=payments';
  await node.request(path, { method: 'PUT', body: Buffer.alloc(300_000), headers: { 'x-artifact-duration': '4000' } });
  await node.request(path, { method: 'HEAD' });
  await node.request(path);
  await node.request(path, { headers: { range: 'bytes=100-' } });
  await node.request('/v8/artifacts/absent?slug=payments');
  const event = (source: string, outcome: string, duration: unknown) => ({
    hash: 'abc',
    source,
    event: outcome,
    duration,
  });
  const json = [
    event('REMOTE', 'HIT', 4000),
    event('LOCAL', 'HIT', 500),
    event('LOCAL', 'MISS', 9),
    event('LOCAL', 'HIT', 'soon'),
  ];
  expect((await node.request('/v8/artifacts/events?slug=payments', { json })).status).toBe(200);

  const figures = { hits: 1, misses: 1, savedMs: 4000, localHits: 2, localSavedMs: 500 };
  const seen = await eventually(async () => {
    const { nodes, partialNodes } = await clusterStats(first);
    expect(partialNodes).toEqual([]);
    return nodes[2];
  });
  expect(seen.tools).toEqual({ turbo: figures });
  expect(seen.teams).toEqual([{ tenant: 'web', tool: 'turbo', team: 'payments', ...figures }]);
  expect(seen.tenants).toMatchObject([{ tenant: 'web', maxBytes: 32 * 2 ** 20 }]);
  expect(seen.disk?.maxBytes).toBe(256 * 2 ** 20);
  expect(JSON.stringify(await clusterStats(node, 'guest'))).not.toMatch(/payments|"web"/);
  const { text } = await node.management('/metrics');
  expect(text).toContain('shoal_build_saved_seconds_total{tool="turbo",source="remote"} 4\n');
  expect(text).not.toContain('payments');
  expect((await node.management('/metrics', { headers: as('guest') })).text).not.toMatch(/payments|"web"/);
});

test("Buck's build time is saved by a fetch in either protocol", async () => {
  const [node] = cluster.nodes;
  const buck = thriftClient((path, options) => node.request(path, options));
  await buck.store(['one', 'alias'], Buffer.from('data'), { 10: 700n });
  await buck.fetch('one');
  await buck.fetch('absent');
  await node.request('/artifacts/key/alias');
  expect((await ownStats(node)).tools.buck).toMatchObject({ hits: 2, misses: 1, savedMs: 1400 });
});

test('the rules, the dashboard and the manual name only what a node serves', async () => {
  const node = cluster.nodes[2];
  await node.request('/v8/artifacts/absent');
  const series = (await node.management('/metrics')).text.split('\n').filter((line) => /^[^#]/.test(line));
  expect(series.filter((line) => !/^shoal_\w+(\{.*\})? [\d.e+-]+$/.test(line))).toEqual([]);
  const { rules } = parse(readFileSync(deployPath('prometheus/alerts.yml'), 'utf8')).groups[0];
  const queries = [...rules.map(({ expr }) => expr), ...dashboardQueries()].join('\n');
  const selectors = [...queries.matchAll(/(shoal_\w+)(\{.*?\})?/g)];
  expect(selectors.length).toBeGreaterThan(rules.length);
  for (const [selector, name, labels = ''] of selectors) {
    const own = series.filter((line) => line.split(/[{ ]/)[0] === name).join('\n');
    expect(own, selector).not.toBe('');
    for (const [, label, values] of labels.matchAll(/(\w+)=~?"([^"$]*)"/g)) {
      for (const value of values.split('|')) expect(own, selector).toMatch(new RegExp(`${label}="${value}"`));
    }
  }
  const manual = readFileSync(new URL('../../docs/operate/monitoring.md', import.meta.url), 'utf8');
  for (const [name] of manual.matchAll(/shoal_\w+/g))
    expect(
      series.some((line) => line.startsWith(name)),
      name,
    ).toBe(true);
  expect(manual.match(/(?<=^### )Shoal\w+/gm)).toEqual(rules.map(({ alert }) => alert));
});

test('a slow upload is logged without its key or value, and one that is cut off counts as aborted', async () => {
  const node = cluster.nodes[1];
  const begin = (id: string) => {
    const headers = { ...as('ops'), 'x-request-id': id, 'content-length': 14, expect: '100-continue' };
    const upload = httpRequest(`${node.apiUrl}/v1/cache/private-key`, { method: 'PUT', headers, agent: new Agent() });
    upload.on('error', () => {}).on('response', (response) => response.resume());
    return new Promise<typeof upload>((resolve) => upload.on('continue', () => setTimeout(resolve, 100, upload)));
  };
  // Earlier requests may have been slow too, and used up the lines of this span.
  const line = await eventually(async () => {
    (await begin('slow-1')).end('private-value!');
    const found = logged(node, 'slow request').find(({ requestId }) => requestId === 'slow-1');
    return found ?? false;
  });
  expect(line).toMatchObject({ level: 'warn', operation: 'put', status: 200 });
  (await begin('cut-1')).destroy();
  await eventually(async () => (await ownStats(node)).requests.put.statuses.aborted === 1);
  expect(node.output).not.toMatch(/private-|ops-secret/);
});

test('drains are audited, refused or not, and their effects are counted', async () => {
  const [first, second, node] = cluster.nodes;
  await node.management('/drain', { method: 'POST', headers: as('nobody') });
  await node.peer('/dist/drain', { method: 'POST', headers: as('guest') });
  const done = await node.management('/drain', { method: 'POST' });
  await eventually(() =>
    expect(logged(node, 'audit')).toMatchObject([
      { action: 'drain', outcome: 'refused', status: 401, who: null, from: '127.0.0.1' },
      { action: 'drain', outcome: 'refused', status: 403, who: 'guest', tenant: 'other' },
      { action: 'drain', outcome: 'done', who: 'ops', requestId: done.headers['x-request-id'] },
    ]),
  );
  expect(node.output).not.toContain('-secret');
  expect((await ownStats(node)).drains).toBe(1);
  await eventually(async () => (await ownStats(first)).membersRemoved === 1);
  await cluster.waitReady([first, second]);
});

test('an outage shows in the figures, and does not flood the log', async () => {
  const [node, other] = cluster.nodes;
  await other.kill();
  const burst = 3 * LOG_LIMIT.lines;
  const answers = await Promise.all(
    Array.from({ length: burst }, () => node.request('/v1/cache/a', { headers: fresh })),
  );
  expect(new Set(answers.map(({ status }) => status))).toEqual(new Set([503]));
  await node.request('/v1/cache/a', { method: 'PUT', body: 'one' });
  const { nodes, partialNodes } = await clusterStats(node);
  expect(partialNodes).toContain(other.id);
  expect(nodes[0].quorumFailures).toEqual({ reads: burst, writes: 1 });
  expect(nodes[0].writes.attempted - nodes[0].writes.acknowledged).toBe(1);
  expect(Math.min(nodes[0].pings.answered, nodes[0].pings.failed, nodes[0].repair.rounds)).toBeGreaterThan(0);
  const ids = answers.map(({ headers }) => headers['x-request-id']);
  await eventually(() => logged(node, 'failed request').length >= LOG_LIMIT.lines);
  const lines = logged(node, 'failed request');
  expect(lines.length).toBeLessThan(burst);
  expect(ids).toContain(lines[0].requestId);
});
