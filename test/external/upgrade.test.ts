// The rolling upgrade of docs/operate/operations.md, from the first release to this build and back.
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { type Env, eventually, type TestNode, withCluster } from '../support/cluster.js';
import { runCommand } from '../support/command.js';
import { expectValues, storeValues } from '../support/contents.js';
import { FakeAws } from '../support/fake-aws.js';
import { metricSum } from '../support/metrics.js';
import { MixedLoad } from '../support/mixed-load.js';
import { THIS_CHECKOUT } from '../support/processes.js';
import { builtRelease, FIRST_RELEASE } from '../support/release.js';
import { connect, type Word } from '../support/resp.js';

const KEPT_COUNT = 2000;
const ROUNDS_PER_STAGE = 3;
const HOUR_MS = 3_600_000;
const env = { SHOAL_AUTH_TOKEN: 'upgrade-token', SHOAL_MAX_MEMORY: '512MiB' };

let release: string;
let aws: FakeAws;
let bucketEnv: Env;
let disks: string;
beforeAll(async () => {
  disks = mkdtempSync(join(tmpdir(), 'shoal-upgrade-'));
  aws = await new FakeAws().start();
  const keys = aws.issue();
  bucketEnv = {
    ...aws.env(),
    AWS_ACCESS_KEY_ID: keys.AccessKeyId,
    AWS_SECRET_ACCESS_KEY: keys.SecretAccessKey,
    AWS_SESSION_TOKEN: keys.Token,
    SHOAL_S3_URL: `${aws.origin}/my-bucket/shoal`,
    // The stand-in shares this process with the clients.
    SHOAL_S3_TIMEOUT: '30s',
  };
  release = await builtRelease(FIRST_RELEASE);
}, 600_000);
afterAll(() => {
  aws.stop();
  rmSync(disks, { recursive: true });
});

async function read(node: TestNode, key: string) {
  const answer = await node.request('/v1/cache/batch/get', { json: { keys: [key] } });
  return answer.json.results[0];
}

async function purge(node: TestNode, tag: string) {
  expect((await node.request('/v1/purge', { json: { tag } })).status).toBe(200);
}

const BINARY_KEY = Buffer.from([0xff, 0, 0x20]);
const LARGE = 'x'.repeat(100_000);

async function viaRedis(node: TestNode, ...commands: Word[][]) {
  const client = await connect(node.ports.resp, { password: env.SHOAL_AUTH_TOKEN });
  return client.pipeline(...commands).finally(() => client.close());
}

/** Each stage builds on what the earlier ones left, through an upgraded node. */
async function useRedis(nodes: TestNode[], node: TestNode, stage: number) {
  for (const database of [0, 1]) {
    const step = database + 1;
    const replies = await viaRedis(
      node,
      ['SELECT', database],
      ['INCRBY', 'redis:count', step],
      ['HSET', 'redis:hash', stage, database],
      ['HLEN', 'redis:hash'],
      ['APPEND', BINARY_KEY, LARGE.repeat(step)],
      ['EVAL', "return redis.call('INCRBY', KEYS[1], ARGV[1])", 1, 'redis:script', step],
      ['SET', `redis:only-${database}`, stage, 'EX', 3600, 'GET'],
      ['EXISTS', `redis:only-${1 - database}`],
    );
    const [sum, before] = [stage * step, stage === 1 ? null : String(stage - 1)];
    expect(replies).toEqual(['+OK', sum, 1, stage, sum * LARGE.length, sum, before, 0]);
  }
  const flushed = await viaRedis(node, ['SELECT', 2], ['GET', 'k'], ['SET', 'k', 1], ['FLUSHDB'], ['GET', 'k']);
  expect(flushed).toEqual(['+OK', null, '+OK', '+OK', null]);
  const [, size] = await viaRedis(node, ['SELECT', 1], ['DBSIZE']);
  expect(size).toEqual(stage === nodes.length ? 5 : expect.stringContaining('needs every node upgraded'));
  await expectRedisData(nodes, stage);
}

async function expectRedisData(nodes: TestNode[], stage: number) {
  for (const other of nodes) {
    expect((await other.request('/v1/cache/redis:count')).text).toBe(String(stage));
    expect((await other.request('/v1/cache/redis:hash')).json[stage]).toBe('0');
    expect((await read(other, 'redis:only-1')).found).toBe(false);
  }
}

/** With one node upgraded. What needs them all says so, and the rest works. */
async function searchAndPurge([upgraded, outdated]: TestNode[]) {
  const items = ['mixed[0]', 'mixed0'].map((key) => ({ key, tags: ['mixed'] }));
  await outdated.request('/v1/cache/batch/put', { json: { items } });
  const search = async (query: string) => (await upgraded.management(`/console/api/keys?${query}`)).json;
  expect((await search('q=mixed[')).keys).toMatchObject([{ key: 'mixed[0]' }]);
  expect((await search('tag=mixed')).error).toContain('needs every node upgraded');
  const shoal = (node: TestNode, ...args: string[]) =>
    runCommand(args, { SHOAL_URL: node.apiUrl, SHOAL_TOKEN: env.SHOAL_AUTH_TOKEN });
  const err = expect.stringContaining('still on the first release');
  expect(
    await Promise.all([
      shoal(outdated, 'keys', '--tag', 'mixed'),
      shoal(outdated, 'purge', '--prefix', 'heir', '--db', '1', '--yes'),
      shoal(outdated, 'del', 'heir', '--db', '1'),
      shoal(outdated, 'put', 'heir', '{"a":"b"}', '--hash'),
      shoal(upgraded, 'get', 'heir', '--db', '1'),
      shoal(upgraded, 'purge', '--tag', 'mixed', '--yes'),
    ]),
  ).toMatchObject([
    ...Array(5).fill({ code: 2, out: '', err }),
    { code: 0, out: expect.stringContaining('an unknown number'), err },
  ]);
  expect((await read(outdated, 'mixed0')).found).toBe(false);
}

const tuistPath = (path: string, project: string) => `/api/cache/${path}?account_handle=acme&project_handle=${project}`;

async function bucketIsWritten(nodes: TestNode[]) {
  await eventually(async () => (await metricSum(nodes, 'shoal_bucket_queued_changes')) === 0);
}

/** Leaves a tombstone and a purge mark on every disk and in the bucket. Gives the paths that must miss from now on. */
async function removeArtifacts(nodes: TestNode[], node: TestNode, stage: number): Promise<string[]> {
  const [deleted, purged] = [`/gradle/deleted${stage}`, tuistPath('gradle/abc123', `stage${stage}`)];
  const send = async (method: string, path: string, body?: string) =>
    expect((await node.request(path, { method, body })).status, `${method} ${path}`).toBeLessThan(300);
  for (const path of [deleted, purged]) await send('PUT', path, 'gone');
  await bucketIsWritten(nodes);
  for (const path of [deleted, tuistPath('clean', `stage${stage}`)]) await send('DELETE', path);
  return [deleted, purged];
}

async function expectMisses(node: TestNode, paths: string[]) {
  for (const path of paths) expect((await node.request(path)).status, `${path} through ${node.id}`).toBe(404);
}

function expectNoErrors(nodes: TestNode[]) {
  const lines = nodes.flatMap((node) => node.logs());
  expect(lines.filter((line) => line.level === 'error' || /damaged/.test(JSON.stringify(line)))).toEqual([]);
}

test('a cluster with disks and a bucket is upgraded and goes back, node by node under load, and loses nothing', () => {
  const nodeEnv = (index: number) => ({ ...bucketEnv, SHOAL_DISK_PATH: join(disks, String(index)) });
  return withCluster({ size: 3, env, nodeEnv, checkout: release, resp: true }, async (cluster) => {
    const { nodes } = cluster;
    await storeValues(nodes[0], KEPT_COUNT);
    const items = ['heirloom', 'purged'].map((key) => ({ key, value: key, ttl_ms: HOUR_MS, tags: [key] }));
    await nodes[0].request('/v1/cache/batch/put', { json: { items } });
    const heirloom = await read(nodes[0], 'heirloom');
    expect([heirloom.found, (await read(nodes[0], 'purged')).found]).toEqual([true, true]);
    await purge(nodes[0], 'purged');

    const load = new MixedLoad();
    await load.fill(nodes[0]);
    const removed: string[] = [];
    let stage = 0;
    const stay = async (newest: TestNode) => {
      removed.push(...(await removeArtifacts(nodes, newest, stage)));
      await load.served(ROUNDS_PER_STAGE);
      load.expectFlawless(`after ${stage} restarts`);
      await Promise.all(nodes.flatMap((node) => [expectValues(node, KEPT_COUNT), expectMisses(node, removed)]));
      // The bucket would hide what the nodes have lost.
      expect(await metricSum(nodes, 'shoal_bucket_lookups_total', { result: 'hit' })).toBe(0);
    };
    const restart = async (node: TestNode, checkout: string) => {
      // As a balancer would, since a draining node refuses writes.
      await load.stop([node]);
      expect(await node.terminate(), node.output.slice(-4000)).toEqual({ code: 0, signal: null });
      await load.served(1);
      node.checkout = checkout;
      node.start();
      await cluster.waitReady();
      load.start(node);
      stage++;
      await stay(node);

      const outdated = nodes.filter((each) => each.checkout === release);
      const upgraded = nodes.findLast((each) => each.checkout !== release);
      if (!upgraded) return;
      await useRedis(nodes, upgraded, stage);
      const { total, partial_nodes } = (await upgraded.request('/v1/insights')).json;
      expect(partial_nodes).toEqual(outdated.map(({ id }) => id));
      expect(total.keys).toBeGreaterThan(KEPT_COUNT);
    };
    try {
      for (const node of nodes) load.start(node);
      await stay(nodes[0]);
      for (const node of nodes) {
        await restart(node, THIS_CHECKOUT);
        if (stage === 1) await searchAndPurge(nodes);
      }
      const { events } = (await nodes[2].management('/cluster/history')).json;
      const ofLast = events.filter(({ node, event }) => node === 'node-3' && event !== 'purge');
      expect(ofLast.map(({ event }) => event)).toEqual(['draining', 'left', 'joined']);
      for (const node of nodes) await restart(node, release);
    } finally {
      await load.stop();
    }

    await Promise.all(nodes.map((node) => load.readAll(node)));
    load.expectFlawless('at the end');
    await expectRedisData(nodes, stage - 1);

    // Versions, deadlines, tags and purges have come through six hand-overs too.
    const inherited = await read(nodes[1], 'heirloom');
    expect(inherited).toMatchObject({ value: heirloom.value, version: heirloom.version });
    expect(inherited.ttl_ms).toBeLessThan(heirloom.ttl_ms);
    expect((await read(nodes[1], 'purged')).found).toBe(false);
    await purge(nodes[2], 'heirloom');
    expect((await read(nodes[0], 'heirloom')).found).toBe(false);

    await bucketIsWritten(nodes);
    expect(await metricSum(nodes, 'shoal_bucket_lookups_total', { result: 'hit' })).toBe(0);
    expectNoErrors(nodes);
    await cluster.stop();

    // Both versions have written to each disk and to the bucket. A lone node has nothing else to answer from.
    const tiers = [{ SHOAL_DISK_PATH: nodeEnv(2).SHOAL_DISK_PATH }, bucketEnv];
    const readAlone = (tier: Env) =>
      withCluster({ size: 1, env: { ...env, ...tier, SHOAL_SEEDS: undefined }, checkout: release }, async (lone) => {
        await load.downloadAll(lone.nodes[0]);
        await expectMisses(lone.nodes[0], removed);
        expectNoErrors(lone.nodes);
      });
    await Promise.all(tiers.map(readAlone));
  });
});
