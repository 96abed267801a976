import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { decodeJwt, SignJWT, UnsecuredJWT } from 'jose';
import { afterAll, afterEach, beforeAll, beforeEach, expect, onTestFinished, test, vi } from 'vitest';
import { type OidcOptions, OidcVerifier } from '../../src/auth/oidc.js';
import { AUDIENCE, type Issuer, startIssuer } from '../support/issuer.js';

let issuer: Issuer;
const log = { debug() {}, info() {}, warn: vi.fn(), error() {} };

function verifier(options: Partial<OidcOptions> = {}) {
  const claims = { identityClaim: 'sub', scopeClaim: 'scope', tenantClaim: 'org' };
  return new OidcVerifier({ issuer: issuer.url, audience: AUDIENCE, ...claims, ...options }, log);
}

beforeAll(async () => {
  issuer = await startIssuer();
});
afterAll(() => issuer?.close());
beforeEach(() => {
  vi.useFakeTimers({ toFake: ['Date', 'performance'] });
  log.warn.mockClear();
  Object.assign(issuer, { isDown: false, discoveries: 0 });
});
afterEach(() => vi.useRealTimers());

test('a token gives its subject, tenant and known scopes, and the second time without waiting', async () => {
  const [oidc, token] = [verifier({ issuer: `${issuer.url}/` }), await issuer.token('write other read', 'acme')];
  const identity = { id: 'ci', scopes: ['read', 'write'], tenant: 'acme' };
  expect(await oidc.identify(token)).toEqual(identity);
  expect(oidc.identify(token)).toEqual(identity);
});

test('the claims can be others', async () => {
  const oidc = verifier({ identityClaim: 'email', scopeClaim: 'roles', tenantClaim: undefined });
  const token = await issuer.sign({ email: 'ci@example.com', roles: ['admin', 7], org: 'acme' });
  expect(await oidc.identify(token)).toEqual({ id: 'ci@example.com', scopes: ['admin'], tenant: 'default' });
});

test.each([
  [{ aud: 'other' }, 'its aud'],
  [{ iss: 'https://other.example' }, 'its iss'],
  [{ exp: undefined }, 'its exp'],
  [{ exp: 1 }, 'expired'],
  [{ nbf: 2 ** 33 }, 'its nbf'],
  [{ sub: '' }, 'its sub'],
  [{ org: undefined }, 'its org'],
  [{ org: 'a\0b' }, 'its org'],
  [{ org: ['a'] }, 'its org'],
])('a token with %o is refused', async (claims, cause) => {
  const verdict = await verifier().identify(await issuer.sign(claims));
  expect(verdict).toEqual({ refused: 'invalid', reason: expect.stringContaining(cause) });
});

test('a token that the issuer did not sign is refused', async () => {
  const [oidc, token] = [verifier(), await issuer.token('read')];
  const [head, , signature] = token.split('.');
  const claims = { ...decodeJwt(token), scope: 'admin' };
  const altered = `${head}.${Buffer.from(JSON.stringify(claims)).toString('base64url')}.${signature}`;
  const hmac = await new SignJWT(claims).setProtectedHeader({ alg: 'HS256' }).sign(Buffer.from('k'));
  for (const forged of [altered, hmac, `${new UnsecuredJWT(claims).encode()}AA`, 'a.b.c']) {
    expect(await oidc.identify(forged)).toMatchObject({ refused: 'invalid' });
  }
});

test('a remembered token ends at its expiry', async () => {
  const [oidc, token] = [verifier(), await issuer.sign({ exp: Math.ceil(Date.now() / 1000) + 1 })];
  expect(await oidc.identify(token)).toMatchObject({ id: 'ci' });
  vi.advanceTimersByTime(2000);
  expect(await oidc.identify(token)).toMatchObject({ reason: expect.stringContaining('expired') });
});

test('an issuer that is down is asked ever more rarely, and used once it is back', async () => {
  const token = await issuer.token('read');
  issuer.isDown = true;
  const oidc = verifier();
  for (let tenth = 0; tenth < 600; tenth++) {
    expect(await oidc.identify(token)).toMatchObject({ refused: 'unchecked' });
    vi.advanceTimersByTime(100);
  }
  // At 0, 1, 3, 7, 15 and 31 seconds.
  expect(issuer.discoveries).toBe(6);
  issuer.isDown = false;
  vi.advanceTimersByTime(1000);
  expect(await oidc.identify(token)).toMatchObject({ id: 'ci' });
});

test('known keys outlive the issuer by hours, but not for ever', async () => {
  const oidc = verifier();
  await oidc.identify(await issuer.sign({}));
  issuer.isDown = true;
  vi.advanceTimersByTime(5 * 3_600_000);
  expect(await oidc.identify(await issuer.sign({}))).toMatchObject({ id: 'ci' });
  vi.advanceTimersByTime(2 * 3_600_000);
  expect(await oidc.identify(await issuer.sign({}))).toMatchObject({ refused: 'unchecked' });
});

test('a new key is fetched, but made-up key ids cause no run of fetches', async () => {
  const oidc = verifier();
  for (let index = 0; index < 20; index++) {
    expect(await oidc.identify(await issuer.sign({}, `key-${index}`))).toMatchObject({ refused: 'invalid' });
  }
  expect(issuer.discoveries).toBe(1);
  const old = await issuer.sign({});
  await issuer.replaceKey();
  vi.advanceTimersByTime(5000);
  expect(await oidc.identify(await issuer.token('read'))).toMatchObject({ id: 'ci' });
  expect(await oidc.identify(old)).toMatchObject({ refused: 'invalid' });
});

test('tokens that name no key outlast a rotation, for as long as their key is listed', async () => {
  const oidc = verifier();
  const unnamed = (sub: string, aud = AUDIENCE) => issuer.sign({ sub, aud }, null);
  const [first, overlapping, late] = await Promise.all(['first', 'overlapping', 'late'].map((sub) => unnamed(sub)));
  expect(await oidc.identify(first)).toMatchObject({ id: 'first' });
  await issuer.addKey();
  vi.advanceTimersByTime(5000);
  expect(await oidc.identify(await unnamed('second'))).toMatchObject({ id: 'second' });
  expect(await oidc.identify(overlapping)).toMatchObject({ id: 'overlapping' });
  expect(await oidc.identify(await unnamed('a', 'other'))).toMatchObject({
    reason: expect.stringContaining('its aud'),
  });
  await issuer.replaceKey();
  vi.advanceTimersByTime(5000);
  expect(await oidc.identify(await unnamed('third'))).toMatchObject({ id: 'third' });
  expect([await oidc.identify(late), issuer.discoveries]).toMatchObject([{ refused: 'invalid' }, 3]);
  issuer.isDown = true;
  vi.advanceTimersByTime(5000);
  expect(await oidc.identify(late)).toMatchObject({ refused: 'invalid' });
});

test('a wrong issuer address is logged with its cause', async () => {
  const iss = `${issuer.url}/realm`;
  expect(await verifier({ issuer: iss }).identify(await issuer.sign({ iss }))).toMatchObject({ refused: 'unchecked' });
  expect(log.warn.mock.lastCall?.[0].cause).toContain('status 404');
});

test.each([
  ['<html>Sign in</html>', 'unchecked', 'openid-configuration did not answer with a JSON object'],
  ['', 'unchecked', 'did not answer with a JSON object'],
  ['null', 'unchecked', 'did not answer with a JSON object'],
  ['{"issuer":"URL","jwks_uri":"/keys"}', 'unchecked', 'its jwks_uri'],
  ['\ufeff{"issuer":"URL","jwks_uri":"URL/keys","keys":[]}', 'invalid', 'lists no keys'],
])('an issuer that answers %j leaves tokens %s, and the log says why', async (page, refused, cause) => {
  const server = createServer((_request, response) => response.end(page.replaceAll('URL', url)));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => server.close().closeAllConnections());
  const url = `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
  expect(await verifier({ issuer: url }).identify(await issuer.sign({ iss: url }))).toMatchObject({ refused });
  expect(JSON.stringify(log.warn.mock.calls)).toContain(cause);
});
