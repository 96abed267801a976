// The console's routes. Who may call each is in the access table, and the page itself is tested in a browser.
import { afterAll, beforeAll, expect, test } from 'vitest';
import { binaryEntry, keyList } from '../support/buck.js';
import { type Cluster, eventually } from '../support/cluster.js';
import { as, startConsoleCluster } from '../support/console-cluster.js';

let cluster: Cluster;
let stop: () => Promise<void>;
beforeAll(async () => {
  [cluster, stop] = await startConsoleCluster({ size: 4 });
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

test.each([
  ['PUT', 'value', {}, 'the key is empty'],
  ['PUT', 'value', { key: 'a', ttl: 'soon' }, 'ttl must be'],
  ['GET', 'copies', { key: 'k'.repeat(1025) }, 'longer than'],
  ['GET', 'keys', { q: '[' }, 'q is malformed'],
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
  expect(await listed('web')).toEqual(['web/aa', 'web/ab']);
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
