import { once } from 'node:events';
import { mkdirSync, mkdtempSync, renameSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { connect } from 'node:http2';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { json } from 'node:stream/consumers';
import bcrypt from 'bcrypt';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { createAuthority } from '../support/certificates.js';
import { type Cluster, type Env, eventually, type RequestOptions } from '../support/cluster.js';
import { startEmbedded } from '../support/embedded.js';
import { type Issuer, startIssuer } from '../support/issuer.js';
import { runShoal } from '../support/processes.js';
import { connectRaw, statusesIn } from '../support/raw-http.js';
import { TurboWorkspace } from '../support/turbo.js';

const directory = mkdtempSync(join(tmpdir(), 'shoal-identity-'));
afterAll(() => rmSync(directory, { recursive: true, force: true }));

function save(name: string, text: string): string {
  writeFileSync(join(directory, name), text);
  return join(directory, name);
}
const bearer = (token: string) => ({ authorization: `Bearer ${token}` });
const fileOf = (token: string) => `tokens:\n  - { id: ci, token: ${token}, scopes: [read] }\n`;

async function startAlone(env: Env, spawned: number[] = []) {
  const cluster = await startEmbedded({ size: 0, spawned, ready: false });
  onTestFinished(() => cluster.stop());
  return cluster.add({ env });
}

describe('three nodes with tenants', () => {
  let cluster: Cluster;
  let issuer: Issuer;
  const as = (token: string, node: number, path: string, options: RequestOptions = {}) =>
    cluster.nodes[node].request(path, { ...options, headers: bearer(token) });

  beforeAll(async () => {
    issuer = await startIssuer();
    const file = `
tokens:
  - { id: root, token: root, scopes: [read, write, admin] }
  - { id: acme-ci, token: acme, scopes: [read, write], tenant: acme }
  - { id: acme-pr, token: acme-pr, scopes: [read], tenant: acme }
  - { id: acme-web, token: acme-web, scopes: [read, write], tenant: acme, teams: [web] }
  - { id: labs-ci, token: labs, scopes: [read, write], tenant: labs }
users:
  - { id: operator, username: ops, password_bcrypt: "${bcrypt.hashSync('pw', 4)}", scopes: [read], tenant: labs }
allow_basic_without_tls: true
`;
    const env = { HYPERCACHE_AUTH_CONFIG: save('tenants.yaml', file), HYPERCACHE_AUTH_TOKEN: 'root', ...issuer.env };
    cluster = await startEmbedded({ env });
  });
  afterAll(async () => {
    await cluster?.stop();
    issuer?.close();
  });

  test('/v1/me describes a token, a user and a JWT', async () => {
    const me = async (headers: Env) => (await cluster.nodes[0].request('/v1/me', { headers })).json;
    const reader = { scopes: ['read'], capabilities: ['cache.read'] };
    expect(await me(bearer('acme-web'))).toEqual({
      id: 'acme-web',
      scopes: ['read', 'write'],
      capabilities: ['cache.read', 'cache.write'],
      tenant: 'acme',
      teams: ['web'],
    });
    expect(await me({ authorization: `Basic ${btoa('ops:pw')}` })).toEqual({
      id: 'operator',
      ...reader,
      tenant: 'labs',
    });
    expect(await me(bearer(await issuer.token('read', 'a/b')))).toEqual({ id: 'ci', ...reader, tenant: 'a/b' });
  });

  test('a tenant reads, lists and deletes only its own keys', async () => {
    await as('acme', 0, '/v1/cache/shared', { method: 'PUT', body: 'of acme' });
    await as('acme', 0, '/v1/cache/plans', { method: 'PUT', body: 'secret' });
    await as('labs', 1, '/v1/cache/batch/put', { json: { items: [{ key: 'shared', value: 'of labs' }] } });
    expect((await as('labs', 2, '/v1/cache/shared')).text).toBe('of labs');
    expect((await as('labs', 2, '/v1/cache/keys?q=*')).json).toMatchObject({ keys: ['shared'], total_matched: 1 });
    expect((await as('root', 2, '/v1/cache/keys')).json.keys).toEqual([]);
    for (const token of ['labs', 'root']) {
      const keys = ['plans', 'acme\0plans', '\0plans', 'vacme\0plans'];
      const { results } = (await as(token, 2, '/v1/cache/batch/get', { json: { keys } })).json;
      expect(results.map(({ found }) => found)).toEqual([false, false, false, false]);
      expect((await as(token, 1, '/v1/cache/plans', { method: 'DELETE' })).status).toBe(200);
    }
    const jwt = await issuer.token('read', 'acme');
    expect((await as(jwt, 2, '/v1/cache/keys')).json.keys).toEqual(['plans', 'shared']);
    expect((await as(jwt, 1, '/v1/cache/shared')).text).toBe('of acme');
  });

  test("a purge touches only its caller's tenant", async () => {
    const tenants = ['acme', 'labs', 'root'];
    for (const token of tenants) {
      for (const [key, tag] of [
        ['page:1', 'other'],
        ['tagged', 'sale'],
      ]) {
        const headers = { ...bearer(token), 'x-cache-tags': tag };
        await cluster.nodes[0].request(`/v1/cache/${key}`, { method: 'PUT', body: token, headers });
      }
    }
    const purge = async (token: string, json: object) => (await as(token, 1, '/v1/purge', { json })).status;
    async function expectHolders(key: string, holders: string[]) {
      for (const node of [0, 1, 2]) {
        const answers = await Promise.all(tenants.map((token) => as(token, node, `/v1/cache/${key}`)));
        expect(answers.map(({ status, text }) => (status === 200 ? text : status))).toEqual(
          tenants.map((token) => (holders.includes(token) ? token : 404)),
        );
      }
    }
    expect(await purge('acme-pr', { prefix: 'page:' })).toBe(403);
    for (const prefix of ['acme', 'acme\0page:', 'vacme\0page:']) expect(await purge('root', { prefix })).toBe(200);
    await expectHolders('page:1', tenants);
    expect([await purge('acme', { prefix: 'page:' }), await purge('labs', { tag: 'sale' })]).toEqual([200, 200]);
    await expectHolders('page:1', ['labs', 'root']);
    await expectHolders('tagged', ['acme', 'root']);
    expect([await purge('root', { prefix: 'page:' }), await purge('root', { tag: 'sale' })]).toEqual([200, 200]);
    await expectHolders('page:1', ['labs']);
    await expectHolders('tagged', ['acme']);
  });

  test('artifacts stay within their tenant and team', async () => {
    const path = '/v8/artifacts/abc?slug=api';
    expect((await as('acme', 0, path, { method: 'PUT', body: 'of acme' })).status).toBeLessThan(300);
    expect((await as('labs', 1, path)).status).toBe(404);
    expect((await as('labs', 1, path, { method: 'PUT', body: 'of labs' })).status).toBeLessThan(300);
    expect((await as('acme-web', 1, path)).status).toBe(403);
    expect((await as('acme-web', 1, path, { method: 'PUT', body: 'of web' })).status).toBe(403);
    expect((await as('acme-web', 1, '/v8/artifacts/abc')).status).toBe(404);
    expect((await as('acme-pr', 1, path, { method: 'PUT', body: 'poison' })).status).toBe(403);
    expect((await as('acme-pr', 2, path)).text).toBe('of acme');
  });

  test('turbo with a read-only token gets hits, and leaves nothing behind', async () => {
    const workspace = await TurboWorkspace.create({ major: 2, token: 'acme', bytes: 1000 });
    onTestFinished(() => workspace.remove());
    const tasksRunWith = async (token: string, node: number) => {
      await workspace.forgetLocalState();
      return (await workspace.build(cluster.nodes[node].apiUrl, [], { TURBO_TOKEN: token })).length;
    };
    expect(await tasksRunWith('acme-pr', 0)).toBe(3);
    expect(await tasksRunWith('acme', 1)).toBe(3);
    expect(await tasksRunWith('acme-pr', 2)).toBe(0);
    expect(await tasksRunWith('labs', 2)).toBe(3);
  });

  test('a draining node refuses every atomic operation, and changes nothing', async () => {
    const [staying, , leaving] = cluster.nodes;
    const { etag } = (await staying.request('/v1/cache/kept', { method: 'PUT', body: '1' })).headers;
    const { lease } = (await staying.request('/v1/lease/loading?ttl=60s', { method: 'POST' })).json;
    const fill = { method: 'PUT', body: 'loaded', headers: { 'x-cache-lease': lease } };
    expect((await leaving.management('/drain', { method: 'POST' })).json.draining).toBe(true);
    const calls: [string, RequestOptions?][] = [
      ['incr/kept'],
      ['touch/kept?ttl=1ms'],
      ['lease/kept'],
      ['lease/cold?wait=30s'],
      ['purge', { json: { prefix: 'kept' } }],
      ['purge', { json: { tag: 'any' } }],
      ['cache/kept', { method: 'PUT', body: '2', headers: { 'if-match': etag } }],
      ['cache/kept', { method: 'DELETE', headers: { 'if-match': etag } }],
      ['cache/cold', { method: 'PUT', body: '2', headers: { 'if-none-match': '*' } }],
      ['cache/loading', fill],
    ];
    for (const [path, options] of calls) {
      const { status, json } = await leaving.request(`/v1/${path}`, { method: 'POST', ...options });
      expect([path, status, json]).toEqual([path, 503, { code: 'DRAINING', error: expect.any(String) }]);
    }
    await eventually(async () => {
      expect(await staying.request('/v1/cache/kept')).toMatchObject({ text: '1', headers: { etag } });
      expect((await staying.request('/v1/cache/cold')).status).toBe(404);
      expect((await staying.request('/v1/cache/loading')).status).toBe(404);
    });
  });
});

test('the auth file reloads on an edit, a swapped link and SIGHUP, and a bad one changes nothing', async () => {
  // The layout of a Kubernetes secret.
  const publish = (version: string) => {
    mkdirSync(join(directory, version));
    save(`${version}/auth.yaml`, fileOf(version));
    symlinkSync(version, join(directory, '..next'));
    renameSync(join(directory, '..next'), join(directory, '..data'));
  };
  publish('first');
  symlinkSync('..data/auth.yaml', join(directory, 'auth.yaml'));
  const node = await startAlone({ SHOAL_AUTH_CONFIG: join(directory, 'auth.yaml') }, [0]);
  const statusOf = async (token: string) => (await node.request('/v1/me', { headers: bearer(token) })).status;
  const logged = (text: string) => node.logs().filter(({ msg }) => String(msg).includes(text));

  const open = await connectRaw(node.ports.api);
  const read = () => open.send('GET /v1/cache/a HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer first\r\n\r\n');
  read();
  await eventually(() => statusesIn(open.received()).length === 1);
  publish('second');
  await eventually(async () => (await statusOf('second')) === 200);
  read();
  await eventually(() => expect(statusesIn(open.received())).toEqual([404, 401]));

  save('auth.yaml', `${fileOf('third')}  - { id: b, token: fourth, scopes: [reed] }\n`);
  await eventually(() => expect(logged('stays in force')[0].cause).toContain('auth.yaml: line 3'));
  expect([await statusOf('second'), await statusOf('third')]).toEqual([200, 401]);

  save('auth.yaml', 'allow_anonymous: true\n');
  await eventually(() => logged('allow_anonymous').length === 1 && logged('reloaded the auth file').length === 2);
  expect((await node.request('/v1/me')).json).toMatchObject({ id: 'anonymous', tenant: 'default' });
  node.process.signal('SIGHUP');
  await eventually(() => logged('reloaded the auth file').length === 3);
  expect(node.output).not.toMatch(/second|third|fourth/);
});

test('SIGHUP does not end a node that has nothing to reload', async () => {
  const node = await startAlone({}, [0]);
  node.process.signal('SIGHUP');
  // Linux delivers the lower signal first.
  node.process.signal('SIGTERM');
  await eventually(() => !node.running);
  await eventually(() => expect(node.logs().map(({ msg }) => msg)).toContain('stopped'));
});

test('a certificate names its caller over HTTP/2, until the file drops it', async () => {
  const ca = await createAuthority();
  onTestFinished(() => ca.remove());
  const [server, client] = [await ca.issue(), await ca.issue({ commonName: 'builder' })];
  const node = await startAlone({
    SHOAL_AUTH_CONFIG: save('certs.yaml', 'cert_identities: [{ subject_cn: builder, scopes: [read], tenant: acme }]'),
    HYPERCACHE_API_TLS_CERT: server.certPath,
    HYPERCACHE_API_TLS_KEY: server.keyPath,
    HYPERCACHE_API_TLS_CLIENT_CA: ca.certPath,
  });
  const session = connect(`https://127.0.0.1:${node.ports.api}`, { ca: ca.cert, cert: client.cert, key: client.key });
  onTestFinished(() => void session.destroy());
  await once(session, 'connect');
  const me = () => json(session.request({ ':path': '/v1/me' }));
  expect(await me()).toEqual({ id: 'builder', scopes: ['read'], capabilities: ['cache.read'], tenant: 'acme' });
  save('certs.yaml', 'cert_identities: []');
  await eventually(async () => expect(await me()).toMatchObject({ code: 'UNAUTHORIZED' }));
});

test('a file without identities lets no one in', async () => {
  const node = await startAlone({ SHOAL_AUTH_CONFIG: save('none.yaml', 'tokens: []') });
  const answers = [node.request('/v1/me'), node.management('/drain'), node.peer('/dist/drain', { method: 'POST' })];
  expect((await Promise.all(answers)).map(({ status }) => status)).toEqual([401, 401, 401]);
});

test('the claims that name the caller and its scopes can be set', async () => {
  const issuer = await startIssuer();
  onTestFinished(() => issuer.close());
  const node = await startAlone({ ...issuer.env, SHOAL_OIDC_IDENTITY_CLAIM: 'email', SHOAL_OIDC_SCOPE_CLAIM: 'roles' });
  const headers = bearer(await issuer.sign({ email: 'ci@example.com', roles: ['read', 'write'] }));
  await eventually(async () =>
    expect((await node.request('/v1/me', { headers })).json).toMatchObject({
      id: 'ci@example.com',
      scopes: ['read', 'write'],
    }),
  );
});

test('with OIDC alone and its issuer down, a node starts, lets no one in, and recovers', async () => {
  const issuer = await startIssuer();
  onTestFinished(() => issuer.close());
  const headers = bearer(await issuer.token('read'));
  issuer.isDown = true;
  const node = await startAlone({ HYPERCACHE_OIDC_ISSUER: issuer.url, HYPERCACHE_OIDC_AUDIENCE: 'shoal' });
  const answers = [node.request('/v1/me'), node.peer('/health'), node.request('/v1/me', { headers })];
  expect((await Promise.all(answers)).map(({ status }) => status)).toEqual([401, 401, 503]);
  issuer.isDown = false;
  await eventually(async () => (await node.request('/v1/me', { headers })).status === 200);
});

test.each([
  [{ HYPERCACHE_AUTH_CONFIG: save('bad.yaml', 'tokens:\n  - id: a') }, /HYPERCACHE_AUTH_CONFIG: .*bad.yaml: line 2/],
  [{ SHOAL_OIDC_ISSUER: 'http://127.0.0.1:1' }, /SHOAL_OIDC_ISSUER needs SHOAL_OIDC_AUDIENCE/],
  [{ SHOAL_OIDC_AUDIENCE: 'shoal' }, /SHOAL_OIDC_AUDIENCE needs SHOAL_OIDC_ISSUER/],
])('a node does not start with %o', async (env, message) => {
  const run = runShoal(['serve'], env);
  expect((await run.exited).code).toBe(1);
  expect(run.stderr).toMatch(message);
});
