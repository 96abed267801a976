// Scopes, teams and tenants, which take more kinds of credentials than a node's one token.
import { once } from 'node:events';
import type { Server } from 'node:http';
import type { AddressInfo } from 'node:net';
import { afterAll, beforeAll, expect, test, vi } from 'vitest';
import type { Artifacts } from '../../src/artifacts/types.js';
import { BuildUsage } from '../../src/artifacts/usage.js';
import type { Identity } from '../../src/auth/types.js';
import { UnavailableError } from '../../src/base/errors.js';
import { createApp } from '../../src/net/http/app.js';
import { uploadOf } from '../../src/protocols/build-tools/tuist/uploads.js';
import { adaptersWith } from '../support/adapters.js';
import { ArtifactNodes } from '../support/artifact-nodes.js';
import { type RequestOptions, request } from '../support/request.js';

const writer: Identity = { id: 'ci', scopes: ['read', 'write'], tenant: 'default', teams: ['acme', 'team_labs'] };
const identities: Record<string, Identity> = {
  writer,
  reader: { ...writer, id: 'laptop', scopes: ['read'] },
  teamless: { ...writer, teams: [] },
  anyTeam: { ...writer, tenant: 'open', teams: undefined },
  uploader: { ...writer, tenant: 'open', teams: undefined, scopes: ['write'] },
  stranger: { ...writer, tenant: 'other' },
};
let server: Server;
let artifacts: Artifacts;

beforeAll(async () => {
  const cluster = new ArtifactNodes({ size: 1 });
  cluster.owners = [0];
  const log = { debug() {}, info() {}, warn: console.warn, error: console.error };
  const auth = { identify: ({ authorization: header = '' }) => identities[header.replace('Bearer ', '')] };
  artifacts = cluster.nodes[0].artifacts;
  const { routers } = adaptersWith({ artifacts, auth, log, usage: new BuildUsage() });
  server = createApp(log, ...routers).listen(0, '127.0.0.1');
  await once(server, 'listening');
  await send('writer', '/v8/artifacts/aa', { method: 'PUT', body: 'one' });
});
afterAll(() => void server.close());

function send(token: string, path: string, options: RequestOptions = {}) {
  const origin = `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
  return request(origin, path, { ...options, headers: { authorization: `Bearer ${token}` } });
}

test("no team means the token's first", async () => {
  expect((await send('writer', '/v8/artifacts/aa?slug=acme')).text).toBe('one');
  expect((await send('writer', '/v8/artifacts/aa?slug=labs')).status).toBe(404);
});

test.each([
  ['writer', '/v8/artifacts/aa?slug=rival'],
  ['writer', '/v8/artifacts/aa?teamId=team_rival'],
  ['writer', '/v8/artifacts/aa?teamId=team_acme&slug=rival'],
  ['writer', '/v8/artifacts/status?slug=rival'],
  ['writer', '/v2/teams/team_rival'],
  ['teamless', '/v8/artifacts/aa'],
])('%s may not use %s', async (token, path) => {
  const answer = await send(token, path);
  expect([answer.status, answer.json.error.code]).toEqual([403, 'forbidden']);
});

test('a read-only token is refused an upload, and may read, query and report', async () => {
  const refused = await send('reader', '/v8/artifacts/aa', { method: 'PUT', body: Buffer.alloc(5_000_000) });
  const error = { code: 'forbidden', message: 'these credentials lack the write scope' };
  expect([refused.status, refused.json]).toEqual([403, { ...error, error }]);
  expect((await send('reader', '/v8/artifacts/aa')).text).toBe('one');
  expect((await send('reader', '/v8/artifacts', { json: { hashes: ['aa'] } })).json.aa.size).toBe(3);
  expect((await send('reader', '/v8/artifacts/events', { json: [] })).status).toBe(200);
});

test("tenants do not see each other's artifacts", async () => {
  expect((await send('stranger', '/v8/artifacts/aa')).status).toBe(404);
});

test("linking lists the token's teams", async () => {
  expect((await send('reader', '/v2/teams?limit=100')).json.teams).toMatchObject([
    { id: 'team_acme', slug: 'acme', membership: { role: 'VIEWER' } },
    { id: 'team_labs', slug: 'labs' },
  ]);
});

test("a token for any team is offered its tenant's teams, without a walk of all their artifacts", async () => {
  const store = (team: string, key: string, kind = 'turbo') =>
    artifacts.put({ tenant: 'open', kind, team, key }, uploadOf(Buffer.from('x'), {}));
  await Promise.all(Array.from({ length: 1100 }, (_, index) => store('big', `h${index}`)));
  await Promise.all([store('big one', 'h'), store('ü', 'h'), store('a', 'h'), store('other-tool', 'h', 'nx')]);
  await send('anyTeam', '/v8/artifacts/miss?slug=asked');
  const list = vi.spyOn(artifacts, 'list');
  const slugsFor = async (token: string) => (await send(token, '/v2/teams')).json.teams.map(({ slug }) => slug);
  expect(await slugsFor('anyTeam')).toEqual(['default', 'a', 'asked', 'big', 'big one', 'ü']);
  // The second page begins past all of the big team.
  expect(list.mock.settledResults.map(({ value }) => value.artifacts.length)).toEqual([1000, 2]);
  expect(await slugsFor('uploader')).toEqual(['default']);
  list.mockRejectedValueOnce(new UnavailableError('8 listings are already running'));
  expect(await slugsFor('anyTeam')).toEqual(['default', 'asked']);
});
