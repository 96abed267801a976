// Tokens with a key prefix or an expiry, made by `shoal token`, on every way into a node that has a peer.
import { once } from 'node:events';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, beforeEach, expect, onTestFinished, test } from 'vitest';
import WebSocket from 'ws';
import { ShoalClient } from '../../src/client/index.js';
import { COMMANDS } from '../../src/protocols/resp/commands/table.js';
import { type Cluster, eventually, type TestNode } from '../support/cluster.js';
import { runCommand } from '../support/command.js';
import { startEmbedded } from '../support/embedded.js';
import { hold, NEAR } from '../support/near.js';
import { connect } from '../support/resp.js';

const folder = mkdtempSync(join(tmpdir(), 'shoal-limited-'));
const file = join(folder, 'auth.yaml');
const OWN = ['shop:a', 'shop:b'];
const OTHERS = ['hidden', 'shop', 'shop;a', 'z:shop:a'];
const NO_PERMISSION = expect.stringMatching(/^-NOPERM /);
const TOKENS = `tokens:
  - { id: root, token: root, scopes: [read, write, admin] }
  - { id: brief, token: brief, scopes: [read], expires: 2999-01-01 }
  - { id: retired, token: retired, scopes: [read] }
`;
let cluster: Cluster;
let node: TestNode;
let token: string;

function send(as: string, line: string, body?: unknown) {
  const [method, path] = line.split(' ');
  const options = { method, headers: { authorization: `Bearer ${as}` }, body: body && JSON.stringify(body) };
  return /^\/(console|dist|clear|metrics)/.test(path) ? node.management(path, options) : node.request(path, options);
}

async function redis(password: string) {
  const client = await connect(node.ports.resp, { password });
  onTestFinished(() => client.close());
  return client;
}

async function openNear(as: string) {
  const headers = { authorization: `bearer ${as}` };
  const socket = new WebSocket(`${node.apiUrl.replace('http', 'ws')}/v1/near`, 'shoal.near.1', { headers });
  onTestFinished(() => socket.terminate());
  const messages = [];
  socket.on('message', (data) => messages.push(JSON.parse(String(data))));
  await once(socket, 'open');
  return { socket, messages };
}

const stateOf = async (keys: string[]) =>
  (await send('root', 'POST /v1/cache/batch/get', { keys })).json.results.map(({ found, version, ttl_ms }) => ({
    found,
    version,
    ttl_ms,
  }));

beforeAll(async () => {
  writeFileSync(file, TOKENS);
  const limits = ['--key-prefix', 'shop:', '--expires', '90d'];
  const { code, out, err } = await runCommand(['token', '--file', file, '--id', 'shop', ...limits], {});
  expect(code, err).toBe(0);
  token = out.trim();
  cluster = await startEmbedded({ size: 2, resp: true, env: { SHOAL_AUTH_CONFIG: file, SHOAL_AUTH_TOKEN: 'root' } });
  [node] = cluster.nodes;
});
afterAll(async () => {
  await cluster?.stop();
  rmSync(folder, { recursive: true });
});

// Whatever a test does, the other keys stay as they were.
beforeEach(async () => {
  const items = [...OWN, ...OTHERS].map((key) => ({ key, value: '1', tags: ['all'] }));
  await send('root', 'POST /v1/cache/batch/put', { items });
  const before = await stateOf(OTHERS);
  expect(before).toMatchObject(OTHERS.map(() => ({ found: true })));
  return async () => expect(await stateOf(OTHERS)).toEqual(before);
});

test('the file holds no token, and its hash is none', async () => {
  const text = readFileSync(file, 'utf8');
  expect(text).not.toContain(token);
  expect((await send(token, 'GET /v1/me')).json).toMatchObject({ id: 'shop', key_prefix: 'shop:', teams: [] });
  expect((await send(/[\da-f]{64}/.exec(text)[0], 'GET /v1/me')).status).toBe(401);
});

test.each([
  'GET /v1/cache/KEY',
  'GET /v1/cache?key=KEY',
  'HEAD /v1/cache/KEY',
  'PUT /v1/cache/KEY',
  'PUT /v1/cache/KEY?db=3',
  'DELETE /v1/cache/KEY',
  'POST /v1/incr/KEY',
  'POST /v1/touch/KEY?ttl=1h',
  'POST /v1/lease/KEY',
  'GET /v1/owners/KEY',
  'GET /dist/owners?key=KEY',
  'GET /console/api/copies?key=KEY',
  'GET /console/api/value?key=KEY',
  'PUT /console/api/value?key=KEY',
  'DELETE /console/api/value?key=KEY',
])('%s serves only keys with the prefix', async (line) => {
  expect((await send(token, line.replace('KEY', 'shop:a'))).status).toBe(200);
  for (const key of [...OTHERS, 'absent']) expect((await send(token, line.replace('KEY', key))).status).toBe(403);
});

test('a condition tells nothing about another key', async () => {
  for (const condition of [{ 'if-none-match': '*' }, { 'if-match': '*' }]) {
    const headers = { authorization: `Bearer ${token}`, ...condition };
    for (const method of ['GET', 'PUT', 'DELETE']) {
      expect((await node.request('/v1/cache/hidden', { method, headers })).status).toBe(403);
    }
  }
});

test.each([
  ['get', 'found'],
  ['put', 'stored'],
  ['delete', 'deleted'],
])('a batch %s refuses each other key, and as a whole if it has no more', async (name, flag) => {
  const batch = (keys: string[]) =>
    send(token, `POST /v1/cache/batch/${name}`, name === 'put' ? { items: keys.map((key) => ({ key })) } : { keys });
  expect((await batch(['hidden', 'shop:a'])).json.results).toEqual([
    { key: 'hidden', [flag]: false, code: 'FORBIDDEN', error: expect.stringContaining('key_prefix') },
    expect.objectContaining({ key: 'shop:a', [flag]: true }),
  ]);
  expect((await batch(OTHERS)).status).toBe(403);
});

test.each([
  ['', OWN],
  ['s', OWN],
  ['shop:b', ['shop:b']],
  ['h', []],
  ['*', OWN],
  ['*a', ['shop:a']],
  ['shop?a', ['shop:a']],
  ['z*', []],
])('a listing of %j shows and counts %j', async (pattern, keys) => {
  // This leaves counts that the next listing must not take for its own.
  await send('root', `GET /v1/cache/keys?q=${encodeURIComponent(pattern)}`);
  const { json } = await send(token, `GET /v1/cache/keys?q=${encodeURIComponent(pattern)}`);
  expect(json).toMatchObject({ keys, total_matched: keys.length });
  const shown = await send(token, `GET /console/api/keys?q=${encodeURIComponent(pattern)}`);
  expect(shown.json.keys.map(({ key }) => key)).toEqual(keys);
});

test('a scan and an export hold only its keys', async () => {
  const scan = async (query: string) => (await send(token, `GET /v1/scan?${query}`)).json;
  expect((await scan('prefix=s')).entries.map(({ key }) => key).sort()).toEqual(OWN);
  expect(await scan('prefix=h')).toMatchObject({ entries: [], next_cursor: '' });
  const { code, out } = await runCommand(['export'], { SHOAL_URL: node.apiUrl, SHOAL_TOKEN: token });
  expect([code, [...new Set(out.match(/(?<="key":")[^"]+/g))].sort()]).toEqual([0, OWN]);
});

test('insights hold only its keys, and metrics nothing of its tenant', async () => {
  const { json, text } = await send(token, 'GET /v1/insights');
  // A key may be in several databases.
  expect(new Set(json.big.map(({ key }) => key))).toEqual(new Set(OWN));
  expect(text).not.toMatch(/hidden|z:/);
  expect((await send(token, 'GET /console/api/insights?prefix=h')).status).toBe(403);
  const metrics = await send(token, 'GET /metrics');
  expect([metrics.status, metrics.text.includes('tenant="')]).toEqual([200, false]);
});

test('a count and a search by tag hold only its keys, and the console edits no other', async () => {
  const count = async (query: string) => (await send(token, `GET /console/api/count?${query}`)).json;
  expect(await count('prefix=s')).toMatchObject({ count: OWN.length, next_cursor: '' });
  expect(await count('prefix=h')).toMatchObject({ count: 0, next_cursor: '' });
  const purge = await runCommand(['purge', '--tag', 'all', '--json'], { SHOAL_URL: node.apiUrl, SHOAL_TOKEN: token });
  expect(JSON.parse(purge.out).matched).toBe(OWN.length);
  expect((await send(token, 'GET /v1/cache/keys?tag=all')).json.keys).toEqual(OWN);
  const headers = { authorization: `Bearer ${token}`, 'if-match': '"1"' };
  expect((await node.management('/console/api/value?key=hidden', { method: 'PATCH', headers })).status).toBe(403);
});

test('it purges within its prefix, and neither a tag nor a node', async () => {
  for (const target of [{ prefix: 'shop' }, { prefix: 'h' }, { tag: 'all' }]) {
    expect((await send(token, 'POST /v1/purge', target)).status).toBe(403);
    expect((await send(token, 'POST /console/api/purge', target)).status).toBe(403);
  }
  expect((await send(token, 'POST /clear')).status).toBe(403);
  expect((await send(token, 'POST /v1/purge', { prefix: 'shop:' })).status).toBe(200);
  expect(await stateOf(OWN)).toMatchObject([{ found: false }, { found: false }]);
});

test('the history shows it no purge of other keys', async () => {
  await send('root', 'POST /v1/purge', { prefix: 'private:' });
  const historyOf = async (as: string) =>
    (await node.management('/cluster/history', { headers: { authorization: `Bearer ${as}` } })).text;
  await eventually(async () => (await historyOf('root')).includes('private:'));
  expect(await historyOf(token)).toContain('"events"');
  expect(await historyOf(token)).not.toContain('private:');
});

test('without teams it has no artifacts', async () => {
  const hash = 'a'.repeat(64);
  const tuist = `/api/cache/cas/${hash}?account_handle=a&project_handle=b`;
  for (const path of [
    `/v8/artifacts/${hash}`,
    `/gradle/${hash}`,
    `/bazel/ac/${hash}`,
    `/artifacts/key/${hash}`,
    tuist,
  ]) {
    expect([path, (await send(token, `GET ${path}`)).status]).toEqual([path, 403]);
  }
  expect((await send('root', `PUT /gradle/${hash}`, 'built')).status).toBeLessThan(300);
  expect((await send(token, `PUT /gradle/${hash}`, 'poison')).status).toBe(403);
  expect((await send(token, 'GET /console/api/artifacts')).json.artifacts).toEqual([]);
  expect((await send(token, 'GET /console/api/artifacts/summary')).json.groups).toEqual([]);
});

test('every Redis command on keys refuses another key, and none of its own', async () => {
  const client = await redis(token);
  const onKeys = [...COMMANDS.values()].filter(({ keys }) => keys);
  expect(onKeys.length).toBeGreaterThan(40);
  for (const { name, arity, keys } of onKeys) {
    const words = (key: string) => [...name.split('|'), key, ...Array(Math.abs(arity) - keys[0] - 1).fill(1)];
    expect([name, await client.send(...words('hidden'))]).toEqual([name, NO_PERMISSION]);
    expect([name, await client.send(...words('shop:a'))]).not.toEqual([name, NO_PERMISSION]);
    await client.send('UNWATCH');
  }
  expect(await client.pipeline(['SET', 'shop:a', 2], ['GET', 'shop:a'])).toEqual(['+OK', '2']);
  expect(await client.pipeline(['GET', 'hidden'], ['GET', 'shop:a'])).toEqual([NO_PERMISSION, '2']);
});

test('one other key stops a whole Redis command or transaction', async () => {
  const client = await redis(token);
  expect(await client.send('MSET', 'shop:a', 2, 'hidden', 2)).toEqual(NO_PERMISSION);
  expect(await client.send('DEL', 'shop:a', 'hidden')).toEqual(NO_PERMISSION);
  const replies = await client.pipeline(['MULTI'], ['SET', 'shop:a', 2], ['GET', 'hidden'], ['EXEC']);
  expect(replies).toEqual(['+OK', '+QUEUED', NO_PERMISSION, expect.stringMatching(/^-EXECABORT/)]);
  expect(await client.send('GET', 'shop:a')).toBe('1');
});

test('a script reaches no other key, declared or not', async () => {
  const client = await redis(token);
  const refused = expect.stringContaining('key_prefix');
  for (const command of ['EVAL', 'EVAL_RO']) {
    expect(await client.send(command, 'return redis.call("GET", KEYS[1])', 1, 'shop:a')).toBe('1');
    expect(await client.send(command, 'return redis.call("GET", KEYS[1])', 1, 'hidden')).toEqual(refused);
    expect(await client.send(command, 'return redis.call("GET", "hidden")', 0)).toEqual(refused);
  }
  expect(await client.send('EVAL', 'return redis.call("DEL", "hidden")', 1, 'shop:a')).toEqual(refused);
  expect(await client.send('SCRIPT', 'FLUSH')).toEqual(NO_PERMISSION);
});

test("Redis's commands for a whole database cover only the prefix", async () => {
  const client = await redis(token);
  expect((await client.send('KEYS', '*')).sort()).toEqual(OWN);
  expect((await client.send('SCAN', 0, 'COUNT', 5000))[1].sort()).toEqual(OWN);
  expect(await client.pipeline(['KEYS', 'h*'], ['DBSIZE'])).toEqual([[], 2]);
  expect(OWN).toContain(await client.send('RANDOMKEY'));
  expect(await client.send('SHOAL.PURGE', 'TAG', 'all')).toEqual(NO_PERMISSION);
  expect(await client.send('SHOAL.PURGE', 'PREFIX', 'h')).toEqual(NO_PERMISSION);
  expect(await client.pipeline(['FLUSHDB'], ['DBSIZE'], ['RANDOMKEY'], ['FLUSHALL'])).toEqual(['+OK', 0, null, '+OK']);
});

test('the prefix follows AUTH and SELECT on one connection', async () => {
  const client = await redis('root');
  const replies = await client.pipeline(
    ['GET', 'hidden'],
    ['AUTH', token],
    ['GET', 'hidden'],
    ['SELECT', 2],
    ['GET', 'hidden'],
  );
  expect(replies).toEqual(['1', '+OK', NO_PERMISSION, '+OK', NO_PERMISSION]);
});

test("the client's near cache holds its keys, and a refused key fails only its own call", async () => {
  const client = new ShoalClient({
    urls: cluster.nodes.map(({ apiUrl }) => apiUrl),
    token,
    near: NEAR,
    timeout: 30_000,
  });
  onTestFinished(() => client.close());
  expect(await Promise.allSettled([client.get('hidden'), client.get('shop:b')])).toMatchObject([
    { reason: { code: 'FORBIDDEN' } },
    { value: 1 },
  ]);
  await hold(client, 'shop:a');
});

test('a node vouches for no copy of another key, and so tells of no change to it', async () => {
  const { socket, messages } = await openNear(token);
  const { results } = (await send('root', 'POST /v1/cache/batch/get', { keys: ['hidden', 'shop:a'] })).json;
  const copies = results.map(({ key, version, origin }) => [key, version, origin]);
  await eventually(() => {
    socket.send(JSON.stringify({ offer: [1, copies] }));
    expect(messages.findLast(({ held }) => held)?.held).toEqual([1, [-1, 0]]);
  });
});

test('an expiry that is moved or added ends a token, and its idle Redis and near connections', async () => {
  const lasting = await redis(token);
  const names = ['brief', 'retired'];
  const ends = [];
  for (const name of names) ends.push((await redis(name)).closed, once((await openNear(name)).socket, 'close'));
  const soon = new Date(Date.now() + 1000).toISOString();
  writeFileSync(file, readFileSync(file, 'utf8').replace(/\[read\].* }/g, `[read], expires: ${soon} }`));
  await Promise.race(ends);
  expect(Date.now()).toBeGreaterThanOrEqual(Date.parse(soon));
  await Promise.all(ends);
  for (const name of names) expect((await send(name, 'GET /v1/me')).json.error).toContain('it expired at');
  expect(await lasting.send('PING')).toBe('+PONG');
});
