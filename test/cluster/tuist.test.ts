import { createHash, randomBytes } from 'node:crypto';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import type { Cluster, RequestOptions } from '../support/cluster.js';
import { startEmbedded } from '../support/embedded.js';
import { describedRoutes, expectDescribed } from '../support/openapi.js';
import { grants, startTuistServer, type TuistStandIn } from '../support/tuist-server.js';

const MIB = 2 ** 20;
const CHECKSUM = 'tuist-checksum-sha256';
const sha256 = (bytes: Uint8Array | string) => createHash('sha256').update(bytes).digest('hex');
const directory = mkdtempSync(join(tmpdir(), 'shoal-tuist-'));
const succeeded = new Set<string>();
let cluster: Cluster;
let server: TuistStandIn;
let turn = 0;

beforeAll(async () => {
  server = await startTuistServer();
  server.answers.set('theirs', grants(['acme/app'], ['acme/lib']));
  const scopes = ['read', 'write'];
  const tokens = [
    { id: 'all', token: 'own-all', scopes },
    { id: 'reader', token: 'own-reader', scopes: ['read'] },
    { id: 'teams', token: 'own-teams', scopes, teams: ['acme/app', 'globex'] },
    { id: 'tenant', token: 'own-tenant', scopes, tenant: 'other' },
  ];
  writeFileSync(join(directory, 'auth.yaml'), JSON.stringify({ tokens }));
  const guarded = { SHOAL_AUTH_CONFIG: join(directory, 'auth.yaml'), SHOAL_AUTH_TOKEN: 'own-all' };
  // The last node has no credential setting for clients but the Tuist server.
  cluster = await startEmbedded({
    spawned: [2],
    env: { SHOAL_TUIST_URL: `${server.url}/`, SHOAL_PEER_SECRET: 'own-peer' },
    nodeEnv: (index) => [guarded, { ...guarded, SHOAL_DISK_PATH: join(directory, 'disk') }, {}][index],
  });
});

afterAll(async () => {
  await cluster?.stop();
  server?.close();
  rmSync(directory, { recursive: true });
});

type Options = RequestOptions & { token?: string | null; project?: string; node?: number };

/** Each call goes to the next node, unless one is named. */
async function call(method: string, path: string, options: Options = {}) {
  const { token = 'theirs', project = 'acme/app', node = turn++ % cluster.running.length } = options;
  const [account, name] = project.split('/');
  const target = `/api/cache/${path}${path.includes('?') ? '&' : '?'}account_handle=${account}&project_handle=${name}`;
  const headers = { authorization: token === null ? undefined : `Bearer ${token}`, ...options.headers };
  const answer = await cluster.running[node].request(target, { ...options, method, headers });
  const route = expectDescribed(method, target, answer);
  if (answer.status < 300) succeeded.add(route);
  return answer;
}
const status = async (...request: Parameters<typeof call>) => (await call(...request)).status;
const start = async (hash: string) => (await call('POST', `module/start?hash=${hash}&name=A.zip`)).json.upload_id;
const part = (id: string, number: unknown, body: Buffer | string, options: Options = {}) =>
  status('POST', `module/part?upload_id=${id}&part_number=${number}`, { body, ...options });
const complete = (id: string, json: unknown) => status('POST', `module/complete?upload_id=${id}`, { json });
const moduleAt = (hash: string) => `module/ignored?hash=${hash}&name=A.zip`;

test('/up needs no credentials', async () => {
  expect((await cluster.nodes[0].request('/up')).text).toMatch(/^UP! Version: \d+\.\d+/);
});

test.each([
  ['cas', 'POST', 204, 204, 25 * MIB],
  ['gradle', 'PUT', 201, 200, 100 * MIB],
])('%s keeps the first upload, and checks its checksum and size', async (kind, method, created, repeated, bytesMax) => {
  const body = randomBytes(MIB);
  const path = `${kind}/0~ab%3D`;
  const declaring = (checksum: string) => ({ body, headers: { [CHECKSUM]: checksum } });
  expect(await status(method, path, declaring('xyz'))).toBe(400);
  expect(await status(method, path, declaring(sha256('other')))).toBe(422);
  expect(await status(method, path, { body: 'short', headers: { [CHECKSUM]: sha256('other') } })).toBe(422);
  expect(await status(method, path, { body: Buffer.alloc(bytesMax + 1) })).toBe(413);
  expect(await status('GET', path)).toBe(404);
  expect(await status(method, path, declaring(sha256(body).toUpperCase()))).toBe(created);
  expect(await status(method, path, { body: randomBytes(MIB) })).toBe(repeated);

  const { headers, body: found } = await call('GET', path, { project: 'ACME/App' });
  expect(headers).toMatchObject({ 'content-type': 'application/octet-stream', [CHECKSUM]: sha256(found) });
  expect(found.equals(body)).toBe(true);
  const rest = await call('GET', path, { headers: { range: 'bytes=1000-', 'if-range': headers.etag } });
  expect([rest.status, sha256(rest.body)]).toEqual([206, sha256(body.subarray(1000))]);
  expect(await status('GET', path, { headers: { range: `bytes=${MIB}-` } })).toBe(416);

  await call(method, `${kind}/plain`, { body: kind });
  const plain = await call('GET', `${kind}/plain`);
  expect([plain.text, plain.headers[CHECKSUM]]).toEqual([kind, undefined]);
});

test('a body of unknown length is limited for CAS, and refused for Gradle', async () => {
  const headers = { 'transfer-encoding': 'chunked' };
  expect(await status('POST', 'cas/chunked', { headers, body: Buffer.alloc(25 * MIB + 1) })).toBe(413);
  expect(await status('POST', 'cas/chunked', { headers, body: 'x' })).toBe(204);
  expect(await status('PUT', 'gradle/chunked', { headers, body: 'x' })).toBe(422);
});

test('a key-value list is replaced whole, under any id', async () => {
  const id = '../a b/é+=%';
  const path = `keyvalue/${encodeURIComponent(id)}`;
  expect(await status('GET', path)).toBe(404);
  for (const entries of [[{ value: 'z' }, { value: 'a' }], [{ value: 'new' }]]) {
    expect(await status('PUT', 'keyvalue', { json: { cas_id: id, entries } })).toBe(204);
    expect((await call('GET', path)).json).toEqual({ entries });
  }
  for (const json of [null, { cas_id: id }, { entries: [] }, { cas_id: id, entries: [{ value: 1 }] }]) {
    expect(await status('PUT', 'keyvalue', { json })).toBe(422);
  }
});

test('bad names are refused', async () => {
  expect(await status('GET', 'cas/a', { project: 'acme/' })).toBe(400);
  expect(await status('GET', 'cas/a', { project: 'acme/a%2Fb' })).toBe(422);
  for (const id of ['a%2Fb', 'a%5Cb', 'a%00']) expect(await status('GET', `cas/${id}`)).toBe(422);
  for (const query of ['hash=a', 'hash=..&name=b']) expect(await status('POST', `module/start?${query}`)).toBe(422);
});

test('a multipart upload works when each call reaches another node', async () => {
  const parts = [randomBytes(10 * MIB), randomBytes(3), randomBytes(MIB)];
  const whole = sha256(Buffer.concat(parts));
  expect(await status('HEAD', moduleAt('m'))).toBe(404);
  const [id, rival] = [await start('m'), await start('m')];
  expect(await part(id, 1, 'to be replaced')).toBe(204);
  const sent = [part(id, 10, parts[2]), part(id, 2, parts[1]), part(id, 1, parts[0]), part(rival, 1, 'late')];
  expect(await Promise.all(sent)).toEqual([204, 204, 204, 204]);
  expect(await complete(id, { parts: [10, 1, 2, 2], checksum_sha256: whole })).toBe(204);
  expect(await complete(id, { parts: [1, 2, 10] })).toBe(404);
  expect(await complete(rival, { parts: [1] })).toBe(204);

  expect(await status('HEAD', `${moduleAt('m')}&cache_category=builds`)).toBe(204);
  expect(await status('HEAD', `${moduleAt('m')}&cache_category=tests`)).toBe(404);
  const { body, headers } = await call('GET', moduleAt('m'));
  expect([sha256(body), headers[CHECKSUM]]).toEqual([whole, whole]);
  expect(await start('m')).toBeNull();
});

test.each([
  [{ parts: [1] }, 400],
  [{ parts: [1, 2, 3] }, 400],
  [{ parts: [1, 2], checksum_sha256: sha256('ba') }, 422],
])('completing with %j gives %i, stores nothing and ends the upload', async (json, expected) => {
  const id = await start('wrong');
  await Promise.all([part(id, 1, 'a'), part(id, 2, 'b')]);
  expect(await complete(id, json)).toBe(expected);
  expect([await part(id, 1, 'a'), await status('GET', moduleAt('wrong'))]).toEqual([404, 404]);
});

test('a bad part or request leaves the upload open', async () => {
  const id = await start('open');
  for (const number of [0, 1001, 'x']) expect(await part(id, number, 'a')).toBe(422);
  expect(await part(id, 2, Buffer.alloc(10 * MIB + 1))).toBe(413);
  expect(await part(id, 2, 'a', { token: 'own-all', project: 'acme/other', node: 0 })).toBe(404);
  expect(await part(id, 1, 'a')).toBe(204);
  expect(await part(`${id}/1`, 1, 'a')).toBe(404);
  expect(await complete(id, { parts: [1], checksum_sha256: 'x' })).toBe(400);
  expect(await complete(id, { parts: [1] })).toBe(204);
});

test("shoal's own tokens keep their scopes, teams and tenants, and never reach the Tuist server", async () => {
  await call('POST', 'cas/shared', { body: 'x' });
  const own = (token: string, project = 'acme/app') => ({ token: `own-${token}`, project, node: 0 });
  expect(await status('GET', 'cas/shared', own('reader'))).toBe(200);
  expect(await status('DELETE', 'clean', own('reader'))).toBe(403);
  expect(await status('GET', 'cas/shared', own('tenant'))).toBe(404);
  const projects = ['acme/app', 'acme/lib', 'globex/any'];
  const statuses = await Promise.all(projects.map((project) => status('GET', 'cas/shared', own('teams', project))));
  expect(statuses).toEqual([200, 403, 404]);
  expect(await status('GET', 'cas/shared', own('peer'))).toBe(401);
  expect(server.calls.filter(({ token }) => token.startsWith('own'))).toEqual([]);
});

test.each([0, 2])('the Tuist server decides on other tokens, and nobody is anonymous (node %i)', async (node) => {
  for (const token of [null, 'unknown']) expect(await status('GET', 'cas/shared', { token, node })).toBe(401);
  expect(await status('GET', 'cas/shared', { node, headers: { host: 'cache.example' } })).toBe(200);
  expect(await status('GET', 'cas/shared', { node, project: 'acme/lib' })).toBe(404);
  expect(await status('POST', 'cas/shared', { node, project: 'acme/lib', body: 'x' })).toBe(403);
  expect(await status('GET', 'cas/shared', { node, project: 'acme/other' })).toBe(403);
});

test("a Tuist token opens none of shoal's other routes", async () => {
  const headers = { authorization: 'Bearer theirs' };
  expect((await cluster.nodes[0].request('/v1/cache/a', { headers })).status).toBe(401);
});

test('an upload outlives the node that began it', async () => {
  turn = 2;
  const id = await start('survivor');
  await part(id, 1, 'a', { node: 2 });
  await cluster.nodes[2].kill();
  await part(id, 2, 'b');
  expect(await complete(id, { parts: [1, 2] })).toBe(204);
  expect((await call('GET', moduleAt('survivor'))).text).toBe('ab');
});

test('clean removes every kind of artifact of one project', async () => {
  const other = { token: 'own-all', project: 'acme/other' };
  await call('POST', 'cas/plain', { ...other, body: 'kept' });
  await call('PUT', 'keyvalue', { json: { cas_id: 'k', entries: [] } });
  const paths = ['cas/plain', 'gradle/plain', 'keyvalue/k', moduleAt('m')];
  const statuses = () => Promise.all(paths.map((path) => status('GET', path)));
  expect(await statuses()).toEqual([200, 200, 200, 200]);
  expect(await status('DELETE', 'clean')).toBe(204);
  expect(await statuses()).toEqual([404, 404, 404, 404]);
  expect((await call('GET', 'cas/plain', other)).text).toBe('kept');
  await call('POST', 'cas/plain', { body: 'again' });
  expect((await call('GET', 'cas/plain')).text).toBe('again');
  expect(describedRoutes.filter((route) => route.includes(' /api/cache/') && !succeeded.has(route))).toEqual([]);
});
