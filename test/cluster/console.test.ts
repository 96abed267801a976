// The console's routes. Who may call each is in the access table, and the page itself is tested in a browser.
import { afterAll, beforeAll, expect, test } from 'vitest';
import { readManifest } from '../../src/settings/package.js';
import { binaryEntry, keyList } from '../support/buck.js';
import { type Cluster, eventually } from '../support/cluster.js';
import { runCommand } from '../support/command.js';
import { as, startConsoleCluster } from '../support/console-cluster.js';
import { embedded } from '../support/embedded.js';
import { connect } from '../support/resp.js';

let cluster: Cluster;
let stop: () => Promise<void>;
beforeAll(async () => {
  [cluster, stop] = await startConsoleCluster(embedded({ size: 4, spawned: [2], resp: true }));
});
afterAll(() => stop?.());

const call = (id: string, method: string, path: string, query = {}, body?: string) =>
  cluster.nodes[0].management(`/console/api/${path}?${new URLSearchParams(query)}`, as(id, { method, body }));
const client = (path: string, options?) => cluster.nodes[1].request(path, options);
const listed = async (id: string, query = {}) =>
  (await call(id, 'GET', 'artifacts', query)).json.artifacts.map(({ team, key }) => `${team}/${key}`);
const audits = () => cluster.nodes[0].logs().filter(({ msg }) => msg === 'audit');

test('the page comes with a policy that allows nothing inline and nothing foreign', async () => {
  const { headers, text } = await cluster.nodes[0].management('/', { headers: { authorization: undefined } });
  expect(headers['content-security-policy']).toMatch(/^default-src 'none'; script-src 'self';.*frame-ancestors 'none'/);
  expect(headers['content-security-policy']).not.toMatch(/unsafe|\*|http|data:/);
  expect(text).toContain('console/main.js');
});

test.each(['.', '..', 'keys', 'a/b/', ' a+b%2F&c=#?', '🐟'])('the key %j is stored, read and deleted', async (key) => {
  expect((await call('operator', 'PUT', 'value', { key }, '<b>')).json.key).toBe(key);
  expect((await client('/v1/cache/keys')).json.keys).toEqual([key]);
  const { text, headers } = await call('viewer', 'GET', 'value', { key });
  expect(text).toBe('<b>');
  expect(headers).toMatchObject({ 'content-type': 'application/octet-stream', 'x-content-type-options': 'nosniff' });
  await call('operator', 'DELETE', 'value', { key });
  expect((await call('viewer', 'GET', 'value', { key })).status).toBe(404);
});

test('a page of keys has their details, within the tenant alone', async () => {
  await client('/v1/cache/page:1?ttl=1h', { method: 'PUT', body: 'four' });
  await client('/v1/cache/page:2', { method: 'PUT', body: '' });
  const { version, owners } = (await client('/v1/cache/page:1', { headers: { accept: 'application/json' } })).json;
  const page = (await call('viewer', 'GET', 'keys', { q: 'page:*', limit: 1, max: 1 })).json;
  expect(page).toMatchObject({ truncated: true, keys: [{ key: 'page:1', state: 'live', size: 4, version, owners }] });
  expect(page.keys[0].ttlMs).toBeGreaterThan(3_000_000);

  expect((await call('neighbour', 'GET', 'keys')).json.keys).toEqual([]);
  expect((await call('neighbour', 'GET', 'value', { key: 'page:1' })).status).toBe(404);
  const { copies } = (await call('neighbour', 'GET', 'copies', { key: 'page:1' })).json;
  expect(copies.map(({ holds }) => holds)).toEqual(['nothing', 'nothing', 'nothing']);
});

test('an edit changes only what it names, in a large hash too, and a tag that was purged needs the value anew', async () => {
  const body = JSON.stringify({ field: 'x'.repeat(100_000) });
  await client('/v1/cache/edited?ttl=1h', { method: 'PUT', body, headers: { 'x-cache-type': 'hash' } });
  await client('/v1/purge', { json: { tag: 'purged' } });
  const head = async () => (await client('/v1/cache/edited', { method: 'HEAD' })).headers;
  const before = await head();
  const edit = (node, query: string, headers) =>
    node.management(`/console/api/value?key=edited&keep=value${query}`, { method: 'PATCH', headers });
  // One of the four nodes is no owner.
  for (const node of cluster.nodes) {
    expect((await edit(node, '', { 'if-match': (await head()).etag, 'x-cache-tags': 'late' })).status).toBe(200);
  }
  const after = await head();
  const gaining = { 'if-match': after.etag, 'x-cache-tags': 'purged' };
  expect((await edit(cluster.nodes[0], '', gaining)).json.error).toContain('would delete the key');
  for (const query of ['', '&ttl=59m']) {
    expect((await edit(cluster.nodes[0], query, { 'if-match': after.etag })).headers.etag).toBe(after.etag);
  }
  expect(after).toMatchObject({ 'x-cache-type': 'hash', 'x-cache-tags': 'late' });
  expect(Number(after['x-cache-ttl-ms'])).toBeLessThanOrEqual(Number(before['x-cache-ttl-ms']));
  expect((await edit(cluster.nodes[0], '&ttl=0', { 'if-match': before.etag })).status).toBe(412);
  await edit(cluster.nodes[0], '&ttl=0', { 'if-match': after.etag, 'x-cache-tags': '' });
  expect(
    Object.keys(await head())
      .filter((name) => /^x-cache-(ttl|tags|type)/.test(name))
      .sort(),
  ).toEqual(['x-cache-type']);
  expect((await client('/v1/cache/edited')).json).toEqual(JSON.parse(body));
});

test('a purge is refused if the page shows another tenant or the caller may not write, and all are audited', async () => {
  await client('/v1/cache/spared', { method: 'PUT', body: 'v' });
  const purge = (id: string, tenant: string) =>
    cluster.nodes[0].management(
      '/console/api/purge?audit=true',
      as(id, { json: { prefix: 'spared' }, headers: { 'x-console-tenant': tenant } }),
    );
  expect([(await purge('operator', 'other')).status, (await purge('viewer', 'shop')).status]).toEqual([409, 403]);
  expect((await client('/v1/cache/spared')).status).toBe(200);
  // An application's purges cannot crowd out an operator's.
  for (let n = 0; n < 20; n++) await cluster.nodes[0].request('/v1/purge', as('web', { json: { tag: 'busy' } }));
  await purge('operator', 'shop');
  const lines = (who: string) => audits().filter((line) => line.action === 'purge' && line.who === who);
  await eventually(() => expect(lines('operator')).toMatchObject([{ outcome: 'done', target: { prefix: 'spared' } }]));
  expect(lines('viewer')).toMatchObject([{ outcome: 'refused' }]);
  expect(lines('web').length).toBeGreaterThanOrEqual(10);
});

test.each([
  ['PUT', 'value', {}, 'the key is empty'],
  ['PUT', 'value', { key: 'a', ttl: 'soon' }, 'ttl must be'],
  ['GET', 'copies', { key: 'k'.repeat(1025) }, 'longer than'],
  ['GET', 'keys', { tag: 'a,b' }, 'must not hold a comma'],
  ['GET', 'count', { tag: 't'.repeat(129) }, 'longer than'],
  ['PATCH', 'value', { key: 'a' }, 'needs If-Match'],
  ['GET', 'artifacts', { kind: 'value' }, 'kind must be'],
  ['DELETE', 'artifacts', { kind: 'turbo', team: 'a\0b', key: 'c' }, 'control characters'],
  ['DELETE', 'artifacts', { kind: 'turbo' }, 'needs kind, team and key'],
  ['POST', 'drain', {}, 'needs node'],
])('%s %s names what is wrong (%#)', async (method, path, query, cause) => {
  const { status, json } = await call('operator', method, path, query);
  expect([status, json.error]).toEqual([400, expect.stringContaining(cause)]);
});

test('artifacts are listed, counted and deleted within the tenant and the teams', async () => {
  const headers = { 'x-artifact-duration': '1500' };
  for (const path of ['aa?slug=web', 'ab?slug=web', 'cc?slug=secret']) {
    await client(`/v8/artifacts/${path}`, { method: 'PUT', body: 'tar', headers });
  }
  await client('/api/cache/gradle/dd?account_handle=acme&project_handle=app', { method: 'PUT', body: 'jar' });
  expect(await listed('viewer')).toEqual(['acme/app/dd', 'secret/cc', 'web/aa', 'web/ab']);
  expect(await listed('neighbour')).toEqual([]);
  expect(await listed('web')).toEqual(['acme/app/dd', 'web/aa', 'web/ab']);
  expect(await listed('web', { prefix: ' dd ' })).toEqual(['acme/app/dd']);
  const { next } = (await call('web', 'GET', 'artifacts', { limit: 1 })).json;
  expect(Buffer.from(next, 'base64url').toString()).toBe('tuist-gradle\0acme/app\0dd');
  expect(await listed('web', { kind: 'tuist-gradle', team: 'acme/app' })).toEqual(['acme/app/dd']);
  const first = (await call('viewer', 'GET', 'artifacts', { team: 'web', limit: 1 })).json;
  expect(first.artifacts).toMatchObject([{ kind: 'turbo', key: 'aa', size: 3, taskMs: 1500, tier: 'memory' }]);
  expect(await listed('viewer', { team: 'web', after: first.next })).toEqual(['web/ab']);
  expect((await call('web', 'GET', 'artifacts/summary')).json).toMatchObject({
    cut: false,
    groups: [{ team: 'acme/app' }, { kind: 'turbo', team: 'web', count: 2, bytes: 6 }],
  });

  const secret = { kind: 'turbo', team: 'secret', key: 'cc' };
  expect((await call('web', 'GET', 'artifacts', secret)).status).toBe(403);
  expect((await call('web', 'DELETE', 'artifacts', secret)).status).toBe(403);
  await call('neighbour', 'DELETE', 'artifacts', secret);
  expect((await client('/v8/artifacts/cc?slug=secret')).status).toBe(200);
  const teamsSeenBy = async (id: string) =>
    (await cluster.nodes[0].management('/cluster/stats', as(id))).json.nodes.flatMap(({ teams }) =>
      teams.map(({ team }) => team),
    );
  expect(await teamsSeenBy('viewer')).toContain('secret');
  expect(await teamsSeenBy('web')).not.toContain('secret');
  await call('operator', 'DELETE', 'artifacts', secret);
  expect((await client('/v8/artifacts/cc?slug=secret')).status).toBe(404);
  const line = { action: 'artifact.delete', who: 'operator', outcome: 'done', target: secret };
  await eventually(() => expect(audits()).toContainEqual(expect.objectContaining(line)));
});

test("deleting one of a Buck entry's rule keys takes the bytes from the others too", async () => {
  const keys = ['a'.repeat(40), 'b'.repeat(40)];
  const body = Buffer.concat([keyList(keys), binaryEntry(keys, Buffer.from('poison'))]);
  await client('/artifacts/key', { method: 'PUT', body });
  expect((await client(`/artifacts/key/${keys[1]}`)).status).toBe(200);
  await call('operator', 'DELETE', 'artifacts', { kind: 'buck', team: 'default', key: keys[0] });
  expect((await client(`/artifacts/key/${keys[1]}`)).status).toBe(404);
  expect(await listed('viewer', { kind: 'buck-shared' })).toEqual([]);
});

test('the command lists artifacts, and deletes only one that it is sure of', async () => {
  const env = { SHOAL_MGMT_URL: cluster.nodes[0].mgmtUrl, SHOAL_TOKEN: 'operator-token' };
  const shoal = (...args: string[]) => runCommand(['artifacts', ...args], env);
  const paths = ['f1?slug=web', 'f1?slug=app', 'f12?slug=web'].map((path) => `/v8/artifacts/${path}`);
  for (const path of paths) await client(path, { method: 'PUT', body: 'tar' });
  const [table, unsure] = await Promise.all([shoal('list', 'f1', '--team', 'web'), shoal('delete', 'f12', 'f1')]);
  expect(table.out).toMatch(/^TOOL.*KEY\nturbo +web +3 B .* memory +f1\nturbo .* f12\n$/);
  expect(unsure).toMatchObject({ code: 2, out: '', err: expect.stringContaining('--tool turbo --team app') });
  expect(await shoal('delete', 'f1', 'f', '--team', 'web')).toMatchObject({
    code: 1,
    out: 'deleted f1 (turbo, web)\n',
    err: expect.stringContaining('no artifact has the key f;'),
  });
  expect(await listed('viewer', { prefix: 'f' })).toEqual(['app/f1', 'web/f12']);
});

test('the history and the log name who purged what by every route, to those whom it concerns', async () => {
  const purgesFor = async (id: string) =>
    (await cluster.nodes[3].management('/cluster/history', as(id))).json.events
      .filter(({ event }) => event === 'purge')
      .map(({ at, event, outcome, ...rest }) => rest);
  const sharedAt = (await purgesFor('viewer')).length;
  const redis = await connect(cluster.nodes[1].ports.resp, { password: 'uploader-token' });
  await client('/v1/purge?db=2', { json: { prefix: 'page:' } });
  await client('/v1/purge', as('viewer', { json: { tag: 'refused' } }));
  for (const words of ['SHOAL.PURGE TAG red', 'SELECT 3', 'FLUSHDB', 'FLUSHALL']) await redis.send(...words.split(' '));
  redis.close();
  const reader = await connect(cluster.nodes[1].ports.resp, { password: 'viewer-token' });
  await reader.send('FLUSHALL');
  reader.close();
  const redisAudits = () => cluster.nodes[1].logs().filter(({ msg, command }) => msg === 'audit' && command);
  const done = { action: 'purge', outcome: 'done', who: 'uploader', tenant: 'shop', from: '127.0.0.1' };
  await eventually(() =>
    expect(redisAudits()).toMatchObject([
      { ...done, command: 'shoal.purge', target: { tag: 'red', db: '0' } },
      { ...done, command: 'flushdb', target: { db: '3' } },
      { ...done, command: 'flushall', target: { db: 'all' } },
      { ...done, command: 'flushall', outcome: 'refused', who: 'viewer' },
    ]),
  );
  await client('/api/cache/clean?account_handle=acme&project_handle=app', { method: 'DELETE' });
  await cluster.nodes[1].management('/clear', { method: 'POST' });
  await cluster.nodes[1].management('/console/api/purge', as('web', { json: { tag: 'blue' } }));
  const expected = [
    { by: 'operator', what: 'keys', db: 2, prefix: 'page:' },
    { by: 'uploader', what: 'keys', db: 0, tag: 'red' },
    { by: 'uploader', what: 'keys', db: 3 },
    { by: 'uploader', what: 'keys' },
    { by: 'operator', what: 'artifacts', tool: 'tuist', team: 'acme/app' },
    { by: 'operator', what: 'copies' },
    { by: 'web', what: 'keys', db: 0, tag: 'blue' },
  ].map((purge) => ({ node: 'node-2', ...purge }));
  await eventually(async () => expect((await purgesFor('viewer')).slice(sharedAt)).toEqual(expected), 5000);

  const secret = { node: 'node-1', what: 'artifacts', tool: 'turbo', team: 'secret', key: 'cc' };
  expect(await purgesFor('viewer')).toContainEqual({ ...secret, by: 'operator' });
  expect(JSON.stringify(await purgesFor('web'))).toMatch(/^(?!.*secret).*acme\/app/);
  expect(await purgesFor('neighbour')).toEqual([
    { ...secret, by: 'neighbour' },
    { node: 'node-2', what: 'copies' },
  ]);
});

test('the stats, the log and the metrics give the version', async () => {
  const [node] = cluster.nodes;
  const { version } = readManifest();
  expect((await node.management('/cluster/stats')).json.nodes).toMatchObject(Array(4).fill({ version }));
  expect(node.logs()).toContainEqual(expect.objectContaining({ msg: 'listening', version }));
  expect((await node.management('/metrics')).text).toContain(`shoal_build_info{version="${version}"} 1\n`);
});

test('another member is drained, with an audit line', async () => {
  expect((await call('operator', 'POST', 'drain', { node: 'node-9' })).status).toBe(404);
  expect((await call('operator', 'POST', 'drain', { node: 'node-4' })).json.draining).toBe(true);
  await eventually(async () => (await cluster.nodes[3].management('/drain')).json.outcome === 'left');
  expect((await cluster.nodes[0].management('/drain')).json.draining).toBe(false);
  const line = { action: 'drain', who: 'operator', outcome: 'done', target: { node: 'node-4' } };
  expect(audits()).toContainEqual(expect.objectContaining(line));
});

test('each owner tells its own version, and one that is gone is named', async () => {
  await client('/v1/cache/held?consistency=all', { method: 'PUT', body: 'one' });
  await cluster.nodes[2].kill();
  const { version, copies } = (await call('viewer', 'GET', 'copies', { key: 'held' })).json;
  expect(copies.sort((a, b) => a.node.localeCompare(b.node))).toMatchObject([
    { node: 'node-1', holds: 'value', version, origin: 'node-2' },
    { node: 'node-2', holds: 'value', version },
    { node: 'node-3', holds: 'unreachable' },
  ]);
  expect((await call('viewer', 'GET', 'keys')).json.partial_nodes).toEqual(['node-3']);
  expect((await call('operator', 'POST', 'drain', { node: 'node-3' })).status).toBe(503);
});
