// Scopes, teams and tenants, and what is stored, which only a test beside the store can see.
import { once } from 'node:events';
import type { Server } from 'node:http';
import type { AddressInfo } from 'node:net';
import { afterAll, beforeAll, expect, test, vi } from 'vitest';
import type { Artifacts } from '../../src/artifacts/types.js';
import { createApp } from '../../src/net/http/app.js';
import { adaptersWith } from '../support/adapters.js';
import { ArtifactNodes, bytesOf } from '../support/artifact-nodes.js';
import { md5Of, thriftClient } from '../support/buck.js';
import { request } from '../support/request.js';

const writer = { id: 'ci', scopes: ['read', 'write'], tenant: 'default', teams: ['acme', 'labs'] };
const identities = {
  writer,
  reader: { ...writer, scopes: ['read'] },
  uploader: { ...writer, scopes: ['write'] },
  stranger: { ...writer, tenant: 'other' },
};
const data = bytesOf('data', 100_000);
let server: Server;
let artifacts: Artifacts;

beforeAll(async () => {
  const cluster = new ArtifactNodes({ size: 1 });
  cluster.owners = [0];
  artifacts = cluster.nodes[0].artifacts;
  const log = { debug() {}, info() {}, warn: console.warn, error: console.error };
  const auth = { identify: ({ authorization }) => identities[authorization] };
  server = createApp(log, ...adaptersWith({ artifacts, auth, log }).routers).listen(0, '127.0.0.1');
  await once(server, 'listening');
});
afterAll(() => void server.close());

const send = (path, options) => request(`http://127.0.0.1:${(server.address() as AddressInfo).port}`, path, options);
const as = (authorization: string, team?: string) =>
  thriftClient(send, 'compact', { authorization, 'x-shoal-team': team });
const get = async (key: string, authorization = 'writer', team?: string) =>
  (await send(`/artifacts/key/${key}`, { headers: { authorization, 'x-shoal-team': team } })).status;

/** Gives the name that the data went under. */
async function storeShared(keys: string[]) {
  const put = vi.spyOn(artifacts, 'put');
  await as('writer').store(keys, data);
  const names = put.mock.calls.filter(([, { size }]) => size > 0).map(([name]) => name);
  put.mockRestore();
  expect(names).toHaveLength(1);
  return names[0];
}

test('store and delete need write, and the other calls need read', async () => {
  await as('uploader').store(['aa'], data);
  await expect(as('reader').store(['aa'], Buffer.alloc(5_000_000))).rejects.toThrow(/403.*write scope/);
  await expect(as('reader').delete(['aa'])).rejects.toThrow(/403.*write scope/);
  await expect(as('uploader').fetch('aa')).rejects.toThrow(/403.*read scope/);
  await expect(as('uploader').multiFetch(['aa'])).rejects.toThrow(/403.*read scope/);
  await expect(as('uploader').contains(['aa'])).rejects.toThrow(/403.*read scope/);
  expect(await as('reader').multiFetch(['aa'])).toEqual([md5Of(data)]);
});

test('tenants and teams have their own entries', async () => {
  await as('writer').store(['bb', 'cc'], data);
  for (const other of [as('stranger'), as('writer', 'labs')]) {
    expect(await other.contains(['bb'])).toEqual([false]);
    await other.delete(['bb', 'cc']);
  }
  await expect(as('writer', 'rival').contains(['bb'])).rejects.toThrow(/403.*team rival/);
  const teams = ['acme', 'labs', 'rival'].map((team) => get('bb', 'reader', team));
  expect(await Promise.all([...teams, get('bb', 'stranger')])).toEqual([200, 404, 403, 404]);
});

test('many keys share one copy, which goes with the last of them', async () => {
  const name = await storeShared(['d1', 'd2', 'd3']);
  expect(await storeShared(['d3', 'd2', 'd1'])).toEqual(name);
  await as('writer').delete(['d1', 'd2']);
  expect(await as('writer').multiFetch(['d1', 'd2', 'd3'])).toEqual([101, 101, md5Of(data)]);
  await as('writer').delete(['d3']);
  expect(await artifacts.stat(name)).toBeUndefined();
});

test('a key whose data is gone is a miss for every call', async () => {
  await artifacts.delete(await storeShared(['e1', 'e2']));
  const buck = as('reader');
  const answers = [buck.fetch('e1'), buck.multiFetch(['e1']), buck.contains(['e2']), get('e2')];
  expect(await Promise.all(answers)).toEqual([undefined, [101], [false], 404]);
});
