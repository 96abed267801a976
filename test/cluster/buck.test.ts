// Four nodes with three copies, so that every artifact also has a node that must forward. The last has no fast lane.
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { request as httpRequest } from 'node:http';
import { buffer } from 'node:stream/consumers';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { bytesOf, KIB, MIB } from '../support/artifact-nodes.js';
import { binaryEntry, i32, keyList, md5Of, ruleKeys, splitHybrid, thriftClient } from '../support/buck.js';
import type { Cluster } from '../support/cluster.js';
import { startEmbedded } from '../support/embedded.js';

const { vectors } = JSON.parse(readFileSync(new URL('../fixtures/buck-vectors.json', import.meta.url), 'utf8'));
const SIZE_MAX = 8 * MIB;
const CHUNKED = { 'transfer-encoding': 'chunked' };
let cluster: Cluster;

beforeAll(async () => {
  cluster = await startEmbedded({
    size: 4,
    spawned: [0],
    env: { SHOAL_MAX_MEMORY: '256MiB', SHOAL_MAX_ARTIFACT_SIZE: String(SIZE_MAX) },
    nodeEnv: (index) => ({ SHOAL_FAST_LANE: String(index < 3) }),
  });
});
afterAll(() => cluster?.stop());

const via = (node: number) => (path, options?) => cluster.nodes[node].request(path, options);
const buck = (node: number, encoding?: string, headers?: object) => thriftClient(via(node), encoding, headers);
const put = (parts: Buffer[], headers = {}) =>
  via(0)('/artifacts/key', { method: 'PUT', body: Buffer.concat(parts), headers });

/** On a connection of its own, since one that has met koa never returns to the fast lane. */
async function get(node: number, path: string, headers = {}, method = 'GET') {
  const [response] = await once(
    httpRequest(cluster.nodes[node].apiUrl + path, { agent: false, method, headers }).end(),
    'response',
  );
  return { status: response.statusCode, headers: response.headers, md5: md5Of(await buffer(response)) };
}

test('the vectors replay, each through the next node', async () => {
  expect(vectors).toHaveLength(16);
  for (const [index, { name, request, protocol, requestHex, status, responseHex }] of vectors.entries()) {
    const [method, path] = request.split(' ');
    const body = method === 'GET' ? undefined : Buffer.from(requestHex, 'hex');
    const answer = await via(index % 4)(path, { method, body, headers: { 'x-thrift-protocol': protocol } });
    expect(answer.status, name).toBe(status);
    if (protocol) {
      const expected = splitHybrid(Buffer.from(responseHex, 'hex'), protocol);
      if (expected.struct[2]) expected.struct[2] = expect.any(String);
      expect(splitHybrid(answer.body, protocol), name).toEqual(expected);
    } else if (status < 300) {
      expect(answer.body.toString('hex'), name).toBe(responseHex);
    }
  }
});

describe.each([0, 100, 3 * MIB])('an entry of %i bytes', (size) => {
  const data = bytesOf('entry', size);
  // A NUL and an emoji, which are where Java's UTF-8 differs.
  const pairs: [Buffer, string][] = [[Buffer.from('c080eda0bdedb880', 'hex'), 'é😀']];
  const map = new Map([['\0😀', 'é😀']]);

  test.each(['compact', 'binary'])('stored by %s Thrift is served by both protocols', async (encoding) => {
    const keys = [`${encoding}${size}a`, `${encoding}${size}b`];
    const fields = { 2: map, 3: '//a:b', 8: true, 10: 5_000_000_000n };
    expect(await buck(0, encoding).fetch(keys[0])).toBeUndefined();
    await buck(0, encoding, encoding === 'binary' ? CHUNKED : {}).store(keys, data, fields);
    for (const node of [0, 1, 2, 3]) {
      const key = keys[node % 2];
      expect((await buck(node, encoding).fetch(key)).metadata).toEqual({
        1: ruleKeys(keys),
        7: md5Of(data),
        ...fields,
      });
      expect((await get(node, `/artifacts/key/${key}`)).md5).toBe(md5Of(binaryEntry(keys, data, pairs)));
    }
  });

  test.each([{}, CHUNKED])('stored by PUT with %o is served by both protocols', async (headers) => {
    const keys = [`put${size}-${Object.keys(headers)}`];
    const entry = binaryEntry(keys, data, pairs);
    expect((await put([keyList(keys), entry], headers)).status).toBe(202);
    expect((await get(1, `/artifacts/key/${keys[0]}`)).md5).toBe(md5Of(entry));
    expect((await buck(2).fetch(keys[0])).metadata).toEqual({ 1: ruleKeys(keys), 2: map, 7: md5Of(data) });
  });
});

test('a multi-fetch gives long and short entries in order', async () => {
  const datas = [MIB, 0, 2 * MIB, 10, 100 * KIB].map((size, index) => bytesOf(`multi${index}`, size));
  await Promise.all(datas.map((data, index) => buck(0).store([`m${index}`], data)));
  const results = await buck(3).multiFetch(['none', ...datas.map((_, index) => `m${index}`), 'm0']);
  expect(results).toEqual([101, ...datas.map(md5Of), md5Of(datas[0])]);
});

test('a multi-fetch with too much metadata leaves the rest to be asked for again', async () => {
  const data = Buffer.from('x');
  for (const key of ['wide1', 'wide2'])
    await buck(0).store([key], data, { 2: new Map([['paths', 'p'.repeat(700 * KIB)]]) });
  expect(await buck(1).multiFetch(['wide1', 'wide2', 'none'])).toEqual([md5Of(data), 102, 101]);
  expect(await buck(1).multiFetch(['wide2'])).toEqual([md5Of(data)]);
});

test.each([10, MIB])('a bad upload of %i bytes is refused, and the older entry stays', async (size) => {
  const [keys, old, data] = [[`kept${size}`], Buffer.from('old'), bytesOf('bad', size)];
  await buck(0).store(keys, old);
  const entry = binaryEntry(keys, data);
  const bodies: [Buffer[], number, string][] = [
    [[keyList(keys), entry.subarray(0, -1)], 400, 'CRC-32'],
    [[keyList([]), entry], 400, 'at least one rule key'],
    [[keyList([...keys, 'extra']), entry], 400, 'does not list the rule key extra'],
    [[keyList(['a/b']), entry], 400, 'a rule key has'],
    [[keyList(keys), i32(2 ** 31 - 1), data], 400, 'length of the metadata'],
    [[keyList(keys), entry.subarray(0, 9)], 400, 'ends within the metadata'],
    [[keyList(keys), binaryEntry(keys, Buffer.alloc(SIZE_MAX))], 413, `limited to ${SIZE_MAX} bytes`],
  ];
  for (const [parts, status, message] of bodies) {
    const answer = await put(parts);
    expect([answer.status, answer.json.error]).toEqual([status, expect.stringContaining(message)]);
  }
  await expect(buck(0).store(keys, data, { 7: md5Of(old) })).rejects.toThrow(/^failed.*MD5/);
  for (const wrong of [size - 1, size + 1])
    await expect(buck(0).store(keys, data, {}, wrong)).rejects.toThrow(/^failed.*announced/);
  await expect(buck(0).store(keys, Buffer.alloc(SIZE_MAX))).rejects.toThrow(/^failed.*limited to/);
  expect((await buck(1).fetch(keys[0])).md5).toBe(md5Of(old));
});

test('manifests and JSON are refused by name', async () => {
  await expect(buck(0).call({ 1: 109, 109: { 1: 'manifest' } })).rejects.toThrow('type 109 is not supported');
  await expect(buck(0, 'compact', { 'x-thrift-protocol': 'json' }).fetch('aa')).rejects.toThrow(
    /400.*compact or binary/,
  );
});

describe.each([
  ['Turborepo', 1000],
  ['Turborepo', MIB],
  ['Buck', 1000],
  ['Buck', MIB],
])('ranges of a %s artifact of %i bytes', (tool, dataBytes) => {
  const [key, data] = [`range${dataBytes}`, bytesOf('range', dataBytes)];
  const path = tool === 'Buck' ? `/artifacts/key/${key}` : `/v8/artifacts/${key}`;
  const whole = tool === 'Buck' ? binaryEntry([key], data) : data;
  const size = whole.length;
  const store = () => (tool === 'Buck' ? buck(0).store([key], data) : via(0)(path, { method: 'PUT', body: data }));
  beforeAll(async () => void (await store()));

  test.each([0, 1, 2, 3])('are served by node %i', async (node) => {
    // The second cuts through the checksum of a Buck entry.
    const cut = Math.max(1, size - dataBytes - 2);
    for (const [range, start, end] of [
      ['0-0', 0, 1],
      [`${cut}-${size - 2}`, cut, size - 1],
      ['900-', 900, size],
      [`5-${'9'.repeat(30)}`, 5, size],
      ['-7', size - 7, size],
      [`-${size + 1}`, 0, size],
    ] as const) {
      const headers = { 'content-range': `bytes ${start}-${end - 1}/${size}`, 'content-length': `${end - start}` };
      const md5 = md5Of(whole.subarray(start, end));
      expect(await get(node, path, { range: `bytes=${range}` })).toMatchObject({ status: 206, headers, md5 });
    }
    for (const range of [`bytes=${size}-`, 'bytes=-0']) {
      expect(await get(node, path, { range })).toMatchObject({
        status: 416,
        headers: { 'content-range': `bytes */${size}` },
      });
    }
    const headers = { 'accept-ranges': 'bytes', 'content-length': `${size}` };
    for (const range of ['bytes=0-1,3-4', 'bytes=5-2', 'bytes=-', 'lines=0-1']) {
      expect(await get(node, path, { range })).toMatchObject({ status: 200, headers, md5: md5Of(whole) });
    }
    expect(await get(node, path, { range: 'bytes=0-0' }, 'HEAD')).toMatchObject({ status: 200, headers });
  });

  test('resume through any node, but only the same upload', async () => {
    const { etag } = (await get(0, path)).headers;
    const resume = (tag: string) =>
      Promise.all([1, 3].map(async (node) => (await get(node, path, { range: 'bytes=9-', 'if-range': tag })).status));
    expect([await resume(etag), await resume(`W/${etag}`)].flat()).toEqual([206, 206, 200, 200]);
    await store();
    expect(await resume(etag)).toEqual([200, 200]);
  });
});

test('an entry is a hit through the others after the node that took it is killed', async () => {
  const [keys, data] = [['last1', 'last2'], bytesOf('last', MIB)];
  expect(await buck(0).contains(keys)).toEqual([false, false]);
  await buck(0).store(keys, data);
  await cluster.nodes[0].kill();
  for (const node of [1, 2, 3]) {
    expect(await buck(node).multiFetch(keys)).toEqual([md5Of(data), md5Of(data)]);
    expect((await get(node, '/artifacts/key/last2')).md5).toBe(md5Of(binaryEntry(keys, data)));
  }
  await buck(1).delete(['last1']);
  expect(await buck(2).contains(keys)).toEqual([false, true]);
});
