import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import fc from 'fast-check';
import { afterAll, beforeAll, expect, onTestFinished, test, vi } from 'vitest';
import { checkAccess, openAccess } from '../../src/auth/access.js';
import { matchesGlob } from '../../src/auth/claims.js';
import { readSettings } from '../../src/settings/read.js';
import { githubClaims } from '../support/github.js';
import { AUDIENCE, type Issuer, startIssuer } from '../support/issuer.js';

const GITHUB = 'https://token.actions.githubusercontent.com';
const folder = mkdtempSync(join(tmpdir(), 'shoal-rules-'));
const path = join(folder, 'auth.yaml');
let issuer: Issuer;
let other: Issuer;

beforeAll(async () => {
  [issuer, other] = await Promise.all([startIssuer(), startIssuer()]);
});
afterAll(() => {
  for (const each of [issuer, other]) each?.close();
  rmSync(folder, { recursive: true });
});

function configurationOf(file: string, env: object) {
  writeFileSync(path, file);
  return readSettings({}, { SHOAL_AUTH_CONFIG: path, ...env });
}

function open(file: string, env: object = { SHOAL_OIDC_ISSUER: issuer.url, SHOAL_OIDC_AUDIENCE: AUDIENCE }) {
  const log = { debug() {}, info: vi.fn(), warn: vi.fn(), error: vi.fn() };
  const access = openAccess(configurationOf(file, env), log);
  onTestFinished(access.close);
  const show = async (token: string) => access.auth.identify({ authorization: `Bearer ${token}` }, null);
  return {
    log,
    show,
    /** The scopes, or the kind of refusal. */
    async verdictOn(claims: object, signer = issuer) {
      const verdict = await show(await signer.sign({ scope: undefined, ...claims }));
      return verdict.scopes?.join() ?? verdict.refused;
    },
    async reload(text: string) {
      writeFileSync(path, text);
      await vi.waitUntil(() => log.info.mock.calls.some(([, line]) => line === 'reloaded the auth file'), 10_000);
    },
  };
}

const TWO_LINES = `oidc_rules:
  - { claims: { repository: acme/web, ref: refs/heads/main }, scopes: [read, write] }
  - { claims: { repository: acme/web, event_name: pull_request }, scopes: [read] }
`;

test.each([
  ['acme/web', 'push', 'refs/heads/main', 'read,write'],
  ['acme/web', 'pull_request', undefined, 'read'],
  ['acme/web', 'push', 'refs/heads/main-2', 'denied'],
  ['acme/web', 'push', 'refs/tags/refs/heads/main', 'denied'],
  ['acme/web2', 'push', undefined, 'denied'],
  ['not-acme/web', 'pull_request', undefined, 'denied'],
  ['acme/web', 'schedule', undefined, 'read,write'],
  ['acme/web', 'workflow_dispatch', undefined, 'read,write'],
])('%s on %s of %s gets %s', async (repository, event, ref, expected) => {
  expect(await open(TWO_LINES).verdictOn(githubClaims(repository, event, ref))).toBe(expected);
});

test('no event that outsiders can start writes as main', async () => {
  const { verdictOn } = open(TWO_LINES);
  const events =
    'pull_request_target workflow_run issues issue_comment discussion discussion_comment gollum fork watch';
  for (const event of events.split(' ')) {
    expect([event, await verdictOn(githubClaims('acme/web', event))]).toEqual([event, 'read']);
  }
});

test('an event that outsiders can start writes only under a rule that spells it out', async () => {
  const { verdictOn, log } = open(`oidc_rules:
  - { claims: { repository: acme/web, event_name: [workflow_run, "pull_*"] }, scopes: [read, write, admin] }`);
  expect(await verdictOn(githubClaims('acme/web', 'workflow_run'))).toBe('read,write,admin');
  expect(await verdictOn(githubClaims('acme/web', 'pull_request_target'))).toBe('read');
  expect(log.warn.mock.calls).toMatchObject([
    [{ cause: expect.stringContaining('line 2') }, 'kept a token from writing'],
  ]);
});

test('a JWT gets nothing from its own scopes or from allow_anonymous', async () => {
  const { verdictOn, show } = open(`${TWO_LINES}allow_anonymous: true`);
  const pullRequest = githubClaims('acme/web', 'pull_request');
  expect(await verdictOn({ scope: 'read write admin' })).toBe('denied');
  expect(await verdictOn({ ...pullRequest, scope: 'write' })).toBe('read');
  expect(await verdictOn({ ...pullRequest, exp: 1 })).toBe('invalid');
  expect(await verdictOn(pullRequest, other)).toBe('invalid');
  expect(await show('no JWT')).toMatchObject({ id: 'anonymous' });
  expect(await open('oidc_rules:').verdictOn({ scope: 'read' })).toBe('denied');
});

test.each([
  ['realm_access.roles: ci', { realm_access: { roles: ['offline_access', 'ci'] } }, true],
  ['realm_access: { roles: ci }', { realm_access: { roles: ['ci'] } }, true],
  ['realm_access.roles: ci', { realm_access: { roles: ['ci-2'] }, roles: ['ci'] }, false],
  ['resource_access.cache.example.roles: ci', { resource_access: { 'cache.example': { roles: ['ci'] } } }, true],
  ['kubernetes.io.namespace: build', { 'kubernetes.io': { namespace: 'build' } }, true],
  ['"https://example.com/roles": ci', { 'https://example.com/roles': ['ci'] }, true],
  ['scp: Cache.Write', { scp: 'Cache.Read Cache.Write' }, true],
  ['scp: Cache.Write', { scp: 'Cache.WriteAll' }, false],
  ['roles: [Builder, Admin]', { roles: ['Admin'] }, true],
  ['"cognito:groups": ci, scope: cache/write', { 'cognito:groups': ['ci'], scope: 'openid cache/write' }, true],
  ['workflow: Build', { workflow: 'Build all' }, false],
  ['email_verified: true, level: 3', { email_verified: true, level: 3 }, true],
  ['email_verified: true', { email_verified: false }, false],
  ['actor: "dependabot[bot]"', { actor: 'dependabot[bot]' }, true],
  ['actor: "dependabot[bot]"', { actor: 'dependabotb' }, false],
  ['ref: refs/pull/*', { ref: 'refs/pull/7/merge' }, true],
  ['email: "*@acme.example"', { email: 'a@acme.example.test' }, false],
  ['email: "*@acme.example"', { email: 'a@acme-example' }, false],
  ['environment: "*"', {}, false],
  ['environment: "*"', { environment: null }, false],
  ['realm_access: "*"', { realm_access: {} }, false],
  ['constructor.name: Object', {}, false],
])('a rule on %s and a token with %j match: %s', async (wanted, claims, matches) => {
  const { verdictOn } = open(`oidc_rules: [{ claims: { ${wanted} }, scopes: [read] }]`);
  expect(await verdictOn(claims)).toBe(matches ? 'read' : 'denied');
});

test('a glob matches what the same regular expression does', () => {
  const textOf = (...letters: string[]) => fc.string({ unit: fc.constantFrom(...letters), maxLength: 6 });
  const agrees = (glob: string, text: string) =>
    matchesGlob(glob, text) === new RegExp(`^${glob.replaceAll('*', '.*')}$`).test(text);
  fc.assert(fc.property(textOf('a', 'b', '*'), textOf('a', 'b'), agrees), { numRuns: 3000 });
});

test("the first rule decides, and its tenant comes before the token's", async () => {
  const file = `oidc_rules:
  - { claims: { sub: ci }, scopes: [read], tenant: shop, teams: [web], key_prefix: "ci:" }
  - { claims: { sub: "*" }, scopes: [write] }`;
  const { show } = open(file, { ...issuer.env, SHOAL_OIDC_TENANT_CLAIM: 'org.name' });
  const org = { name: 'labs' };
  const limits = { tenant: 'shop', teams: ['web'], keyPrefix: 'ci:' };
  expect(await show(await issuer.sign({ org }))).toEqual({ id: 'ci', scopes: ['read'], ...limits });
  expect(await show(await issuer.sign({ sub: 'b', org }))).toEqual({ id: 'b', scopes: ['write'], tenant: 'labs' });
  expect(await show(await issuer.sign({ sub: 'b' }))).toMatchObject({ reason: expect.stringContaining('org.name') });
});

test('each issuer has its own audiences and rules', async () => {
  const { verdictOn } = open(`oidc_issuers: [{ url: "${other.url}/", audience: [app-1, app-2] }]
oidc_rules:
  - { claims: { iss: "${issuer.url}", sub: ci }, scopes: [write] }
  - { claims: { iss: "${other.url}", sub: "*" }, scopes: [read] }`);
  expect(await verdictOn({})).toBe('write');
  expect(await verdictOn({ sub: 'b' })).toBe('denied');
  expect(await verdictOn({ aud: ['account', 'app-2'] }, other)).toBe('read');
  expect(await verdictOn({}, other)).toBe('invalid');
  expect(await verdictOn({ iss: issuer.url }, other)).toBe('invalid');
  expect(await verdictOn({ aud: undefined, client_id: 'app-1' }, other)).toBe('read');
  expect(await verdictOn({ aud: undefined, client_id: 'app-3' }, other)).toBe('invalid');
  expect(await verdictOn({ aud: 'another-service', client_id: 'app-1' }, other)).toBe('invalid');
});

test('a grace lengthens only the end of a life', async () => {
  const issuers = `oidc_issuers: [{ url: "${issuer.url}", audience: shoal, expiry_grace: 1h }]`;
  const { verdictOn } = open(`${issuers}\noidc_rules: [{ claims: { sub: ci }, scopes: [read] }]`, {});
  const now = Math.floor(Date.now() / 1000);
  expect(await verdictOn({ exp: now - 3000 })).toBe('read');
  expect(await verdictOn({ exp: now - 3600 })).toBe('invalid');
  expect(await verdictOn({ nbf: now + 600 })).toBe('invalid');
});

test('a change of the rules holds for remembered tokens', async () => {
  const { show, reload } = open('oidc_rules: [{ claims: { sub: a }, scopes: [read] }]');
  const tokens = [await issuer.sign({ sub: 'a' }), await issuer.sign({ sub: 'b' })];
  expect(await Promise.all(tokens.map(show))).toMatchObject([{ id: 'a' }, { refused: 'denied' }]);
  await reload('oidc_rules: [{ claims: { sub: b }, scopes: [write] }]');
  expect(await Promise.all(tokens.map(show))).toMatchObject([{ refused: 'denied' }, { id: 'b' }]);
});

test('the log says why, and made-up tokens neither fill it nor crowd a real cause out', async () => {
  const { show, verdictOn, log } = open('tokens: [{ id: old, token: hunter2, scopes: [read], expires: 2020-01-01 }]');
  const madeUp = (claims: object) => `e30.${Buffer.from(JSON.stringify(claims)).toString('base64url')}.AA`;
  for (let sub = 0; sub < 100; sub++) await show(madeUp({ iss: 'x'.repeat(5000), sub }));
  expect(log.warn).toHaveBeenCalledTimes(10);
  expect(JSON.stringify(log.warn.mock.lastCall).length).toBeLessThan(400);
  log.warn.mockClear();

  for (let round = 0; round < 3; round++) {
    await verdictOn({ ...githubClaims('acme/web', 'push'), jti: String(round) });
    await verdictOn({ aud: 'https://github.com/acme' });
    await verdictOn({ exp: 1 });
    await show('hunter2');
  }
  expect(log.warn.mock.calls.map(([fields]) => fields)).toMatchObject([
    { cause: expect.stringContaining('oidc_rules can grant'), token: { sub: expect.stringContaining('repo:acme') } },
    { cause: 'its aud is not the audience', token: { aud: 'https://github.com/acme' } },
    { cause: 'it has expired', token: { iss: issuer.url, sub: 'ci' } },
    { cause: 'it expired at 2020-01-01T00:00:00Z', token: { id: 'old' } },
  ]);
  expect(JSON.stringify(log.warn.mock.calls)).not.toMatch(/hunter2|eyJ/);
});

// `checkAccess` asks no issuer.
const check = (claims: string, issuers = [GITHUB], env = {}) => {
  const listed = JSON.stringify(issuers.map((url) => ({ url, audience: 'shoal' })));
  const file = `oidc_issuers: ${listed}\noidc_rules:\n  - { claims: { ${claims} }, scopes: [read] }`;
  return () => checkAccess(configurationOf(file, env));
};

test.each([
  'repository: acme/*',
  'repository: [acme/web, labs/*]',
  'repository_owner_id: 11, ref: "*"',
  'repository: acme/web, ref: [refs/heads/main, "*/release-*"]',
  'sub: "repo:acme/web:*"',
  'sub: "repo:acme@*/web@*:pull_request"',
])('a rule for GitHub may have %s', (claims) => {
  expect(check(claims)).not.toThrow();
});

test.each([
  `iss: "${GITHUB}"`,
  'ref: refs/heads/main',
  'repository: acme*',
  'repository: "*/web"',
  'repository: [acme/web, "*"]',
  'repository_owner: acme*',
  'sub: "repo:acme*"',
  'sub: "*:ref:refs/heads/main"',
  'job_workflow_ref: acme/web/.github/workflows/build.yml@refs/heads/main',
])('a rule for GitHub with only %s is refused', (claims) => {
  expect(check(claims)).toThrow('line 3: this rule would match the workflows of any GitHub account');
});

test.each([
  ['ref: main', 'line 3: this rule needs its ref in full'],
  ['ref: [refs/heads/main, "v*"]', 'line 3: this rule needs its ref in full'],
  ['scope: read write', 'expected one scope'],
  ['scp: [a, b c]', 'expected one scope'],
  ['<<: { ref: refs/heads/main }', 'line 3: an entry of claims is a merge key'],
])('a rule with %s, which no token has, is refused', (claims, cause) => {
  expect(check(`repository: acme/web, ${claims}`)).toThrow(cause);
});

test("another issuer's ref may be short, as GitLab's is", () => {
  expect(check('project_path: acme/web, ref: main', ['https://gitlab.test'])).not.toThrow();
});

test('a rule that is unclear about its issuer or its claims is refused', () => {
  const [a, b] = ['https://a.test', 'https://b.test'];
  const env = { SHOAL_OIDC_ISSUER: b, SHOAL_OIDC_AUDIENCE: 'shoal' };
  expect(check('sub: ci', [])).toThrow('line 3: this rule has no issuer');
  expect(check('sub: ci', [a, b])).toThrow('needs iss');
  expect(check('sub: ci', [a], env)).toThrow('needs iss');
  expect(check('iss: "https://*.test"', [a, b])).toThrow('none of the issuers');
  expect(check('sub: ci', [a, `${a}/`])).toThrow('the same url');
  expect(check('sub: ci', [b], env)).toThrow('lists the issuer of SHOAL_OIDC_ISSUER');
  expect(check('', [a])).toThrow('line 3: claims is empty');
  expect(check('sub: ""', [a])).toThrow('line 3: an entry of claims is empty');
  expect(check('a.b: x, a: { b: y }', [a])).toThrow('given twice');
  expect(check('a: &loop { b: *loop }', [a])).toThrow('nested too deep');
  expect(() => checkAccess(configurationOf(`oidc_issuers: [{ url: "${a}", audience: x }]`, {}))).toThrow(
    'needs oidc_rules',
  );
  expect(() => readSettings({}, { SHOAL_OIDC_ISSUER: `${a},${b}` })).toThrow('oidc_issuers');
});
