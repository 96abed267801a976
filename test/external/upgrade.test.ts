// The rolling upgrade of docs/operate/operations.md, from the first release to this build.
import { beforeAll, expect, test } from 'vitest';
import { type TestNode, withCluster } from '../support/cluster.js';
import { runCommand } from '../support/command.js';
import { expectValues, storeValues } from '../support/contents.js';
import { MixedLoad } from '../support/mixed-load.js';
import { THIS_CHECKOUT } from '../support/processes.js';
import { builtRelease, FIRST_RELEASE } from '../support/release.js';
import { connect, type Word } from '../support/resp.js';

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

const BINARY_KEY = Buffer.from([0xff, 0, 0x20]);
const LARGE = 'x'.repeat(100_000);

async function viaRedis(node: TestNode, ...commands: Word[][]) {
  const client = await connect(node.ports.resp, { password: env.SHOAL_AUTH_TOKEN });
  return client.pipeline(...commands).finally(() => client.close());
}

/** Each stage builds on what the earlier ones left, through a node that has just been upgraded. */
async function useRedis(nodes: TestNode[], stage: number) {
  const node = nodes[stage - 1];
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
  expect(size).toEqual(stage < nodes.length ? expect.stringContaining('needs every node upgraded') : 5);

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

test('a cluster of the first release is upgraded node by node under load, with no error and no lost key', () =>
  withCluster({ size: 3, env, checkout: release, resp: true }, async (cluster) => {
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
        await useRedis(nodes, index + 1);
        if (index === 0) await searchAndPurge(nodes);
        const { total, partial_nodes } = (await node.request('/v1/insights')).json;
        expect(partial_nodes).toEqual(nodes.slice(index + 1).map(({ id }) => id));
        expect(total.keys).toBeGreaterThan(KEPT_COUNT);
      }
    } finally {
      await load.stop();
    }

    for (const node of nodes) await load.readAll(node);
    load.expectFlawless('at the end');
    expect(nodes.flatMap((node) => node.logs()).filter(({ level }) => level === 'error')).toEqual([]);

    const { events } = (await nodes[2].management('/cluster/history')).json;
    const ofLast = events.filter(({ node, event }) => node === 'node-3' && event !== 'purge');
    expect(ofLast.map(({ event }) => event)).toEqual(['draining', 'left', 'joined']);

    // Versions, deadlines, tags and purges have come through three hand-overs too.
    const inherited = await read(nodes[1], 'heirloom');
    expect(inherited).toMatchObject({ value: heirloom.value, version: heirloom.version });
    expect(inherited.ttl_ms).toBeLessThan(heirloom.ttl_ms);
    expect((await read(nodes[1], 'purged')).found).toBe(false);
    await purge(nodes[2], 'heirloom');
    expect((await read(nodes[0], 'heirloom')).found).toBe(false);
  }));
