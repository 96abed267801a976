// The tests share five nodes with three copies. The last ones add a sixth and kill one.
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { createServer, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { ShoalClient } from '../../src/client/index.js';
import { type Cluster, eventually, type TestNode } from '../support/cluster.js';
import { startEmbedded, withEmbedded } from '../support/embedded.js';
import { metricSum } from '../support/metrics.js';

const ROUTE = '/v1/partitions';
const TOKENS = [
  { id: 'plain', token: 'plain-token', scopes: ['read', 'write', 'admin'] },
  { id: 'shop', token: 'shop-token', scopes: ['read', 'write'], tenant: 'shop' },
  { id: 'writer', token: 'writer-token', scopes: ['write'] },
];
const range = (count: number) => Array.from({ length: count }, (_, index) => index);
const KEYS = range(60).map((index) => `é😀:${index}`);

let cluster: Cluster;
let folder: string;

beforeAll(async () => {
  folder = mkdtempSync(join(tmpdir(), 'shoal-owners-'));
  writeFileSync(join(folder, 'auth.yaml'), JSON.stringify({ tokens: TOKENS }));
  const env = { SHOAL_AUTH_CONFIG: join(folder, 'auth.yaml'), SHOAL_AUTH_TOKEN: 'plain-token' };
  cluster = await startEmbedded({ size: 5, spawned: [1], env });
});
afterAll(async () => {
  await cluster?.stop();
  rmSync(folder, { recursive: true, force: true });
});

function connect(urls = cluster.running.map((node) => node.apiUrl), token = 'plain-token') {
  const client = new ShoalClient({ urls, token, timeout: 60_000 });
  onTestFinished(() => client.close());
  return client;
}

async function keysNotOn(node: TestNode, token = 'plain-token') {
  const headers = { authorization: `Bearer ${token}` };
  const answers = await Promise.all(
    KEYS.map((key) => node.request(`/v1/owners/${encodeURIComponent(key)}`, { headers })),
  );
  const keys = KEYS.filter((_, at) => !answers[at].json.owners.includes(node.id));
  expect(keys.length).toBeGreaterThan(5);
  return keys;
}

/** Every kind of call, often enough for each URL to have its turn. Gives the requests that `nodes` got meanwhile. */
async function requestsAt(nodes: TestNode[], client: ShoalClient, keys: string[]) {
  const operations = ['batch_get', 'batch_put', 'incr', 'put'];
  const count = async () => {
    const counts = operations.map((operation) => metricSum(nodes, 'shoal_requests_total', { operation }));
    return (await Promise.all(counts)).reduce((sum, each) => sum + each);
  };
  const before = await count();
  for (const round of range(7)) await Promise.all(keys.map((key, at) => client.set(key, round + at)));
  for (const _ of range(7))
    expect(await Promise.all(keys.map((key) => client.get(key)))).toEqual(keys.map((_, at) => 6 + at));
  expect(await Promise.all(keys.map((key) => client.incr(key)))).toEqual(keys.map((_, at) => 7 + at));
  expect(await Promise.all(keys.map((key) => client.add(key, 0)))).toEqual(keys.map(() => undefined));
  return (await count()) - before;
}

/** Only the count is waited for: a call that fails or gives a wrong value fails the test at once. */
async function expectSpared(node: TestNode, client: ShoalClient, token?: string) {
  const faults: unknown[] = [];
  await eventually(async () => {
    const keys = await keysNotOn(node, token);
    const requests = await requestsAt([node], client, keys).catch((error) => faults.push(error));
    return faults.length > 0 || requests === 0;
  });
  expect(faults).toEqual([]);
}

async function batchGets(nodes: TestNode[], client: ShoalClient) {
  const count = () => metricSum(nodes, 'shoal_requests_total', { operation: 'batch_get' });
  const before = await count();
  await Promise.all(KEYS.map((key) => client.get(key)));
  return (await count()) - before;
}

/** Passes each request to the node that `next` gives. `onAsk` takes over those for the table. */
async function relay(next: () => TestNode, onAsk?: (response: ServerResponse) => void) {
  const asks: number[] = [];
  const server = createServer(async (request, response) => {
    const { url = '', method, headers } = request;
    if (url === ROUTE && onAsk) {
      asks.push(0);
      return onAsk(response);
    }
    const body = Buffer.concat(await request.toArray());
    // The client asks in the background, perhaps as the test stops its nodes.
    const answer = await next()
      .request(url, { method, headers, body })
      .catch(() => undefined);
    if (!answer) return response.destroy();
    if (url === ROUTE) asks.push(answer.status);
    response.writeHead(answer.status, answer.headers).end(answer.body);
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  onTestFinished(() => void server.close().closeAllConnections());
  return { asks, url: `http://127.0.0.1:${(server.address() as AddressInfo).port}` };
}

test.each(['plain-token', 'shop-token'])('with %s, no node gets a key that it does not own', async (token) => {
  const client = connect(undefined, token);
  for (const node of cluster.nodes) await expectSpared(node, client, token);
  for (const _ of range(5)) expect([2, 3]).toContain(await batchGets(cluster.nodes, client));
});

test('calls for one key keep their order when batches are split', async () => {
  const client = connect();
  await expectSpared(cluster.nodes[0], client);
  const results = KEYS.map((key) =>
    Promise.all([client.set(key, 1), client.set(key, 2), client.set(key, 3), client.incr(key), client.get(key)]),
  );
  expect(await Promise.all(results)).toEqual(KEYS.map(() => [undefined, undefined, undefined, 4, 4]));
});

test('a key with no owner among the URLs is served all the same', async () => {
  const [first, second] = cluster.nodes;
  const relays = await Promise.all([first, second].map((node) => relay(() => node)));
  const client = connect(relays.map(({ url }) => url));
  const others = await keysNotOn(second);
  const keys = (await keysNotOn(first)).filter((key) => others.includes(key));
  await requestsAt([first, second], client, KEYS);
  await eventually(() => relays.every(({ asks }) => asks.length > 0));
  expect(keys).not.toEqual([]);
  expect(await requestsAt([first, second], client, keys)).toBe(14 + 2 * keys.length);
});

test('where every node owns every key, a batch stays one request', () =>
  withEmbedded({ size: 3 }, async ({ nodes }) => {
    const relays = await Promise.all(nodes.map((node) => relay(() => node)));
    const client = connect(relays.map(({ url }) => url));
    await requestsAt(nodes, client, KEYS);
    await eventually(() => relays.every(({ asks }) => asks.length > 0));
    for (const _ of range(3)) expect(await batchGets(nodes, client)).toBe(1);
  }));

test('a client with one URL asks nothing', async () => {
  const { url, asks } = await relay(() => cluster.nodes[0]);
  await requestsAt([], connect([url]), KEYS);
  expect(asks).toEqual([]);
});

test.each([
  ['is unknown', (response) => response.writeHead(404).end('{"error":"no such route","code":"NOT_FOUND"}')],
  ["gives another server's page", (response) => response.end('<html>')],
  ['never answers', () => {}],
])('if the route %s, each URL is asked once and used in turn', async (_name, onAsk) => {
  const relays = await Promise.all(cluster.nodes.map((node) => relay(() => node, onAsk)));
  const urls = relays.map(({ url }) => url);
  // A call that waited for the table would run out of time.
  const client = new ShoalClient({ urls, token: 'plain-token', timeout: 60_000, attemptTimeout: 600_000 });
  onTestFinished(() => client.close());
  expect(await requestsAt([cluster.nodes[0]], client, await keysNotOn(cluster.nodes[0]))).toBeGreaterThan(0);
  expect(await batchGets(cluster.nodes, client)).toBe(1);
  await eventually(() => expect(relays.map(({ asks }) => asks.length)).toEqual([1, 1, 1, 1, 1]));
});

test('a token that may only write is refused the table, and writes', async () => {
  const relays = await Promise.all(cluster.nodes.map((node) => relay(() => node)));
  const client = connect(
    relays.map(({ url }) => url),
    'writer-token',
  );
  for (const round of range(15)) await Promise.all(KEYS.map((key) => client.set(key, round)));
  await eventually(() => expect(relays.map(({ asks }) => asks)).toEqual(Array(5).fill([403])));
  expect(await connect().get(KEYS[0])).toBe(14);
});

test('URLs that are different nodes in turn serve every call', async () => {
  let turn = 0;
  const relays = await Promise.all(range(2).map(() => relay(() => cluster.nodes[turn++ % 5])));
  const client = connect(relays.map(({ url }) => url));
  await requestsAt([], client, KEYS);
  await eventually(() => relays.every(({ asks }) => asks.length > 0));
  expect(await requestsAt(cluster.nodes, client, KEYS)).toBeGreaterThanOrEqual(14 + 2 * KEYS.length);
});

test('a client follows the keys when a node joins', async () => {
  const client = connect();
  const old = [...cluster.nodes];
  await expectSpared(old[0], client);
  const before = await Promise.all(old.map((node) => keysNotOn(node)));
  await cluster.add();
  await cluster.waitReady();
  // The old table sends these keys to nodes that have handed them over.
  await eventually(async () => expect(await Promise.all(old.map((node) => keysNotOn(node)))).not.toEqual(before));
  for (const node of old) await expectSpared(node, client);
});

test('the keys of a killed node go to their other owners', async () => {
  const [witness, lost] = cluster.nodes;
  const client = connect();
  await expectSpared(witness, client);
  await lost.kill();
  expect(await requestsAt(cluster.running, client, KEYS)).toBeGreaterThan(0);
  for (const node of cluster.running) await expectSpared(node, client);
});
