// What RFC 9110 and the tools' own habits ask of every route, on one real node, by each way in.
import { createHash, generateKeyPairSync, randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import type { ClientHttp2Session } from 'node:http2';
import { Agent } from 'node:https';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { connect } from 'node:tls';
import { gzipSync } from 'node:zlib';
import { SignJWT } from 'jose';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { bytesOf } from '../support/artifact-nodes.js';
import { binaryEntry, keyList, md5Of, thriftClient } from '../support/buck.js';
import { createAuthority } from '../support/certificates.js';
import type { Cluster } from '../support/cluster.js';
import { startEmbedded } from '../support/embedded.js';
import { connectHttp2, overHttp2, overHttps } from '../support/secure-request.js';
import { grants, startTuistServer } from '../support/tuist-server.js';

const MIB = 2 ** 20;
const PROJECT = 'account_handle=acme&project_handle=app';
const GZIP = { 'content-encoding': 'gzip' };
const ZEROS = gzipSync(Buffer.alloc(MIB));
const AUTH_FILE = `
tokens:
  - { id: ci, token: all-scopes, scopes: [read, write, admin] }
  - { id: laptop, token: reads-only, scopes: [read] }
  - { id: uploader, token: writes-only, scopes: [write] }
  - { id: stager, token: staging-only, scopes: [read, write], teams: [staging] }
`;
const ca = await createAuthority();
const trusting = { ca: ca.cert };
const agent = new Agent({ ...trusting, keepAlive: true });
const folder = mkdtempSync(join(tmpdir(), 'shoal-semantics-'));
const tuistKeys = generateKeyPairSync('ec', { namedCurve: 'P-256' });
const tuist = await startTuistServer();
let cluster: Cluster;
let port: number;
let session: ClientHttp2Session;

beforeAll(async () => {
  const { certPath, keyPath } = await ca.issue();
  writeFileSync(join(folder, 'auth.yaml'), AUTH_FILE);
  cluster = await startEmbedded({
    size: 1,
    env: {
      SHOAL_AUTH_CONFIG: join(folder, 'auth.yaml'),
      SHOAL_AUTH_TOKEN: 'all-scopes',
      SHOAL_MAX_ARTIFACT_SIZE: '1MiB',
      SHOAL_MAX_VALUE_SIZE: '1MiB',
      SHOAL_API_TLS_CERT: certPath,
      SHOAL_API_TLS_KEY: keyPath,
      SHOAL_TUIST_URL: tuist.url,
      SHOAL_TUIST_CLIENT_ID: tuist.client.id,
      SHOAL_TUIST_CLIENT_SECRET: tuist.client.secret,
      SHOAL_TUIST_JWT_PUBLIC_KEY: String(tuistKeys.publicKey.export({ type: 'spki', format: 'pem' })),
    },
  });
  port = cluster.nodes[0].ports.api;
  session = connectHttp2(port, trusting);
});
afterAll(async () => {
  session?.destroy();
  agent.destroy();
  await cluster?.stop();
  tuist.close();
  ca.remove();
  rmSync(folder, { recursive: true });
});

function sender(way: string) {
  return (method: string, path: string, headers = {}, body?: Buffer | string) => {
    const length = body === undefined ? {} : { 'content-length': Buffer.byteLength(body) };
    // The lane leaves a request with this header to koa.
    const detour = way === 'koa' ? { 'proxy-connection': 'keep-alive' } : {};
    const options = { method, body, headers: { authorization: 'Bearer all-scopes', ...length, ...detour, ...headers } };
    return way === 'HTTP/2' ? overHttp2(session, path, options) : overHttps(port, { agent }, path, options);
  };
}

const sha256 = (bytes: Buffer) => createHash('sha256').update(bytes).digest('hex');

/** A fresh name: how `data` is stored under it, and what is then served. */
function entryOf(tool: string, size = 2000) {
  const data = bytesOf(randomUUID(), size);
  const key = sha256(data);
  if (tool === 'Buck') {
    const served = binaryEntry([key], data);
    const body = Buffer.concat([keyList([key]), served]);
    return { method: 'PUT', to: '/artifacts/key', path: `/artifacts/key/${key}`, body, served };
  }
  const path = tool.replace('*', key) + (tool.startsWith('/api') ? `?${PROJECT}` : '');
  return { method: tool.includes('/api/cache/cas') ? 'POST' : 'PUT', to: path, path, body: data, served: data };
}

const REPLACING = ['/v8/artifacts/*', '/nx/v1/cache/*', '/ccache/*', '/sccache/*', '/gradle/*', '/bazel/cas/*', 'Buck'];
const TOOLS = [...REPLACING, '/api/cache/cas/*', '/api/cache/gradle/*'];
const JSON_ROUTES = [
  ['POST', '/v1/cache/batch/put', { items: [{ key: 'k', value: 'v' }] }],
  ['POST', '/v1/cache/batch/get', { keys: ['k'] }],
  ['POST', '/v8/artifacts', { hashes: ['aa'] }],
  ['PUT', `/api/cache/keyvalue?${PROJECT}`, { cas_id: 'k', entries: [] }],
] as const;

describe.each(['the lane', 'koa', 'HTTP/2'])('by %s', (way) => {
  const send = sender(way);
  const status = async (...call: Parameters<typeof send>) => (await send(...call)).status;

  test('a key is negotiated by weight, and says so', async () => {
    const { headers: stored } = await send('PUT', '/v1/cache/page', {}, '<html>');
    const labels = { vary: 'Accept', 'x-content-type-options': 'nosniff' };
    const bytes = { headers: { ...labels, 'content-type': 'application/octet-stream' } };
    const refusesJson = { accept: 'application/json;q=0' };
    const value = { ...bytes, body: Buffer.from('<html>') };
    expect(await send('GET', '/v1/cache/page', refusesJson)).toMatchObject(value);
    expect(await send('POST', '/v1/lease/page', refusesJson)).toMatchObject(value);
    expect(await send('HEAD', '/v1/cache/page')).toMatchObject(bytes);
    const json = { headers: { ...labels, 'content-type': 'application/json; charset=utf-8' } };
    expect(await send('GET', '/v1/cache/page', { accept: 'application/json, */*' })).toMatchObject(json);
    const unchanged = await send('GET', '/v1/cache/page', { 'if-none-match': stored.etag });
    expect(unchanged).toMatchObject({ status: 304, headers: { vary: 'Accept' } });
    const batch = (accept: string) => send('POST', '/v1/cache/batch/get', { accept }, '{"keys":["page"]}');
    expect(await batch('application/msgpack;q=0.5, application/json')).toMatchObject(json);
    const packed = { headers: { ...labels, 'content-type': 'application/msgpack' } };
    expect(await batch('application/msgpack, application/json;q=0.5')).toMatchObject(packed);
  });

  test.each([...TOOLS, '/v1/cache/*'])('%s refuses a fragment, and takes a range that is the whole', async (tool) => {
    const { method, to, path, body, served } = entryOf(tool);
    const { length } = body;
    const upload = (range: string) => status(method, to, { 'content-range': `bytes ${range}` }, body);
    const fragments = [`5-${length + 4}/${length + 5}`, `0-${length - 1}/${length + 1}`, `0-${length}/${length + 1}`];
    expect(await Promise.all([...fragments, `0-${length - 1}/*`].map(upload))).toEqual([400, 400, 400, 400]);
    expect(await status('GET', path)).toBe(404);
    await upload(`0-${length - 1}/${length}`);
    expect((await send('GET', path)).body.equals(served)).toBe(true);
  });

  test.each(JSON_ROUTES)('%s %s takes gzip and no fragment', async (method, path, json) => {
    const body = JSON.stringify(json);
    expect(await status(method, path, { 'content-range': 'bytes 5-9/10' }, body)).toBe(400);
    expect(await status(method, path, GZIP, gzipSync(body))).toBeLessThan(300);
  });

  test.each(TOOLS)('%s answers conditional reads', async (tool) => {
    // The long one is streamed.
    for (const { method, to, path, body } of [entryOf(tool), entryOf(tool, 300_000)]) {
      expect(await status('GET', path, { 'if-match': '*' })).toBe(404);
      await send(method, to, {}, body);
      const { headers } = await send('GET', path);
      expect(headers['x-content-type-options']).toBe('nosniff');
      const { etag } = headers;
      const unchanged = await send('GET', path, { 'if-none-match': `"other", W/${etag}`, range: 'bytes=9999999-' });
      expect([unchanged.status, unchanged.headers.etag, unchanged.body.length]).toEqual([304, etag, 0]);
      const statuses = await Promise.all([
        status('HEAD', path, { 'if-none-match': '*' }),
        status('GET', path, { 'if-none-match': '"other"' }),
        status('GET', path, { 'if-match': `"other", ${etag}`, range: 'bytes=1-' }),
        status('GET', path, { 'if-match': `W/${etag}` }),
        status('HEAD', path, { 'if-match': '"other"', 'if-none-match': etag }),
        status('GET', path, { 'if-match': 'unquoted' }),
      ]);
      expect(statuses).toEqual([304, 200, 206, 412, 412, 400]);
    }
  });
});

// The lane takes no upload of an artifact, and none with a coding.
describe.each(['koa', 'HTTP/2'])('uploads by %s', (way) => {
  const send = sender(way);
  const status = async (...call: Parameters<typeof send>) => (await send(...call)).status;

  test.each([...TOOLS, '/v1/cache/*'])('%s stores gzip inflated, within its limit', async (tool) => {
    const { method, to, path, body, served } = entryOf(tool, 300_000);
    const packed = gzipSync(body, { level: 1 });
    expect(await status(method, to, GZIP, packed.subarray(0, -4))).toBe(400);
    expect(await status(method, to, GZIP, body)).toBe(400);
    const unknown = await send(method, to, { 'content-encoding': 'br' }, body);
    expect([unknown.status, unknown.headers['accept-encoding']]).toEqual([415, 'gzip']);
    const bomb = Buffer.concat([packed, ...Array(100).fill(ZEROS)]);
    expect(await status(method, to, GZIP, bomb)).toBe(tool.startsWith('/nx') ? 403 : 413);
    expect(await status('GET', path)).toBe(404);

    expect(await status(method, to, { 'content-encoding': 'identity, X-GZip' }, packed)).toBeLessThan(300);
    const got = await send('GET', path, { 'accept-encoding': 'gzip' });
    expect([got.body.equals(served), got.headers['content-encoding']]).toEqual([true, undefined]);
  });

  test.each(TOOLS)('%s makes conditional changes', async (tool) => {
    const { method, to, path, body } = entryOf(tool);
    const upload = (headers: object) => status(method, to, headers, body);
    const tag = async () => (await send('HEAD', path)).headers.etag;
    expect([await upload({ 'if-match': '*' }), await tag()]).toEqual([412, undefined]);
    const racing = await Promise.all(Array.from({ length: 4 }, () => upload({ 'if-none-match': '*' })));
    expect(racing.filter((each) => each !== 412)).toEqual([expect.toSatisfy((each) => each < 300)]);
    const first = await tag();
    const refused = [{ 'if-match': '"other"' }, { 'if-match': `W/${first}` }, { 'if-none-match': first }];
    expect([await Promise.all(refused.map(upload)), await tag()]).toEqual([[412, 412, 412], first]);
    expect(await upload({ 'if-match': first })).toBeLessThan(300);
    expect((await tag()) !== first).toBe(REPLACING.includes(tool));
  });
});

const send = sender('the lane');
const status = async (...call: Parameters<typeof send>) => (await send(...call)).status;

test('a deletion can be conditional', async () => {
  const { path, body } = entryOf('/gradle/*');
  await send('PUT', path, {}, body);
  const { etag } = (await send('HEAD', path)).headers;
  const remove = (tag: unknown) => status('DELETE', path, { 'if-match': tag });
  expect([await remove('"other"'), await remove(etag), await remove(etag)]).toEqual([412, 200, 412]);
});

test("a coding that is a Turborepo archive's own stays on it", async () => {
  const tar = Buffer.concat([Buffer.alloc(257), Buffer.from('ustar'), bytesOf('files', 100_000)]);
  const archive = gzipSync(tar);
  const zstd = Buffer.concat([Buffer.from('28b52ffd', 'hex'), tar]);
  for (const [coding, sent, served] of [
    ['gzip', archive, archive],
    ['zstd', zstd, zstd],
    ['gzip', gzipSync(archive), archive],
    ['gzip', gzipSync(zstd), zstd],
  ] as const) {
    expect(await status('PUT', '/v8/artifacts/own', { 'content-encoding': coding }, sent)).toBe(200);
    expect((await send('GET', '/v8/artifacts/own')).body.equals(served)).toBe(true);
  }
});

test("a Tuist module's part may be gzip and name its range, and the module answers conditions", async () => {
  const module = `${PROJECT}&hash=h&name=n`;
  const { upload_id } = JSON.parse(String((await send('POST', `/api/cache/module/start?${module}`)).body));
  const upload = `${PROJECT}&upload_id=${upload_id}`;
  const headers = { ...GZIP, 'content-range': 'bytes 0-3/8' };
  expect(await status('POST', `/api/cache/module/part?${upload}&part_number=1`, headers, gzipSync('part'))).toBe(204);
  await send('POST', `/api/cache/module/complete?${upload}`, {}, '{"parts":[1]}');
  const path = `/api/cache/module/any?${module}`;
  const got = await send('GET', path);
  const { etag } = got.headers;
  expect([String(got.body), (await send('HEAD', path)).headers.etag]).toEqual(['part', etag]);
  expect(await status('HEAD', path, { 'if-none-match': etag })).toBe(304);
  expect(await status('HEAD', path, { 'if-match': '"other"' })).toBe(412);
  const list = JSON.stringify({ cas_id: 'once', entries: [] });
  const putList = () => status('PUT', `/api/cache/keyvalue?${PROJECT}`, { 'if-none-match': '*' }, list);
  expect([await putList(), await putList()]).toEqual([204, 412]);
});

test("Tuist's cache tokens work by a public key, and by introspection", async () => {
  const sign = (key) =>
    new SignJWT({ iss: 'tuist', typ: 'cache', ...grants(['acme/app']) })
      .setProtectedHeader({ alg: 'ES256' })
      .setExpirationTime('1h')
      .sign(key);
  const otherKey = generateKeyPairSync('ec', { namedCurve: 'P-256' }).privateKey;
  const [local, asked, inactive] = await Promise.all([tuistKeys.privateKey, otherKey, otherKey].map(sign));
  tuist.answers.set(asked, { active: true, ...grants([], ['acme/app']) });
  const as = (token: string) => ({ authorization: `${token === asked ? 'bearer' : 'Bearer'} ${token}` });
  const { path, body } = entryOf('/api/cache/cas/*');
  expect([await status('POST', path, as(local), body), tuist.calls]).toEqual([204, []]);
  expect((await send('GET', path, as(asked))).body.equals(body)).toBe(true);
  expect([await status('POST', path, as(asked), body), await status('GET', path, as(inactive))]).toEqual([403, 401]);
  expect(await status('GET', '/v1/cache/k', as(local))).toBe(401);
});

test("Bazel's instances have their own actions, and share their team's blobs", async () => {
  const blob = bytesOf('blob', 100);
  const hash = sha256(blob);
  // An ActionResult with that blob as its stdout.
  const action = Buffer.concat([Buffer.from([0x32, 68, 0x0a, 64]), Buffer.from(hash), Buffer.from([0x10, 100])]);
  expect(await status('PUT', `/bazel/myproject/cas/${hash}`, {}, blob)).toBe(200);
  for (const base of ['myproject', 'a+b&c/cas/%C3%BC']) {
    expect(await status('PUT', `/bazel/${base}/ac/${hash}`, {}, action)).toBe(200);
  }
  const found = (base: string) => Promise.all(['cas', 'ac'].map((part) => status('GET', `${base}/${part}/${hash}`)));
  for (const [base, ...expected] of [
    ['/bazel/myproject', 200, 200],
    ['/bazel/myproject/', 200, 200],
    ['/bazel/@default/my%70roject', 200, 200],
    ['/bazel/a%2Bb%26c/cas/%C3%BC', 200, 200],
    ['/bazel/a+b', 200, 404],
    ['/bazel/ac', 200, 404],
    ['/bazel', 200, 404],
    ['/bazel/@web/myproject', 404, 404],
    ['/bazel/myproject/@web', 400, 400],
    ['/bazel/a%00b', 400, 400],
    [`/bazel/${'x'.repeat(257)}`, 400, 400],
  ] as const) {
    expect(await found(base), base).toEqual(expected);
  }
  expect(await status('PUT', `/bazel/myproject/cas/${hash}`, { authorization: 'Bearer reads-only' }, blob)).toBe(403);
});

describe('Buck, which sends its write headers and then its read headers', () => {
  const data = bytesOf('buck', 1000);
  const thrift = (headers: object) =>
    thriftClient(async (path, options) => {
      const answer = await send('POST', path, { ...options?.headers, ...headers }, options?.body as Buffer);
      return { ...answer, json: { error: String(answer.body) } };
    });
  beforeAll(() => thrift({ 'x-shoal-team': 'web' }).store(['twice'], data));

  test.each([
    [
      ['Bearer all-scopes', 'Bearer all-scopes'],
      ['web', 'web'],
    ],
    [
      ['Bearer', 'Bearer reads-only'],
      ['', 'web'],
    ],
    [
      ['', 'Bearer reads-only'],
      ['web', ''],
    ],
    [
      ['Bearer writes-only', 'Bearer reads-only'],
      ['staging', 'web'],
    ],
    [
      ['Bearer staging-only', 'Bearer reads-only'],
      ['staging', 'web'],
    ],
    [['Bearer revoked', 'Bearer reads-only'], ['web, web']],
    [['Bearer all-scopes', 'Bearer revoked'], ['web']],
    [['Bearer all-scopes', 'Bearer'], ['web']],
    [['Bearer reads-only'], ['web,web']],
  ])('hits with %j and the teams %j', async (authorization, teams) => {
    const headers = { authorization, 'x-shoal-team': teams };
    expect(await status('GET', '/artifacts/key/twice', headers)).toBe(200);
    expect((await thrift(headers).fetch('twice'))?.md5).toBe(md5Of(data));
  });

  test('gets no more from two tokens than from one of them', async () => {
    expect(await status('GET', '/artifacts/key/twice', { authorization: ['Bearer', 'Bearer revoked'] })).toBe(401);
    const reader = { authorization: ['Bearer', 'Bearer reads-only'] };
    await expect(thrift(reader).store(['twice'], data)).rejects.toThrow(/403/);
    expect(await status('PUT', '/artifacts/key', reader, entryOf('Buck').body)).toBe(403);
  });

  test('hits over HTTP/2 too', async () => {
    // node:http2 refuses to send Authorization twice, so the frames are made here.
    const text = (value: string) => [value.length, ...Buffer.from(value)];
    const frame = (type: number, flags: number, stream: number, payload: number[]) =>
      Buffer.from([0, payload.length >> 8, payload.length & 255, type, flags, 0, 0, 0, stream, ...payload]);
    const fields = [
      ...Object.entries({ ':method': 'GET', ':scheme': 'https', ':authority': 'x', ':path': '/artifacts/key/twice' }),
      ...Object.entries({ authorization: 'Bearer', 'x-shoal-team': 'staging' }),
      ...Object.entries({ authorization: 'Bearer reads-only', 'x-shoal-team': 'web' }),
    ].flatMap(([name, value]) => [0, ...text(name), ...text(value)]);
    const socket = connect({ ...trusting, host: '127.0.0.1', port, ALPNProtocols: ['h2'] });
    await once(socket, 'secureConnect');
    socket.write(
      Buffer.concat([Buffer.from('PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n'), frame(4, 0, 0, []), frame(1, 5, 1, fields)]),
    );
    let received = Buffer.alloc(0);
    for await (const chunk of socket) {
      received = Buffer.concat([received, chunk]);
      if (received.includes(data) || received.includes('"error"')) break;
    }
    expect(received.includes(data)).toBe(true);
  });
});
