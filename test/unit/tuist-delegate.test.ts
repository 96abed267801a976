import { SignJWT } from 'jose';
import { afterAll, beforeAll, beforeEach, expect, test } from 'vitest';
import { policyOfToken } from '../../src/auth/policy.js';
import { digestOf, TokenTable } from '../../src/auth/tokens.js';
import { Delegate } from '../../src/protocols/build-tools/tuist/delegate.js';
import { openDelegation } from '../../src/protocols/build-tools/tuist/delegation.js';
import { TuistServer } from '../../src/protocols/build-tools/tuist/server.js';
import { readSettings } from '../../src/settings/read.js';
import { grants, startTuistServer, type TuistStandIn } from '../support/tuist-server.js';

const SECRET = 'guardian-secret';
const START_S = 1_800_000_000;
const log = { debug() {}, info() {}, warn() {}, error() {} };
const APP = grants(['Acme/App']);
let server: TuistStandIn;
let delegate: Delegate;
let nowMs: number;

beforeAll(async () => {
  server = await startTuistServer();
});
afterAll(() => server.close());
beforeEach(() => {
  nowMs = 0;
  Object.assign(server, { calls: [], answers: new Map(), route: '/api/cache/access' });
  const clock = { nowMs: () => nowMs, wallUs: () => (START_S * 1000 + nowMs) * 1000 };
  delegate = new Delegate(new TuistServer(server.url, log), { secret: SECRET }, clock);
});

async function status(token = 't', action = 'write', project = 'acme/app') {
  const decision = await delegate.decide({ authorization: `Bearer ${token}`, project, action, requestId: 'r1' });
  return decision === 'allowed' ? 200 : decision.status;
}

const sign = (claims: object, secret = SECRET) =>
  new SignJWT({ iss: 'tuist', exp: START_S + 3600, ...claims })
    .setProtectedHeader({ alg: 'HS512' })
    .sign(Buffer.from(secret));

test.each([
  ['a grant', APP, 200, 600_000],
  ['a listed project', { projects: ['acme/app'] }, 200, 600_000],
  ['a read-only project', { projects: ['acme/app'], ...grants([], ['acme/app']) }, 403, 600_000],
  ['another project', grants(['acme/other']), 403, 3000],
  ['an unpaid account', { ...grants([]), payment_required: ['acme'] }, 402, 3000],
  ['401', 401, 401, 3000],
  ['403', 403, 403, 3000],
  ['429', 429, 429, 0],
  ['502', 502, 503, 0],
  ['a redirect', 302, 503, 0],
  ['a page', '<html>', 503, 0],
  ['other JSON', {}, 503, 0],
  ['a reply without end', { projects: ['x'.repeat(2 ** 20)] }, 503, 0],
  ['a broken connection', null, 503, 0],
])('%s from the server gives its status, and is kept for its time', async (_name, answer, expected, keptMs) => {
  server.answers.set('t', answer);
  expect(await status()).toBe(expected);
  if (keptMs > 0) {
    nowMs = keptMs - 1;
    expect(await status()).toBe(expected);
  }
  expect(server.calls).toEqual([{ path: '/api/cache/access', token: 't', requestId: 'r1' }]);
  nowMs = keptMs;
  await status();
  expect(server.calls).toHaveLength(2);
});

test('concurrent questions about one token share a call, and each gets its own decision', async () => {
  server.answers.set('t', grants(['a/w'], ['a/r']));
  const asked = ['a/w', 'a/r', 'a/n'].flatMap((project) => ['read', 'write'].map((act) => status('t', act, project)));
  expect(await Promise.all(asked)).toEqual([200, 200, 200, 403, 403, 403]);
  expect(server.calls).toHaveLength(1);
  expect(await status('other', 'read', 'a/w')).toBe(401);
});

test('an older server is asked for its projects', async () => {
  server.route = '/api/projects';
  server.answers.set('t', { projects: [{ full_name: 'acme/app' }] });
  expect([await status(), await status('t', 'read', 'acme/other')]).toEqual([200, 403]);
});

test('in an outage the last answer holds until it is 1500 s old, and the server is tried every 3 s', async () => {
  server.answers.set('t', APP);
  await status();
  server.answers.set('t', 500);
  const seen = [];
  for (nowMs of [600_000, 602_999, 603_000, 1_499_999, 1_500_000]) seen.push([await status(), server.calls.length]);
  expect(seen.join(' ')).toBe('200,2 200,2 200,3 200,4 503,5');
});

test.each([
  [401, 'read'],
  [403, 'write'],
  [grants([]), 'write'],
])('an outage does not undo the refusal %j of a %s', async (refusal, action) => {
  server.answers.set('t', APP);
  await status();
  nowMs = 600_000;
  server.answers.set('t', refusal);
  await status('t', action);
  nowMs += 3000;
  server.answers.set('t', 503);
  expect(await status()).toBe(503);
});

test.each([
  [APP, 200, 0],
  [{ projects: ['acme/app'] }, 200, 0],
  [grants([], ['acme/app']), 403, 0],
  [{ ...grants([]), typ: 'cache' }, 403, 0],
  [{ ...grants([]), cache_payment_required: ['acme'] }, 402, 0],
  [{ ...grants([]), projects: ['acme/app'] }, 401, 1],
  [{ projects: ['acme/other'] }, 401, 1],
  [{ ...APP, iss: 'other' }, 401, 1],
  [{ ...APP, exp: START_S }, 401, 1],
])('the claims %j give %i after %i calls', async (claims, expected, calls) => {
  expect(await status(await sign(claims))).toBe(expected);
  expect(server.calls).toHaveLength(calls);
});

test('claims count only with the right signature, and only until they expire', async () => {
  expect(await status(await sign(APP, 'another secret'))).toBe(401);
  const token = await sign({ ...APP, exp: START_S + 10 });
  expect(await status(token)).toBe(200);
  nowMs = 9999;
  expect(await status(token)).toBe(200);
  nowMs = 10_000;
  expect(await status(token)).toBe(401);
});

test("none of shoal's secrets may be passed on, even those that let nobody in", async () => {
  const issuer = 'http://127.0.0.1:1/issuer';
  const env = { SHOAL_TUIST_URL: server.url, SHOAL_AUTH_TOKEN: 'unlisted', SHOAL_OIDC_ISSUER: issuer };
  const policyOf = (name: string) => ({
    ...policyOfToken(name, false),
    oidcIssuers: [{ url: `https://${name}.test/` }],
  });
  const hashed = new TokenTable();
  hashed.add({ digest: digestOf('never-shown') }, { id: 'ci', scopes: ['read'], tenant: 'default' });
  const policies = [{ ...policyOf('revoked'), tokens: hashed }, policyOf('revoked'), policyOf('listed')];
  const follow = (apply) => policies.map((policy) => apply(policy));
  const { mayPassOn } = openDelegation(readSettings({}, env), { follow }, ['peer'], log);
  const jwts = [issuer, 'https://revoked.test', 'https://listed.test/'].map((iss) => sign({ iss, exp: 1 }));
  const own = ['unlisted', 'never-shown', 'revoked', 'listed', ' listed', 'peer', ...(await Promise.all(jwts))];
  expect(
    [...own.flatMap((token) => [`Bearer ${token}`, `bEARER\t${token}`]), 'Basic YTpi', ''].filter(mayPassOn),
  ).toEqual([]);
  expect(['bearer tuist_abc', `Bearer ${await sign({})}`].map(mayPassOn)).toEqual([true, true]);
});

test('a JWT secret without a server is refused at the start', () => {
  const configuration = readSettings({}, { SHOAL_TUIST_JWT_SECRET: SECRET });
  expect(() => openDelegation(configuration, { follow() {} }, [], log)).toThrow(/JWT_SECRET needs .*TUIST_URL/);
});
