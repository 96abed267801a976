import { hash } from 'node:crypto';
import bcrypt from 'bcrypt';
import { expect, onTestFinished, test, vi } from 'vitest';
import { parseAuthFile } from '../../src/auth/auth-file.js';
import { PolicyAuthenticator } from '../../src/auth/authenticator.js';
import { createAuthenticator } from '../support/authenticator.js';

test('without a token everyone is anonymous and may do everything', () => {
  const identity = createAuthenticator({ token: undefined }).identify({ authorization: 'Bearer anything' }, null);
  expect(identity).toMatchObject({ id: 'anonymous', scopes: ['read', 'write', 'admin'], tenant: 'default' });
});

test.each([undefined, '', 'Bearer ', 'Bearer secre', 'Bearer secrets', 'Bearer secreT', 'secret', 'Basic secret'])(
  '%s is refused, even straight after the right token',
  (header) => {
    const auth = createAuthenticator({ token: 'secret' });
    expect(auth.identify({ authorization: 'Bearer secret' }, null)).toMatchObject({ id: 'default' });
    expect(auth.identify({ authorization: header }, null)).toBeUndefined();
  },
);

test('a token beyond ASCII matches the UTF-8 bytes that a client sends', () => {
  const header = Buffer.from('Bearer clé😀').toString('latin1');
  expect(createAuthenticator({ token: 'clé😀' }).identify({ authorization: header }, null)).toMatchObject({
    id: 'default',
  });
});

const TLS = { encrypted: true };
const basic = (pair: string) => ({ authorization: `Basic ${Buffer.from(pair).toString('base64')}` });
const policyOf = (file: object) => parseAuthFile(Buffer.from(JSON.stringify(file)));
const user = (id: string, password: string) => ({
  id,
  username: id,
  password_bcrypt: bcrypt.hashSync(password, 4),
  scopes: ['read'],
});
const authenticatorOf = (file: object) => new PolicyAuthenticator(policyOf(file), undefined, []);

test('a scheme may come in any case, and so never makes its caller anonymous', async () => {
  const tokens = [{ id: 'ci', token: 'Secret', scopes: ['read'] }];
  const auth = authenticatorOf({ tokens, users: [user('ops', 'pw')], allow_anonymous: true });
  const idOf = async (authorization: string) =>
    (await auth.identify({ authorization }, TLS, { tokenAsPassword: true })).id;
  for (const scheme of ['bearer ', 'BEARER ', 'Bearer   ']) expect(await idOf(`${scheme}Secret`)).toBe('ci');
  for (const scheme of ['basic ', 'bASIC  ']) {
    expect([await idOf(scheme + btoa('ops:pw')), await idOf(scheme + btoa('any:Secret'))]).toEqual(['ops', 'ci']);
  }
  expect(await idOf('bearer secret')).toBe('anonymous');
});

test('a hashed token counts as a password too, and once it expires its holder is not anonymous', () => {
  vi.useFakeTimers({ toFake: ['Date'], now: Date.UTC(2030, 0, 1) - 1 });
  onTestFinished(() => void vi.useRealTimers());
  const token = {
    id: 'ci',
    token_sha256: hash('sha256', 'clé').toUpperCase(),
    scopes: ['read'],
    expires: '2030-01-01',
  };
  const auth = authenticatorOf({ tokens: [token], allow_anonymous: true });
  const bearer = { authorization: Buffer.from('Bearer clé').toString('latin1') };
  const verdicts = () =>
    [basic('any:clé'), bearer].map((headers) => auth.identify(headers, {}, { tokenAsPassword: true }));
  expect(verdicts()).toMatchObject([{ id: 'ci' }, { id: 'ci' }]);
  vi.setSystemTime(Date.UTC(2030, 0, 1));
  expect(verdicts()).toMatchObject([{ refused: 'invalid' }, { refused: 'invalid' }]);
});

test('a password counts over TLS, or where the file allows it without', async () => {
  const users = [user('ops', 'pä:ss')];
  const auth = authenticatorOf({ users });
  expect(await auth.identify(basic('ops:pä:ss'), TLS)).toMatchObject({ id: 'ops' });
  expect(auth.identify(basic('ops:pä:ss'), TLS)).toMatchObject({ id: 'ops' });
  expect(auth.identify(basic('ops:pä:ss'), {})).toMatchObject({ reason: expect.stringContaining('only over TLS') });
  for (const pair of ['ops:pä', 'ops:', 'ops', 'other:pä:ss', ':pä:ss']) {
    expect(await auth.identify(basic(pair), TLS)).toBeUndefined();
  }
  const lenient = authenticatorOf({ users, allow_basic_without_tls: true });
  expect(await lenient.identify(basic('ops:pä:ss'), {})).toMatchObject({ id: 'ops' });
});

test('a changed password ends at once, though it is remembered or being checked', async () => {
  const auth = authenticatorOf({ users: [user('a', 'old'), user('b', 'old')] });
  expect(await auth.identify(basic('a:old'), TLS)).toMatchObject({ id: 'a' });
  const underWay = auth.identify(basic('b:old'), TLS);
  auth.policy = policyOf({ users: [user('a', 'new')] });
  expect(await underWay).toBeUndefined();
  expect(await auth.identify(basic('a:old'), TLS)).toBeUndefined();
});

test('a flood of guesses costs a few hashes, and shuts out neither other users nor a client at work', async () => {
  const auth = authenticatorOf({ users: [user('a', 'right'), user('b', 'right')] });
  await auth.identify(basic('a:right'), TLS);
  const compare = vi.spyOn(bcrypt, 'compare');
  onTestFinished(() => compare.mockRestore());
  const guesses = Array.from({ length: 1000 }, (_, n) => auth.identify(basic(`${n % 2 ? 'a' : n}:${n}`), TLS));
  const honest = Array.from({ length: 100 }, (_, n) => auth.identify(basic(n % 2 ? 'a:right' : 'b:right'), TLS));
  expect(new Set((await Promise.all(honest)).map(({ id }) => id))).toEqual(new Set(['a', 'b']));
  expect((await Promise.all(guesses)).filter((verdict) => verdict?.refused === 'unchecked')).toHaveLength(992);
  expect(compare).toHaveBeenCalledTimes(9);
});

test('an unknown name costs a hash like a known one, even after another with the same password', async () => {
  const auth = authenticatorOf({ users: [user('ops', 'right')] });
  const compare = vi.spyOn(bcrypt, 'compare');
  onTestFinished(() => compare.mockRestore());
  for (const name of ['nobody', 'guessed', 'ops']) expect(await auth.identify(basic(`${name}:x`), TLS)).toBeUndefined();
  expect(compare).toHaveBeenCalledTimes(3);
});

test('a certificate ends at its expiry, on an open connection too', () => {
  vi.useFakeTimers({ toFake: ['Date'], now: Date.UTC(2030, 0, 1) });
  onTestFinished(() => void vi.useRealTimers());
  const auth = authenticatorOf({ cert_identities: [{ subject_cn: 'ci', scopes: ['read'] }] });
  const certificate = { subject: { CN: 'ci' }, valid_to: 'Jan  2 00:00:00 2030 GMT' };
  const socket = { authorized: true, getPeerCertificate: () => certificate };
  expect(auth.identify({}, socket)).toMatchObject({ id: 'ci' });
  vi.setSystemTime(Date.UTC(2030, 0, 3));
  expect(auth.identify({}, socket)).toBeUndefined();
});

test.each([
  [{ host: '[::1]:8080' }, true],
  [{ host: '10.0.0.7' }, true],
  [{ host: 'LOCALHOST.:8080' }, true],
  [{ host: 'shoal.build.svc.cluster.local:8080' }, true],
  [{ host: 'host.docker.internal:8080' }, true],
  [{ host: '10.0.0.7:8081', origin: 'http://10.0.0.7:8081' }, true],
  [{ host: 'localhost', 'sec-fetch-site': 'none' }, true],
  [{ host: 'localhost.other.example' }, false],
  [{ host: '127.0.0.1.other.example' }, false],
  [{ host: 'other.notlocalhost' }, false],
  [{ ':authority': 'other.example' }, false],
  [{ host: 'localhost:8080', origin: 'null' }, false],
  [{ host: 'localhost:8080', origin: 'http://localhost:3000' }, false],
])('an open node lets in %o: %s', (headers, isLetIn) => {
  expect(createAuthenticator({}).identify(headers, null)).toMatchObject(
    isLetIn ? { id: 'anonymous' } : { refused: 'foreign' },
  );
});
