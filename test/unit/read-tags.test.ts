import { unpack } from 'msgpackr';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { ShoalClient } from '../../src/client/index.js';
import { type LocalCluster, startLocalCluster } from '../support/local-cluster.js';
import { expectDescribed } from '../support/openapi.js';
import { request } from '../support/request.js';

const TAGS = ['user:42', ' a b ', '100%', 'é😀"\n'];
const HEADER = 'user:42,%20a%20b%20,100%25,%C3%A9%F0%9F%98%80"%0A';
const LONG_TAGS = Array.from({ length: 32 }, (_, n) => `${n}${'😀'.repeat(126)}`);
/** With five nodes, this one owns some of them and not others. */
const KEYS = Array.from({ length: 12 }, (_, n) => `k${n}`);
let cluster: LocalCluster;
let client: ShoalClient;

async function call(method: string, path: string, options = {}) {
  const answer = await request(cluster.url, path, { method, ...options });
  expectDescribed(method, path, answer);
  return answer;
}

async function tagsByEveryRead(key: string) {
  const path = `/v1/cache/${key}`;
  const batch = (headers) => request(cluster.url, '/v1/cache/batch/get', { json: { keys: [key, key] }, headers });
  const accept = 'application/msgpack';
  const replies = [await call('GET', path), await call('HEAD', path), await call('POST', `/v1/lease/${key}`)];
  const records = [
    (await call('GET', path, { headers: { accept: 'application/json' } })).json,
    (await call('POST', '/v1/cache/batch/get', { json: { keys: [key] } })).json.results[0],
    unpack((await batch({ accept })).body).results[1],
    unpack((await batch({ accept, prefer: 'return=minimal' })).body).results[1],
    await client.bytes.getEntry(key),
  ];
  expect(replies.map(({ status }) => status)).toEqual([200, 200, 200]);
  return {
    headers: [...new Set(replies.map(({ headers }) => headers['x-cache-tags']))],
    fields: records.filter((record) => 'tags' in record).map(({ tags }) => tags),
  };
}

beforeAll(async () => {
  cluster = await startLocalCluster(5);
  client = new ShoalClient(cluster.url);
});
afterAll(async () => {
  await client.close();
  await cluster.stop();
});

test('every read gives the tags, in a header that a write takes back', async () => {
  for (const [n, key] of KEYS.entries()) {
    const body = Buffer.alloc([0, 10, 100_000][n % 3]);
    await call('PUT', `/v1/cache/${key}?ttl=${n % 2}h`, { body, headers: { 'x-cache-tags': HEADER } });
    expect(await tagsByEveryRead(key)).toEqual({ headers: [HEADER], fields: Array(5).fill(TAGS) });
  }
});

test('a counter keeps its tags, and one without any shows none', async () => {
  await call('POST', '/v1/incr/tagged', { headers: { 'x-cache-tags': 'a' } });
  await Promise.all([client.incr('tagged'), client.incr('counter'), client.set('plain', 1)]);
  expect(await tagsByEveryRead('tagged')).toEqual({ headers: ['a'], fields: Array(5).fill(['a']) });
  for (const key of ['counter', 'plain'])
    expect(await tagsByEveryRead(key)).toEqual({ headers: [undefined], fields: [] });
});

test('tags that no client would take in a header are left out of it, and the reply says so', async () => {
  await client.set('long', 1, { tags: LONG_TAGS });
  expect(await tagsByEveryRead('long')).toEqual({ headers: [undefined], fields: Array(5).fill(LONG_TAGS) });
  expect((await call('GET', '/v1/cache/long')).headers['x-cache-tags-omitted']).toBe('32');
});

test('tags count towards the memory and the limit of a batch', async () => {
  await client.bytes.set('heavy', Buffer.alloc(0), { tags: LONG_TAGS });
  const read = (count) => request(cluster.url, '/v1/cache/batch/get', { json: { keys: Array(count).fill('heavy') } });
  expect((await read(300)).json.results.map(({ tags }) => tags.length)).toEqual(Array(300).fill(32));
  expect((await read(3000)).json.error).toContain('the tags add up to more than');
});
