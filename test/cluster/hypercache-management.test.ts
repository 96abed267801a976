import { createHash } from 'node:crypto';
import { mkdtempSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { get } from 'node:http';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { PARTITION_COUNT, partitionOf, valueId } from '../../src/base/ids.js';
import { EVENT_CLIENTS_MAX } from '../../src/management/hypercache/events.js';
import { ZERO_METRICS } from '../../src/management/hypercache/metrics.js';
import { type Cluster, eventually, type TestNode } from '../support/cluster.js';
import { startEmbedded } from '../support/embedded.js';

const expand = (text: string) =>
  [...text.matchAll(/(\w+)(?:\{(.*?)\})?/g)].flatMap(([, stem, ends = '']) => ends.split(',').map((end) => stem + end));
const METRICS = expand(`Forward{Get,Set,Remove} ReplicaFanout{Set,Remove} ReplicaGetMiss ReadRepair{,Batched,Coalesced}
  ReadPrimaryPromote Heartbeat{Success,Failure} IndirectProbe{Success,Failure,Refuted} Drains Nodes{Suspect,Dead,Removed}
  Version{Conflicts,TieBreaks} Hinted{Queued,Replayed,Expired,Dropped,GlobalDropped,Bytes}
  MigrationHint{Queued,Replayed,Expired,Dropped,LastAgeNanos} Merkle{Syncs,KeysPulled,BuildNanos,DiffNanos,FetchNanos}
  AutoSync{Loops,CleanTicks,BackoffFactor} LastAutoSync{Nanos,Error} Chaos{Drops,Latencies} Tombstones{Active,Purged}
  Write{QuorumFailures,Acks,Attempts,ForwardPromotion,ApplyRefused} Rebalanced{Keys,ReplicaDiff,Primary}
  Rebalance{Batches,Throttle,LastNanos,ReplicaDiffThrottle} MembershipVersion Members{Alive,Suspect,Dead}`);

const folder = mkdtempSync(join(tmpdir(), 'shoal-hypercache-'));
const authFile = join(folder, 'auth.yaml');
let cluster: Cluster;
let node: TestNode;

function allow(...names: string[]) {
  const tokens = names.map((id) => ({ id, token: id, scopes: ['read', 'write', 'admin'] }));
  writeFileSync(`${authFile}.new`, JSON.stringify({ tokens }));
  renameSync(`${authFile}.new`, authFile);
}

function listen(to: TestNode, token = 'secret') {
  const stream = { status: 0, type: '', text: '', ended: false, close: () => outgoing.destroy() };
  const options = { agent: false, headers: { authorization: `Bearer ${token}` } };
  const outgoing = get(`${to.mgmtUrl}/cluster/events`, options, (incoming) => {
    Object.assign(stream, { status: incoming.statusCode, type: incoming.headers['content-type'] });
    incoming.setEncoding('utf8').on('error', () => {});
    incoming.on('data', (text) => Object.assign(stream, { text: stream.text + text }));
    incoming.on('end', () => Object.assign(stream, { ended: true }));
  }).on('error', () => {});
  return stream;
}
const eventsOf = (text: string, name: string) =>
  [...text.matchAll(new RegExp(`^event: ${name}\ndata: (.*)\n\n`, 'gm'))].map(([, data]) => data);

beforeAll(async () => {
  allow('secret', 'passing');
  cluster = await startEmbedded({ spawned: [2], env: { SHOAL_AUTH_TOKEN: 'secret', SHOAL_AUTH_CONFIG: authFile } });
  [node] = cluster.nodes;
});
afterAll(async () => {
  await cluster?.stop();
  rmSync(folder, { recursive: true });
});

test('the metrics are the 62 that the monitor knows, and count what happens', async () => {
  const before = (await node.management('/dist/metrics')).json;
  expect(METRICS).toHaveLength(62);
  expect(Object.keys(before).sort()).toEqual([...METRICS].sort());
  const { LastAutoSyncError, ...counts } = before;
  expect(LastAutoSyncError).toBe('');
  expect(Object.values<number>(counts).filter((count) => !Number.isInteger(count) || count < 0)).toEqual([]);

  await node.request('/v1/cache/counted', { method: 'PUT', body: 'x' });
  await eventually(async () => {
    const after = (await node.management('/dist/metrics')).json;
    expect(after).toMatchObject({ WriteAttempts: before.WriteAttempts + 1, WriteAcks: before.WriteAcks + 1 });
    expect(after).toMatchObject({ MembersAlive: 3, MembersDead: 0 });
    expect(after.HeartbeatSuccess).toBeGreaterThan(before.HeartbeatSuccess);
  });
});

test('the migration guide accounts for every metric, and lists those that are always 0', () => {
  const guide = readFileSync(new URL('../../docs/start/from-hypercache.md', import.meta.url), 'utf8');
  const [real, zero] = guide.split('### Metrics')[1].split('always 0');
  const namesIn = (text: string) => expand((text.match(/^\| `.*?\|/gm) ?? []).join(' ')).sort();
  expect(namesIn(zero)).toEqual([...ZERO_METRICS].sort());
  expect([...namesIn(real), ...namesIn(zero)].sort()).toEqual([...METRICS].sort());
});

test('config, stats and heartbeat are compact JSON of the right shape', async () => {
  const before = (await node.management('/config')).json.allocation;
  await node.request('/v1/cache/large?consistency=all', { method: 'PUT', body: Buffer.alloc(1 << 20) });
  const [config, stats, beat] = await Promise.all(
    ['/config', '/stats', '/cluster/heartbeat'].map((path) => node.management(path)),
  );
  for (const { text, json, headers } of [config, stats, beat]) {
    expect([text, headers['content-type']]).toEqual([JSON.stringify(json), 'application/json; charset=utf-8']);
  }
  expect(config.json).toEqual({
    capacity: 0,
    allocation: expect.toSatisfy((bytes) => Number.isInteger(bytes) && bytes > before + 1e6),
    maxCacheSize: node.logs().find(({ msg }) => msg === 'listening')?.storeBytes,
    replication: 3,
    virtualNodesPerNode: 640,
    evictionInterval: '0s',
    expirationInterval: '0s',
    evictionAlgorithm: 'arc',
  });
  expect(Object.keys(beat.json)).toEqual([
    'heartbeatSuccess',
    'heartbeatFailure',
    'nodesRemoved',
    'readPrimaryPromote',
  ]);
});

test('stats count the entries that the node holds, and those that have expired', async () => {
  const stats = async () => (await node.management('/stats')).json;
  const before = await stats();
  const items = [{ key: 'stays' }, { key: 'brief-1', ttl_ms: 1000 }, { key: 'brief-2', ttl_ms: 1000 }];
  await node.request('/v1/cache/batch/put?consistency=all', { json: { items } });
  const held = before.item_count.Sum + 1;
  const alike = (each: number) => ({ Mean: each, Median: each, Min: each, Max: each, Variance: 0, Values: [] });
  await eventually(async () =>
    expect(await stats()).toEqual({
      item_count: { ...alike(held), Count: 1, Sum: held },
      item_evicted_count: { ...alike(0), Count: 0, Sum: 0 },
      item_expired_count: { ...alike(1), Count: 2, Sum: 2 },
    }),
  );
});

test('a walk of the reported ring finds the reported owners', async () => {
  const { count, vnodes }: { count: number; vnodes: string[] } = (await node.management('/cluster/ring')).json;
  expect(count).toBe(3 * (await node.management('/cluster/members')).json.virtualNodes);
  expect(vnodes.filter((point) => /^[0-9a-f]{16}:node-\d$/.test(point))).toHaveLength(count);
  expect(vnodes).toEqual([...vnodes].sort());
  for (const key of Array.from({ length: 20 }, (_, index) => `a b/${index}`)) {
    const partition = partitionOf(valueId('default', key), PARTITION_COUNT);
    const at = createHash('md5').update(`partition ${partition}`).digest().readUInt32LE();
    const ahead = vnodes.filter((point) => Number.parseInt(point.slice(0, 8), 16) >= at);
    const owners = [...new Set([...ahead, ...vnodes].map((point) => point.slice(17)))];
    expect((await node.management(`/dist/owners?key=${encodeURIComponent(key)}`)).json).toEqual({ key, owners });
  }
  expect(await node.management('/dist/owners')).toMatchObject({ status: 400 });
});

test('evict and trigger-expiration take no live key; clear takes the copies of one node', async () => {
  const keys = Array.from({ length: 200 }, (_, index) => `kept:${index}`);
  const items = keys.map((key) => ({ key, value: 'new' }));
  await node.request('/v1/cache/batch/put?consistency=all', { json: { items } });
  const dropped = async () => {
    const { nodes } = (await node.management('/cluster/stats')).json;
    return nodes.map(({ removals }: { removals: { dropped: number } }) => removals.dropped);
  };
  for (const path of ['/evict', '/trigger-expiration']) {
    expect(await node.management(path, { method: 'POST' })).toMatchObject({ status: 202, text: 'Accepted' });
  }
  expect(await dropped()).toEqual([0, 0, 0]);

  expect(await node.management('/clear', { method: 'POST' })).toMatchObject({ status: 200, text: 'OK' });
  expect(await dropped()).toEqual([expect.toSatisfy((count) => count >= keys.length), 0, 0]);
  for (const reader of cluster.nodes) {
    const { results } = (await reader.request('/v1/cache/batch/get', { json: { keys } })).json;
    expect(results).toMatchObject(keys.map(() => ({ value: btoa('new') })));
  }
  const audited = () => node.logs().flatMap(({ msg, action, who }) => (msg === 'audit' ? `${who} ${action}` : []));
  await eventually(() => expect(audited()).toEqual(['secret evict', 'secret trigger-expiration', 'secret clear']));
});

test('event streams are bounded, and a closed or revoked one gives its place back', async () => {
  const streams = Array.from({ length: EVENT_CLIENTS_MAX }, () => listen(node, 'passing'));
  await eventually(() => streams.every(({ status }) => status === 200));
  expect((await node.management('/cluster/events')).json.error).toContain('limit of 64');
  streams.pop()?.close();
  await eventually(async () => (await node.management('/cluster/events', { method: 'HEAD' })).status === 200);
  allow('secret');
  await eventually(() => streams.every(({ ended }) => ended));
});

test('members is sent at once and on change, and a stopping node ends its streams', async () => {
  const last = cluster.nodes[2];
  const [stream, ofLast] = [listen(node), listen(last)];
  await eventually(() => eventsOf(stream.text, 'heartbeat').length >= 3);
  expect(stream.type).toBe('text/event-stream');
  expect(stream.text).toMatch(/^retry: 5000\n\nevent: members\n/);

  expect(await last.terminate()).toEqual({ code: 0, signal: null });
  await eventually(() => ofLast.ended, 5000);
  await eventually(async () => {
    const { text, json } = await node.management('/cluster/members');
    expect([eventsOf(stream.text, 'members').at(-1), json.members.length]).toEqual([text, 2]);
  });
  stream.close();
  const sent = eventsOf(stream.text, 'members');
  expect(sent.filter((data, index) => data === sent[index - 1])).toEqual([]);
  expect((await node.management('/cluster/ring')).json.count).toBe(2 * 640);
});
