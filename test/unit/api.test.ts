// The routes over a Map, for what a healthy cluster cannot be made to do on demand.

import { once } from 'node:events';
import type { Server } from 'node:http';
import { connect } from 'node:net';
import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { afterAll, beforeAll, beforeEach, expect, test, vi } from 'vitest';
import { OutcomeUnknownError, UnavailableError } from '../../src/base/errors.js';
import { valueId } from '../../src/base/ids.js';
import { systemRuntime } from '../../src/base/runtime.js';
import { prefixMark, tagMark } from '../../src/kv/purge/marks.js';
import { Values } from '../../src/kv/service.js';
import { createApp } from '../../src/net/http/app.js';
import { createMatcher } from '../../src/net/http/lane/matcher.js';
import { createListener } from '../../src/net/http/listener.js';
import { createRouter } from '../../src/net/http/router.js';
import { restRoutes } from '../../src/protocols/rest/api.js';
import { lastUpdated } from '../../src/protocols/rest/envelope.js';
import { replicatedBy, servicesOf } from '../support/fake-core.js';
import { expectDescribed } from '../support/openapi.js';
import { request } from '../support/request.js';

const LIMIT = 1024 * 1024;
const entries = new Map();
const log = { debug: vi.fn(), info: vi.fn(), warn: vi.fn(), error: vi.fn() };

function check(id) {
  if (id.includes('cut-off')) throw new UnavailableError('1 of 3 owners answered');
  if (id.includes('half-way')) throw new OutcomeUnknownError('too few owners accepted');
  if (id.includes('bug')) throw new Error('an inner detail');
  if (id.includes('starts-drain')) core.draining = true;
  return id;
}

const read = vi.fn(async (id) => entries.get(check(id)));
const core = {
  draining: false,
  purge: vi.fn(async (mark) => void check(mark)),
  store: { partitionCount: 1, values: { canKeep: () => true } },
  topology: { route: () => ({ ownerIds: ['nœud,1', 'b'] }) },
  values: replicatedBy({
    ownerIds: ['nœud,1', 'b'],
    read,
    async write(id, { value }) {
      if (!value) entries.delete(check(id));
      else entries.set(check(id), { version: 1, origin: 'b', ttlMs: 0, size: value.length, value: Buffer.from(value) });
      return 1;
    },
    update: async (id) => check(id),
  }),
};
// The header is the one scope, then the tenant.
const auth = {
  async identify({ authorization: header }) {
    const [scope, tenant = 'default'] = header?.split(' ') ?? [];
    return scope && { id: scope, scopes: scope === 'both' ? ['read', 'write'] : [scope], tenant };
  },
};
const values = new Values(core, { handle() {} }, systemRuntime);
const partitions = { count: 1, viewId: () => 'only', ownerIds: () => ['nœud,1', 'b'] };
const routes = restRoutes({ values, partitions, nodeId: 'nœud,1', valueBytesMax: LIMIT, log });
const services = servicesOf(auth, log, LIMIT);
let server: Server;
// Only the lane answers here.
const lane = createListener({
  handler: (_request, response) => response.writeHead(418).end(),
  lane: { match: createMatcher(routes), services },
  log,
});
let lanePort: number;

const send = (method, path, options = {}) =>
  request(`http://127.0.0.1:${server.address().port}`, path, {
    method,
    ...options,
    headers: { authorization: 'both', ...options.headers },
  });

async function call(method, path, options = {}) {
  const answer = await send(method, path, options);
  expectDescribed(method, path, answer);
  return answer;
}

const batch = (name, json) => call('POST', `/v1/cache/batch/${name}`, { json });
const outcome = ({ status, json }) => [status, json.code];

beforeAll(async () => {
  server = createApp(log, createRouter(routes, services)).listen(0, '127.0.0.1');
  await once(server, 'listening');
  lanePort = (await lane.listen('127.0.0.1', 0)).port;
});
afterAll(() => {
  server.close().closeAllConnections();
  return lane.close(0);
});
beforeEach(() => {
  core.draining = false;
  entries.clear();
  vi.clearAllMocks();
});

test.each([
  ['GET', '/v1/cache/k', 'read'],
  ['HEAD', '/v1/cache/k', 'read'],
  ['PUT', '/v1/cache/k', 'write'],
  ['DELETE', '/v1/cache/k', 'write'],
  ['POST', '/v1/cache/batch/get', 'read'],
  ['POST', '/v1/cache/batch/put', 'write'],
  ['POST', '/v1/cache/batch/delete', 'write'],
  ['GET', '/v1/cache/keys', 'read'],
  ['GET', '/v1/scan', 'read'],
  ['GET', '/v1/owners/k', 'read'],
  ['GET', '/v1/partitions', 'read'],
  ['GET', '/v1/me', 'read'],
  ['GET', '/v1/me/can', 'read'],
])('%s %s needs %s and no other scope, however it is spelt', async (method, path, needed) => {
  for (const authorization of [undefined, 'read', 'write', 'admin']) {
    const headers = { authorization };
    const statuses = [];
    // KEYS would be a key.
    for (const spelling of [path, path.toUpperCase().replace(/KEYS$/, 'keys'), `${path}/`]) {
      statuses.push((await send(method, `${spelling}?limit=0`, { headers })).status);
    }
    const inLane = await request(`http://127.0.0.1:${lanePort}`, `${path}?limit=0`, { method, headers });
    expect(new Set([...statuses, inLane.status]).size).toBe(1);
    if (authorization === needed) expect([200, 400, 404]).toContain(statuses[0]);
    else expect(statuses[0]).toBe(authorization ? 403 : 401);
  }
});

test('the partition table is 304 for its ETag, and still names the node', async () => {
  const headers = { 'if-none-match': `W/${(await call('GET', '/v1/partitions')).headers.etag}` };
  const again = await call('GET', '/v1/partitions', { headers });
  expect([again.status, again.headers['x-cache-node']]).toEqual([304, 'n%C5%93ud%2C1']);
});

test('tenants do not see each other', async () => {
  await call('PUT', '/v1/cache/k', { body: 'v', headers: { authorization: 'both acme' } });
  expect((await call('GET', '/v1/cache/k')).status).toBe(404);
  expect((await call('GET', '/v1/cache/k', { headers: { authorization: 'both acme' } })).text).toBe('v');
});

test('a missed quorum is never a miss or a success', async () => {
  for (const method of ['GET', 'PUT', 'DELETE']) {
    expect(outcome(await call(method, '/v1/cache/cut-off'))).toEqual([503, 'UNAVAILABLE']);
  }
  expect(outcome(await batch('get', { keys: ['k', 'cut-off'] }))).toEqual([503, 'UNAVAILABLE']);
  expect(outcome(await batch('delete', { keys: ['', 'cut-off'] }))).toEqual([503, 'UNAVAILABLE']);
  const { json } = await batch('put', { items: [{ key: 'cut-off' }, { key: 'k' }, { key: 'cut-off' }] });
  const failed = { key: 'cut-off', stored: false, error: '1 of 3 owners answered', code: 'UNAVAILABLE' };
  expect(json.results).toEqual([failed, { key: 'k', stored: true, owners: ['nœud,1', 'b'] }, failed]);
});

test('a drain lets a batch that has begun end, then fails every write, and no read', async () => {
  const { json } = await batch('put', { items: [{ key: 'starts-drain' }, { key: 'late' }] });
  expect(json.results).toMatchObject([{ stored: true }, { stored: true }]);
  for (const method of ['PUT', 'DELETE']) expect(outcome(await call(method, '/v1/cache/k'))).toEqual([503, 'DRAINING']);
  for (const name of ['put', 'delete']) expect(outcome(await batch(name, {}))).toEqual([503, 'DRAINING']);
  expect((await call('GET', '/v1/cache/starts-drain')).status).toBe(200);
  expect((await call('GET', '/healthz')).text).toBe('ok');
});

test('an unexpected error is logged and not shown', async () => {
  const answer = await send('GET', '/v1/cache/bug');
  expect(outcome(answer)).toEqual([500, 'INTERNAL']);
  expect(answer.text).not.toContain('inner detail');
  expect(log.error.mock.calls[0][0].err.message).toBe('an inner detail');
});

test('unknown routes and methods get JSON errors', async () => {
  expect(outcome(await send('GET', '/v1/nothing'))).toEqual([404, 'NOT_FOUND']);
  const answer = await send('POST', '/v1/cache/k');
  expect([...outcome(answer), answer.headers.allow]).toEqual([405, 'BAD_REQUEST', 'DELETE, GET, HEAD, PUT']);
  expect(outcome(await send('GET', `/healthz?${'a&'.repeat(5000)}`))).toEqual([400, 'BAD_REQUEST']);
  expect(outcome(await send('GET', 'http://[/healthz'))).toEqual([400, 'BAD_REQUEST']);
});

test('node ids are escaped in headers', async () => {
  await call('PUT', '/v1/cache/k');
  expect((await call('HEAD', '/v1/cache/k')).headers['x-cache-owners']).toBe('n%C5%93ud%2C1,b');
});

test.each([
  ['sized', {}, (bytes) => bytes],
  ['chunked', { 'transfer-encoding': 'chunked' }, (bytes) => bytes],
  ['gzip', { 'content-encoding': 'gzip' }, gzipSync],
])('a %s body may reach the limit and not pass it', async (_name, headers, encode) => {
  const value = Buffer.alloc(LIMIT, 'abcdefg');
  expect((await call('PUT', '/v1/cache/k', { body: encode(value), headers })).json.bytes).toBe(LIMIT);
  for (const size of [LIMIT + 1, 20 * LIMIT]) {
    const refusal = await call('PUT', '/v1/cache/k', { body: encode(Buffer.alloc(size)), headers });
    expect([...outcome(refusal), refusal.headers.connection]).toEqual([413, 'BAD_REQUEST', 'keep-alive']);
  }
  expect((await call('GET', '/v1/cache/k')).body.equals(value)).toBe(true);
});

test('a body that cannot be decoded is refused', async () => {
  const put = (encoding) => call('PUT', '/v1/cache/k', { body: 'plain', headers: { 'content-encoding': encoding } });
  expect([(await put('gzip')).status, (await put('br')).status, entries.size]).toEqual([400, 415, 0]);
});

async function startPut(length) {
  const socket = connect(server.address().port, '127.0.0.1');
  socket.write(`PUT /v1/cache/k HTTP/1.1\r\nHost: a\r\nAuthorization: write\r\nContent-Length: ${length}\r\n\r\nhalf`);
  const [incoming] = await once(server, 'request');
  return { socket, incoming };
}

test('a refused body that stalls gets its answer and loses its connection', async () => {
  const { socket } = await startPut(1e12);
  expect(Buffer.concat(await socket.toArray()).toString()).toMatch(/^HTTP\/1.1 413 .*Connection: close/s);
});

test.each(['end', 'resetAndDestroy'])('an upload cut by %s stores nothing and logs no error', async (cut) => {
  const { socket, incoming } = await startPut(8);
  socket.resume()[cut]();
  await new Promise((resolve) => incoming.on('close', resolve));
  expect((await call('GET', '/v1/cache/k')).status).toBe(404);
  expect(log.error).not.toHaveBeenCalled();
});

test('a batch is bounded in items and in the bytes that it reads', async () => {
  expect((await batch('get', { keys: Array(10_001).fill('k') })).status).toBe(413);
  await call('PUT', '/v1/cache/k', { body: Buffer.alloc(LIMIT) });
  expect((await batch('get', { keys: Array(10_000).fill('k') })).json.error).toContain('ask for fewer keys');
});

test('times agree with Date', () => {
  fc.assert(
    fc.property(fc.maxSafeNat(), (version) => {
      expect(String(lastUpdated(version))).toBe(`${new Date(version / 1000).toISOString().slice(0, 19)}Z`);
    }),
    { seed: 1, numRuns: 1000 },
  );
});

test('a failed write in a batch says whether its outcome is unknown', async () => {
  const put = async (...keys) => (await batch('put', { items: keys.map((key) => ({ key, value: 'v' })) })).json;
  const { results } = await put('half-way', 'cut-off', 'k');
  expect(results.map(({ outcome }) => outcome)).toEqual(['unknown', undefined, undefined]);
  expect(await put('cut-off', 'half-way')).toMatchObject({ code: 'UNAVAILABLE', outcome: 'unknown' });
});

const atomicCalls = (key) => [
  call('POST', `/v1/incr/${key}`),
  call('POST', `/v1/touch/${key}?ttl=1s`),
  call('PUT', `/v1/cache/${key}`, { headers: { 'if-match': '*' } }),
  call('DELETE', `/v1/cache/${key}`, { headers: { 'x-cache-lease': '1' } }),
];

test('a failed atomic operation says whether it may have taken effect', async () => {
  const partPurge = call('POST', '/v1/purge', { json: { prefix: 'half-way' } });
  for (const { json } of await Promise.all([partPurge, ...atomicCalls('half-way')])) {
    expect(json).toEqual({ code: 'UNAVAILABLE', outcome: 'unknown', error: expect.stringContaining('unknown') });
  }
  for (const { json } of await Promise.all([call('POST', '/v1/lease/cut-off'), ...atomicCalls('cut-off')])) {
    expect(json).toEqual({ code: 'UNAVAILABLE', error: '1 of 3 owners answered' });
  }
});

test('a draining node refuses every atomic operation', async () => {
  await call('PUT', '/v1/cache/k', { body: 'there' });
  core.draining = true;
  const others = [call('POST', '/v1/lease/k'), call('POST', '/v1/purge', { json: { tag: 't' } })];
  for (const answer of await Promise.all([...others, ...atomicCalls('k')])) {
    expect(outcome(answer)).toEqual([503, 'DRAINING']);
  }
});

test("a purge names the caller's tenant", async () => {
  for (const json of [{ prefix: 'a' }, { tag: 'b' }]) {
    await call('POST', '/v1/purge', { json, headers: { authorization: 'write acme' } });
  }
  expect(core.purge.mock.calls.slice(-2)).toEqual([
    [prefixMark(valueId('acme', 'a')), 'quorum'],
    [tagMark(valueId('acme', ''), 'b'), 'quorum'],
  ]);
});
