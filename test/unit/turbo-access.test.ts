// Scopes, teams and tenants, which take more kinds of credentials than a node's one token.
import { once } from 'node:events';
import type { Server } from 'node:http';
import type { AddressInfo } from 'node:net';
import { afterAll, beforeAll, expect, test } from 'vitest';
import type { Identity } from '../../src/auth/types.js';
import { createApp } from '../../src/net/http/app.js';
import { adaptersWith } from '../support/adapters.js';
import { ArtifactNodes } from '../support/artifact-nodes.js';
import { type RequestOptions, request } from '../support/request.js';

const writer: Identity = { id: 'ci', scopes: ['read', 'write'], tenant: 'default', teams: ['acme', 'team_labs'] };
const identities: Record<string, Identity> = {
  writer,
  reader: { ...writer, id: 'laptop', scopes: ['read'] },
  teamless: { ...writer, teams: [] },
  stranger: { ...writer, tenant: 'other' },
};
let server: Server;

beforeAll(async () => {
  const cluster = new ArtifactNodes({ size: 1 });
  cluster.owners = [0];
  const log = { debug() {}, info() {}, warn: console.warn, error: console.error };
  const auth = { identify: ({ authorization: header = '' }) => identities[header.replace('Bearer ', '')] };
  const { routers } = adaptersWith({ artifacts: cluster.nodes[0].artifacts, auth, log });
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
