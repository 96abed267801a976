import { generateKeyPairSync, type KeyObject } from 'node:crypto';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { SignJWT, UnsecuredJWT } from 'jose';
import { afterAll, beforeAll, beforeEach, expect, test, vi } from 'vitest';
import { checkConfiguration } from '../../src/cli/config-check.js';
import { Delegate } from '../../src/protocols/build-tools/tuist/delegate.js';
import { readPublicKeys } from '../../src/protocols/build-tools/tuist/public-keys.js';
import { TuistServer } from '../../src/protocols/build-tools/tuist/server.js';
import { grants, startTuistServer, type TuistStandIn } from '../support/tuist-server.js';

const START_S = 1_800_000_000;
const APP = grants(['Acme/App']);
const pairOn = (namedCurve = 'P-256') => generateKeyPairSync('ec', { namedCurve });
const [current, next, unknown] = [pairOn(), pairOn(), pairOn()];
const pemOf = (key: KeyObject) => String(key.export({ type: key.type === 'public' ? 'spki' : 'pkcs8', format: 'pem' }));
const PEM = pemOf(current.publicKey) + pemOf(next.publicKey);
const log = { debug() {}, info() {}, warn: vi.fn(), error() {} };
let server: TuistStandIn;
let nowMs: number;

beforeAll(async () => {
  server = await startTuistServer();
});
afterAll(() => server.close());
beforeEach(() => {
  nowMs = 0;
  log.warn.mockClear();
  Object.assign(server, { calls: [], answers: new Map() });
});

const claimsWith = (claims: object) => ({ iss: 'tuist', typ: 'cache', exp: START_S + 3600, ...claims });
const sign = (claims: object, { privateKey } = current) =>
  new SignJWT(claimsWith(claims)).setProtectedHeader({ alg: 'ES256' }).sign(privateKey);

function nodeWith({ pem, client }: { pem?: string; client?: TuistStandIn['client'] }) {
  const clock = { nowMs: () => nowMs, wallUs: () => (START_S * 1000 + nowMs) * 1000 };
  const keys = { publicKeys: pem ? readPublicKeys(pem) : undefined };
  const delegate = new Delegate(new TuistServer(server.url, log, client), keys, clock);
  const decide = (token: string, action = 'write') =>
    delegate.decide({ authorization: `Bearer ${token}`, project: 'acme/app', action, requestId: 'r1' });
  return { decide, status: (token: string, action?: string) => decide(token, action).then((is) => is.status ?? 200) };
}

test.each([
  [APP, 200, 200],
  [grants([], ['acme/app']), 200, 403],
  [grants(['acme/other']), 403, 403],
  [{ cache_grants: { account: { write: ['acme'] } } }, 403, 403],
  [{ ...grants([]), cache_payment_required: ['acme'] }, 402, 402],
])('%j gives %i to a read and %i to a write, by a key or by introspection', async (claims, ...expected) => {
  const byKey = nodeWith({ pem: PEM });
  for (const token of [await sign(claims), await sign(claims, next)]) {
    expect([await byKey.status(token, 'read'), await byKey.status(token)]).toEqual(expected);
  }
  expect(server.calls).toEqual([]);

  const token = await sign(claims, unknown);
  server.answers.set(token, { active: true, ...claims });
  const asking = nodeWith({ pem: PEM, client: server.client });
  expect(await Promise.all([asking.status(token, 'read'), asking.status(token)])).toEqual(expected);
  expect(server.calls[0]).toEqual({ path: '/oauth2/introspect', token, requestId: 'r1' });
});

test('a public key lets no other token in', async () => {
  const tokens = await Promise.all([
    sign(APP, unknown),
    sign({ ...APP, typ: 'access' }),
    sign({ ...APP, exp: undefined }),
    sign({ ...APP, exp: START_S }),
    sign({ ...APP, nbf: START_S + 60 }),
    new UnsecuredJWT(claimsWith(APP)).encode(),
    new SignJWT(claimsWith(APP)).setProtectedHeader({ alg: 'HS256' }).sign(Buffer.from(pemOf(current.publicKey))),
  ]);
  for (const node of [nodeWith({ pem: PEM }), nodeWith({ pem: PEM, client: server.client })]) {
    expect(await Promise.all(tokens.map((token) => node.status(token)))).toEqual(tokens.map(() => 401));
  }
});

test("a new token counts on a node whose clock is behind the server's", async () => {
  expect(await nodeWith({ pem: PEM }).status(await sign({ ...APP, nbf: START_S + 5 }))).toBe(200);
});

test.each([
  [{ active: false, ...APP }, 401],
  [{ active: true }, 403],
  [{ active: 'true', ...APP }, 503],
  [302, 503],
  [404, 503],
  ['<html>', 503],
])('the introspection %j gives %i, whatever the token says of itself', async (answer, expected) => {
  const token = await sign(APP);
  server.answers.set(token, answer);
  expect(await nodeWith({ client: server.client }).status(token)).toBe(expected);
  expect(server.calls).toHaveLength(1);
});

test('an answer is kept until the token expires, and no longer in an outage', async () => {
  const node = nodeWith({ client: server.client });
  const token = await sign({ exp: START_S + 10 });
  server.answers.set(token, { active: true, ...APP });
  expect(await node.status(token)).toBe(200);
  server.answers.set(token, 500);
  nowMs = 9999;
  expect(await node.status(token)).toBe(200);
  nowMs = 10_000;
  expect(await node.decide(token)).toEqual({ status: 401, message: 'this cache token has expired' });
  expect(server.calls).toHaveLength(1);
});

test("a wrong credential is the node's fault, is logged without a secret, and leaves other tokens working", async () => {
  const node = nodeWith({ client: { id: server.client.id, secret: 'mistyped' } });
  const token = await sign(APP);
  expect(await node.status(token)).toBe(503);
  const logged = JSON.stringify(log.warn.mock.calls);
  expect(logged).toContain('check SHOAL_TUIST_CLIENT_ID');
  expect([logged.includes('mistyped'), logged.includes(token)]).toEqual([false, false]);
  server.answers.set('tuist_project_token', APP);
  expect(await node.status('tuist_project_token')).toBe(200);
  expect([await node.status(token), log.warn.mock.calls.length]).toEqual([503, 1]);
});

test('a wrong credential is logged after an outage too', async () => {
  const client = { ...server.client };
  const node = nodeWith({ client });
  const token = await sign(APP);
  server.answers.set(token, 500);
  await node.status(token);
  client.secret = 'withdrawn';
  await node.status(token);
  expect(log.warn.mock.calls.map(([{ cause }]) => cause.includes('SHOAL_TUIST_CLIENT_ID'))).toEqual([false, true]);
});

test('a node that cannot check a cache token says what it needs', async () => {
  const message = expect.stringMatching(/SHOAL_TUIST_CLIENT_ID.*SHOAL_TUIST_JWT_PUBLIC_KEY/);
  expect(await nodeWith({}).decide(await sign(APP))).toEqual({ status: 401, message });
  expect((await checkConfiguration({}, { SHOAL_TUIST_URL: server.url })).warnings).toContainEqual(message);
});

test('keys come as text, as one line or in a file', ({ onTestFinished }) => {
  const folder = mkdtempSync(join(tmpdir(), 'shoal-keys-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  writeFileSync(join(folder, 'keys.pem'), PEM.replaceAll('\n', '\r\n'));
  for (const given of [PEM, PEM.replaceAll('\n', '\\n'), join(folder, 'keys.pem')]) {
    expect(readPublicKeys(given).map(pemOf).join('')).toBe(PEM);
  }
});

test.each([
  ['a private key', { SHOAL_TUIST_JWT_PUBLIC_KEY: pemOf(current.privateKey) }, /^\w+: a private key[^-]+$/],
  ['another curve', { SHOAL_TUIST_JWT_PUBLIC_KEY: PEM + pemOf(pairOn('P-384').publicKey) }, /block 3 is not a P-256/],
  ['a cut block', { SHOAL_TUIST_JWT_PUBLIC_KEY: PEM.slice(0, -30) }, /whole PEM blocks/],
  ['no file', { SHOAL_TUIST_JWT_PUBLIC_KEY: '/no/such/keys.pem' }, /no such file/],
  ['half a credential', { SHOAL_TUIST_CLIENT_ID: 'cache_node' }, /go together/],
  ['no server', { SHOAL_TUIST_JWT_PUBLIC_KEY: PEM, SHOAL_TUIST_URL: '' }, /PUBLIC_KEY needs SHOAL_TUIST_URL/],
])('%s stops the start', async (_name, env, error) => {
  expect((await checkConfiguration({}, { SHOAL_TUIST_URL: server.url, ...env })).errors).toEqual([
    expect.stringMatching(error),
  ]);
});
