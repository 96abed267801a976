import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { type Cluster, eventually } from '../support/cluster.js';
import { startEmbedded } from '../support/embedded.js';

const MIB = 1 << 20;
const TENANTS = ['small', 'busy', 'later', 'free', 'tiny', 'none'];
const QUOTAS = { small: '4MiB', busy: '8MiB', tiny: '64KiB', none: '1KiB' };
const CHUNKED = { 'transfer-encoding': 'chunked' };
const directory = mkdtempSync(join(tmpdir(), 'shoal-quotas-'));
const authFile = join(directory, 'auth.yaml');
let cluster: Cluster;

function writeAuthFile(quotas: Record<string, string>) {
  const tokens = TENANTS.map((id) => ({ id, token: `token-of-${id}`, scopes: ['read', 'write'], tenant: id }));
  const tenants = Object.entries(quotas).map(([name, size]) => ({ name, max_memory: size }));
  writeFileSync(authFile, JSON.stringify({ tokens, tenants }));
}

beforeAll(async () => {
  writeAuthFile(QUOTAS);
  const env = {
    SHOAL_AUTH_CONFIG: authFile,
    SHOAL_PEER_SECRET: 'a-secret-for-the-quota-test',
    SHOAL_MAX_MEMORY: '256MiB',
  };
  cluster = await startEmbedded({ size: 2, env, ready: false });
  await Promise.all(cluster.nodes.map((node) => node.waitReady()));
});
afterAll(async () => {
  await cluster?.stop();
  rmSync(directory, { recursive: true });
});

function send(tenant: string, method: string, path: string, body?: Buffer, headers = {}, node = 0) {
  const authorization = `Bearer token-of-${tenant}`;
  return cluster.nodes[node].request(path, { method, body, headers: { authorization, ...headers } });
}

const pathsOf = (prefix: string, count: number) => Array.from({ length: count }, (_, n) => `${prefix}${n}`);

async function putAll(tenant: string, paths: string[], bytes: number) {
  for (const path of paths) expect((await send(tenant, 'PUT', path, Buffer.alloc(bytes, 1))).status).toBeLessThan(300);
}

async function countHeld(tenant: string, paths: string[]) {
  const answers = await Promise.all(paths.map((path) => send(tenant, 'HEAD', path)));
  return answers.filter(({ status }) => status === 200).length;
}

test("a tenant at its quota evicts its own values and artifacts, and no one else's", async () => {
  const values = pathsOf('/v1/cache/k', 80);
  await putAll('free', values, MIB / 8);
  await putAll('small', values, MIB / 8);
  expect(await countHeld('small', values)).toBe(31);

  const artifacts = pathsOf('/v8/artifacts/a', 8);
  await putAll('small', artifacts, MIB);
  expect(await countHeld('small', artifacts.slice(-1))).toBe(1);
  expect((await countHeld('small', artifacts)) + (await countHeld('small', values)) / 8).toBeLessThan(4);
  expect(await countHeld('free', values)).toBe(80);
});

test.each([{}, CHUNKED])('an artifact larger than the quota gets a 413 that names it (%o)', async (headers) => {
  const body = Buffer.alloc(5 * MIB);
  const refusal = await send('small', 'PUT', '/v8/artifacts/big', body, headers);
  expect([refusal.status, refusal.text]).toEqual([
    413,
    expect.stringContaining(`quota (max_memory) of ${4 * MIB} bytes`),
  ]);
  expect((await send('small', 'HEAD', '/v8/artifacts/big')).status).toBe(404);
  expect((await send('free', 'PUT', '/v8/artifacts/big', body, headers)).status).toBeLessThan(300);
});

test.each([{}, CHUNKED])('uploads that together exceed the quota take turns (%o)', async (headers) => {
  const uploads = pathsOf('/v8/artifacts/b', 12).map((path, n) =>
    send('busy', 'PUT', path, Buffer.alloc(3 * MIB), headers, n % 2),
  );
  expect((await Promise.all(uploads)).filter(({ status }) => status >= 300).map(({ text }) => text)).toEqual([]);
});

test('a conditional write or a counter that the quota cannot hold is refused, and changes nothing', async () => {
  const large = Buffer.alloc(100_000, 1);
  const refusal = { status: 413, text: expect.stringContaining('quota') };
  const put = async (body, headers) => {
    const { status, text } = await send('tiny', 'PUT', '/v1/cache/claim', body, headers);
    return { status, text };
  };
  expect(await put(large, { 'if-none-match': '*' })).toEqual(refusal);
  expect(await put(Buffer.alloc(50_000), { 'if-none-match': '*' })).toMatchObject({ status: 200 });
  expect(await put(large, { 'if-match': '*' })).toEqual(refusal);
  expect((await send('tiny', 'GET', '/v1/cache/claim')).body.length).toBe(50_000);
  expect((await send('none', 'POST', '/v1/incr/calls')).status).toBe(413);
});

test('a quota that a reload adds applies to what is stored, and ends when it is taken out', async () => {
  const values = pathsOf('/v1/cache/k', 40);
  await putAll('later', values, MIB / 8);
  writeAuthFile({ ...QUOTAS, later: '1MiB' });
  await eventually(async () => expect(await countHeld('later', values)).toBeLessThan(8), 20_000);
  writeAuthFile(QUOTAS);
  await eventually(async () => {
    await putAll('later', values, MIB / 8);
    expect(await countHeld('later', values)).toBe(40);
  }, 20_000);
});
