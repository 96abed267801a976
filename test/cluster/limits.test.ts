import { randomBytes } from 'node:crypto';
import { connect, type Socket } from 'node:net';
import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { afterAll, afterEach, beforeAll, expect, test } from 'vitest';
import { type Cluster, eventually, type TestNode } from '../support/cluster.js';
import { startEmbedded } from '../support/embedded.js';

const MIB = 2 ** 20;
const VALUE = randomBytes(4 * MIB);
let cluster: Cluster;
let node: TestNode;
const sockets: Socket[] = [];

beforeAll(async () => {
  // With one copy, some keys are read from this node and some from its peer.
  const env = { SHOAL_MAX_MEMORY: '192MiB', SHOAL_MAX_ARTIFACT_SIZE: '5MiB', SHOAL_REPLICATION: '1' };
  cluster = await startEmbedded({ size: 2, env });
  [node] = cluster.nodes;
});
afterEach(() => {
  for (const socket of sockets.splice(0)) socket.destroy();
});
afterAll(() => cluster?.stop());

const put = (key, body, headers = {}) => node.request(`/v1/cache/${key}`, { method: 'PUT', body, headers });
const head = (line, fields = '') => `${line} HTTP/1.1\r\nHost: localhost\r\n${fields}\r\n`;

function open(text) {
  const socket = connect(node.ports.api, '127.0.0.1').on('error', () => {});
  sockets.push(socket);
  socket.write(text, 'latin1');
  return socket;
}

function received(socket): Promise<string> {
  const chunks: Buffer[] = [];
  socket.on('data', (chunk) => chunks.push(chunk));
  return new Promise((resolve) => socket.on('close', () => resolve(Buffer.concat(chunks).toString('latin1'))));
}

test.each([
  ['key', 400, '1024 characters', `/v1/cache/${'k'.repeat(1025)}`, {}],
  ['value', 413, '4194304 bytes', '/v1/cache/a', { method: 'PUT', body: Buffer.alloc(4 * MIB + 1) }],
  ['ttl', 400, '292 years', '/v1/cache/a?ttl=9999999h', { method: 'PUT', body: 'a' }],
  ['artifact', 413, '5242880 bytes', '/v8/artifacts/a', { method: 'PUT', body: Buffer.alloc(5 * MIB + 1) }],
  ['batch', 413, '10000 keys', '/v1/cache/batch/get', { json: { keys: Array(10_001).fill('a') } }],
  ['nesting', 413, '200000 elements', '/v1/cache/batch/put', { body: '['.repeat(MIB) }],
  ['query', 400, '64 parameters', `/v1/cache/a?${'a=1&'.repeat(65)}`, {}],
  ['glob', 400, '1024 characters', `/v1/cache/keys?q=${'*'.repeat(1025)}`, {}],
  ['headers', 431, '65536 bytes', '/v1/cache/a', { headers: { filler: 'x'.repeat(65_536) } }],
])('past the limit of %s the answer is %d and names it', async (_what, status, limit, path, options) => {
  const answer = await node.request(path, options);
  expect([answer.status, answer.text]).toEqual([status, expect.stringContaining(limit)]);
  expect((await node.request('/v1/cache/a')).status).toBe(404);
});

test('brackets and commas inside a value are not counted as JSON', async () => {
  const value = '\\"[{,'.repeat(200_000);
  await node.request('/v1/cache/batch/put', { json: { items: [{ key: 'text', value }] } });
  expect((await node.request('/v1/cache/text')).text === value).toBe(true);
});

test('more large transfers than fit at once all succeed, however they are sent', async () => {
  const ways = [
    [VALUE, {}],
    [VALUE, { 'transfer-encoding': 'chunked' }],
    [gzipSync(VALUE.subarray(0, MIB)), { 'content-encoding': 'gzip' }],
  ];
  const keys = Array.from({ length: 6 }, (_, index) => `large-${index}`);
  const expected = (index) => (index % 3 === 2 ? VALUE.subarray(0, MIB) : VALUE);
  const puts = await Promise.all(keys.map((key, index) => put(key, ...ways[index % 3])));
  expect(puts.map(({ status }) => status)).toEqual(keys.map(() => 200));
  const [batch, envelope, ...gets] = await Promise.all([
    node.request('/v1/cache/batch/get', { json: { keys: [...keys, 'absent', ''] } }),
    node.request('/v1/cache/large-0/', { headers: { accept: 'application/json' } }),
    ...keys.map((key, index) => node.request(`/v1/cache/${key}${index % 2 ? '/' : ''}`)),
  ]);
  const { results } = batch.json;
  expect(results.map(({ found }) => found)).toEqual([...keys.map(() => true), false, false]);
  expect(envelope.json.value === VALUE.toString('base64')).toBe(true);
  keys.forEach((_, index) => {
    expect(gets[index].body.equals(expected(index))).toBe(true);
    expect(results[index].value === expected(index).toString('base64')).toBe(true);
  });
});

test('a batch of 128 largest values is refused with the limit', async () => {
  await put('big', VALUE);
  const answer = await node.request('/v1/cache/batch/get', { json: { keys: Array(128).fill('big') } });
  expect([answer.status, answer.text]).toEqual([413, expect.stringContaining(`${24 * MIB} bytes`)]);
});

test('pipelined large reads on several connections all end, in order', async () => {
  await put('big', VALUE);
  const requests = head('GET /v1/cache/big').repeat(4) + head('GET /v1/cache/absent', 'Connection: close\r\n');
  for (const text of await Promise.all([1, 2, 3].map(() => received(open(requests))))) {
    expect(text.match(/HTTP\/1\.1 \d+/g)?.map((line) => line.slice(9))).toEqual(['200', '200', '200', '200', '404']);
  }
});

test('stalled senders and readers make way for others, and store nothing', { timeout: 60_000 }, async () => {
  await put('big', VALUE);
  const sender = open(head('PUT /v1/cache/stalled', `Content-Length: ${4 * MIB}\r\nExpect: 100-continue\r\n`));
  const senderGot = received(sender);
  const reader = open(
    `${head('POST /v1/cache/batch/get', 'Content-Length: 34\r\n')}{"keys":["big","big","big","big"]}`,
  );
  reader.on('readable', () => {});
  await eventually(() => sender.bytesRead > 0 && reader.bytesRead > 0);
  const answers = await Promise.all([put('other', VALUE), node.request('/v1/cache/big')]);
  expect(answers.map(({ status }) => status)).toEqual([200, 200]);
  expect(await senderGot).toMatch(/ 408 .*65536 bytes in 10 s/s);
  expect((await node.request('/v1/cache/stalled')).status).toBe(404);
});

test('a damaged write is either acknowledged or leaves nothing behind', { timeout: 60_000 }, async () => {
  const damage = fc.tuple(
    fc.nat(70),
    fc.nat(3),
    fc.constantFrom('', '\r', '\n', '\0', ' ', ':', '9', '%', '\xff', '\r\n'),
  );
  const refused: string[] = [];
  for (const [index, [at, cut, inserted]] of fc.sample(damage, { seed: 1, numRuns: 150 }).entries()) {
    const rest = '?ttl=10m HTTP/1.1\r\nHost: localhost\r\nContent-Length: 10\r\n\r\n0123456789';
    const socket = open(`PUT /v1/cache/fuzz-${index}${rest.slice(0, at)}${inserted}${rest.slice(at + cut)}`).end();
    if (!(await received(socket)).startsWith('HTTP/1.1 200')) refused.push(`fuzz-${index}`);
  }
  expect(refused.length).toBeGreaterThan(50);
  const { results } = (await node.request('/v1/cache/batch/get', { json: { keys: refused } })).json;
  expect(results.filter(({ found }) => found)).toEqual([]);
});
