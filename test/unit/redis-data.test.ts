// How HTTP and the client show what Redis clients store: databases, hashes and counters of 64 bits.
import { pack, unpack } from 'msgpackr';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { keyspaceOf, valueId } from '../../src/base/ids.js';
import { ShoalClient } from '../../src/client/index.js';
import { HASH_TAG } from '../../src/kv/hash.js';
import { type LocalCluster, startLocalCluster } from '../support/local-cluster.js';
import { expectDescribed } from '../support/openapi.js';
import { request } from '../support/request.js';

const GIVEN =
  '{ "b": "old", "2": {"base64":"eA=="}, "1": {"base64":"/w=="}, "__proto__": "\\u003a{", "b": "x", "nul": "\\u0000" }';
const STORED = '{\n"b":"x",\n"2":"x",\n"1":{"base64":"/w=="},\n"__proto__":":{",\n"nul":{"base64":"AA=="}\n}';
const AS_HASH = { 'x-cache-type': 'hash' };
let cluster: LocalCluster;
let client: ShoalClient;

async function call(method: string, path: string, options = {}) {
  const answer = await request(cluster.url, path, { method, ...options });
  expectDescribed(method, path.split('?')[0], answer);
  return answer;
}
const put = (key: string, body: string, headers = {}) => call('PUT', `/v1/cache/${key}`, { body, headers });
const read = (key: string) => call('GET', `/v1/cache/${key}`).then(({ status, body }) => status === 200 && `${body}`);
const putMany = (items: object[], query = '') => call('POST', `/v1/cache/batch/put${query}`, { json: { items } });

async function labelsByEveryRead(key: string) {
  const path = `/v1/cache/${key}`;
  const packed = async (headers) =>
    unpack((await request(cluster.url, '/v1/cache/batch/get', { json: { keys: [key] }, headers })).body).results[0];
  const replies = [await call('GET', path), await call('HEAD', path), await call('POST', `/v1/lease/${key}`)];
  const records = [
    ...replies.map(({ headers }) => ({ type: headers['x-cache-type'], tags: headers['x-cache-tags']?.split(',') })),
    (await call('GET', path, { headers: { accept: 'application/json' } })).json,
    (await call('POST', '/v1/cache/batch/get', { json: { keys: [key] } })).json.results[0],
    await packed({ accept: 'application/msgpack' }),
    await packed({ accept: 'application/msgpack', prefer: 'return=minimal' }),
    await client.bytes.getEntry(key),
  ];
  return [...new Set(records.map(({ type, tags }) => JSON.stringify({ type, tags })))].map((json) => JSON.parse(json));
}

beforeAll(async () => {
  cluster = await startLocalCluster(3);
  client = new ShoalClient(cluster.url);
});
afterAll(async () => {
  await client.close();
  await cluster.stop();
});

test('every write stores a hash in its one form, and every read gives its type and only the tags of its writer', async () => {
  const tags = Array.from({ length: 32 }, (_, n) => `t${n}`);
  await put('h1', GIVEN, AS_HASH);
  await put('h2', GIVEN, { ...AS_HASH, 'if-none-match': '*', 'x-cache-tags': tags.join() });
  await putMany([
    { key: 'h3', value: GIVEN, type: 'hash', tags },
    { key: 'plain', value: GIVEN, type: 'string' },
  ]);
  const body = pack({ items: [{ key: 'h4', value: Buffer.from(GIVEN), type: 'hash' }] });
  await call('POST', '/v1/cache/batch/put', { body, headers: { 'content-type': 'application/msgpack' } });
  await call('POST', '/v1/touch/h4?ttl=1h');
  expect(await Promise.all(['h1', 'h2', 'h3', 'h4', 'plain'].map(read))).toEqual([...Array(4).fill(STORED), GIVEN]);
  for (const key of ['h1', 'h4']) expect(await labelsByEveryRead(key)).toEqual([{ type: 'hash' }]);
  for (const key of ['h2', 'h3']) expect(await labelsByEveryRead(key)).toEqual([{ type: 'hash', tags }]);
  expect(await client.get('h1')).toEqual(JSON.parse(STORED));
  await put('h1', STORED);
  for (const key of ['h1', 'plain']) expect(await labelsByEveryRead(key)).toEqual([{}]);
});

test.each([
  ['', 'JSON object'],
  ['["a"]', 'JSON object'],
  ['{"a":"b"', 'JSON object'],
  ['{}', 'must have a field'],
  ['{"n":1}', '"n" must be a string'],
  ['{"n":null}', '"n" must be a string'],
  ['{"n":{"base64":"eA==","more":"x"}}', '"n" must be a string'],
  ['{"n":{"base64":"eA"}}', 'padded base64'],
  ['{"n":"\\ud800"}', 'lone surrogate'],
  ['{"\\ud800":""}', 'lone surrogate'],
])('%j is no hash, and fails only its own item', async (value, cause) => {
  expect(await put('bad', value, AS_HASH)).toMatchObject({
    status: 400,
    json: { error: expect.stringContaining(cause) },
  });
  const { json } = await putMany([{ key: 'bad', value, type: 'hash' }, { key: 'good' }]);
  expect(json.results).toMatchObject([{ stored: false, error: expect.stringContaining(cause) }, { stored: true }]);
  expect(await read('bad')).toBe(false);
});

test('an unknown type, the tag of a hash and a hash that outgrows the limit are refused', async () => {
  expect((await put('bad', '[]', { 'x-cache-type': 'list' })).status).toBe(400);
  expect((await put('bad', 'x', { 'x-cache-tags': encodeURIComponent(HASH_TAG) })).status).toBe(400);
  expect((await putMany([{ key: 'bad', tags: [HASH_TAG] }])).json.results[0].stored).toBe(false);
  expect((await call('POST', '/v1/purge', { json: { tag: HASH_TAG } })).status).toBe(400);
  expect((await put('bad', `{"a":"${'x'.repeat((4 << 20) - 8)}"}`, AS_HASH)).status).toBe(413);
  expect(await read('bad')).toBe(false);
});

test('every route acts on the database that it names, and on no other', async () => {
  const states = () => Promise.all(['d:k', 'd:k?db=1', 'd:k?db=15'].map(read));
  await put('d:k?db=0', 'zero');
  await put('d:k?db=15', 'last', { 'if-none-match': '*' });
  await call('POST', '/v1/incr/d:k?db=1');
  await putMany([{ key: 'd:only', value: 'x'.repeat(3 << 20) }], '?db=1');
  expect(await states()).toEqual(['zero', '1', 'last']);
  for (const [method, path] of [
    ['HEAD', '/v1/cache/d:only?db=1'],
    ['POST', '/v1/touch/d:only?db=1&ttl=1h'],
    ['POST', '/v1/lease/d:only?db=1'],
  ]) {
    expect((await call(method, path)).status).toBe(200);
  }
  const { json } = await call('POST', '/v1/cache/batch/get?db=1', { json: { keys: Array(4).fill('d:only') } });
  expect(json.results.map(({ found }) => found)).toEqual(Array(4).fill(true));
  await call('POST', '/v1/purge?db=1', { json: { prefix: 'd:' } });
  expect(await states()).toEqual(['zero', false, 'last']);
  await call('POST', '/v1/cache/batch/delete?db=15', { json: { keys: ['d:k'] } });
  await call('DELETE', '/v1/cache/d:k?db=2');
  expect(await states()).toEqual(['zero', false, false]);
});

test.each(['16', '-1', '1.0', 'all'])('db=%s is refused', async (db) => {
  expect((await put(`k?db=${db}`, 'v')).json.error).toBe('db must be a whole number from 0 to 15');
});

test.each(['default', 'a'])("a scan of all of %s's databases gives no other keys", async (tenant) => {
  const scan = async (db) =>
    (await call('GET', `/v1/scan?prefix=s:&db=${db}`, { headers: { authorization: tenant } })).json.entries;
  const stamp = { version: 1, origin: 'n0', deadlineMs: Infinity };
  for (const { store } of cluster.cores) {
    for (const owner of [tenant, `${tenant}b`]) {
      for (const db of [0, 1, 15, 16]) {
        for (const key of [`s:${db}`, 'other']) {
          store.values.put(valueId(keyspaceOf(owner, db), key), stamp, Buffer.from('v'), false);
        }
      }
    }
  }
  const found = (await scan('all')).map(({ key, db }) => `${key} in ${db}`);
  expect(found.sort()).toEqual(['s:0 in undefined', 's:1 in 1', 's:15 in 15']);
  expect([await scan(0), await scan(15)]).toEqual([[{ key: 's:0', bytes: 1 }], [{ key: 's:15', bytes: 1 }]]);
});

test('a counter beyond 53 bits is read exactly, and an increment that JSON could not tell leaves it alone', async () => {
  await put('big', '9223372036854775806');
  expect((await call('POST', '/v1/incr/big')).status).toBe(400);
  expect([await read('big'), await client.text.get('big')]).toEqual(Array(2).fill('9223372036854775806'));
});
