// The peers' replies are held back, so that what is admitted stays in flight.
import { Socket } from 'node:net';
import { afterEach, expect, test, vi } from 'vitest';
import { SMALL_READ_BYTES } from '../../src/net/intake.js';
import { type LocalCluster, startLocalCluster } from '../support/local-cluster.js';
import { connectRaw, statusesIn } from '../support/raw-http.js';
import { request } from '../support/request.js';

vi.setConfig({ testTimeout: 60_000 });
const eventually = (check: () => unknown) => vi.waitFor(check, { timeout: 20_000, interval: 10 });
/** Work for 64 keys, and input for one small body. */
const TRANSIT_BYTES = 256 * 1024;
const CHUNKED = { 'transfer-encoding': 'chunked' };
let cluster: LocalCluster;

const limiters = () => {
  const { input, largeBodies, work, smallReplies, largeReplies, parked } = cluster.admission;
  return [input, largeBodies, work, smallReplies, largeReplies, parked];
};
const waiting = () => limiters().reduce((sum, limiter) => sum + limiter.waiting, 0);
const put = (key: string, body: string, headers = {}) =>
  request(cluster.url, `/v1/cache/${key}`, { method: 'PUT', body, headers });
const rawPut = (key: string, bytes: number) =>
  `PUT /v1/cache/${key} HTTP/1.1\r\nHost: x\r\nContent-Length: ${bytes}\r\n\r\n${'v'.repeat(bytes)}`;

async function start(waitMsMax?: number) {
  cluster = await startLocalCluster(3, { transitBytes: TRANSIT_BYTES, waitMsMax });
  cluster.wires.held = [];
}

afterEach(async () => {
  cluster.release();
  // Whatever happened to a request, all that it took has come back.
  await eventually(() => expect(limiters().map(({ used, waiting }) => used + waiting)).toEqual([0, 0, 0, 0, 0, 0]));
  expect(cluster.log.error).not.toHaveBeenCalled();
  await cluster.stop();
  vi.restoreAllMocks();
});

test.each([60_000, 500_000])('bodies of %i bytes that must wait stay in their sockets', async (bytes) => {
  await start();
  const pause = vi.spyOn(Socket.prototype, 'pause');
  const clients = await Promise.all(Array.from({ length: 20 }, () => connectRaw(cluster.port)));
  for (const [index, client] of clients.entries()) client.send(rawPut(`k${index}`, bytes));
  await eventually(() => expect(waiting()).toBe(19));
  const paused = new Set(pause.mock.contexts.filter((socket) => socket.localPort === cluster.port));
  expect([...paused].filter((socket) => socket.bytesRead <= SMALL_READ_BYTES).length).toBeGreaterThanOrEqual(18);
  cluster.release();
  await eventually(() =>
    expect(clients.flatMap((client) => statusesIn(client.received()))).toEqual(Array(20).fill(200)),
  );
});

test.each([
  ['the lane', {}],
  ['koa', CHUNKED],
])('what waits too long in %s is refused with Retry-After, and none of it is done', async (_, headers) => {
  await start(100);
  const first = put('first', 'v'.repeat(60_000));
  await eventually(() => expect(cluster.wires.held).not.toEqual([]));
  const refusal = await put('late', 'v'.repeat(5000), headers);
  expect([refusal.status, refusal.headers['retry-after'], refusal.json.code]).toEqual([503, '1', 'UNAVAILABLE']);
  expect((await request(cluster.url, '/healthz')).text).toBe('ok');
  cluster.release();
  expect((await first).status).toBe(200);
  expect((await request(cluster.url, '/v1/cache/late')).status).toBe(404);
});

test("one tenant's flood does not keep another waiting", async () => {
  await start();
  const order: string[] = [];
  const send = (tenant: string, key: string) =>
    put(key, 'v'.repeat(3000), { authorization: tenant }).then(({ status }) => order.push(`${tenant} ${status}`));
  const flood = Array.from({ length: 200 }, (_, index) => send('flood', `k${index}`));
  await eventually(() => expect(waiting()).toBeGreaterThan(180));
  const waited = waiting();
  const calm = send('calm', 'k');
  await eventually(() => expect(waiting()).toBeGreaterThan(waited));
  cluster.release();
  await Promise.all([...flood, calm]);
  expect(order.filter((each) => each === 'flood 200')).toHaveLength(200);
  expect(order.indexOf('calm 200')).toBeLessThan(60);
});

test('clients that leave give back what they held or waited for', async () => {
  await start();
  const clients = await Promise.all(Array.from({ length: 12 }, () => connectRaw(cluster.port)));
  const longHead = `GET /v1/cache/k HTTP/1.1\r\nHost: x\r\nX: ${'a'.repeat(9000)}`;
  const openings = [
    rawPut('whole', 60_000),
    rawPut('half', 60_000).slice(0, 30_000),
    rawPut('large', 99_000),
    longHead,
  ];
  for (const [index, client] of clients.entries()) client.send(openings[index % openings.length]);
  await eventually(() => expect(waiting()).toBeGreaterThan(5));
  for (const client of clients) client.socket.resetAndDestroy();
});

test('those who wait for a refill lease keep nobody else waiting', async () => {
  await start();
  cluster.release();
  const lease = (query: string) => request(cluster.url, `/v1/lease/k?${query}`, { method: 'POST' });
  const holder = await lease('ttl=30s');
  const waiters = Array.from({ length: 100 }, () => lease('wait=30s'));
  await eventually(() => expect(cluster.cores[0].counts().lookups.misses).toBe(101));
  expect((await put('k', 'loaded', { 'x-cache-lease': holder.json.lease })).status).toBe(200);
  expect((await Promise.all(waiters)).map(({ text }) => text)).toEqual(Array(100).fill('loaded'));
});

test('clients that read nothing keep nobody else from small values', async () => {
  await start();
  cluster.release();
  await Promise.all([put('big', 'v'.repeat(30_000)), put('small', 'v')]);
  const clients = await Promise.all(Array.from({ length: 10 }, () => connectRaw(cluster.port)));
  for (const client of clients) {
    client.socket.pause();
    client.send('GET /v1/cache/big HTTP/1.1\r\nHost: x\r\n\r\n'.repeat(1000));
  }
  await eventually(() => expect(cluster.admission.smallReplies.used).toBeGreaterThan(TRANSIT_BYTES / 4));
  expect((await request(cluster.url, '/v1/cache/small')).text).toBe('v');
  for (const client of clients) client.socket.resetAndDestroy();
});

test.each([
  ['get', { keys: Array.from({ length: 1000 }, (_, index) => `k${index}`) }],
  ['put', { items: Array.from({ length: 500 }, (_, index) => ({ key: `k${index}` })) }],
])('a batch %s that waits for memory for its reply has done nothing, and holds nobody up', async (name, json) => {
  await start();
  cluster.release();
  const slowReader = await cluster.admission.largeReplies.take(TRANSIT_BYTES);
  const batch = request(cluster.url, `/v1/cache/batch/${name}`, { json });
  await eventually(() => expect(waiting()).toBe(1));
  expect((await request(cluster.url, '/v1/cache/k1')).status).toBe(404);
  slowReader.release();
  expect((await batch).json.results).toHaveLength((json.keys ?? json.items).length);
});
