// The protocol that Nx, ccache, sccache, Gradle and Bazel share. The tests share one cluster.
import { createHash, randomBytes } from 'node:crypto';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import bcrypt from 'bcrypt';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import type { Cluster, RequestOptions } from '../support/cluster.js';
import { startEmbedded } from '../support/embedded.js';
import { type Issuer, startIssuer } from '../support/issuer.js';
import { connectRaw } from '../support/raw-http.js';

const SIZE_MAX = 2 * 1024 * 1024;
const sha256 = (bytes: Uint8Array | string) => createHash('sha256').update(bytes).digest('hex');
const newKey = () => randomBytes(32).toString('hex');
const as = (token: string) => ({ headers: { authorization: `Bearer ${token}` } });
const basic = (pair: string, headers = {}) => ({ headers: { authorization: `Basic ${btoa(pair)}`, ...headers } });

let folder: string;
let issuer: Issuer;
let cluster: Cluster;

const call = (node: number, method: string, path: string, options: RequestOptions = {}) =>
  cluster.nodes[node].request(path, { method, ...as('writer'), ...options });
const put = (path: string, body: string | Uint8Array, options?: RequestOptions) =>
  call(0, 'PUT', path, { body, ...options });
const get = (path: string, options?: RequestOptions) => call(1, 'GET', path, options);
const statusOf = async (answer: Promise<{ status: number }>) => (await answer).status;

beforeAll(async () => {
  folder = mkdtempSync(join(tmpdir(), 'shoal-plain-'));
  issuer = await startIssuer();
  const scopes = ['read', 'write'];
  const tokens = [
    { id: 'writer', token: 'writer', scopes },
    { id: 'reader', token: 'reader', scopes: ['read'] },
    { id: 'shop', token: 'with:colon', scopes, tenant: 'shop' },
    { id: 'web', token: 'web', scopes, teams: ['web'] },
  ];
  const users = [{ id: 'ops', username: 'ops', password_bcrypt: bcrypt.hashSync('a.b.c', 4), scopes }];
  writeFileSync(join(folder, 'auth.yaml'), JSON.stringify({ tokens, users }));
  cluster = await startEmbedded({
    env: {
      ...issuer.env,
      SHOAL_AUTH_CONFIG: join(folder, 'auth.yaml'),
      SHOAL_AUTH_TOKEN: 'writer',
      SHOAL_MAX_ARTIFACT_SIZE: String(SIZE_MAX),
    },
  });
});

afterAll(async () => {
  await cluster?.stop();
  issuer?.close();
  rmSync(folder, { recursive: true });
});

describe.each([
  { base: '/nx/v1/cache/', tooLarge: 403 },
  { base: '/ccache/', tooLarge: 413 },
  { base: '/ccache/ac/', tooLarge: 413 },
  { base: '/sccache/a/b/c/', tooLarge: 413 },
  { base: '/gradle/', tooLarge: 413 },
])('$base', ({ base, tooLarge }) => {
  test('misses, stores, overwrites and deletes, through any node', async () => {
    const path = base + newKey();
    expect(await statusOf(get(path))).toBe(404);
    for (const body of [randomBytes(600_000), Buffer.alloc(0), randomBytes(100)]) {
      expect(await statusOf(put(path, body))).toBe(200);
      const answer = await get(path);
      expect([answer.status, sha256(answer.body)]).toEqual([200, sha256(body)]);
      expect((await call(2, 'HEAD', path)).headers['content-length']).toBe(String(body.length));
    }
    expect(await statusOf(call(2, 'DELETE', path))).toBe(200);
    expect(await statusOf(get(path))).toBe(404);
  });

  test(`refuses an oversized entry with ${tooLarge}, and a reader's with 403`, async () => {
    const path = base + newKey();
    const answer = await put(path, Buffer.alloc(SIZE_MAX + 1));
    expect([answer.status, answer.text]).toEqual([tooLarge, expect.stringContaining(String(SIZE_MAX))]);
    expect(await statusOf(put(path, 'entry', as('reader')))).toBe(403);
    expect(await statusOf(get(path))).toBe(404);
  });

  test('keeps the older entry when an upload is cut, and serves it on a new connection', async () => {
    const path = base + newKey();
    const head = `${path} HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer writer\r\n`;
    await put(path, 'older');
    const upload = await connectRaw(cluster.nodes[0].ports.api);
    upload.socket.end(`PUT ${head}Content-Length: 100\r\n\r\nnewer`);
    await upload.closed;
    const download = await connectRaw(cluster.nodes[0].ports.api);
    download.send(`GET ${head}Connection: close\r\n\r\n`);
    expect(await download.closed).toMatch(/^HTTP\/1\.1 200 .*\r\n\r\nolder$/s);
  });
});

test('one key is a separate entry for each tool, tenant and team', async () => {
  const key = newKey();
  await put(`/gradle/${key}`, 'default');
  await put(`/gradle/${key}`, 'web', as('web'));
  for (const base of ['/nx/v1/cache', '/ccache', '/sccache', '/bazel/ac', '/bazel/cas', '/v8/artifacts']) {
    expect(await statusOf(get(`${base}/${key}`)), base).toBe(404);
  }
  expect(await statusOf(get(`/gradle/${key}`, as('with:colon')))).toBe(404);
  expect((await get(`/gradle/${key}`)).text).toBe('default');
  expect((await get(`/gradle/@web/${key}`)).text).toBe('web');
  expect(await statusOf(get(`/gradle/@default/${key}`, as('web')))).toBe(403);
  expect(await statusOf(get(`/gradle/@web/@default/${key}`))).toBe(400);
  expect(await statusOf(get('/nx/@web/unknown'))).toBe(404);
});

test('a slash at the end of the base URL does no harm', async () => {
  expect(await statusOf(put('/nx//v1/cache/123', 'entry'))).toBe(200);
  expect((await get('/nx/@default//v1/cache/123')).text).toBe('entry');
});

test('a bad key gets 400 and the rule', async () => {
  for (const path of ['/gradle/a.b', '/ccache/a%00b', '/ccache/a/', '/bazel/cas/abc', `/sccache/${'a'.repeat(513)}`]) {
    expect(await get(path), path).toMatchObject({ status: 400, text: expect.stringContaining('a key under') });
  }
});

test('a 401 has the one type whose body Nx shows', async () => {
  for (const answer of [await get('/nx/v1/cache/1', as('wrong')), await put('/nx/v1/cache/1', 'x', as('wrong'))]) {
    expect([answer.status, answer.headers['content-type']]).toEqual([401, 'text/plain']);
  }
});

test('a long upload that is refused is read to its end, so the client sees the status', async () => {
  const body = Buffer.alloc(80 * 1024 * 1024);
  const answer = await put('/nx/v1/cache/1', body, as('reader'));
  expect([answer.status, answer.headers.connection]).toEqual([403, 'keep-alive']);
});

describe('a token as the Basic password', () => {
  test('has the scopes and tenant of that token, under any user name', async () => {
    const path = `/gradle/${newKey()}`;
    expect(await statusOf(put(path, 'shop', basic('any:with:colon')))).toBe(200);
    expect((await get(path, as('with:colon'))).text).toBe('shop');
    expect(await statusOf(get(path, basic(':reader')))).toBe(404);
    expect(await statusOf(put(path, 'entry', basic('ops:reader')))).toBe(403);
  });

  test('may be a JWT', async () => {
    const credentials = basic(`ci:${await issuer.token('write')}`);
    expect(await statusOf(put('/gradle/jwt', 'entry', credentials))).toBe(200);
    expect(await statusOf(get('/gradle/jwt', credentials))).toBe(403);
  });

  test("counts on no other route, not for another site's page, and not as the user name", async () => {
    expect(await statusOf(get('/v1/cache/a', basic('any:writer')))).toBe(401);
    expect(await statusOf(get('/gradle/a', basic('any:writer', { origin: 'https://other.example' })))).toBe(403);
    for (const pair of ['writer:', 'writer', 'any:wrong'])
      expect(await statusOf(get('/gradle/a', basic(pair)))).toBe(401);
  });

  test("leaves a user's own password in need of TLS", async () => {
    expect(await get('/gradle/a', basic('ops:a.b.c'))).toMatchObject({
      status: 401,
      text: expect.stringMatching(/only over TLS/),
    });
  });
});

test('sccache finds every folder, and only the files that exist', async () => {
  for (const path of ['/sccache', '/sccache/', '/sccache/a/b/c/', '/sccache/@web/a/']) {
    const answer = await call(0, 'PROPFIND', path);
    expect(answer.status).toBe(207);
    expect(answer.text).toMatch(new RegExp(`<D:href>${path}</D:href>.*<D:collection/>.*<D:getlastmodified>`));
  }
  expect((await call(0, 'PROPFIND', '/sccache/<a>&/')).text).toContain('<D:href>/sccache/&#60;a&#62;&#38;/</D:href>');
  expect(await statusOf(call(0, 'MKCOL', '/sccache/a/'))).toBe(201);
  expect(await statusOf(call(0, 'PROPFIND', '/sccache/.sccache_check'))).toBe(404);
  await put('/sccache/.sccache_check', 'Hello, World!');
  expect((await call(1, 'PROPFIND', '/sccache/.sccache_check')).text).toContain('<D:getcontentlength>13<');
});

describe('Bazel', () => {
  const varint = (value: number): number[] => (value < 128 ? [value] : [(value % 128) + 128, ...varint(value >> 7)]);
  const field = (number: number, ...parts: (Uint8Array | string)[]) => {
    const bytes = Buffer.concat(parts.map((part) => Buffer.from(part)));
    return Buffer.concat([Buffer.from([number * 8 + 2, ...varint(bytes.length)]), bytes]);
  };
  const digest = (blob: Buffer, size = blob.length) =>
    Buffer.concat([field(1, sha256(blob)), Buffer.from([16, ...varint(size)])]);
  const file = (number: number, blob: Buffer) => field(number, field(1, 'name'), field(2, digest(blob)));
  const blobPath = (blob: Buffer) => `/bazel/cas/${sha256(blob)}`;

  async function putAction(...fields: Buffer[]) {
    const path = `/bazel/ac/${newKey()}`;
    expect(await statusOf(put(path, Buffer.concat(fields)))).toBe(200);
    return path;
  }

  test.each([10, 700_000])('a blob of %i bytes is stored only under its own hash', async (size) => {
    const [blob, other] = [randomBytes(size), randomBytes(size)];
    expect(await statusOf(put(blobPath(blob), other))).toBe(400);
    expect(await statusOf(get(blobPath(blob)))).toBe(404);
    expect(await statusOf(put(blobPath(blob), blob))).toBe(200);
    const refusal = await put(blobPath(blob), other, {
      headers: { ...as('writer').headers, 'transfer-encoding': 'chunked' },
    });
    expect([refusal.status, refusal.text]).toEqual([400, expect.stringContaining(sha256(other))]);
    expect(sha256((await get(blobPath(blob))).body)).toBe(sha256(blob));
    expect(await statusOf(put(`/bazel/cas/${createHash('sha1').update(blob).digest('hex')}`, blob))).toBe(200);
  });

  test('the empty blob is always there', async () => {
    const empty = Buffer.alloc(0);
    expect(await get(blobPath(empty))).toMatchObject({ status: 200, text: '' });
    expect(await statusOf(get(await putAction(file(2, empty))))).toBe(200);
  });

  test('an action is a hit only while every output is there', async () => {
    const [output, inRoot, inChild, stdout, stderr] = Array.from({ length: 5 }, () => randomBytes(200));
    const tree = Buffer.concat([field(1, file(1, inRoot)), field(2, file(1, inChild))]);
    const directory = field(3, field(1, 'folder'), field(3, digest(tree)));
    const action = [file(2, output), directory, field(6, digest(stdout)), field(8, digest(stderr))];
    const path = await putAction(...action);
    const blobs = [output, tree, inRoot, inChild, stdout, stderr];
    for (const blob of blobs) await put(blobPath(blob), blob);
    for (const blob of blobs) {
      expect((await get(path)).body).toEqual(Buffer.concat(action));
      await call(2, 'DELETE', blobPath(blob));
      expect([await statusOf(get(path)), await statusOf(call(1, 'HEAD', path))]).toEqual([404, 404]);
      await put(blobPath(blob), blob);
    }
    expect(await statusOf(get(await putAction(field(6, digest(stdout, 199)))))).toBe(404);
  });

  test('a long action and a long tree are checked to their ends', async () => {
    const [common, last] = [randomBytes(10), randomBytes(10)];
    const tree = field(1, ...Array(4000).fill(file(1, common)), file(1, last));
    const action = [...Array(4000).fill(file(2, common)), field(3, field(3, digest(tree)))];
    const path = await putAction(...action);
    for (const blob of [common, tree]) await put(blobPath(blob), blob);
    expect(await statusOf(get(path))).toBe(404);
    await put(blobPath(last), last);
    expect(sha256((await get(path)).body)).toBe(sha256(Buffer.concat(action)));
  });

  test('what is no ActionResult is refused, or is never a hit', async () => {
    const blob = randomBytes(10);
    for (const body of [file(2, blob).subarray(0, 30), field(2, field(1, 'no digest')), Buffer.alloc(20, 0xff)]) {
      expect(await put(`/bazel/ac/${newKey()}`, body)).toMatchObject({
        status: 400,
        text: expect.stringMatching(/not an ActionResult/),
      });
    }
    expect(await statusOf(get(await putAction(Buffer.alloc(100_000, 0xff))))).toBe(404);
    const notTree = Buffer.alloc(20, 0xff);
    await put(blobPath(notTree), notTree);
    expect(await statusOf(get(await putAction(field(3, field(3, digest(notTree))))))).toBe(404);
  });
});

test('credentials that cannot be checked are a miss, and a refusal that Nx passes over', async () => {
  const credentials = as(await issuer.token('read write'));
  issuer.close();
  const node = await cluster.add({ ready: false });
  const send = (method: string, path: string) => statusOf(node.request(path, { method, ...credentials }));
  expect(await send('GET', '/v8/artifacts/1')).toBe(503);
  expect(await send('GET', '/nx/v1/cache/1')).toBe(404);
  expect(await send('PUT', '/nx/v1/cache/1')).toBe(403);
  expect(await send('PUT', '/gradle/1')).toBe(503);
});
