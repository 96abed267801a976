import { afterAll, beforeAll, expect, test } from 'vitest';
import { type Cluster, eventually } from '../support/cluster.js';
import { startEmbedded } from '../support/embedded.js';
import { runShoal } from '../support/processes.js';

let cluster: Cluster;
beforeAll(async () => {
  const env = { SHOAL_AUTH_TOKEN: 'token', SHOAL_PEER_SECRET: 'peer-secret', SHOAL_DEAD_AFTER: '1h' };
  cluster = await startEmbedded({ size: 4, spawned: [3], env, nodeEnv: (index) => ({ SHOAL_ZONE: `zone-${index}` }) });
});
afterAll(() => cluster?.stop());

test.each(['/health', '/ready'])('%s is open to all', async (path) => {
  expect((await cluster.nodes[0].management(path, { headers: { authorization: undefined } })).status).toBe(200);
});

test.each([
  ['request', 'GET', '/v1/cache/a'],
  ['request', 'GET', '/v8/artifacts/status'],
  ['management', 'GET', '/cluster/members'],
  ['management', 'GET', '/CLUSTER/members/'],
  ['management', 'GET', '/drain'],
  ['management', 'POST', '/drain'],
  ['peer', 'GET', '/health'],
  ['peer', 'POST', '/dist/drain'],
] as const)('the token guards %s: %s %s', async (listener, method, path) => {
  const [node] = cluster.nodes;
  for (const authorization of [undefined, 'Bearer wrong']) {
    expect((await node[listener](path, { method, headers: { authorization } })).status).toBe(401);
  }
  expect((await node.management('/drain')).json).toMatchObject({ draining: false, phase: 'ready' });
});

test('the peer secret opens the peer listener and no other', async () => {
  const options = { headers: { authorization: 'Bearer peer-secret' } };
  expect((await cluster.nodes[0].peer('/health', options)).text).toBe('ok');
  expect((await cluster.nodes[0].management('/cluster/members', options)).status).toBe(401);
});

test('a node that has only the token is not let in', async () => {
  const stranger = await cluster.add({ env: { SHOAL_PEER_SECRET: undefined }, ready: false });
  await eventually(() => expect(stranger.output).toContain('could not connect to a peer'));
  expect((await stranger.management('/ready')).status).toBe(503);
  await stranger.kill();
});

test("/cluster/members has HyperCache's shape", async () => {
  const { members, ...rest } = (await cluster.nodes[1].management('/cluster/members')).json;
  expect(rest).toEqual({ replication: 3, virtualNodes: 640 });
  expect(members.toSorted((a, b) => a.ID.localeCompare(b.ID))).toMatchObject(
    cluster.running.map((node, index) => ({
      ID: node.id,
      Address: node.peerAddress,
      State: 'alive',
      Incarnation: expect.toSatisfy(Number.isSafeInteger),
      zone: `zone-${index}`,
    })),
  );
});

test('a drain shows everywhere, can be repeated, and reports its end', async () => {
  const [other, , , node] = cluster.nodes;
  await other.request('/v1/cache/kept', { method: 'PUT', body: 'yes' });
  expect((await node.management('/drain', { method: 'POST' })).json).toMatchObject({ draining: true });
  expect((await node.peer('/dist/drain', { method: 'POST' })).text).toBe('{"draining":true}');

  expect((await node.management('/ready')).status).toBe(503);
  expect(await node.peer('/health')).toMatchObject({ status: 503, text: 'draining' });
  expect((await node.request('/v1/cache/a', { method: 'PUT', body: 'x' })).json.code).toBe('DRAINING');

  await eventually(async () =>
    expect((await node.management('/drain')).json).toMatchObject({ outcome: 'left', partitionsToHandOver: 0 }),
  );
  expect((await node.management('/health')).status).toBe(200);
  expect((await node.request('/v1/cache/kept')).text).toBe('yes');
});

test('shoal health tells a live node from a dead one', async () => {
  const node = cluster.nodes[3];
  expect((await runShoal(['health'], node.env).exited).code).toBe(0);
  await node.kill();
  expect((await runShoal(['health'], node.env).exited).code).toBe(1);
});

test('a node without a majority is alive but not ready', async () => {
  const [node, ...others] = cluster.running;
  await Promise.all(others.map((other) => other.kill()));
  await eventually(async () =>
    expect(await node.management('/ready')).toMatchObject({ status: 503, text: 'no-majority' }),
  );
  expect((await node.management('/health')).status).toBe(200);
});
